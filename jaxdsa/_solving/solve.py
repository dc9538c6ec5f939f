"""The path from `minimize`'s options to a result: search, refine and check."""

import dataclasses
import inspect
import time
import warnings

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa import _forks
from jaxdsa._core.answers import setup_of, traced_for
from jaxdsa._core.driver import Setup
from jaxdsa._core.state import default_budget
from jaxdsa._jax import programs
from jaxdsa._jax.devices import as_default
from jaxdsa._jax.hosts import Hosts
from jaxdsa._jax.random import Words, drawn_seed, repeat_keys, seed_words
from jaxdsa._jax.sharding import on_mesh_of
from jaxdsa._jax.threads import with_these_settings
from jaxdsa._jax.tracing import under_trace
from jaxdsa._problem.objective import Gradients
from jaxdsa._problem.problem import Problem, as_fit, objective_of, python_traits
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving import runners
from jaxdsa._solving.checkpoint import Checkpoint
from jaxdsa._solving.configuration import algorithm_for, limits_for, swarm_count
from jaxdsa._solving.course import Course
from jaxdsa._solving.fit import Fit
from jaxdsa._solving.host.runner import in_workers
from jaxdsa._solving.host.visited import Visited
from jaxdsa._solving.implicit import with_derivatives
from jaxdsa._solving.monitor import Monitor, progress_bar
from jaxdsa._solving.options import Options
from jaxdsa._solving.placement import Placement, placement_of, shards_for, swarms_in_one_memory
from jaxdsa._solving.reporter import Reporter
from jaxdsa._solving.result import Result
from jaxdsa._stages import check, uncertainty
from jaxdsa._stages.budget import Budget, divided
from jaxdsa._stages.findings import warn_of_coarse_box
from jaxdsa._stages.polish import polish_for
from jaxdsa._stages.sequence import Outcome, whole_run
from jaxdsa._stages.stage import Stage
from jaxdsa._storage.checkpoint import CheckpointFile
from jaxdsa._storage.fingerprints import digest
from jaxdsa._storage.identity import identity_of
from jaxdsa._storage.migrations import Document


@dataclasses.dataclass(frozen=True)
class _Call:
    """The options of one call, checked and worked out."""

    options: Options
    problem: Problem
    traced: TracedProblem | None
    """The traced problem, or None for a Python objective."""
    setup: Setup
    budget: Budget
    polish: Stage | None
    swarms: int
    seed: Words
    file: CheckpointFile | None
    stored: Document | None
    hosts: Hosts
    began: float

    @property
    def reporter(self) -> Reporter:
        single, problem, on_host = self.options.repeats is None, self.problem, self.traced is None
        remembers = on_host and Visited.if_useful(self.setup) is not None
        return Reporter(
            self.setup, problem.layout, self.seed, problem.maximize, single, on_host, remembers
        )


def _problem(options: Options, maximize: bool) -> Problem:
    shared = inspect.signature(Problem).parameters.keys() & vars(options).keys()
    given = {name: getattr(options, name) for name in shared}
    return Problem(**given, maximize=maximize, dtype=None if options.jit else np.float64)


def _seed(options: Options, stored: Document | None, hosts: Hosts) -> Words:
    if options.seed is None and stored is not None:
        words: Words = np.array(stored.header["call"]["seed"], np.uint32)
    else:
        words = seed_words(drawn_seed(options.seed))
    if options.seed is None:
        return hosts.each(np.asarray(words))[0]
    return words if under_trace() else np.asarray(words)


def _budget(options: Options, problem: Problem, setup: Setup) -> Budget:
    objective, dim = objective_of(problem), setup.space.dim
    max_evals = default_budget(dim) if options.max_evals is None else options.max_evals
    stops = options.patience, options.target, options.tol
    return divided(
        limits_for(setup, max_evals, *stops, problem.maximize),
        dim,
        population=setup.algorithm.population,
        noisy=setup.traits.noisy,
        polishes=options.polishes,
        polish_evals=options.polish_evals,
        fetches=objective.has_aux,
        rechecks=not options.jit and bool(objective.constraints),
        for_errors=uncertainty.evaluations_for(dim) * objective.sums_squares,
    )


