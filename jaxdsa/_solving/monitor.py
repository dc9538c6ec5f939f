"""The host's side of a run: time, callback, progress bar and checkpoint."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxdsa._core.stopping import Status
from jaxdsa._jax.hosts import Hosts
from jaxdsa._solving.checkpoint import Checkpoint
from jaxdsa._solving.course import Course
from jaxdsa._solving.reporter import Reporter
from jaxdsa._solving.result import Result
from jaxdsa._solving.runners import Runner
from jaxdsa._stages.sequence import Outcome

_STRETCH_SECONDS = 0.2
"""How long a compiled run goes before the host looks, so that Ctrl-C is felt."""
_SAVE_SECONDS = 1.0
_APPRAISAL_SHARES = 0.1, 0.35
"""Under noise, the least and the greatest share of `max_time` that is kept for fresh draws."""
_WANTED_DRAWS, _FEWEST_DRAWS = 16, 4


class _OutOfTime(BaseException):
    """The signal that leaves a batch of slow evaluations when time is up."""


def progress_bar(shown: bool, total: int, unit: str, initial: int = 0) -> Any:
    """A tqdm bar for terminals and notebooks; as a context, None where it is not shown."""
    if not shown:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(total=total, unit=unit, unit_scale=True, initial=initial)


class Monitor:
    """The host's watch over a run, which takes its course to the end."""

    def __init__(
        self,
        report: Reporter,
        began: float,
        max_time: float | None,
        callback: Callable[[Result], object] | None,
        checkpoint: Checkpoint | None,
        swarms: int,
        hosts: Hosts,
    ) -> None:
        self._hosts = hosts
        self._report, self._callback, self._checkpoint = report, callback, checkpoint
        self._began, self._seconds = began, np.inf if max_time is None else max_time
        self._swarms = swarms
        self._next_save = self._now() + _SAVE_SECONDS
        self._pace = 0.0
        """The seconds that one evaluation of each swarm has lately taken."""
        self._last_evaluation = np.inf
        self._evaluations = 0
        self._course: Course[Runner]

    def run(self, course: Course[Runner], bar: Any) -> Outcome:
        self._course = course
        with self.rescuing():
            try:
                course.runner.start()
            except _OutOfTime:
                self._end_search(Status.TIME)
            course.move_on()
            while course.running:
                self._advance()
                if bar is not None:
                    bar.update(max(course.runner.nfev - bar.n, 0))
                course.move_on()
            self._save()
        return self._outcome()

    def after_evaluation(self) -> None:
        """Save a slow batch or leave it. A Python objective's runner calls this."""
        now, self._evaluations = self._now(), self._evaluations + 1
        if self._last_evaluation < now:
            latest = (now - self._last_evaluation) * self._swarms
            self._pace += (latest - self._pace) / min(self._evaluations - 1, 100)
        self._last_evaluation = now
        self._look()

    def _now(self) -> float:
        return self._hosts.first(time.monotonic())

    def _advance(self) -> None:
        """Run one stretch of the present stage."""
        runner, searching = self._course.runner, self._course.searching
        try:
            self._look()
            # A stretch's length is a guess, so near the deadline it is kept well short.
            seconds = min(_STRETCH_SECONDS, self._search_time_left() / 16)
            began, nfev = self._now(), runner.nfev
            runner.advance(_STRETCH_SECONDS if not searching else 0 if self._callback else seconds)
        except _OutOfTime:
            self._end_search(Status.TIME)
            return
        if not self._evaluations and runner.nfev > nfev:
            self._pace = (self._now() - began) * self._swarms / (runner.nfev - nfev)
        if searching and self._callback is not None and self._called_off(self._callback):
            self._end_search(Status.CALLBACK)

    def _search_time_left(self) -> float:
        share, (least, most) = 0.0, _APPRAISAL_SHARES
        if self._report.setup.traits.noisy:
            share = min(max(_WANTED_DRAWS * self._pace / self._seconds, least), most)
        return self._began + self._seconds * (1 - share) - self._now()

    def _end_search(self, status: Status) -> None:
        draws = None
        if self._seconds < np.inf and self._pace > 0:
            left = self._began + self._seconds - self._now()
            draws = max(int(left / self._pace), _FEWEST_DRAWS)
        self._course.end_search(status, draws)

    def _outcome(self) -> Outcome:
        outcome = self._course.outcome()
        assert outcome is not None
        return outcome

    def _called_off(self, callback: Callable[[Result], object]) -> bool:
        try:
            answer: Any = callback(self._report(self._outcome()))
        except StopIteration:
            answer = True
        is_flag = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
        return bool(self._hosts.each(np.array(is_flag and np.all(answer))).any())

    def _look(self) -> None:
        """Save if it is time to, and leave the search if its time is up."""
        if self._course.searching and self._search_time_left() <= 0:
            raise _OutOfTime
        if (now := self._now()) >= self._next_save:
            self._save()
            # However large the state, saving takes at most a tenth of the run.
            self._next_save = now + max(_SAVE_SECONDS, 10 * (self._now() - now))

    def _save(self) -> None:
        if self._checkpoint is not None:
            saved = self._course.saved()
            if self._hosts.is_first:
                self._checkpoint.write(saved)
            self._hosts.wait()  # the next call may read the file

    @contextlib.contextmanager
    def rescuing(self) -> Iterator[None]:
        """On any exception keep the progress made, and let nothing hide the exception."""
        try:
            yield
        except BaseException as error:
            if self._hosts.are_several:  # the others would never join in gathering the progress
                raise
            with contextlib.suppress(Exception):
                outcome = self._course.outcome(Status.INTERRUPTED)
                if outcome is not None:
                    vars(error)["partial_result"] = self._report(outcome)
                    error.add_note("jaxdsa: the best so far is this exception's .partial_result")
                    self._save()
            raise
