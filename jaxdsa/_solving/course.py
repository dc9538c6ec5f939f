"""A run's stages as the host takes them, one runner after another."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import jax
import numpy as np

from jaxdsa._core.driver import Setup
from jaxdsa._core.run import Run, run_from
from jaxdsa._core.state import Limits, taken_back
from jaxdsa._core.stopping import Status
from jaxdsa._jax import programs
from jaxdsa._jax.precision import working_precision
from jaxdsa._jax.random import Words
from jaxdsa._stages import sequence
from jaxdsa._stages.budget import Budget
from jaxdsa._stages.sequence import Outcome
from jaxdsa._stages.stage import Stage
from jaxdsa._storage.saved import Saved
from jaxdsa._types import PyTree

Origin = tuple[Words, Limits] | Run
"""Where a runner begins: a key for each swarm and their limits, or a run that has begun."""


class Resumable(Protocol):
    @property
    def running(self) -> bool: ...
    def restore(self, saved: Saved) -> None: ...
    def snapshot(self) -> Run | None: ...
    def saved(self) -> Saved: ...


RunnerType = TypeVar("RunnerType", bound=Resumable)


class Course(Generic[RunnerType]):
    """A run's way through its stages. Its owner advances `runner`, and then calls `move_on`."""

    def __init__(
        self,
        setup: Setup,
        budget: Budget,
        polish: Stage | None,
        origin: Origin,
        runner_for: Callable[[Setup, Origin], RunnerType],
        ended: Status = Status.RUNNING,
    ) -> None:
        """Begin at `origin`.

        If the search has `ended` elsewhere, that is its run, and needs no runner.
        """
        self._setup, self._budget, self._polish = setup, budget, polish
        self._runner_for = runner_for
        if ended == Status.RUNNING:
            self.search = self.runner = runner_for(setup, origin)
        swarms = len(origin.states.nfev if isinstance(origin, Run) else origin[0])
        self._verdict = sequence.open_verdict(setup, swarms, polish is not None)
        self._searched: Run | None = None
        """The search's run, with what later stages have added, once it has stopped."""
        self._stages: list[Stage] = []
        """The present stage and those to come."""
        self._ended = ended
        self._last_saved: Saved | None = None
        """What a checkpoint holds while stages run that a resumed call makes again."""
        if ended != Status.RUNNING and isinstance(origin, Run):
            self._leave_search(origin)

    @property
    def searching(self) -> bool:
        return self._searched is None

    @property
    def running(self) -> bool:
        return self.searching or bool(self._stages)

    def end_search(self, status: Status, draws: int | None = None) -> None:
        """Stop the search where it is.

        No polish follows, and an appraisal takes at most `draws`.
        """
        self._ended, self._last_saved, self._polish = status, self.saved(), None
        if draws is not None and (run := self.search.snapshot()) is not None:
            most = min(int(run.states.nfev.max()) + draws, int(self._budget.appraisal))
            self._budget = self._budget._replace(appraisal=np.int32(most))

    def move_on(self) -> None:
        """Go to the next stage that has something to evaluate, if the present one has stopped."""
        while self.running:
            if self.searching and (not self.search.running or self._ended != Status.RUNNING):
                if self._polish is not None:
                    self._last_saved = self.saved()
                self._leave_search(self._snapshot(self.search))
            elif not self.searching and not self.runner.running:
                self._leave_stage()
            else:
                return

    def outcome(self, otherwise: Status = Status.RUNNING) -> Outcome | None:
        """The run as it stands. If it is not over, `otherwise` says why it is being looked at."""
        if self._searched is None:
            run = self.search.snapshot()
            return run and sequence.searched(run, self._verdict, otherwise)
        if not self._stages:
            return Outcome(self._searched, self._verdict)
        status = np.where(self._verdict.final, self._verdict.status, np.int32(otherwise))
        states = taken_back(self._searched.states, self._snapshot(self.runner).states)
        return sequence.after_stage(self._searched, states, self._verdict._replace(status=status))

    def saved(self) -> Saved:
        if self._last_saved is not None:
            return self._last_saved
        if self._searched is None or not self._setup.traits.noisy:
            return self.search.saved()._replace(verdict=self._verdict)
        appraisal = self.runner.saved() if self._stages else None
        return Saved(self._searched, verdict=self._verdict, appraisal=appraisal)

    def restore(self, saved: Saved) -> None:
        self.search.restore(saved)
        if saved.verdict is not None:
            self._verdict = saved.verdict._replace(polished=self._verdict.polished)
        if saved.appraisal is not None and saved.appraisal.run is not None:
            self._searched, self._stages = saved.run, list(sequence.stages_after(self._setup, None))
            self._begin_stage(saved.appraisal.run)
            self.runner.restore(saved.appraisal)

    def _leave_search(self, run: Run) -> None:
        self._searched, self._verdict = sequence.searched(run, self._verdict, self._ended)
        if self._ended != Status.RUNNING and self._setup.traits.noisy:  # no test may reopen it
            status, final, *_ = self._verdict
            status = np.where((status == Status.TARGET) & ~final, np.int32(self._ended), status)
            self._verdict = self._verdict._replace(status=status)
        if not self._verdict.final.all():
            self._stages = list(sequence.stages_after(self._setup, self._polish))
            self._enter_stage()

    def _enter_stage(self) -> None:
        if self._stages:
            self._begin_stage(run_from(self._call(sequence.entered)))

    def _begin_stage(self, run: Run) -> None:
        self.runner = self._runner_for(sequence.stage_setup(self._stages[0], self._setup), run)

    def _leave_stage(self) -> None:
        assert self._searched is not None
        found = self._call(sequence.left, self._snapshot(self.runner).states)
        self._searched, self._verdict = sequence.after_stage(self._searched, *found)
        del self._stages[0]
        self._enter_stage()
        if not self._stages and self._setup.traits.noisy and not self._verdict.final.all():
            self.search.restore(Saved(self._searched))  # a test of the target has failed
            self.runner, self._searched = self.search, None
            self._last_saved = None

    def _call(self, function: Callable[..., PyTree], *more: PyTree) -> PyTree:
        assert self._searched is not None
        given = self._stages[0], self._setup, self._budget, self._searched.states, self._verdict
        with working_precision(self._setup.space.dtype):
            return jax.device_get(programs.call(function, *given, *more))

    @staticmethod
    def _snapshot(runner: Resumable) -> Run:
        run = runner.snapshot()
        assert run is not None
        return run