def _prepared(options: Options, problem: Problem) -> _Call:
    swarms, space, chosen = swarm_count(options.repeats), problem.space, options.chosen_devices
    shards = shards_for(chosen, swarms)
    hosts = Hosts(shards.mesh if shards else None)
    began = hosts.first(time.monotonic())
    held = swarms_in_one_memory(chosen, swarms)
    compiled = python_traits(problem, False) if options.jit else None
    algorithm = algorithm_for(options.algorithm, space, held, compiled)
    setup = Setup(
        algorithm, space, python_traits(problem, algorithm._takes_gradients, options.polishes)
    )
    polish, budget = (
        polish_for(options.polish, setup.traits.noisy),
        _budget(options, problem, setup),
    )
    file = None if options.checkpoint is None else CheckpointFile(options.checkpoint)
    stored = file.read() if file else None
    seed, traced = _seed(options, stored, hosts), None
    if options.jit:
        traced = traced_for(algorithm, problem, swarms, options.polishes)
        setup = setup_of(algorithm, traced)
        if traced.traits.noisy and not traced.traits.keyed and not traced.calls_the_host:
            raise ValueError(
                "noisy=True, but once compiled, fun would give the same value each time. Pass "
                "jit=False, or stochastic=True and draw from the key with jax.random."
            )
    if options.gradient not in (None, False) and setup.traits.gradients is Gradients.NONE:
        user = "A search under noise" if setup.traits.noisy else algorithm.name
        complaint = f"{user} uses no gradients. Leave gradient out, or add polish=True."
        if options.gradient is True:
            raise ValueError(complaint)
        warnings.warn(complaint, stacklevel=5)
    warn_of_coarse_box(space, problem.layout, stacklevel=5)
    has_equality = any(c.has_equality for c in objective_of(problem).constraints)
    has_equality |= bool(traced and traced.counts[1] and not setup.traits.fitting)
    if has_equality and polish is None and not algorithm.models_constraints:
        warnings.warn(
            f"{algorithm.name} only ranks points, so it seldom finds the best one that meets "
            "an equality. Use the default algorithm, or polish=True.",
            stacklevel=5,
        )
    worked_out = traced, setup, budget, polish, swarms, seed, file, stored, hosts, began
    return _Call(options, problem, *worked_out)


def solve(options: Options, maximize: bool = False, fitting: bool = False) -> Result:
    _forks.refuse_if_forked()
    problem = _problem(options, maximize)
    call = _prepared(options, as_fit(problem) if fitting else problem)
    with on_mesh_of(call.traced):
        return _inside_trace(call) if call.traced and under_trace() else _from_host(call)


def _checked(call: _Call, outcome: Outcome) -> Result:
    """Run the check stage, and build the result."""
    problem, single, errors = call.problem, call.options.repeats is None, None
    objective = in_workers(objective_of(problem), call.options.executor)
    if objective.sums_squares:
        outcome, errors = uncertainty.uncertainty_of(outcome, problem, objective, call.traced)
        errors = errors if checks.is_traced(errors) else jax.device_get(errors)
    if call.traced is None:
        checked = check.checked_in_python(
            outcome, objective, call.setup.traits, call.budget, single
        )
    else:
        checked = check.checked_in_jax(outcome, problem, single)
    result = call.reporter(*checked, warns_at=6)
    if errors is None:
        return result
    errors = jax.tree.map(lambda rows: rows[0], errors) if single else errors
    return Fit(**vars(result), _uncertainty=errors)


def _inside_trace(call: _Call) -> Result:
    keys = repeat_keys(call.seed, call.swarms)
    inputs = call.setup.algorithm, call.traced, keys, call.budget, call.polish
    held_still = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf, inputs
    )
    outcome = programs.call(whole_run, *held_still)
    return _checked(
        call, with_derivatives(outcome, call.problem) if checks.is_traced(inputs) else outcome
    )


def _check_hosts_agree(call: _Call) -> None:
    """Refuse a call that differs among the hosts, which would give a wrong answer or none."""
    options, algorithm = call.options, call.setup.algorithm
    parts = {
        "seed": call.seed,
        "algorithm or repeats": (algorithm.name, algorithm, call.swarms),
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


def _placement(call: _Call) -> Placement:
    if call.traced is None:
        return Placement(fused=False)
    asked = call.options.fused, call.options.chosen_devices
    return placement_of(call.setup, call.traced, call.budget.search, call.swarms, *asked)


def _runner_for(call: _Call, placement: Placement, monitor: Monitor) -> runners.RunnerFor:
    options, traced = call.options, call.traced
    if traced is None:
        is_watched = options.max_time is not None or call.file is not None
        after_each = monitor.after_evaluation if is_watched else None
        return runners.in_python(objective_of(call.problem), options.executor, after_each)
    if placement.shards is not None:
        traced = placement.shards.ready(traced, call.problem, call.swarms)
    return runners.runner_maker(traced, placement.fused, placement.objective, placement.shards)


def _from_host(call: _Call) -> Result:
    options, setup, budget, checkpoint, saved = call.options, call.setup, call.budget, None, None
    identity_of(setup)  # it drops the programs of a user's algorithm that has been edited
    placement = _placement(call)
    if call.hosts.are_several:
        _check_hosts_agree(call)
    if call.file is not None:
        described = call.problem, budget, call.seed, call.swarms, bool(options.jit)
        with as_default(placement.objective):
            checkpoint = Checkpoint(call.file, setup, *described)
            saved = call.stored and checkpoint.resume(call.stored)
    callback = options.callback and with_these_settings(options.callback)
    watching = options.max_time, callback, checkpoint
    monitor = Monitor(call.reporter, call.began, *watching, call.swarms, call.hosts)
    origin = repeat_keys(call.seed, call.swarms), budget.search
    runner_for = _runner_for(call, placement, monitor)
    with as_default(placement.algorithm):
        course = Course(setup, budget, call.polish, origin, runner_for)
        if saved is not None:
            # This is not to be rescued, which would save a blank run over the file.
            course.restore(saved)
    with progress_bar(options.progress, call.swarms * int(budget.total), "eval") as bar:
        with as_default(placement.algorithm):
            outcome = monitor.run(course, bar)
        with as_default(placement.objective), monitor.rescuing():
            result = _checked(call, outcome)
        if bar is not None:
            bar.update(int(np.sum(result.nfev, dtype=np.int64)) - bar.n)
    return result
