"""`minimize` and `maximize`, and the path from their options to a result."""

import contextlib
import dataclasses
import functools
import inspect
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import ParamSpec

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa import _forks
from jaxdsa._core.driver import Setup
from jaxdsa._core.run import LoopForm, scoped, traced_for
from jaxdsa._jax import devices, programs
from jaxdsa._jax.devices import as_default, device_for, on_cpu, with_these_settings
from jaxdsa._jax.random import Words, drawn_seed, repeat_keys, seed_words
from jaxdsa._jax.sharding import Hosts, is_sharded, on_mesh_of
from jaxdsa._jax.versions import under_trace
from jaxdsa._problem.objective import Gradients, Objective
from jaxdsa._problem.problem import Problem
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._problem.trials import Trial
from jaxdsa._solving.checkpoint import Checkpoint
from jaxdsa._solving.compiled import CompiledExecutor
from jaxdsa._solving.host.evaluators import JaxExecutor, PythonExecutor, in_workers
from jaxdsa._solving.implicit import with_derivatives
from jaxdsa._solving.options import Options, one_algorithm, python_setup, refuse_unknown
from jaxdsa._solving.pipeline import ExecutorFor, Monitor, Pipeline
from jaxdsa._solving.placement import check_fits, fuses
from jaxdsa._solving.progress import Progress, progress_bar
from jaxdsa._solving.result import Reporter, Result
from jaxdsa._solving.shards import Shards, shards_for
from jaxdsa._stages import check
from jaxdsa._stages.diagnostics import warn_of_coarse_box
from jaxdsa._stages.polish import polish_for
from jaxdsa._stages.sequence import Outcome, whole_run
from jaxdsa._stages.stage import Budget, Stage, divided
from jaxdsa._storage.checkpoint import CheckpointFile
from jaxdsa._storage.digests import digest
from jaxdsa._storage.identity import as_it_is_now
from jaxdsa._storage.migrations import Document
from jaxdsa._worker_calls import process_pool

Arguments = ParamSpec("Arguments")
_PROBLEM_ARGUMENTS = frozenset(inspect.signature(Problem).parameters)


