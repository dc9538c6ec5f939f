"""A run as the host takes it: stage after stage, with an eye on the clock and the callback."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxdsa._core.driver import Setup
from jaxdsa._core.history import Origin, Run, run_from, swarms_in
from jaxdsa._core.stopping import Status
from jaxdsa._jax import programs
from jaxdsa._jax.sharding import Hosts
from jaxdsa._problem.trials import Trial, as_columns, from_columns
from jaxdsa._solving.checkpoint import Checkpoint
from jaxdsa._solving.compiled import CompiledExecutor
from jaxdsa._solving.host.executor import HostExecutor
from jaxdsa._solving.progress import Progress
from jaxdsa._solving.result import Reporter, Result
from jaxdsa._stages import sequence
from jaxdsa._stages.sequence import Outcome
from jaxdsa._stages.stage import Budget, Stage, taken_back
from jaxdsa._storage.checkpoint import Saved
from jaxdsa._types import PyTree

RunExecutor = CompiledExecutor | HostExecutor
ExecutorFor = Callable[[Setup, Origin], RunExecutor]
_SEGMENT_SECONDS = 0.2
"""How long a compiled run goes before the host looks, so that Ctrl-C is felt."""
_SAVE_SECONDS = 1.0
_APPRAISAL_SHARES = 0.1, 0.35
"""Under noise, the least and the greatest share of `max_time` that is kept for fresh draws."""
_WANTED_DRAWS, _FEWEST_DRAWS = 16, 4


class Pipeline:
    """A run's way through its stages. Its owner advances `executor`, and then calls `move_on`."""

    def __init__(
        self,
        setup: Setup,
        budget: Budget,
        polish: Stage | None,
        origin: Origin,
        executor_for: ExecutorFor,
        ended: Status = Status.RUNNING,
        trials: list[Trial] | None = None,
    ) -> None:
        """Begin at `origin`. If the search has `ended` elsewhere, that is its whole run."""
        self.setup, self._budget, self._polish = setup, budget, polish
        self._executor_for, self._trials = executor_for, trials
        if ended == Status.RUNNING:
            self.search = self.executor = executor_for(setup, origin)
        self.swarms = swarms_in(origin)
        self._termination = sequence.not_terminated(setup, self.swarms, polish is not None)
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
        """Stop the search where it is. No polish follows, and an appraisal gets `draws` at most."""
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
            elif not self.searching and not self.executor.running:
                self._leave_stage()
            else:
                return

    def outcome(self, otherwise: Status = Status.RUNNING) -> Outcome | None:
        """The run as it stands. If it is not over, `otherwise` says why it is being looked at."""
        if self._searched is None:
            run = self.search.snapshot()
            return run and sequence.searched(run, self._termination, otherwise)
        if not self._stages:
            return Outcome(self._searched, self._termination)
        status = np.where(self._termination.final, self._termination.status, np.int32(otherwise))
        states = taken_back(self._searched.states, self._snapshot(self.executor).states)
        return sequence.after_stage(
            self._searched, states, self._termination._replace(status=status)
        )

    def saved(self) -> Saved:
        if self._last_saved is not None:
            return self._last_saved
        if self._searched is None or not self.setup.traits.noisy:
            saved = self.search.saved()
        else:
            saved = Saved(self._searched, appraisal=self.executor.saved() if self._stages else None)
        trials = as_columns(self._trials, self.setup.space.dim) if self._trials else None
        return saved._replace(termination=self._termination, trials=trials)

    def restore(self, saved: Saved) -> None:
        self.search.restore(saved)
        if self._trials is not None and saved.trials is not None:
            self._trials += from_columns(saved.trials)
        if saved.termination is not None:
            self._termination = saved.termination._replace(polished=self._termination.polished)
        if saved.appraisal is not None and saved.appraisal.run is not None:
            self._searched, self._stages = saved.run, list(sequence.stages_after(self.setup, None))
            self._begin_stage(saved.appraisal.run)
            self.executor.restore(saved.appraisal)

    def _leave_search(self, run: Run) -> None:
        self._searched, self._termination = sequence.searched(run, self._termination, self._ended)
        if self._ended != Status.RUNNING and self.setup.traits.noisy:  # no test may reopen it
            status, final, *_ = self._termination
            status = np.where((status == Status.TARGET) & ~final, np.int32(self._ended), status)
            self._termination = self._termination._replace(status=status)
        if not self._termination.final.all():
            self._stages = list(sequence.stages_after(self.setup, self._polish))
            self._enter_stage()

    def _enter_stage(self) -> None:
        if self._stages:
            self._begin_stage(run_from(self._call(sequence.entered)))

    def _begin_stage(self, run: Run) -> None:
        self.executor = self._executor_for(sequence.stage_setup(self._stages[0], self.setup), run)

    def _leave_stage(self) -> None:
        assert self._searched is not None
        found = self._call(sequence.left, self._snapshot(self.executor).states)
        self._searched, self._termination = sequence.after_stage(self._searched, *found)
        del self._stages[0]
        self._enter_stage()
        if not self._stages and self.setup.traits.noisy and not self._termination.final.all():
            self.search.restore(Saved(self._searched))  # a test of the target has failed
            self.executor, self._searched = self.search, None
            self._last_saved = None

    def _call(self, function: Callable[..., PyTree], *more: PyTree) -> PyTree:
        assert self._searched is not None
        given = self._stages[0], self.setup, self._budget, self._searched.states, self._termination
        return programs.call_on_cpu(self.setup.space.dtype, function, *given, *more)

    @staticmethod
    def _snapshot(executor: RunExecutor) -> Run:
        run = executor.snapshot()
        assert run is not None
        return run


