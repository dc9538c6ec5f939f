"""One descent: gradients and line searches in turn, one batch at a time.

A gradient is the problem's own where it has one, and is otherwise taken by differences. A search
that ends at the best point known then looks at its surroundings by central differences. They show
whether the given gradient hid a slope, and whether its units suited the variables.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Differentiated, first_lowest
from jaxdsa._jax.control import choose, decided, masked_cond
from jaxdsa._problem.objective import Gradients
from jaxdsa._problem.residuals import reduced_width
from jaxdsa.algorithms._adaptive.context import SearchContext, clearly_below, resolution
from jaxdsa.algorithms._adaptive.differences import Differences, Point
from jaxdsa.algorithms._adaptive.models import Bfgs, Limited, Marquardt
from jaxdsa.algorithms._adaptive.search import Proposal
from jaxdsa.algorithms._adaptive.sqp import ProjectedBfgs, Sqp

_MOST_ROUNDS = 6
"""The trials in one line search, of which twice as many are allowed where gradients are given."""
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
_LARGEST_DENSE_HOP = 30
"""Above this dimension, L-BFGS takes fewer given gradients to cross a basin than BFGS does."""
_REFUTING_SHARE = 1e-5
"""A given gradient is wrong if differences gain this share of what it did, after it has stopped."""
_MOST_DOUBTS, _CREDIT = 3, 100
"""Gradients are given up after so many idle descents, or so many more once they have served."""

Model = Bfgs | Sqp | ProjectedBfgs | Marquardt


def ladder(count: int) -> np.ndarray:
    """Multiples of the guessed length, for `count` candidates on the line; 1 comes first."""
    rungs = np.arange(1, count + 1) // 2 * (-1.0) ** np.arange(count)
    return 2.0 ** (rungs * min(1, 16 / count))


class Line(NamedTuple):
    """A line search by parabolas. Lengths are multiples of the direction."""

    guess: Array
    best: Point
    best_length: Array
    """The length at which `best` lies. It is 0 until a point has improved on the line's start."""
    rounds: Array

    def lengths(self, count: int) -> Array:
        return self.guess * jnp.asarray(ladder(count), self.guess.dtype)

    def after(
        self,
        base: Point,
        point: Point,
        length: Array,
        improved: Array,
        model: Model,
        exact: Array,
        context: SearchContext,
    ) -> tuple["Line", Array]:
        """Take in a point of the line from `base`, and guess again. Also tell if it ends."""
        best, best_length = choose(improved, (point, length), (self.best, self.best_length))
        start, here = (model.merits(at.outputs, context) for at in (base, point))
        # The parabola through this point that has the merit and the slope of the line's start.
        linear = model.predicted(context.relative(point.x - base.x), length)
        bend = here - start - linear
        ratio = jnp.where(bend > 0, -linear / bend / 2, jnp.where(improved, jnp.inf, 0))
        ratio = jnp.where(jnp.isfinite(here), ratio, 0.2)
        ratio, good = model.next_length(ratio, improved, exact)
        # A parabola asks for about half, however far beyond a narrow basin the point is.
        ratio = jnp.where(improved, ratio, jnp.minimum(ratio, 0.5 ** (self.rounds + 1)))
        futile = (best_length > 0) | ~(abs(linear) > resolution(start))
        line = Line(length * ratio, best, best_length, self.rounds + 1)
        is_long = line.rounds >= jnp.where(exact, 2 * _MOST_ROUNDS, _MOST_ROUNDS)
        return line, decided(jnp.where(improved, good, futile) | is_long)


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


def _first_model(dense: bool, context: SearchContext) -> Model:
    if context.constraints:
        return Sqp.begin(context) if dense else ProjectedBfgs.begin(context)
    if context.fitting:
        return Marquardt.begin(context)
    is_hopping = context.gradients is not Gradients.NONE and context.space.dim > _LARGEST_DENSE_HOP
    return Bfgs.begin(dense and not is_hopping, context)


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


class Trust(NamedTuple):
    """Whether descents still use the gradients that the problem gives."""

    doubts: Array
    """The descents in a row that got nowhere by the given gradient, less any credit."""

    def holds(self, context: SearchContext) -> Array:
        return (self.doubts < _MOST_DOUBTS) | (context.gradients is Gradients.INSISTED)

    def after_descent(self, given: Given, hopped: Array, rounding: Array) -> "Trust":
        # Near a value of 0, what differences gain may be rounding alone.
        is_refuted = given.is_refuted & (given.missed > 1e-3 * rounding)
        served = jnp.where(is_refuted, _MOST_DOUBTS, -_CREDIT).astype(np.int32)
        idle = self.doubts + jnp.where(is_refuted & ~hopped, _MOST_DOUBTS, 1).astype(np.int32)
        return Trust(jnp.where(given.trusted, jnp.where(given.gain > 0, served, idle), self.doubts))


