"""What an algorithm is: settings as a pytree, and a loop that yields candidates."""

import dataclasses
import enum
import math
from collections.abc import Generator
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsa import _checks as checks
from jaxdsa._core.state import Limits, Tally
from jaxdsa._jax.control import computed_once
from jaxdsa._jax.random import Random
from jaxdsa._jax.static import is_array
from jaxdsa._problem.objective import Gradients, Scope, Traits
from jaxdsa._problem.space import Space, unbounded

Swarm = TypeVar("Swarm")
_RUNS = 8


def lowest(fitness: Array) -> Array:
    """`min` along the last axis. A CPU compares floats in vectors only across separate runs."""
    *others, count = fitness.shape
    if count >= _RUNS**2 and count % _RUNS == 0:
        fitness = computed_once(fitness.reshape(*others, _RUNS, -1).min(axis=-2))
    return fitness.min(axis=-1)


def first_lowest(fitness: Array) -> Array:
    """`argmin` along the last axis, for values without NaN. XLA's own is slower on a CPU."""
    count = fitness.shape[-1]
    index = lax.broadcasted_iota(np.int32, fitness.shape, fitness.ndim - 1)
    return jnp.where(fitness == lowest(fitness)[..., None], index, count - 1).min(axis=-1)


class Batch(NamedTuple):
    """Candidates of which only some are to be evaluated. A loop yields it in place of an array.

    >>> points = jnp.array([[1.0, 2.0], [9.0, 0.0]])
    >>> Batch(points, mask=(points < 5).all(axis=1)).mask.tolist()
    [True, False]

    Attributes:
        points: The candidates, of shape (..., D).
        mask: Which of them to evaluate. The others cost nothing, and get infinite fitness.
    """

    points: Array
    mask: Array | None = None


class Scored(NamedTuple):
    """Points with their fitness, which is what a loop is sent for the candidates that it yields.

    Lower fitness is better. It is never NaN, and is infinite exactly where a candidate was
    masked, lay beyond the budget or gave NaN with no violation to rank it by. Infeasible points
    score above 1e28, in the order of their violation, so arithmetic on fitness has to survive
    very large values.

    >>> known = Scored(jnp.array([[1.0], [2.0]]), jnp.array([5.0, 3.0]))
    >>> tried = Scored(jnp.array([[7.0], [8.0]]), jnp.array([1.0, 4.0]))
    >>> known.improved_by(tried).points.tolist(), known.best().points.tolist()
    ([[7.0], [2.0]], [2.0])

    Attributes:
        points: The candidates, clipped to the box, of shape (..., D).
        fitness: One number for each point.
    """

    points: Array
    fitness: Array

    def best(self) -> "Scored":
        """Pick the fittest along the last axis of `fitness`, and of equals the first."""
        index = first_lowest(self.fitness)[..., None, None]
        points = jnp.take_along_axis(self.points, index, axis=-2, mode="promise_in_bounds")
        return Scored(points[..., 0, :], lowest(self.fitness))

    def take(self, index: Array) -> "Scored":
        """Pick the rows at `index`, which must be in range."""
        return Scored(*(part.at[index].get(mode="promise_in_bounds") for part in self))

    def improved_by(self, other: "Scored") -> "Scored":
        """Replace each row by that of `other`, where that is strictly better."""
        better = other.fitness < self.fitness
        return Scored(
            jnp.where(better[..., None], other.points, self.points),
            jnp.minimum(other.fitness, self.fitness),
        )


class Measure(NamedTuple):
    """A `Batch` that is answered with `Measured`, for algorithms that model the problem.

    >>> import jaxdsa
    >>> class Gauge(jaxdsa.RandomSearch):
    ...     def loop(self, swarm, context):
    ...         measured = yield Measure(context.redraw(swarm.positions))
    ...         assert measured.inequalities.shape == (self.population, 1)
    ...         return swarm._replace(bests=swarm.bests.improved_by(measured.scored))
    >>> problem = jaxdsa.Problem(sum, [(-5, 5)] * 2, constraints=lambda x: x @ x - 1)
    >>> int(jaxdsa.step(Gauge(), problem, jaxdsa.init(Gauge(), problem, 0)).nfev)
    60

    Attributes:
        points: The candidates, of shape (..., D).
        mask: Which of them to evaluate. By default all are.
    """

    points: Array
    mask: Array | None = None


