"""One descent: gradients and line searches in turn, one batch at a time.

A gradient is the problem's own where it has one, and is otherwise taken by differences. A search
that ends at the best point known then looks at its surroundings by central differences. They show
whether the given gradient hid a slope, and whether its units suited the variables.
"""

import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Differentiated, first_lowest
from jaxdsa._jax.control import choose, decided, masked_cond
from jaxdsa._problem.objective import Gradients
from jaxdsa._problem.residuals import reduced_width
from jaxdsa.algorithms._adaptive.context import SearchContext, clearly_below, resolution
from jaxdsa.algorithms._adaptive.differences import Differences, Point, Stencil
from jaxdsa.algorithms._adaptive.models import Limited, Marquardt, Model, first_model
from jaxdsa.algorithms._adaptive.search import Proposal, Standing

_MOST_ROUNDS = 6
"""The trials in one line search, of which twice as many are allowed where gradients are given."""
MOST_DOUBTS, _CREDIT = 3, 100
"""Gradients are given up after so many idle descents, or so many more once they have served."""
# These constants were tuned on BBOB's instances 1 to 5, or where gradients are given, on
# Lennard-Jones clusters and NIST's fits.
_HORIZON, _HOP_HORIZON, _FITTING_HORIZON = 30, 100, 10
"""A search gives up if it would not reach the record in so many iterations at its present pace."""
_RESTORING_GRADIENTS = 7
"""SQP spends this many gradients at the budget's end on feasibility alone."""
_MOST_RESCALES = 6
_CHEAP_ITERATIONS = 10
"""A search may make so many times more iterations where they need no differences."""
_MOST_FITTING_STEPS = 700
_REFUTING_SHARE = 1e-5
"""A given gradient is wrong if differences gain this share of what it did, after it has stopped."""


def _ladder(count: int) -> np.ndarray:
    """Multiples of the guessed length, for `count` candidates on the line; 1 comes first."""
    rungs = np.arange(1, count + 1) // 2 * (-1.0) ** np.arange(count)
    return 2.0 ** (rungs * min(1, 16 / count))


def _on_line(count: int, context: SearchContext) -> int:
    """Count the candidates in each round of a line search."""
    return 1 if context.frugal or context.fitting else count


class Line(NamedTuple):
    """A line search by parabolas. Lengths are multiples of the direction."""

    guess: Array
    best: Point
    best_length: Array
    """The length at which `best` lies. It is 0 until a point has improved on the line's start."""
    rounds: Array

    def lengths(self, count: int) -> Array:
        return self.guess * jnp.asarray(_ladder(count), self.guess.dtype)


class Phase(enum.IntEnum):
    """What a descent's next batch is for."""

    CHOOSING = 0
    """The batch may be any sample, and its best point is the start."""
    PLACING = 1
    """The base is evaluated, with its gradient if that is given."""
    PROBING = 2
    SEARCHING = 3
    """The candidates lie on the line from the base."""
    OVER = 4


class Given(NamedTuple):
    """A search's use of the gradients that the problem gives."""

    trusted: Array
    active: Array
    """True while the search takes given gradients, and is not confirming its end by differences."""
    gain: Array
    """The merit gained along given gradients."""
    missed: Array
    """The merit gained by differences after that."""

    @property
    def is_refuted(self) -> Array:
        return self.missed > _REFUTING_SHARE * self.gain

    @property
    def is_believed(self) -> Array:
        return self.trusted & ~self.is_refuted

    def doubted(self, doubts: Array, hopped: Array, rounding: Array) -> Array:
        """Update `doubts`, the descents in a row that got nowhere by gradients, less any credit."""
        # Near a value of 0, what differences gain may be rounding alone.
        is_refuted = self.is_refuted & (self.missed > 1e-3 * rounding)
        served = jnp.where(is_refuted, MOST_DOUBTS, -_CREDIT).astype(np.int32)
        idle = doubts + jnp.where(is_refuted & ~hopped, MOST_DOUBTS, 1).astype(np.int32)
        return jnp.where(self.trusted, jnp.where(self.gain > 0, served, idle), doubts)