def _taking(
    gather: Callable[Arguments, Options],
) -> Callable[[Callable[[Options], Result]], Callable[Arguments, Result]]:
    """Give a function of `Options` their fields as its arguments, for callers, help and types."""

    def decorate(function: Callable[[Options], Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def public(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            refuse_unknown(keywords)
            return function(gather(*arguments, **keywords))

        vars(public)["__signature__"] = inspect.signature(gather).replace(return_annotation=Result)
        return public

    return decorate


@_taking(Options)
def minimize(options: Options) -> Result:
    """Find the lowest value of `fun` with a swarm.

    It works under `jit`, `vmap` and `grad`, but for the options that need the host: `jit=False`,
    `max_time`, `callback`, `progress=True`, `trials=True`, `checkpoint` and `devices`. An exception
    or Ctrl-C comes out as itself, with the best so far as its `partial_result`.

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3, max_evals=3000)
    >>> result.x.round(3).tolist(), result.nfev
    ([1.0, 1.0, 1.0], 3000)

    Args:
        fun: `fun(x, *args)`, one number for one point.
        bounds: A list or dict of (low, high) pairs, `Log`s, `Int`s and `Choice`s, a
            `scipy.optimize.Bounds` or a `Box`. None is unbounded.
        x0: A starting point, which is evaluated: an array, a list or any pytree.
        args: More arguments for `fun`. New arrays or floats of the same shape compile nothing.
        algorithm: A name or a configuration.
        max_evals: The budget of each repeat. By default 2,000 for each variable, but at least
            10,000 and at most 200,000.
        seed: An integer, a JAX key, a NumPy generator, or None for a fresh one. `result.seed`
            repeats the run.
        repeats: Run so many independent swarms. The result gains a leading axis.
        jit: False runs `fun` as plain Python, on float64 NumPy arrays.
        fused: True compiles `fun` and the algorithm into one program, which takes seconds but then
            runs many times faster. False keeps the algorithm on the CPU and compiles `fun` apart,
            for the device that its data are on, so that a new `fun` compiles only itself. By
            default a small run is apart, and any other is fused.
        vectorized: `fun` takes a batch, with the candidates along the first axis.
        gradient: None lets the default algorithm use JAX's gradients wherever they exist and agree
            with the values. True insists on them, and False forbids them. With `jit=False` it may
            be a function `gradient(x, *args)`. A value with its gradient is one evaluation.
        has_aux: `fun` returns `(value, aux)`. The budget's last evaluation gives `result.aux`.
        has_constraints: `fun` returns `(value, inequalities)` or `(value, inequalities,
            equalities)`, so that one simulation gives them all. Any aux comes last.
        noisy: `fun` gives another value each time. The search allows for that, and part of the
            budget goes on choosing `result.x` and estimating its value from fresh draws.
        stochastic: As `noisy`, and `fun(x, key, *args)` gets a fresh key each time. "shared" gives
            one key to all the candidates of a batch. With `jit=False` a key is two uint32 words,
            which `jax.random` and `numpy.random.default_rng` both take.
        executor: A `concurrent.futures.Executor` to spread each batch over. Needs `jit=False`.
        workers: With `jit=False`, keep so many evaluations running, on `executor` or else in
            processes of its own. A model-based search gives a free worker a new point at once, so
            its result then depends on their timing.
        on_error: "skip" counts an exception in a Python `fun` as NaN, keeps it in `result.trials`
            and goes on. If the whole first batch fails, its first error is raised.
        trials: True keeps every evaluation in `result.trials`. By default a run that is not fused
            keeps them if it has `workers`, skips errors, or may make no more than 2,000.
        integrality: True for the variables that are integers; it broadcasts against `x0`.
        constraints: Functions `g(x)`, of one or more values, feasible where all are at most 0;
            or SciPy's `LinearConstraint`, `NonlinearConstraint` and dicts.
        equalities: Functions `h(x)`, feasible where all their values are 0.
        equality_tolerance: How near 0 that is: one number, or one for each equality. By default
            1e-5 in float32 and 1e-8 in float64.
        skip_infeasible: Never use `fun` at a point that violates an inequality.
        polish: True to finish by gradients, or an optax optimizer to finish with.
        target: Stop at a feasible value this good.
        patience: Stop after so many loops without a better point.
        tol: Stop once the last third of the run has improved the value by no more than this.
        confirm: Stop once so many searches from unrelated starts have ended at the best minimum.
            1 is a plain descent, from `x0` if there is one.
        max_time: Stop after about so many seconds, compilation included.
        callback: Given the `Result` so far after each loop. Return True to stop.
        progress: Show a bar. By default it appears after 3 s, on a terminal or in a notebook.
        checkpoint: A file to save to, about once a second. The same call resumes from it.
        starts: Known points, each like `x0`, to evaluate first; a result's `population`, say.
        spread: Start within this distance of `x0` in each coordinate. By default the swarm
            starts all over the box, and within max(1, |x0|) along an open coordinate.
        frozen: Leaves of `x0` to leave alone: a pytree of bools, a function of a leaf's path, or
            an NNX filter.
        chunk_size: Evaluate so many candidates at a time. By default, as many as keep each of
            the objective's arrays under 256 MiB.
        polish_evals: The part of the budget kept for `polish`. By default a fifth, up to 2,000.
        devices: The JAX devices to run on, such as `jax.devices()`. They share out the repeats if
            each can have one, and else each batch's candidates. Their number changes the answer
            only by rounding. By default a run uses the one device that its data are on.

    Returns:
        A `Result`: the point, its value, and why the run ended.
    """
    return solve(options, objective_of(options), Sequel())


@_taking(Options)
def maximize(options: Options) -> Result:
    """Find the highest value of `fun` with a swarm.

    It takes the arguments of `minimize`. The `target`, and the result's `fun` and `history`, are
    values of `fun` itself, and are not negated.

    >>> result = maximize(lambda x: 7 - ((x - 1) ** 2).sum(), [(-5, 5)] * 3, max_evals=3000)
    >>> result.x.round(1).tolist(), round(float(result.fun), 3)
    ([1.0, 1.0, 1.0], 7.0)

    Returns:
        A `Result`: the point, its value, and why the run ended.
    """
    return solve(options, objective_of(options, maximize=True), Sequel())


class Sequel:
    """What a call adds to its run. A fit adds its errors, and `minimize` nothing."""

    evaluations = 0
    """The part of the budget that it needs."""

    def check(self, objective: Objective, traced: TracedProblem | None) -> None:
        """Refuse a problem before the search."""

    def after(self, ended: Outcome, objective: Objective, traced: TracedProblem | None) -> Outcome:
        """Do its work at the answers, and count its evaluations."""
        return ended

    def salvaged(self, result: Result) -> object:
        """Give the `partial_result` of a run that an exception has ended."""
        return result


@dataclasses.dataclass(frozen=True)
class _Call:
    """The options of one call, checked and worked out."""

    options: Options
    objective: Objective
    traced: TracedProblem | None
    """The traced problem, or None for a Python objective."""
    setup: Setup
    budget: Budget
    polish: Stage | None
    seed: Words
    file: CheckpointFile | None
    stored: Document | None
    device: jax.Device
    """The device of the run's JAX objective. A Python objective keeps the user's default."""
    shards: Shards | None
    hosts: Hosts
    began: float
    sequel: Sequel
    fused: bool
    trials: list[Trial] | None

    @property
    def reporter(self) -> Reporter:
        return Reporter(
            self.setup,
            self.objective.layout,
            self.seed,
            self.objective.maximize,
            single=self.options.repeats is None,
            on_host=self.traced is None,
            trials=self.trials,
        )


def objective_of(options: Options, maximize: bool = False) -> Objective:
    _forks.refuse_if_forked()
    given = {name: getattr(options, name) for name in _PROBLEM_ARGUMENTS & vars(options).keys()}
    problem = Problem(**given, maximize=maximize, dtype=None if options.jit else np.float64)
    return dataclasses.replace(problem._objective, skips_errors=options.skips_errors)


def _seed(options: Options, stored: Document | None, hosts: Hosts) -> Words:
    if options.seed is None and stored is not None:
        words: Words = np.array(stored.header["call"]["seed"], np.uint32)
    else:
        words = seed_words(drawn_seed(options.seed))
    if options.seed is None:
        return hosts.each(np.asarray(words))[0]
    return words if under_trace() else np.asarray(words)


def _budget(options: Options, objective: Objective, setup: Setup, sequel: Sequel) -> Budget:
    return divided(
        options.limits(setup, objective.maximize),
        setup.space.dim,
        population=setup.algorithm.population,
        noisy=setup.traits.noisy,
        polishes=options.polishes,
        polish_evals=options.polish_evals,
        fetches=objective.has_aux,
        rechecks=not options.jit and bool(objective.separate_constraints),
        for_errors=sequel.evaluations,
    )


def _with_args_on(device: jax.Device, objective: Objective) -> Objective:
    """Move the `args` that are committed to one other device, which would draw programs there."""

    def moved(leaf: object) -> object:
        elsewhere = device_for(data=leaf) != device and not is_sharded(leaf)
        return jax.device_put(leaf, device) if elsewhere else leaf

    with as_default(device):
        return dataclasses.replace(objective, args=jax.tree.map(moved, objective.args))


def _check_room(device: jax.Device, setup: Setup, options: Options, shards: Shards | None) -> None:
    """Refuse swarms that do not fit where they would be held, in a run on `device`."""
    (algorithm, space, traits), fused = setup, options.fused
    swarms = shards.swarms_in_one_memory(options.swarms) if shards else options.swarms
    streamed = options.jit and algorithm._streams(space, traits)
    with on_cpu() if not options.jit or (fused is not None and not fused) else as_default(device):
        check_fits(algorithm, space.dim, space.dtype, swarms, streamed)


def prepared(options: Options, objective: Objective, sequel: Sequel) -> _Call:
    shards = shards_for(options.chosen_devices, options.swarms)
    hosts = Hosts(shards.mesh if shards else None)
    began = hosts.first(time.monotonic())
    device = device_for(options.chosen_devices, objective.args if options.jit else None)
    if options.jit and len(options.chosen_devices) == 1:
        objective = _with_args_on(device, objective)
    algorithm, traced = one_algorithm(options.algorithm), None
    given = Setup(algorithm, objective.space, objective.traits)
    # What fits nowhere is refused before `fun` is called.
    roomiest = devices.roomier_of_cpu_and(device)
    _check_room(roomiest, given, options, shards)
    traits = objective.python_traits(algorithm._takes_gradients, options.polishes)
    setup = Setup(algorithm, objective.space, traits)
    polish = polish_for(options.polish, traits.noisy)
    budget = _budget(options, objective, setup, sequel)
    file = None if options.checkpoint is None else CheckpointFile(options.checkpoint)
    stored = file.read() if file else None
    seed = _seed(options, stored, hosts)
    if options.jit:
        with as_default(device):
            traced = traced_for(algorithm, objective, options.swarms, options.polishes)
        # Only the trace shows the data that `fun` closes over.
        device = device_for(options.chosen_devices, traced)
    if device != roomiest:
        _check_room(device, given, options, shards)
    algorithm = as_it_is_now(*given, traced.counts if traced else None)
    if traced is None:
        workers = options.worker_count or 1
        setup = python_setup(setup._replace(algorithm=algorithm), budget.search, workers)
    else:
        traced = scoped(algorithm, traced, budget.search)
        setup = Setup(algorithm, objective.space, traced.traits)
    with as_default(device):
        fused = traced is not None and (
            under_trace() or fuses(options, setup, traced, budget.search)
        )
    trials = None if fused else options.trial_list(options.swarms * int(budget.total))
    run = options, objective, traced, setup, budget, polish, seed
    return _Call(*run, file, stored, device, shards, hosts, began, sequel, fused, trials)


def _check_sensible(call: _Call) -> None:
    """Refuse options that cannot serve this problem, and warn of those that will serve it badly."""
    (algorithm, space, traits), gradient, traced = call.setup, call.options.gradient, call.traced
    if traced and traits.noisy and not traits.keyed and not traced.calls_the_host:
        raise ValueError(
            "noisy=True, but once compiled, fun would give the same value each time. Pass "
            "jit=False, or stochastic=True and draw from the key with jax.random."
        )
    if gradient not in (None, False) and traits.gradients is Gradients.NONE:
        user = "A search under noise" if traits.noisy else algorithm.name
        complaint = f"{user} uses no gradients. Leave gradient out, or add polish=True."
        if gradient is True:
            raise ValueError(complaint)
        warnings.warn(complaint, stacklevel=5)
    warn_of_coarse_box(space, call.objective.layout, stacklevel=5)
    has_equality = any(one.has_equality for one in call.objective.separate_constraints)
    has_equality |= bool(traced and traced.counts[1])
    if has_equality and call.polish is None and not algorithm.models_constraints:
        warnings.warn(
            f"{algorithm.name} only ranks points, so it seldom finds the best one that meets "
            "an equality. Use the default algorithm, or polish=True.",
            stacklevel=5,
        )


@contextlib.contextmanager
def _with_workers(call: _Call) -> Iterator[_Call]:
    """Give a call that has `workers` and no executor a pool of processes, while it lasts."""
    if (workers := call.options.worker_count) is None or call.options.executor:
        yield call
        return
    # Unless told otherwise, JAX in each worker would claim most of a GPU's memory.
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    environment["JAX_ENABLE_X64"] = str(devices.default_float() == np.float64)
    threads = max((os.cpu_count() or 1) // workers, 1)
    pool = process_pool(workers, threads, None, **environment)
    try:
        yield dataclasses.replace(call, options=dataclasses.replace(call.options, executor=pool))
    finally:
        pool.shutdown(kill_workers=True)


def solve(options: Options, objective: Objective, sequel: Sequel) -> Result:
    with progress_bar(False if under_trace() else options.progress, Progress("eval")) as progress:
        call = prepared(options, objective, sequel)
        _check_sensible(call)
        sequel.check(call.objective, call.traced)
        with on_mesh_of(call.traced), _with_workers(call) as call:
            if call.traced and under_trace():
                return _inside_trace(call)
            return _from_host(call, progress)


def _checked(call: _Call, outcome: Outcome) -> Result:
    """Run the check stage, and build the result."""
    single = call.options.repeats is None
    objective = in_workers(call.objective, call.options.executor)
    outcome = call.sequel.after(outcome, objective, call.traced)
    if call.traced is None:
        checked = check.checked_in_python(outcome, objective, call.budget, single, call.trials)
    else:
        checked = check.checked_in_jax(outcome, objective, single, call.trials)
    return call.reporter(*checked, warns_at=6)


def _inside_trace(call: _Call) -> Result:
    keys = repeat_keys(call.seed, call.options.swarms)
    inputs = call.setup.algorithm, call.traced, keys, call.budget, LoopForm.BY_PLATFORM, call.polish
    held_still = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf, inputs
    )
    outcome = programs.call(whole_run, *held_still)
    return _checked(
        call, with_derivatives(outcome, call.objective) if checks.is_traced(inputs) else outcome
    )


def _check_hosts_agree(call: _Call) -> None:
    """Refuse a call that differs among the hosts, which would give a wrong answer or none."""
    options, algorithm = call.options, call.setup.algorithm
    parts = {
        "seed": call.seed,
        "algorithm or repeats": (algorithm.name, algorithm, call.options.swarms),
        "problem or data": call.traced,
        "budget or max_time": (call.budget, options.max_time),
        "use of a callback": options.callback is None,
        "checkpoint, which they must all see": (
            call.file is None,
            call.stored and call.stored.arrays,
        ),
    }
    digests = call.hosts.each(np.array([digest(jax.tree.leaves(part)) for part in parts.values()]))
    for name, of_each in zip(parts, digests.T, strict=True):
        if len(set(of_each)) > 1:
            raise ValueError(
                f"Every process must make the same call, but they differ in their {name}. For a "
                "run of each process's own, pass devices=jax.local_devices()."
            )


def _executor_for(call: _Call, monitor: Monitor) -> ExecutorFor:
    options, traced, shards = call.options, call.traced, call.shards
    if traced is None:
        is_watched = options.max_time is not None or call.file is not None
        return functools.partial(
            PythonExecutor,
            objective=call.objective,
            trials=call.trials,
            executor=options.executor,
            workers=options.worker_count,
            after_each=monitor.after_evaluation if is_watched else None,
        )
    if not call.fused:
        return functools.partial(JaxExecutor, problem=traced, trials=call.trials)
    return functools.partial(
        CompiledExecutor,
        problem=shards.ready(traced, call.objective, options.swarms) if shards else traced,
        shards=shards,
        stops_at_any_loop=options.callback is not None,
    )


def _from_host(call: _Call, progress: Progress) -> Result:
    options, setup, budget, swarms = call.options, call.setup, call.budget, call.options.swarms
    seconds = np.inf if options.max_time is None else options.max_time
    callback = options.callback and with_these_settings(options.callback)
    progress.total = swarms * int(budget.total)
    is_costly = not options.jit and (options.workers is not None or setup.traits.scope.is_modelled)
    monitor = Monitor(
        call.reporter, call.sequel.salvaged, call.began, seconds, callback, call.hosts, is_costly
    )
    with as_default(call.device):
        executor_for, saved = _executor_for(call, monitor), None
        if call.hosts.are_several:
            _check_hosts_agree(call)
        if call.file is not None:
            described = call.objective, budget, call.seed, swarms, bool(options.jit)
            monitor.checkpoint = Checkpoint(call.file, setup, *described)
            saved = call.stored and monitor.checkpoint.resume(call.stored)
        origin = repeat_keys(call.seed, swarms), budget.search
        pipeline = Pipeline(setup, budget, call.polish, origin, executor_for, trials=call.trials)
        if saved is not None:
            # This is not to be rescued, which would save a blank run over the file.
            pipeline.restore(saved)
        outcome = monitor.run(pipeline, progress)
        with monitor.rescuing():
            result = _checked(call, outcome)
        progress.done = int(np.sum(result.nfev, dtype=np.int64))
        if call.traced is not None and jax.sharding.get_abstract_mesh().empty:
            _ = result.x  # It is made now, so that it lies on the run's device.
    return result