class Measured(NamedTuple):
    """The answer to a `Measure`: the fitness, and the numbers behind it.

    Those numbers are NaN wherever they are unknown. `Measure` has an example.

    Attributes:
        points: The candidates, clipped to the box.
        fitness: As in `Scored`.
        values: The objective's values, in the minimized sign, at infeasible points too.
        inequalities: A row for each point, which is feasible where all are at most 0.
        equalities: A row for each point, which is feasible where all are within
            `context.equality_tolerance` of 0.
    """

    points: Array
    fitness: Array
    values: Array
    inequalities: Array
    equalities: Array

    @property
    def scored(self) -> Scored:
        """The points and their fitness alone."""
        return Scored(self.points, self.fitness)


class Differentiate(NamedTuple):
    """A `Measure` of (N, D) points whose first also gets derivatives, if `wants_jacobian` holds.

    It is answered with `Differentiated`. Only jaxdsa's own searches yield it.
    """

    points: Array
    mask: Array | None
    wants_jacobian: Array | None
    """True if the first point's derivatives are wanted. It is None where the problem has none."""
    is_stencil: Array | None = None
    """True if a fit's Jacobian is to come from the other points, which lie along the axes."""


class Differentiated(NamedTuple):
    measured: Measured
    outputs: Array
    """A row for each point: the value, the inequalities and the equalities."""
    jacobian: Array | None
    """(D, outputs): the first point's Jacobian in the search's coordinates; NaN where unknown.

    A fit's is reduced, as `_problem.residuals` says.
    """
    known: Array | None = None
    """Marks the rows that have been answered."""
    counted: Array | None = None
    """Marks those that cost an evaluation, if some may have been skipped or remembered."""


class Descent(enum.IntEnum):
    """How far a local search from the best point has come. Checkpoints store these numbers."""

    NONE = 0
    """No local search has ended at the best point by its own test, and none will be made."""
    DUE = 1
    UNDER_WAY = 2
    CLOSING = 3
    """Under way as the run's last act, for which `patience` and `tol` wait."""
    CONVERGED = 4


Loop = Generator[Array | Batch | Measure | Differentiate, Any, Swarm]
"""Yields candidates, is sent `Scored` (or `Measured`), and returns the next swarm."""


@dataclasses.dataclass(frozen=True)
class Context:
    """What an algorithm may know in one loop besides its own swarm. The driver makes it.

    >>> import jaxdsa
    >>> class Peek(jaxdsa.RandomSearch):
    ...     def init(self, start, context):
    ...         print(context.space.dim, context.noisy, context.stride(0.1).shape)
    ...         return super().init(start, context)
    >>> _ = jaxdsa.init(Peek(), jaxdsa.Problem(sum, [(-5, 5)] * 2), key=0)
    2 False (2,)

    Attributes:
        space: The box, as a `Space`.
        random: This loop's random numbers, as a `Random`.
        nit: The number of loops completed.
        nfev: The number of evaluations made before this loop.
        max_evals: The budget, or the default budget where the run has none.
        progress: The share of the run that is over, from 0 to 1, for schedules.
        noisy: Whether one point may give another value each time.
        inequalities: The number of inequalities that each point has.
        equalities: The number of equalities.
        equality_tolerance: How near 0 they must be: one number, or one for each equality.
    """

    space: Space
    random: Random
    nit: Array
    nfev: Array
    max_evals: Array
    progress: Array
    noisy: bool = False
    inequalities: int = 0
    equalities: int = 0
    equality_tolerance: Array | float = 0.0
    # The rest serves jaxdsa's own searches, and is not public.
    closing: Array | bool = False
    """True if the run is about to end."""
    gradients: Gradients = Gradients.NONE
    confirming: bool = False
    """True if the run ends once enough searches agree."""
    fitting: bool = False
    scope: Scope = Scope.WHOLE
    room: int = 1
    opening: Differentiated | None = None
    """In `init`, all that is known of all the starting points."""

    def relative(self, offsets: Array) -> Array:
        """Measure offsets in widths of the box, so that uneven or huge scales do no harm."""
        return offsets / jnp.where(self.space.width > 0, self.space.width, 1)

    def stride(self, share: Array | float) -> Array:
        """Give a share of the box's width, but along an integer enough to reach the next value."""
        space = self.space
        if space.integer is None:
            return share * space.width
        return jnp.maximum(
            share * space.width, (space.integer & (space.width > 0)).astype(space.dtype)
        )

    def redraw(self, points: Array) -> Array:
        """Draw uniform points in the box, or along an open side within half a width of `points`."""
        space, share = self.space, self.random.uniform(points.shape)
        anywhere = space.lower * (1 - share) + space.upper * share
        nearby = points + space.width * (share - 0.5)
        return space.clip(jnp.where(unbounded(space), nearby, anywhere))


