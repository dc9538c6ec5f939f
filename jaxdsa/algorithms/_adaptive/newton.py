"""One local search: gradients and line searches in turn, one batch at a time.

A gradient is the problem's own where it has one, and is otherwise taken by differences. A search
that ends at the best point known then looks at its surroundings by central differences. They show
whether the given gradient hid a slope, and whether its units suited the variables.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsa._core.algorithm import Context, Differentiated, first_lowest
from jaxdsa._jax.control import choose, decided
from jaxdsa._problem.objective import Gradients
from jaxdsa.algorithms._adaptive import constraints
from jaxdsa.algorithms._adaptive.bfgs import Bfgs, Limited
from jaxdsa.algorithms._adaptive.differences import Differences, Point, Stencil, continuous
from jaxdsa.algorithms._adaptive.marquardt import Marquardt
from jaxdsa.algorithms._adaptive.projected import ProjectedBfgs
from jaxdsa.algorithms._adaptive.sqp import Sqp
from jaxdsa.algorithms._adaptive.values import clearly_below, negligible, resolution

# These constants were tuned on BBOB's instances 1 to 5, or where gradients are given, on
# Lennard-Jones clusters and NIST's fits.
_MOST_ROUNDS = 6
"""The trials in one line search, of which twice as many are allowed where gradients are given."""
_HORIZON, _HOP_HORIZON = 30, 100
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

Model = Bfgs | Sqp | ProjectedBfgs | Marquardt


def _ladder(count: int) -> np.ndarray:
    """Multiples of the guessed length, for `count` candidates on the line; 1 comes first."""
    rungs = np.arange(1, count + 1) // 2 * (-1.0) ** np.arange(count)
    return 2.0 ** (rungs * min(1, 16 / count))


def _first_model(dense: bool, context: Context) -> Model:
    if constraints.count_of(context):
        return Sqp.begin(context) if dense else ProjectedBfgs.begin(context)
    if context.residuals and dense:
        return Marquardt.begin(context)
    is_hopping = context.gradients is not Gradients.NONE and context.space.dim > _LARGEST_DENSE_HOP
    return Bfgs.begin(dense and not is_hopping, context)


class Line(NamedTuple):
    """A line search. Lengths are multiples of the direction."""

    guess: Array
    best: Point
    best_length: Array
    """The length at which `best` lies. It is 0 until a point has improved on the line's start."""
    rounds: Array


class Given(NamedTuple):
    """A search's use of the gradients that the problem gives."""

    trusted: Array
    active: Array
    """True while the search takes given gradients, and is not confirming its end by differences."""
    fetching: Array
    """True if the base has yet to be evaluated with its gradient."""
    slopes: Array
    """The Jacobian at the line's best point; NaN where it is unknown."""
    gain: Array
    """The merit gained along given gradients."""
    missed: Array
    """The merit gained by differences after that."""

    @property
    def is_refuted(self) -> Array:
        return self.missed > _REFUTING_SHARE * self.gain


