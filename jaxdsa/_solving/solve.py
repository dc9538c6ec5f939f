"""From `minimize`'s options to a result: search, polish, and fetch the aux."""

import dataclasses
import inspect
import time
import warnings

import jax
import numpy as np

from jaxdsa import _checks as checks
from jaxdsa import _forks
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.answering import setup_of, traced_for
from jaxdsa._core.appraisal import with_reserve
from jaxdsa._core.driver import Setup
from jaxdsa._core.run import Run, advance, begin
from jaxdsa._core.state import Limits, default_budget
from jaxdsa._core.stopping import Status
from jaxdsa._jax import programs
from jaxdsa._jax.random import Words, drawn_seed, repeat_keys, seed_words
from jaxdsa._jax.sharding import is_sharded, on_mesh_of
from jaxdsa._jax.tracing import under_trace
from jaxdsa._jax.tuning import compiled
from jaxdsa._problem.problem import Problem, objective_of, tracer_of, traits_of
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving import auxiliary
from jaxdsa._solving.choosing import algorithm_for, limits_for, swarm_count
from jaxdsa._solving.device import DeviceRunner
from jaxdsa._solving.host import unfused
from jaxdsa._solving.host.run import HostRun
from jaxdsa._solving.host.runner import HostRunner
from jaxdsa._solving.implicit import with_derivatives
from jaxdsa._solving.monitor import Monitor, Runner, progress_bar
from jaxdsa._solving.options import Options
from jaxdsa._solving.polish import Polish, after_polish, polished
from jaxdsa._solving.reporting import Reporter
from jaxdsa._solving.result import Result
from jaxdsa._solving.resuming import Checkpoint
from jaxdsa._storage.checkpoint import CheckpointFile
from jaxdsa._storage.migrations import Document
from jaxdsa._types import Numbers


@dataclasses.dataclass(frozen=True)
class _Call:
    """Options, checked and worked out."""

    options: Options
    problem: Problem
    setup: Setup
    limits: Limits
    """Of the search, which leaves evaluations for the polish and the aux."""
    polish: Polish | None
    swarms: int
    max_evals: Numbers
    seed: Words
    file: CheckpointFile | None
    stored: Document | None
    began: float = dataclasses.field(default_factory=time.monotonic)

    def reporter(self, remembers: bool = False) -> Reporter:
        single, problem = self.options.repeats is None, self.problem
        return Reporter(
            self.setup,
            problem.layout,
            self.seed,
            problem.maximize,
            single,
            not self.options.jit,
            remembers,
        )

    def traced(self) -> TracedProblem:
        traced = traced_for(self.setup.algorithm, self.problem, self.swarms)
        if traced.traits.noisy and not traced.traits.keyed and not traced.calls_the_host:
            raise ValueError(
                "noisy=True, but once compiled, fun would give the same value each time. Pass "
                "jit=False, or stochastic=True and draw from the key with jax.random."
            )
        return traced


def _problem(options: Options, maximize: bool) -> Problem:
    shared = inspect.signature(Problem).parameters.keys() & vars(options).keys()
    given = {name: getattr(options, name) for name in shared}
    return Problem(**given, maximize=maximize, dtype=None if options.jit else np.float64)


def _seed(options: Options, stored: Document | None) -> Words:
    if options.seed is None and stored is not None:
        return np.array(stored.header["call"]["seed"], np.uint32)
    words = seed_words(drawn_seed(options.seed))
    return words if under_trace() else np.asarray(words)


def _prepared(options: Options, maximize: bool) -> _Call:
    problem, swarms = _problem(options, maximize), swarm_count(options.repeats)
    space = problem.space
    setup = Setup(algorithm_for(options.algorithm, space, swarms), space, traits_of(problem))
    max_evals = default_budget(space.dim) if options.max_evals is None else options.max_evals
    limits = limits_for(setup, max_evals, options.patience, options.target, options.tol, maximize)
    max_evals = limits.max_evals
    if options.has_aux:
        if not checks.is_traced(max_evals) and max_evals < 2:
            raise ValueError(
                "has_aux keeps one evaluation for result.aux, so max_evals must be at least 2"
            )
        limits = limits._replace(max_evals=max_evals - np.int32(1))
        limits = limits if limits.reserve is None else with_reserve(limits)
    file = None if options.checkpoint is None else CheckpointFile(options.checkpoint)
    stored = file.read() if file else None
    seed, polish = _seed(options, stored), None
    if options.polishes:
        polish = Polish.of(options.polish, options.polish_evals, tracer_of(problem), limits)
        limits = polish.limits_of_search(limits)
    elif not setup.algorithm.models_constraints and any(
        c.has_equality for c in objective_of(problem).constraints
    ):
        warnings.warn(
            f"{setup.algorithm.name} only ranks points, so it seldom finds the best one that meets "
            "an equality. Use the default algorithm, or polish=True.",
            stacklevel=5,
        )
    return _Call(options, problem, setup, limits, polish, swarms, max_evals, seed, file, stored)