def setting(
    default: Any,
    *,
    minimum: float = -math.inf,
    above: float = -math.inf,
    maximum: float = math.inf,
    choices: tuple[str, ...] = (),
) -> Any:
    """Declare a setting of an algorithm, with the values that it may take.

    >>> class Climber(Algorithm):
    ...     reach: float = setting(0.02, above=0)
    >>> Climber(reach=-1)
    Traceback (most recent call last):
    ValueError: Climber's reach must be above 0, got -1.0

    Args:
        default: The value that it has unless the user gives another.
        minimum: The lowest value allowed.
        above: A number that the value must exceed.
        maximum: The highest value allowed.
        choices: The words allowed, for a setting that is a word.
    """
    allowed = {"minimum": minimum, "above": above, "maximum": maximum, "choices": choices}
    return dataclasses.field(default=default, metadata=allowed)


def _is_annotated(field: dataclasses.Field[Any], kind: type) -> bool:
    return field.type in (kind, kind | None, kind.__name__, f"{kind.__name__} | None")


def _valid_setting(owner: str, field: dataclasses.Field[Any], value: Any) -> Any:
    name, allowed = f"{owner}'s {field.name}", field.metadata or setting(None).metadata
    if value is None and field.default is None:
        return None
    if allowed["choices"]:
        return checks.match_name(f"{field.name} for {owner}", value, allowed["choices"])
    if _is_annotated(field, bool):
        return checks.flag(name, value)
    if _is_annotated(field, int):
        if checks.is_traced(value):
            raise ValueError(f"{name} sets a size, so it cannot be traced by jit or vmap")
        value = checks.whole_number(name, value, int(max(allowed["minimum"], 0)))
    elif not _is_annotated(field, float) or checks.is_traced(value):
        return value
    elif not (is_array(value) and value.ndim):  # an array is a sweep, for vmap
        value = checks.real_number(name, value)
    numbers = np.asarray(value)
    for holds, rule in [
        (~np.isnan(numbers), "a number"),
        (numbers >= allowed["minimum"], f"at least {allowed['minimum']}"),
        (numbers > allowed["above"], f"above {allowed['above']}"),
        (numbers <= allowed["maximum"], f"at most {allowed['maximum']}"),
    ]:
        if not holds.all():
            raise ValueError(f"{name} must be {rule}, got {value!r}")
    return value