class _OutOfTime(BaseException):
    """The signal that leaves a batch of slow evaluations when time is up."""


@dataclasses.dataclass
class Monitor:
    """The host's watch over a run, which takes it through its pipeline."""

    report: Reporter | None = None
    salvaged: Callable[[Result], object] | None = None
    """It makes an exception's `partial_result` of the result so far. A study's runs want none."""
    began: float = 0.0
    seconds: float = np.inf
    callback: Callable[[Result], object] | None = None
    hosts: Hosts = dataclasses.field(default_factory=Hosts)
    is_costly: bool = False
    """True if each evaluation is saved as it ends."""
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        self._next_save = self._now() + _SAVE_SECONDS
        self._pace = 0.0
        """The seconds that one evaluation of each swarm has lately taken."""
        self._last_evaluation = np.inf
        self._evaluations = 0

    def run(self, pipeline: Pipeline, progress: Progress | None = None) -> Outcome:
        self._pipeline = pipeline
        with self.rescuing():
            try:
                if pipeline.searching:
                    pipeline.executor.start()
            except _OutOfTime:
                self._end_search(Status.TIME)
            pipeline.move_on()
            while pipeline.running:
                self._advance()
                if progress is not None:
                    progress.done = max(progress.done, pipeline.executor.nfev)
                pipeline.move_on()
            self._save()
        return self._outcome()

    def after_evaluation(self) -> None:
        """Save a slow batch or leave it. A Python objective's evaluator calls this."""
        now, self._evaluations = self._now(), self._evaluations + 1
        if self._last_evaluation < now:
            latest = (now - self._last_evaluation) * self._pipeline.swarms
            self._pace += (latest - self._pace) / min(self._evaluations - 1, 100)
        self._last_evaluation = now
        self._next_save = now if self.is_costly else self._next_save
        self._look()

    def _now(self) -> float:
        return self.hosts.first(time.monotonic())

    def _advance(self) -> None:
        """Run one segment of the present stage."""
        executor, searching = self._pipeline.executor, self._pipeline.searching
        try:
            self._look()
            # A segment's length is a guess, so near the deadline it is kept well short.
            seconds = min(_SEGMENT_SECONDS, self._search_time_left() / 16)
            began, nfev = self._now(), executor.nfev
            executor.advance(_SEGMENT_SECONDS if not searching else 0 if self.callback else seconds)
        except _OutOfTime:
            self._end_search(Status.TIME)
            return
        if not self._evaluations and executor.nfev > nfev:
            self._pace = (self._now() - began) * self._pipeline.swarms / (executor.nfev - nfev)
        if searching and self.callback is not None and self._called_off(self.callback):
            with contextlib.suppress(_OutOfTime):
                executor.settle()
            self._end_search(Status.CALLBACK)

    def _search_time_left(self) -> float:
        share, (least, most) = 0.0, _APPRAISAL_SHARES
        if self._pipeline.setup.traits.noisy:
            share = min(max(_WANTED_DRAWS * self._pace / self.seconds, least), most)
        return self.began + self.seconds * (1 - share) - self._now()

    def _end_search(self, status: Status) -> None:
        draws = None
        if self.seconds < np.inf and self._pace > 0:
            left = self.began + self.seconds - self._now()
            draws = max(int(left / self._pace), _FEWEST_DRAWS)
        self._pipeline.end_search(status, draws)

    def _outcome(self) -> Outcome:
        outcome = self._pipeline.outcome()
        assert outcome is not None
        return outcome

    def _called_off(self, callback: Callable[[Result], object]) -> bool:
        assert self.report is not None
        try:
            answer: Any = callback(self.report(self._outcome()))
        except StopIteration:
            answer = True
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return bool(self.hosts.each(np.array(is_flag and np.all(answer))).any())

    def _look(self) -> None:
        """Save if it is time to, and leave the search if its time is up."""
        if self._pipeline.searching and self._search_time_left() <= 0:
            raise _OutOfTime
        if (now := self._now()) >= self._next_save:
            self._save()
            # However large the state, saving takes at most a tenth of the run.
            self._next_save = now + max(_SAVE_SECONDS, 10 * (self._now() - now))

    def _save(self) -> None:
        if self.checkpoint is not None:
            saved = self._pipeline.saved()
            if self.hosts.is_first:
                self.checkpoint.write(saved)
            self.hosts.wait()  # the next call may read the file

    @contextlib.contextmanager
    def rescuing(self) -> Iterator[None]:
        """On any exception keep the progress made, and let nothing hide the exception."""
        try:
            yield
        except BaseException as error:
            if self.hosts.are_several:  # the others would never join in gathering the progress
                raise
            with contextlib.suppress(Exception):
                outcome = self._pipeline.outcome(Status.INTERRUPTED)
                if outcome is not None and self.report and self.salvaged:
                    with contextlib.suppress(Exception):
                        self._save()
                    vars(error)["partial_result"] = self.salvaged(self.report(outcome))
                    error.add_note("jaxdsa: the best so far is this exception's .partial_result")
            raise