class Newton(NamedTuple):
    phase: Array
    base: Point
    unit: Array
    """The length along each variable in which steps are measured; at first the box's width."""
    differences: Differences
    model: Model
    line: Line
    slopes: Array | None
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
    def begin(
        cls,
        point: Array,
        unit: Array,
        dense: bool,
        context: SearchContext,
        trusted: Array | bool = True,
    ) -> "Newton":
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
            _first_model(dense, context),
            Line(zero, base, zero, zero),
            slopes=differences.sums if has_gradients or context.fitting else None,
            move=jnp.zeros_like(point),
            distance=zero + 1,
            gain=zero,
            pace=zero,
            iterations=zero,
            rescales=zero,
            stalled=no,
            restoring=no if count else None,
            given=Given(no | trusted, no | trusted, zero, zero) if has_gradients else None,
        )

    def moved_to(self, point: Array, forgets: Array, context: SearchContext) -> "Newton":
        """Go on from another point. The curvature that it has learnt stays, unless it `forgets`."""
        fresh, given = Newton.begin(point, self.unit, self._is_dense, context), self.given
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
    def _is_dense(self) -> bool:
        return not isinstance(getattr(self.model, "inverse_hessian", None), Limited)

    @property
    def _most_iterations(self) -> Array:
        """The iterations before the other kinds get a turn. A dense model learns in some D."""
        most = max(200, 5 * self.move.shape[-1]) if self._is_dense else 200
        if isinstance(self.model, Marquardt):
            return jnp.asarray(_MOST_FITTING_STEPS, self.move.dtype)
        is_cheap = self.given is not None and self.given.is_believed
        return jnp.where(is_cheap, _CHEAP_ITERATIONS * most, most).astype(self.move.dtype)

    @property
    def _exact(self) -> Array:
        return jnp.array(False) if self.given is None else self.given.active

    def propose(self, count: int, on_line: int, context: SearchContext) -> Proposal:
        """Candidates, of which at most `on_line` are needed in a line search.

        A fit's Jacobian comes whole from one batch, so its `count` must be at least 2 D + 1.
        """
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
        needed = jnp.where(probing, differences.left(context), jnp.where(searching, on_line, 1))
        return Proposal(
            jnp.where(probing, centre + probes.offsets, points),
            jnp.arange(count, dtype=np.int32) < needed,
            wants_jacobian,
            probing if context.fitting else None,
        )

    def updated(
        self,
        seen: Differentiated,
        on_line: int,
        rival: Array,
        doubts: Array | bool,
        context: SearchContext,
    ) -> "Newton":
        """The search after one batch. It gives up if it cannot reach the fitness `rival`.

        If it `doubts` the given gradient, central differences take over where that stalls.
        """
        (measured, outputs, slopes), box, context = seen, context, context.with_widths(self.unit)
        choosing, placing, probing, searching = (self.is_in(one) for one in list(Phase)[:4])
        merits, count = self.model.merits(outputs, context), len(outputs)
        merits = jnp.where(jnp.isfinite(merits) & (np.arange(count) < on_line), merits, jnp.inf)
        improved = decided(merits.min() < self.model.merits(self.line.best.outputs, context))
        index = first_lowest(jnp.where(choosing, measured.fitness, merits))
        index = jnp.where(improved | choosing, index, int(ladder(count)[:on_line].argmin()))
        x, own, length = (
            rows.at[jnp.where(placing, 0, index)].get(mode="promise_in_bounds")
            for rows in (measured.points, outputs, self.line.lengths(count))
        )
        now, point, placed = self, Point(x, own), choosing | placing
        if self.slopes is not None and slopes is not None:
            first = jnp.where((index == 0) | placing, slopes, jnp.nan)
            now = self._replace(
                slopes=jnp.where((searching & improved) | placed, first, self.slopes)
            )
        line, ended = self.line.after(
            self.base, point, length, improved, self.model, self._exact, context
        )
        ended = decided(ended & searching)
        now = now._replace(
            phase=jnp.where(placed, np.int32(Phase.PROBING), self.phase),
            base=choose(placed, point, self.base),
            line=line,
            differences=choose(probing, self._probed(seen, context), self.differences),
        )
        if isinstance(model := self.model, Marquardt) and slopes is not None:
            bends = searching & ~ended & (self.line.rounds == 0) & jnp.isfinite(slopes).all()
            bent = masked_cond(
                bends, lambda model: model.bent(point, slopes * self.unit[:, None], context), model
            )
            now = now._replace(
                model=bent, line=line._replace(guess=jnp.where(bends, 1, line.guess))
            )
        now = choose(ended, now._moved(rival, doubts, box), now)
        if self.slopes is not None:
            now = now._with_slopes((placed | ended) & now.is_in(Phase.PROBING), placing, box)
        aiming = now.is_in(Phase.PROBING) & (now.differences.left(context) <= 0)
        return masked_cond(aiming, lambda now: now._aimed(aiming, context), now)

    def _probed(self, seen: Differentiated, context: SearchContext) -> Differences:
        probes = self.differences.probes(self.base.x, self.distance, len(seen.outputs), context)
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
            model = choose(self.restoring, _first_model(self._is_dense, context), model)
        model = model.following(base, jacobian, self.move, self.line.best_length, context)
        zero = jnp.zeros_like(self.gain)
        line = Line(model.first_length(self.gain), self.base, zero, zero)
        return self._replace(phase=jnp.int32(Phase.SEARCHING), model=model, line=line)

    def _affords_differences(self, context: SearchContext) -> Array:
        """Tell whether central differences fit in the budget, and take under a fifth of it."""
        cost = 2 * context.continuous.sum(dtype=np.int32)
        left = context.max_evals - context.nfev
        return (5 * cost <= context.max_evals) & ((left > cost + 2) | (left < 0))

    def _with_slopes(self, arrived: Array, was_placed: Array, context: SearchContext) -> "Newton":
        """Take the Jacobian that came with a new base, if it has `arrived` at one.

        A given one that is unknown is fetched, and if that fails it is left to differences.
        """
        assert self.slopes is not None
        # SQP can seek feasibility from a point that has no value.
        jacobian = jnp.where(jnp.isfinite(self.base.outputs), self.slopes * self.unit[:, None], 0)
        usable = self._exact | (context.fitting & ~self.differences.central)
        known = decided(arrived & usable & jnp.isfinite(jacobian).all())
        after = self._replace(
            differences=choose(known, Differences.known(jacobian), self.differences)
        )
        if self.given is None:
            return after
        lacking = arrived & self._exact & ~known
        otherwise = jnp.where(self._affords_differences(context), self.phase, np.int32(Phase.OVER))
        phase = jnp.where(was_placed, otherwise, np.int32(Phase.PLACING))
        given = self.given._replace(active=self._exact & ~(lacking & was_placed))
        return after._replace(phase=jnp.where(lacking, phase, self.phase), given=given)

    def _moved(self, rival: Array, doubts: Array | bool, box: SearchContext) -> "Newton":
        """Move to the end of a line search."""
        best, was_central = self.line.best, self.differences.central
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
            moved = moved._confirming(gained, stalls, was_central, doubts, box)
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
            stalled = jnp.where(self.restoring, self.stalled & stays, stalled) & ~(
                over & infeasible
            )
            moved = moved._replace(differences=differences, restoring=restoring)
        phase = jnp.where(over, np.int32(Phase.OVER), np.int32(Phase.PROBING))
        return moved._replace(phase=phase, stalled=stalled)

    def _confirming(
        self,
        gain: Array,
        stalls: Array,
        was_central: Array,
        doubts: Array | bool,
        box: SearchContext,
    ) -> "Newton":
        """Where given gradients have stalled at the best point, central differences take over."""
        given = self.given
        assert given is not None and self.slopes is not None
        confirms = decided(given.active & stalls & doubts & self._affords_differences(box))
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
            slopes=jnp.where(given.active == after.active, self.slopes, jnp.nan),
            move=jnp.where(confirms | refutes, 0, self.move),
            distance=jnp.where(confirms, 1, self.distance),
            given=after,
        )

    def _rescaled(self, moved: "Newton", leads: Array, box: SearchContext) -> "Newton":
        """Begin `moved` afresh in other units, if the last central differences call for them."""
        value = self.base.outputs[0]
        unit, differs = self.differences.suited_units(
            self.base.x, value, self.distance, box.with_widths(self.unit), box.space.width
        )
        given, is_stuck = moved.given, moved.gain == 0
        if given is not None:
            is_stuck |= given.is_believed
            given = given._replace(active=given.is_believed)
        due = self.differences.central & is_stuck & leads & differs & jnp.isfinite(value)
        afresh = moved._replace(
            unit=unit,
            model=_first_model(self._is_dense, box),
            slopes=None if moved.slopes is None else jnp.full_like(moved.slopes, jnp.nan),
            move=jnp.zeros_like(moved.move),
            distance=jnp.ones_like(moved.distance),
            gain=jnp.zeros_like(moved.gain),
            rescales=self.rescales + 1,
            given=given,
        )
        return choose(due & (self.rescales < _MOST_RESCALES), afresh, moved)
