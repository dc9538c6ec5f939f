"""A narrow batch holds one search at a time, and another begins when that one ends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdsa._core.algorithm import Context, Loop, Scored, first_lowest
from jaxdsa._jax.control import rarely
from jaxdsa.algorithms._adaptive.gaussian import recombined
from jaxdsa.algorithms._adaptive.memory import Record, archived, offered, same_optimum
from jaxdsa.algorithms._adaptive.schedule import Kind, Outcome, Schedule
from jaxdsa.algorithms._adaptive.search import Search
from jaxdsa.algorithms._adaptive.settings import Settings
from jaxdsa.algorithms._adaptive.values import clearly_below


class Restarts(NamedTuple):
    record: Record
    """Of the searches that have ended."""
    archive: Scored
    schedule: Schedule
    search: Search

    @classmethod
    def begin(cls, start: Scored, settings: Settings, context: Context) -> "Restarts":
        schedule = Schedule.begin(context)
        kind = schedule.next_kind(settings.newton_applies(context), jnp.array(True), context)
        record = Record(start.best(), jnp.array(False))
        # A quasi-Newton search tries the record too, and starts from the better of the two.
        centre = jnp.where(kind == Kind.NEWTON.value, recombined(start), record.best.points)
        return cls(record, start, schedule, Search.begin(kind, centre, schedule, settings, context))

    def members(self) -> Scored:
        """The archive, with the present search's best point in place of the worst."""
        return offered(self.archive, self.search.found, first_lowest(-self.archive.fitness))

    def recommended(self) -> Array:
        best = self.record.best.improved_by(self.search.found).points
        return jnp.where(self.record.moving, self.search.evolution.gaussian.mean, best)

    def loop(self, settings: Settings, context: Context) -> Loop["Restarts"]:
        search, record = yield from self.search.loop(
            self.record, self.archive.points, settings, context
        )
        after = self._replace(record=record, search=search)
        over = search.is_over(record.moving, settings.population)
        return rarely(over, lambda after: after._restarted(settings, context), after)

    def _restarted(self, settings: Settings, context: Context) -> "Restarts":
        search, by_newton = self.search, self.search.kind == Kind.NEWTON.value
        won = clearly_below(search.found.fitness, self.record.best.fitness)
        finished = ~(by_newton & search.newton.cut_short)
        returned = same_optimum(search.found.points, self.record.best.points, context)
        outcome = Outcome(search.kind, context.nfev - search.began, won, finished, returned)
        schedule = self.schedule.after(outcome)
        kind = schedule.next_kind(settings.newton_applies(context), won & ~by_newton, context)
        record = self.record.improved_by(search.found)
        kind = jnp.where(record.moving, Kind.LOCAL.value, kind)
        schedule = schedule._replace(tried=schedule.tried & ~record.moving)
        following = Search.begin(kind, record.best.points, schedule, settings, context)
        return Restarts(record, archived(self.archive, search.found, context), schedule, following)