class Newton(NamedTuple):
    phase: Array
    base: Point
    unit: Array
    """The length along each variable in which steps are measured; at first the box's width."""
    differences: Differences
    model: Model
    line: Line
    jacobian: Array | None
    """The Jacobian that came with the line's best point; NaN where none did."""
    move: Array
    """The last step, in units; 0 where the model is not to learn from it."""
    distance: Array
    """The length of the last step that was made."""
    gain: Array
    """The merit that the last step gained, if that was of any use, and else 0."""
    pace: Array
    """A fading mean of the merit that steps have gained."""
    iterations: Array
    rescales: Array
    stalled: Array
    """True if it ended at a feasible point because no step gains anything."""
    restoring: Array | None
    """True if SQP has stopped short of feasibility, and now seeks nothing else."""
    given: Given | None

    @classmethod
    def begin(cls, point: Array, unit: Array, exact: Array | bool, context: SearchContext) -> Self:
        space, count = context.space, context.constraints
        zero, no = jnp.zeros((), space.dtype), jnp.array(False)
        columns = reduced_width(space.dim) if context.fitting else 1 + count
        base = Point(point, jnp.zeros(1 + count, space.dtype))
        differences = Differences.begin(columns, no, context)
        has_gradients = context.gradients is not Gradients.NONE
        return cls(
            jnp.int32(Phase.CHOOSING),
            base,
            jnp.asarray(unit),
            differences,
            first_model(context),
            Line(zero, base, zero, zero),
            jacobian=differences.sums if has_gradients or context.fitting else None,
            move=jnp.zeros_like(point),
            distance=zero + 1,
            gain=zero,
            pace=zero,
            iterations=zero,
            rescales=zero,
            stalled=no,
            restoring=no if count else None,
            given=Given(no | exact, no | exact, zero, zero) if has_gradients else None,
        )

    def moved_to(self, point: Array, forgets: Array, context: SearchContext) -> "Newton":
        """Go on from another point. The curvature that it has learnt stays, unless it `forgets`."""
        fresh, given = Newton.begin(point, self.unit, True, context), self.given
        return fresh._replace(
            phase=jnp.int32(Phase.PLACING),
            model=choose(forgets, fresh.model, self.model),
            rescales=self.rescales,
            given=given and given._replace(active=given.is_believed),
        )

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    @property
    def cut_short(self) -> Array:
        return self.iterations >= self._most_iterations

    def was_cut(self, context: SearchContext) -> Array:
        """Tell whether it ran out of iterations, or restored feasibility for want of budget."""
        if self.restoring is None:
            return self.cut_short
        return self.cut_short | (self.restoring & ~self.stalled & self._is_out_of_budget(context))

    def _is_out_of_budget(self, context: SearchContext) -> Array:
        cost = jnp.where(self._exact, 2, len(self.move) + 2)
        left = context.max_evals - context.nfev
        return (left >= 0) & (left < _RESTORING_GRADIENTS * cost)

    @property
    def _most_iterations(self) -> Array:
        """The iterations before the other kinds get a turn. A dense model learns in some D."""
        if isinstance(self.model, Marquardt):
            return jnp.asarray(_MOST_FITTING_STEPS, self.move.dtype)
        is_limited = isinstance(getattr(self.model, "inverse_hessian", None), Limited)
        most = 200 if is_limited else max(200, 5 * self.move.shape[-1])
        is_cheap = self.given is not None and self.given.is_believed
        return jnp.where(is_cheap, _CHEAP_ITERATIONS * most, most).astype(self.move.dtype)

    @property
    def _exact(self) -> Array:
        return jnp.array(False) if self.given is None else self.given.active

    def propose(self, count: int, context: SearchContext) -> Proposal:
        """A fit's Jacobian comes whole from one batch, so its `count` must be at least 2 D + 1."""
        context, differences = context.with_widths(self.unit), self.differences
        probing, searching = self.is_in(Phase.PROBING), self.is_in(Phase.SEARCHING)
        lengths, model = self.line.lengths(count)[:, None], self.model
        bend = lengths * model.bend if isinstance(model, Marquardt) else 0
        along = lengths * ((model.direction + bend) * self.unit)
        points, centre = self.base.x + jnp.where(searching, along, 0), self.base.x
        wants_jacobian = None if self.given is None else self._exact & ~probing
        if context.fitting:  # A whole step is seldom of no use, so it brings its differences.
            probing |= searching & (self.line.guess == 1) & ~self._exact & ~differences.central
            centre = context.space.clip(points[0])
            differences = Differences.begin(1, differences.central, context)
        probes = differences.probes(centre, self.distance, count, context)
        points = jnp.where(probing, centre + probes.offsets, points)
        trials = jnp.where(searching, _on_line(count, context), 1)
        needed = jnp.where(probing, differences.left(context), trials)
        mask = jnp.arange(count, dtype=np.int32) < needed
        return Proposal(points, mask, wants_jacobian, probing if context.fitting else None, probes)

    def updated(
        self, probes: Stencil, seen: Differentiated, standing: Standing, context: SearchContext
    ) -> "Newton":
        """The search after one batch, for which it drew these `probes`."""
        (measured, outputs, jacobian, *_), box = seen, context
        context, count = box.with_widths(self.unit), len(outputs)
        choosing, placing, probing, searching = (self.is_in(one) for one in list(Phase)[:4])
        merits, on_line = self.model.merits(outputs, context), _on_line(count, context)
        merits = jnp.where(jnp.isfinite(merits) & (np.arange(count) < on_line), merits, jnp.inf)
        improved = decided(merits.min() < self.model.merits(self.line.best.outputs, context))
        index = first_lowest(jnp.where(choosing, measured.fitness, merits))
        index = jnp.where(improved | choosing, index, int(_ladder(count)[:on_line].argmin()))
        x, own, length = (
            rows.at[jnp.where(placing, 0, index)].get(mode="promise_in_bounds")
            for rows in (measured.points, outputs, self.line.lengths(count))
        )
        point, placed, model, kept = Point(x, own), choosing | placing, self.model, self.jacobian
        if kept is not None and jacobian is not None:
            first = jnp.where((index == 0) | placing, jacobian, jnp.nan)
            kept = jnp.where((searching & improved) | placed, first, kept)
        line, ended = self._tried(point, length, improved, context)
        ended = decided(ended & searching)
        if isinstance(model, Marquardt) and jacobian is not None:
            bends = searching & ~ended & (self.line.rounds == 0) & jnp.isfinite(jacobian).all()
            in_units = jacobian * self.unit[:, None]
            model = masked_cond(bends, lambda model: model.bent(point, in_units, context), model)
            line = line._replace(guess=jnp.where(bends, 1, line.guess))
        now = self._replace(
            phase=jnp.where(placed, np.int32(Phase.PROBING), self.phase),
            base=choose(placed, point, self.base),
            differences=choose(probing, self._probed(probes, seen, context), self.differences),
            model=model,
            line=choose(searching, line, self.line),
            jacobian=kept,
        )
        now = choose(ended, now._moved(standing, box), now)
        now = now._with_jacobian((placed | ended) & now.is_in(Phase.PROBING), placing, box)
        aiming = now.is_in(Phase.PROBING) & (now.differences.left(context) <= 0)
        return masked_cond(aiming, lambda now: now._aimed(aiming, context), now)

    def _tried(
        self, point: Point, length: Array, improved: Array, context: SearchContext
    ) -> tuple[Line, Array]:
        """Take in a point of the line, and guess again. Also tell if the line search ends."""
        line, model, rounds = self.line, self.model, self.line.rounds + 1
        best, best_length = choose(improved, (point, length), (line.best, line.best_length))
        start, here = (model.merits(at.outputs, context) for at in (self.base, point))
        # The parabola through this point that has the merit and the slope of the line's start.
        linear = model.predicted(context.relative(point.x - self.base.x), length)
        bend = here - start - linear
        ratio = jnp.where(bend > 0, -linear / bend / 2, jnp.where(improved, jnp.inf, 0))
        ratio = jnp.where(jnp.isfinite(here), ratio, 0.2)
        ratio, good = model.next_length(ratio, improved, self._exact)
        # A parabola asks for about half, however far beyond a narrow basin the point is.
        ratio = jnp.where(improved, ratio, jnp.minimum(ratio, 0.5**rounds))
        futile = (best_length > 0) | ~(abs(linear) > resolution(start))
        is_long = rounds >= jnp.where(self._exact, 2 * _MOST_ROUNDS, _MOST_ROUNDS)
        ends = jnp.where(improved, good, futile) | is_long
        return Line(length * ratio, best, best_length, rounds), ends

    def _probed(self, probes: Stencil, seen: Differentiated, context: SearchContext) -> Differences:
        moves = context.relative(seen.measured.points - self.base.x)
        changes = seen.outputs - (seen.outputs[0] if context.fitting else self.base.outputs)
        probed = self.differences.updated(probes, moves, changes, self.model.lagrangian(changes))
        if not context.fitting or seen.jacobian is None:
            return probed
        sums = jnp.nan_to_num(seen.jacobian * self.unit[:, None], posinf=0, neginf=0)
        return probed._replace(sums=sums, weights=jnp.ones_like(sums))

    def _aimed(self, wanted: Array, context: SearchContext) -> "Newton":
        """Update the model with a new gradient, and begin a line search.

        A result that is not `wanted` is meaningless, and its quadratic program takes no steps.
        """
        model, base, jacobian = self.model, self.base, self.differences.jacobian()
        if self.restoring is not None:
            # With no objective and no curvature, the step is the shortest one to feasibility.
            dropped = self.restoring & (np.arange(len(base.outputs)) == 0)
            base = Point(base.x, jnp.where(dropped, jnp.nan, base.outputs))
            jacobian = jnp.where(wanted & ~dropped, jacobian, 0)
            model = choose(self.restoring, first_model(context), model)
        model = model.following(base, jacobian, self.move, self.line.best_length, context)
        zero = jnp.zeros_like(self.gain)
        line = Line(model.first_length(self.gain), self.base, zero, zero)
        return self._replace(phase=jnp.int32(Phase.SEARCHING), model=model, line=line)

    def _affords_differences(self, context: SearchContext) -> Array:
        """Tell whether central differences fit in the budget, and take under a fifth of it."""
        cost = 2 * context.continuous.sum(dtype=np.int32)
        left = context.max_evals - context.nfev
        return (5 * cost <= context.max_evals) & ((left > cost + 2) | (left < 0))

    def _with_jacobian(self, arrived: Array, was_placed: Array, context: SearchContext) -> "Newton":
        """Take the Jacobian that came with a new base, if it has `arrived` at one.

        A given one that is unknown is fetched, and if that fails it is left to differences.
        """
        if self.jacobian is None:
            return self
        # SQP can seek feasibility from a point that has no value.
        jacobian = jnp.where(jnp.isfinite(self.base.outputs), self.jacobian * self.unit[:, None], 0)
        usable = self._exact | (context.fitting & ~self.differences.central)
        known = decided(arrived & usable & jnp.isfinite(jacobian).all())
        differences = choose(known, Differences.known(jacobian), self.differences)
        if self.given is None:
            return self._replace(differences=differences)
        lacking = arrived & self._exact & ~known
        otherwise = jnp.where(self._affords_differences(context), self.phase, np.int32(Phase.OVER))
        phase = jnp.where(was_placed, otherwise, np.int32(Phase.PLACING))
        given = self.given._replace(active=self._exact & ~(lacking & was_placed))
        phase = jnp.where(lacking, phase, self.phase)
        return self._replace(phase=phase, differences=differences, given=given)

    def _moved(self, standing: Standing, box: SearchContext) -> "Newton":
        """Move to the end of a line search. The descent gives up if it cannot reach its rival."""
        best, was_central, rival = self.line.best, self.differences.central, standing.rival
        before, after = (self.model.merits(at.outputs, box) for at in (self.base, best))
        move, gain = box.with_widths(self.unit).relative(best.x - self.base.x), before - after
        distance = abs(move).max()
        useful = decided((gain > resolution(before)) & ~box.negligible(best.x - self.base.x).all())
        # Forward differences fail when the steps become nearly as short as their own.
        central = was_central | ~useful | (distance < 10 * np.finfo(move.dtype).eps ** 0.5)
        central = decided(central & ~self._exact)
        moved = self._replace(
            base=best,
            differences=Differences.begin(self.differences.sums.shape[1], central, box),
            move=jnp.where(central == was_central, move, 0),
            distance=jnp.where(distance > 0, distance, self.distance),
            gain=jnp.where(useful, gain, 0),
            pace=jnp.where(self.iterations > 0, (self.pace + gain) / 2, gain),
            iterations=self.iterations + 1,
        )
        stalls = (was_central | self._exact) & ~useful
        if self.given is not None:
            gained = jnp.where(clearly_below(after, before), gain, 0)
            doubts = self._exact & stalls & standing.doubts_gradient
            confirms = decided(doubts & self._affords_differences(box))
            moved = moved._confirming(gained, stalls, was_central, confirms)
        moved = self._rescaled(moved, ~clearly_below(rival, after), box)
        usual = jnp.where(self._exact, _HOP_HORIZON, _HORIZON).astype(gain.dtype)
        horizon = _FITTING_HORIZON if box.fitting else usual
        hopeless = (horizon * moved.pace < after - rival) & (self.iterations >= 2)
        stalls &= (moved.rescales == self.rescales) & ~(self._exact & ~moved._exact)
        stopped, stalled = stalls | moved.cut_short, stalls & jnp.isfinite(best.outputs[0])
        over = stopped | hopeless
        if self.restoring is not None:
            infeasible = (box.excesses(best.outputs[1:]) > 0).any()
            restoring = self.restoring | (infeasible & (stopped | self._is_out_of_budget(box)))
            restored = ~infeasible | ~useful | (self.iterations > 2 * self._most_iterations)
            hopeless &= jnp.isfinite(self.base.outputs[0])
            over = jnp.where(self.restoring, restored, hopeless | (stopped & ~infeasible))
            differences = moved.differences._replace(central=moved.differences.central & ~restoring)
            stays = distance < np.finfo(move.dtype).eps ** (1 / 3)
            stalled = jnp.where(self.restoring, self.stalled & stays, stalled)
            stalled &= ~(over & infeasible)
            moved = moved._replace(differences=differences, restoring=restoring)
        phase = jnp.where(over, np.int32(Phase.OVER), np.int32(Phase.PROBING))
        return moved._replace(phase=phase, stalled=stalled)

    def _confirming(self, gain: Array, stalls: Array, was_central: Array, confirms: Array) -> Self:
        """Where given gradients have stalled at the best point, central differences take over."""
        given = self.given
        assert given is not None and self.jacobian is not None
        # Forward differences only bridge a point whose gradient is not finite.
        retries = given.is_believed & ~given.active & ~self.differences.central
        after = given._replace(
            active=(given.active & ~confirms) | retries,
            gain=given.gain + jnp.where(given.active, gain, 0),
            missed=given.missed + jnp.where(was_central, gain, 0),
        )
        # Once the given gradient is refuted, the search goes on as one that never had it.
        refutes = given.is_believed & after.is_refuted & ~stalls
        central = (self.differences.central | confirms) & ~refutes
        return self._replace(
            differences=self.differences._replace(central=central),
            jacobian=jnp.where(given.active == after.active, self.jacobian, jnp.nan),
            move=jnp.where(confirms | refutes, 0, self.move),
            distance=jnp.where(confirms, 1, self.distance),
            given=after,
        )

    def _rescaled(self, moved: "Newton", leads: Array, box: SearchContext) -> "Newton":
        """Begin `moved` afresh in other units, if the last central differences call for them."""
        unit, differs = self.differences.suited_units(self.base, self.distance, self.unit, box)
        given, is_stuck = moved.given, moved.gain == 0
        if given is not None:
            is_stuck |= given.is_believed
            given = given._replace(active=given.is_believed)
        can_judge = self.differences.central & jnp.isfinite(self.base.outputs[0])
        due = can_judge & is_stuck & leads & differs
        afresh = moved._replace(
            unit=unit,
            model=first_model(box),
            jacobian=None if moved.jacobian is None else jnp.full_like(moved.jacobian, jnp.nan),
            move=jnp.zeros_like(moved.move),
            distance=jnp.ones_like(moved.distance),
            gain=jnp.zeros_like(moved.gain),
            rescales=self.rescales + 1,
            given=given,
        )
        return choose(due & (self.rescales < _MOST_RESCALES), afresh, moved)
