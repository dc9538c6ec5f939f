"""The choice of the runner that executes a stage."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Protocol

import jax

from jaxdsa._core.driver import Setup
from jaxdsa._problem.objective import Objective
from jaxdsa._problem.traced import TracedProblem
from jaxdsa._solving.course import Course, Origin, Resumable
from jaxdsa._solving.device import DeviceRunner
from jaxdsa._solving.host.run import HostRun
from jaxdsa._solving.host.runner import HostRunner
from jaxdsa._solving.host.unfused import UnfusedRunner
from jaxdsa._solving.shards import Shards
from jaxdsa._stages.sequence import Outcome


class Runner(Resumable, Protocol):
    @property
    def nfev(self) -> int: ...
    def start(self) -> None: ...
    def advance(self, seconds: float) -> None: ...


RunnerFor = Callable[[Setup, Origin], Runner]


def in_python(
    objective: Objective,
    executor: Executor | None = None,
    after_each: Callable[[], None] | None = None,
) -> RunnerFor:
    def runner(setup: Setup, origin: Origin) -> Runner:
        skips = setup.traits.skip_infeasible
        return HostRunner(HostRun(setup, origin), objective, skips, executor, after_each)

    return runner


def runner_maker(
    problem: TracedProblem,
    fused: bool,
    device: jax.Device | None = None,
    shards: Shards | None = None,
) -> RunnerFor:
    """Runners whose objective is compiled for one `device`, or for `shards`."""

    def runner(setup: Setup, origin: Origin) -> Runner:
        own = dataclasses.replace(problem, traits=setup.traits)
        if fused:
            return DeviceRunner(setup.algorithm, own, origin, device, shards)
        return UnfusedRunner(HostRun(setup, origin, traced=True), own, device)

    return runner


def run_to_end(course: Course[Runner]) -> Outcome:
    """Take a run that nothing watches through all its stages."""
    if course.searching:
        course.runner.start()
    course.move_on()
    while course.running:
        course.runner.advance(float("inf"))
        course.move_on()
    outcome = course.outcome()
    assert outcome is not None
    return outcome