def solve(options: Options, maximize: bool) -> Result:
    _forks.refuse_if_forked()
    call = _prepared(options, maximize)
    traced = call.traced() if options.jit else None
    with on_mesh_of(traced):
        return _inside_trace(call, traced) if traced and under_trace() else _from_host(call, traced)


def _whole_run(
    algorithm: Algorithm, problem: TracedProblem, keys: Words, limits: Limits, polish: Polish | None
) -> tuple[Run, Numbers]:
    run = advance(algorithm, problem, begin(algorithm, problem, keys, limits))
    if polish is None:
        return run, np.int32(Status.RUNNING)
    states, status = polished(setup_of(algorithm, problem), run.states, polish)
    run = after_polish(run, states)
    return advance(algorithm, problem, run) if problem.traits.noisy else run, status


def _inside_trace(call: _Call, traced: TracedProblem) -> Result:
    inputs = (
        call.setup.algorithm,
        traced,
        repeat_keys(call.seed, call.swarms),
        call.limits,
        call.polish,
    )
    held_still = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if checks.is_traced(leaf) else leaf, inputs
    )
    run, status = programs.call(_whole_run, *held_still)
    if checks.is_traced(inputs):
        run = with_derivatives(run, call.problem)
    aux = None
    if call.options.has_aux:
        run, aux = auxiliary.compiled(run, call.problem, call.options.repeats is None)
    return call.reporter()(run, status, aux)


def _runner(call: _Call, traced: TracedProblem | None, keys: Words) -> Runner:
    options, setup, limits = call.options, call.setup, call.limits
    if traced is None:
        objective, skips = objective_of(call.problem), setup.traits.skip_infeasible
        return HostRunner(HostRun(setup, keys, limits), objective, skips, options.executor)
    fused = options.fused
    if fused is None:
        fused = is_sharded(traced) or not unfused.suits(setup, limits, call.swarms)
    if fused:
        return DeviceRunner(setup.algorithm, traced, keys, limits)
    return unfused.UnfusedRunner(HostRun(setup, keys, limits, traced=True), traced)


def _from_host(call: _Call, traced: TracedProblem | None) -> Result:
    options, setup, problem = call.options, call.setup, call.problem
    seed, file, stored = call.seed, call.file, call.stored
    keys = repeat_keys(seed, call.swarms)
    runner = _runner(call, traced, keys)
    report = call.reporter(isinstance(runner, HostRunner) and runner.run.remembers)
    checkpoint = saved = None
    if file is not None:
        checkpoint = Checkpoint(
            file, setup, problem, call.limits, seed, call.swarms, bool(options.jit)
        )
        saved = None if stored is None else checkpoint.resume(stored)
    monitor = Monitor(report, call.began, options.max_time, options.callback, checkpoint)
    if isinstance(runner, HostRunner) and (options.max_time is not None or checkpoint):
        runner.after_each = monitor.between_evaluations

    status: Numbers
    with progress_bar(options.progress, call.swarms * int(call.max_evals), "eval") as bar:
        (run, status), aux = monitor.run(runner, saved, bar), None
        with monitor.rescuing():
            if call.polish is not None and status == Status.RUNNING:
                arguments = setup, run.states, call.polish
                states, status = jax.device_get(
                    compiled(polished, setup.space.dim, False, arguments)(*arguments)
                )
                run = after_polish(run, states)
                run = monitor.finish(run) if setup.traits.noisy else run
            if options.has_aux:
                fetch = auxiliary.compiled if options.jit else auxiliary.in_python
                run, aux = fetch(run, problem, options.repeats is None)
        if bar is not None:
            bar.update(int(run.states.nfev.sum(dtype=np.int64)) - bar.n)
    return report(run, status, aux)