def _register(cls: Any) -> None:
    """Real-valued settings become leaves, and the rest static."""
    fields = dataclasses.fields(cls)
    leaves = [field.name for field in fields if _is_annotated(field, float)]
    static = [*(field.name for field in fields if field.name not in leaves), "_trace_digest"]

    def flatten(algorithm: Any) -> tuple[list[Any], tuple[Any, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(algorithm, name)) for name in leaves]
        return keyed, tuple(getattr(algorithm, name) for name in static)

    def unflatten(static_values: tuple[Any, ...], leaf_values: Any) -> Any:
        algorithm = object.__new__(cls)  # unchecked: JAX puts placeholders in the leaves
        vars(algorithm).update(zip(static + leaves, (*static_values, *leaf_values), strict=True))
        return algorithm

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class Algorithm:
    """The base of all algorithms. A subclass is a frozen dataclass and a pytree.

    Settings annotated `float` are leaves, so changing or sweeping them compiles nothing; the
    rest are static. A subclass defines `init` and `loop`, and never calls the objective.

    >>> import jaxdsa
    >>> class Climber(Algorithm):
    ...     def init(self, start, context):
    ...         return start
    ...     def loop(self, bests, context):
    ...         tried = yield bests.points + 0.1 * context.random.normal(bests.points.shape)
    ...         return bests.improved_by(tried)
    ...     def bests(self, bests):
    ...         return bests
    ...     def positions(self, bests):
    ...         return bests.points
    >>> bowl = lambda x: ((x - 2) ** 2).sum()
    >>> jaxdsa.minimize(bowl, [(-5, 5)] * 2, algorithm=Climber()).x.round().tolist()
    [2.0, 2.0]

    Attributes:
        population: The number of starting points.
        start: "uniform" draws them at random; "faure" takes them from the Faure sequence.
    """

    name: ClassVar[str]
    revision: ClassVar[int] = 1
    """Raise this number when a seed gives other numbers or the swarm changes its arrays."""

    models_constraints: ClassVar[bool] = False
    """True if the algorithm uses the constraints' values.

    Ranking alone cannot follow an equality.
    """

    _takes_gradients: ClassVar[bool] = False
    """True if the algorithm asks for the problem's derivatives. No published one does."""
    _most_modelled_variables: ClassVar[int] = 0
    """Up to so many variables, a short run may go over to a model-based search."""
    _portable: ClassVar[bool] = False
    """True if the algorithm runs on any CPU device, although it is not in the registry."""
    _fewest_swarms_in_lanes: ClassVar[float] = 2
    """With fewer swarms in a thread, lanes were measured to slow this algorithm down."""
    _trace_digest: ClassVar[str | None] = None
    """A run's copy of a user's algorithm has this, so that an edit makes it another pytree."""

    population: int = setting(10, minimum=1)
    start: str = dataclasses.field(
        default="uniform",
        kw_only=True,
        metadata=setting(None, choices=("uniform", "faure")).metadata,
    )

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()
        _register(dataclasses.dataclass(frozen=True)(cls))

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = _valid_setting(type(self).__name__, field, getattr(self, field.name))
            object.__setattr__(self, field.name, value)

    def init(self, start: Scored, context: Context) -> Any:
        """Build the first swarm, a pytree of arrays, from the evaluated starting points."""
        raise NotImplementedError(f"{type(self).__name__} must define init(start, context)")

    def loop(self, swarm: Any, context: Context) -> Loop[Any]:
        """Make one loop: `scored = yield candidates` for each batch, then return the next swarm.

        It is traced like any jitted code, so its number of batches and their shapes are fixed.
        """
        raise NotImplementedError(f"{type(self).__name__} must define loop(swarm, context)")

    def size(self, dim: int) -> int:
        """The number of starting points in `dim` dimensions."""
        return self.population

    def footprint(self, dim: int) -> int:
        """About how many numbers one swarm holds during a loop, for the memory check."""
        return 8 * self.size(dim) * dim

    def positions(self, swarm: Any) -> Array:
        """Give the members' present positions, as (N, D)."""
        return swarm.positions

    def bests(self, swarm: Any) -> Scored:
        """The best point that each member remembers."""
        return swarm.bests

    def recommend(self, swarm: Any) -> Array | None:
        """Give the search's guess of the optimum, as (D,). None leaves that to the driver."""
        return None

    def calls(self, swarm: Any) -> Array | None:
        """Mark at (i, j) a message on its way from member j to member i. Animations draw these."""
        return None

    def _leaves_rows_out(self, traits: Traits) -> bool:
        """Tell whether many of the algorithm's batches want only a few of their rows."""
        return False

    def _streams(self, space: Space, traits: Traits) -> bool:
        """Tell whether the algorithm yields `Rows` here, and so keeps only the best start."""
        return False

    def _stored_members(self, swarm: Any) -> Scored:
        """Give `bests`, or one row to stand for members that are too large to gather."""
        return self.bests(swarm)

    def _descent(self, swarm: Any) -> Array | None:
        """A `Descent`, if the algorithm has a local search."""
        return None

    def _tally(self, swarm: Any) -> Tally | None:
        """Count the searches that have ended, if the algorithm makes separate ones."""
        return None

    def _minima(self, swarm: Any) -> Scored:
        """Give the points that `Result.optima` may list."""
        return self.bests(swarm)

    def _scope(self, space: Space, traits: Traits, limits: Limits) -> Scope:
        """Say how much of the algorithm a run with these limits is to compile."""
        return Scope.WHOLE

    def _awaits(self, traits: Traits, equalities: int) -> bool:
        """Tell whether rows may go unanswered. They then lead its next batch, in their order."""
        return False

    def _for_workers(self, workers: int, dim: int) -> "Algorithm":
        """Give a configuration whose batches keep so many workers busy, if that is free to vary."""
        return self

    def _finished(self, swarm: Any) -> Array | None:
        """Tell whether the swarm has no more to do. With None it runs until the budget ends."""
        return None


def spelled_settings(algorithm: Algorithm, settings: dict[str, Any]) -> dict[str, Any]:
    """`settings`, with its keys as `algorithm` spells them."""
    kind, known = f"{algorithm.name} setting", [f.name for f in dataclasses.fields(algorithm)]
    return {checks.match_name(kind, key, known): value for key, value in settings.items()}