class Newton(NamedTuple):
    base: Point
    unit: Array
    """The length along each variable in which steps are measured; at first the box's width."""
    differences: Differences
    model: Model
    line: Line
    move: Array
    """The last step, in units; 0 where the model is not to learn from it."""
    distance: Array
    """The length of the last step that was made."""
    gain: Array
    """The merit that the last step gained."""
    pace: Array
    """A fading mean of the merit that steps have gained."""
    iterations: Array
    """The line searches that have ended. It is -1 before the starting point is chosen."""
    rescales: Array
    over: Array
    converged: Array
    """True if it ended because no step gains anything, and has confirmed that."""
    restoring: Array | None
    """True if SQP has stopped short of feasibility, and now seeks nothing else."""
    given: Given | None

    @classmethod
    def begin(
        cls, dense: bool, context: Context, unit: Array | None = None, trusted: Array | bool = True
    ) -> "Newton":
        space, count = context.space, constraints.count_of(context)
        zero, no, outputs = jnp.zeros((), space.dtype), jnp.array(False), 1 + count
        outputs += context.residuals
        base, given = Point(jnp.zeros_like(space.width), jnp.zeros(outputs, space.dtype)), None
        if context.gradients is not Gradients.NONE:
            slopes = jnp.zeros((space.dim, outputs), space.dtype)
            given = Given(no | trusted, no | trusted, no, slopes, zero, zero)
        return cls(
            base,
            jnp.asarray(space.width if unit is None else unit),
            Differences.begin(outputs, no, space),
            _first_model(dense, context),
            Line(zero, base, zero, zero),
            move=base.x,
            distance=zero + 1,
            gain=zero + np.inf,
            pace=zero,
            iterations=zero - 1,
            rescales=zero,
            over=no,
            converged=no,
            restoring=no if count else None,
            given=given,
        )

    @property
    def starting(self) -> Array:
        return self.iterations < 0

    @property
    def cut_short(self) -> Array:
        return self.iterations >= self._most_iterations

    def was_cut(self, context: Context) -> Array:
        """Tell whether it ran out of iterations, or restored feasibility for want of budget."""
        if self.restoring is None:
            return self.cut_short
        return self.cut_short | (self.restoring & ~self.converged & self._is_out_of_budget(context))

    def _is_out_of_budget(self, context: Context) -> Array:
        cost = jnp.where(self._exact, 2, len(self.move) + 2)
        left = context.max_evals - context.nfev
        return (left >= 0) & (left < _RESTORING_GRADIENTS * cost)

    @property
    def _is_dense(self) -> bool:
        return not isinstance(getattr(self.model, "inverse_hessian", None), Limited)

    @property
    def _most_iterations(self) -> Array:
        """The iterations before the other kinds get a turn. A dense model learns in some D."""
        most = max(200, 5 * len(self.move)) if self._is_dense else 200
        if isinstance(self.model, Marquardt):
            return jnp.asarray(_MOST_FITTING_STEPS, self.move.dtype)
        is_cheap = self.given is not None and self.given.trusted & ~self.given.is_refuted
        return jnp.where(is_cheap, _CHEAP_ITERATIONS * most, most).astype(self.move.dtype)

    @property
    def _exact(self) -> Array:
        return jnp.array(False) if self.given is None else self.given.active

    @property
    def _fetching(self) -> Array:
        return jnp.array(False) if self.given is None else self.given.fetching

    def propose(self, count: int, on_line: int, context: Context) -> tuple[Array, Array]:
        """Candidates, and which of them it needs: at most `on_line` in a line search."""
        context = self._in_units(context)
        probes, left = self._probes(count, context), self.differences.left(context.space)
        along = self._lengths(count)[:, None] * (self.model.direction * self.unit)
        offsets = jnp.where(left > 0, probes.offsets, along)
        rows = jnp.arange(count, dtype=np.int32)
        needed = rows < jnp.where(self._fetching, 1, jnp.where(left > 0, left, on_line))
        return self.base.x + jnp.where(self._fetching, 0, offsets), needed & ~self.starting

    def wants_jacobian(self, context: Context) -> Array | None:
        """Tell whether its first candidate should be evaluated with its gradient."""
        if self.given is None:
            return None
        is_probing = (self.differences.left(context.space) > 0) & ~self.starting
        return self._fetching | (self._exact & ~is_probing)

    def updated(
        self, seen: Differentiated, on_line: int, record: Array, context: Context
    ) -> tuple["Newton", Array]:
        """The search after one batch, and whether it has a new gradient and must be `aimed`.

        The first batch may be any sample: its best point is the start. `record` is the fitness
        that the search has to beat, and is infinite for one that refines the best point.
        """
        (measured, outputs, slopes), box, context = seen, context, self._in_units(context)
        space, count = context.space, len(outputs)
        merits = self.model.merits(outputs, context)
        merits = jnp.where(jnp.isfinite(merits) & (np.arange(count) < on_line), merits, jnp.inf)
        improved = decided(merits.min() < self.model.merits(self.line.best.outputs, context))
        index = first_lowest(jnp.where(self.starting, measured.fitness, merits))
        index = jnp.where(improved | self.starting, index, int(_ladder(count)[:on_line].argmin()))
        x, own, length = (
            rows.at[index].get(mode="promise_in_bounds")
            for rows in (measured.points, outputs, self._lengths(count))
        )
        now = self
        if self.given is not None and slopes is not None:
            slopes = jnp.where((index == 0) | self._fetching, slopes, jnp.nan)
            kept = jnp.where(improved | self.starting | self._fetching, slopes, self.given.slopes)
            now = self._replace(given=self.given._replace(slopes=kept))
        searched, moved = now._searched(Point(x, own), length, improved, record, box)
        started = now._replace(base=Point(x, own), iterations=self.iterations + 1)

        moves, changes = (
            context.relative(measured.points - self.base.x),
            outputs - self.base.outputs,
        )
        differences = self.differences.updated(
            self._probes(count, context), moves, changes, self.model.lagrangian(changes)
        )
        probing = decided((self.differences.left(space) > 0) & ~self.starting)
        probed = choose(self._fetching, now, self._replace(differences=differences))
        after = choose(probing, probed, choose(self.starting, started, searched))
        arrived = jnp.where(probing, self._fetching, self.starting | moved)
        if self.given is not None:
            after = choose(arrived & after._exact, after._with_given_gradient(context), after)
        return after, (probing | arrived) & (after.differences.left(space) <= 0) & ~after.over

    def aimed(self, context: Context, wanted: Array | bool = True) -> "Newton":
        """Update the model with a new gradient, and begin a line search.

        A result that is not `wanted` is meaningless, and its quadratic program takes no steps.
        """
        context = self._in_units(context)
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
        return self._replace(model=model, line=line)

    def _in_units(self, context: Context) -> Context:
        space = dataclasses.replace(context.space, width=self.unit)
        return dataclasses.replace(context, space=space)

    def _probes(self, count: int, context: Context) -> Stencil:
        return self.differences.probes(self.base.x, self.distance, count, context)

    def _lengths(self, count: int) -> Array:
        return self.line.guess * jnp.asarray(_ladder(count), self.move.dtype)

    def _affords_differences(self, context: Context) -> Array:
        """Tell whether central differences fit in the budget, and take under a fifth of it."""
        cost = 2 * continuous(context.space).sum(dtype=np.int32)
        left = context.max_evals - context.nfev
        return (5 * cost <= context.max_evals) & ((left > cost + 2) | (left < 0))

    def _with_given_gradient(self, context: Context) -> "Newton":
        """Take the given gradient at a new base.

        One that is unknown is fetched, and if that fails it is left to differences.
        """
        assert self.given is not None
        jacobian = self.given.slopes * self.unit[:, None]
        # SQP can seek feasibility from a point that has no value.
        jacobian = jnp.where(jnp.isfinite(self.base.outputs), jacobian, 0)
        known = jnp.isfinite(jacobian).all()
        failed = decided(~known & self.given.fetching)
        return self._replace(
            differences=choose(known, Differences.known(jacobian), self.differences),
            over=self.over | (failed & ~self._affords_differences(context)),
            given=self.given._replace(fetching=~known & ~failed, active=~failed),
        )

    def _searched(
        self, point: Point, length: Array, improved: Array, record: Array, box: Context
    ) -> tuple["Newton", Array]:
        """Given a point on the line, guess again or move to the best. Also tell if it moved."""
        model, line, context = self.model, self.line, self._in_units(box)
        best, best_length = choose(improved, (point, length), (line.best, line.best_length))
        start, here, lowest = (model.merits(at.outputs, context) for at in (self.base, point, best))
        # The parabola through this point that has the merit and the slope of the line's start.
        linear = model.predicted(context.relative(point.x - self.base.x), length)
        bend = here - start - linear
        ratio = jnp.where(bend > 0, -linear / bend / 2, jnp.where(improved, jnp.inf, 0))
        ratio = jnp.where(jnp.isfinite(here), ratio, 0.2)
        ratio, good = model.next_length(ratio, improved, self._exact)
        # A parabola asks for about half, however far beyond a narrow basin the point is.
        ratio = jnp.where(improved, ratio, jnp.minimum(ratio, 0.5 ** (line.rounds + 1)))
        futile = (best_length > 0) | ~(abs(linear) > resolution(start))
        line = Line(length * ratio, best, best_length, line.rounds + 1)
        is_long = line.rounds >= jnp.where(self._exact, 2 * _MOST_ROUNDS, _MOST_ROUNDS)
        ended = decided(jnp.where(improved, good, futile) | is_long)
        searched = self._replace(line=line)
        return choose(ended, searched._moved(start, lowest, record, box), searched), ended

    def _moved(self, before: Array, after: Array, record: Array, box: Context) -> "Newton":
        """Move to the end of a line search, which took the merit from `before` to `after`."""
        best, was_central, gain = self.line.best, self.differences.central, before - after
        move = self._in_units(box).relative(best.x - self.base.x)
        distance = abs(move).max()
        useful = decided((gain > resolution(before)) & ~negligible(best.x - self.base.x, box).all())
        # Forward differences fail when the steps become nearly as short as their own.
        central = was_central | ~useful | (distance < 10 * np.finfo(move.dtype).eps ** 0.5)
        central = decided(central & ~self._exact)
        moved = self._replace(
            base=best,
            differences=Differences.begin(len(best.outputs), central, box.space),
            move=jnp.where(central == was_central, move, 0),
            distance=jnp.where(distance > 0, distance, self.distance),
            gain=jnp.where(useful, gain, jnp.inf),
            pace=jnp.where(self.iterations > 0, (self.pace + gain) / 2, gain),
            iterations=self.iterations + 1,
        )
        stalled, leads = (was_central | self._exact) & ~useful, ~clearly_below(record, after)
        moved = moved._replace(converged=stalled & leads & jnp.isfinite(best.outputs[0]))
        if self.given is not None:
            moved = moved._confirming(before, after, stalled, was_central, record, box)
        moved = self._rescaled(moved, leads, box)
        horizon = jnp.where(self._exact, _HOP_HORIZON, _HORIZON).astype(gain.dtype)
        hopeless = (horizon * moved.pace < after - record) & (self.iterations >= 2)
        goes_on = (moved.rescales > self.rescales) | (self._exact & ~moved._exact)
        stopped = (stalled & ~goes_on) | moved.cut_short
        moved = moved._replace(converged=moved.converged & ~goes_on)
        if self.restoring is None:
            return moved._replace(over=stopped | hopeless)

        infeasible = (constraints.excesses(best.outputs[1:], box) > 0).any()
        restoring = self.restoring | (infeasible & (stopped | self._is_out_of_budget(box)))
        restored = ~infeasible | ~useful | (self.iterations > 2 * self._most_iterations)
        hopeless &= jnp.isfinite(self.base.outputs[0])
        over = jnp.where(self.restoring, restored, hopeless | (stopped & ~infeasible))
        differences = moved.differences._replace(central=moved.differences.central & ~restoring)
        stays = distance < np.finfo(move.dtype).eps ** (1 / 3)
        converged = jnp.where(self.restoring, self.converged & stays, moved.converged)
        converged &= ~(over & infeasible)
        return moved._replace(
            differences=differences, over=over, converged=converged, restoring=restoring
        )

    def _confirming(
        self,
        before: Array,
        after: Array,
        stalled: Array,
        was_central: Array,
        record: Array,
        box: Context,
    ) -> "Newton":
        """Where given gradients have stalled at the best point, central differences take over."""
        given = self.given
        assert given is not None
        gain = jnp.where(clearly_below(after, before), before - after, 0)
        refines = record == jnp.inf
        confirms = decided(given.active & stalled & refines & self._affords_differences(box))
        # Without differences, only a gradient that has led somewhere is believed.
        believed = ~given.active | (refines & (given.gain > 0))
        # Forward differences only bridge a point whose gradient is not finite.
        was_believed = ~given.is_refuted
        retries = given.trusted & was_believed & ~given.active & ~self.differences.central
        given = given._replace(
            active=(given.active & ~confirms) | retries,
            gain=given.gain + jnp.where(given.active, gain, 0),
            missed=given.missed + jnp.where(was_central, gain, 0),
            slopes=jnp.where(given.active, given.slopes, jnp.nan),
        )
        # Once the given gradient is refuted, the search goes on as one that never had it.
        refutes = was_believed & given.is_refuted & given.trusted & ~stalled
        central = (self.differences.central | confirms) & ~refutes
        return self._replace(
            differences=self.differences._replace(central=central),
            move=jnp.where(confirms | refutes, 0, self.move),
            distance=jnp.where(confirms, 1, self.distance),
            converged=self.converged & believed,
            given=given,
        )

    def _rescaled(self, moved: "Newton", leads: Array, box: Context) -> "Newton":
        """Begin `moved` afresh in other units, if the last central differences call for them."""
        value = self.base.outputs[0]
        unit, differs = self.differences.suited_units(
            self.base.x, value, self.distance, self._in_units(box), box.space.width
        )
        given, is_stuck = moved.given, moved.gain == jnp.inf
        if given is not None:
            is_stuck |= given.trusted & ~given.is_refuted
            given = given._replace(
                active=given.trusted & ~given.is_refuted, slopes=given.slopes * jnp.nan
            )
        due = self.differences.central & is_stuck & leads & differs & jnp.isfinite(value)
        afresh = moved._replace(
            unit=unit,
            model=_first_model(self._is_dense, box),
            move=0 * moved.move,
            distance=jnp.ones_like(moved.distance),
            gain=jnp.full_like(moved.gain, jnp.inf),
            rescales=self.rescales + 1,
            given=given,
        )
        return choose(due & (self.rescales < _MOST_RESCALES), afresh, moved)
