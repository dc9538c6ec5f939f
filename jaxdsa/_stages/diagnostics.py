"""What is wrong or doubtful in an answer, and the sentences in which a result says so."""

import collections
import warnings
from typing import NamedTuple

import numpy as np

from jaxdsa._checks import is_traced
from jaxdsa._core.driver import Setup
from jaxdsa._core.history import Run
from jaxdsa._core.state import Tally, answer_of
from jaxdsa._core.stopping import IDLE_LOOPS, Status
from jaxdsa._problem.constraints import read_tolerance
from jaxdsa._problem.layout import Layout, array_module
from jaxdsa._problem.space import Space
from jaxdsa._types import Numbers

FOR_FLOAT64 = "call jax.config.update('jax_enable_x64', True) first, or pass jit=False"

_FEWEST_POINTS = 1000
"""A variable whose box holds fewer floating-point numbers is not resolved."""
_FEWEST_VALUES = 30_000
"""An objective is not resolved if fewer numbers lie between its best and its highest start."""
_WIDE_SPACING = 0.5
"""In a log-likelihood, a change of this size is one standard error."""
_WIDEST_DEFAULT, _WIDEST_GIVEN = 1e-3, 0.25
"""The share of an equality's size at the starting points that its tolerance may be."""
_NEAR_MISS = 1e-4
STALE_CONSTRAINTS = (
    "fun or a constraint gave other numbers when x was evaluated alone, so the search was misled. "
    "If one reads what the other stores, return both from fun, with has_constraints=True. If fun "
    "is noisy, pass noisy=True."
)
_REASONS = {
    Status.RUNNING: "Still running.",
    Status.BUDGET: "Spent the budget of max_evals evaluations.",
    Status.TARGET: "Reached the target.",
    Status.PATIENCE: "Ran out of patience: the best value stopped improving.",
    Status.LOOPS: "Made the last loop allowed.",
    Status.IDLE: f"Gave up: for {IDLE_LOOPS} loops no candidate was inside the box and allowed.",
    Status.TIME: "Ran out of time (max_time).",
    Status.CALLBACK: "Stopped by the callback.",
    Status.INTERRUPTED: "Interrupted by an exception.",
    Status.POLISHED: "The polish ended before the budget was spent.",
    Status.CONVERGED: "Converged: the last third of the run gained no more than tol.",
    Status.EXHAUSTED: f"Exhausted the integer points: none was new for {IDLE_LOOPS} loops.",
    Status.CONFIRMED: "Stopped, as confirm asks.",
    Status.GRADIENTS: "The polish gave up: every gradient held NaN or infinity.",
}


class Diagnostics(NamedTuple):
    """The doubts about an answer, each as one flag for each swarm."""

    invalid_box: Numbers
    runaway: Numbers
    stale: Numbers
    """The constraints read what the objective stores."""
    unmoved: Numbers
    flat: Numbers
    coarse: Numbers
    """The dtype cannot resolve the objective's changes."""
    tight: Numbers
    """The violation is tiny beside the equalities' own size."""
    loose: Numbers
    """A flag for each equality, whose tolerance is too wide to constrain."""


@np.errstate(over="ignore", invalid="ignore")
def diagnostics_of(setup: Setup, run: Run, stale: Numbers = False) -> Diagnostics:
    """Judge a run's answers. It works in a trace and on the host."""
    (algorithm, space, traits), answer, survey = setup, answer_of(run.states), run.states._survey
    assert survey is not None
    xp, value, limits = array_module(answer, space), answer.value, np.finfo(space.dtype)
    no = xp.zeros(value.shape, bool)
    # Points that the user gave may all lie together, and then they show no scale.
    drawn = algorithm.size(space.dim) - (0 if space.starts is None else len(space.starts))
    surveyed = (run.history.nfev[0] > 3) & (drawn > 2) & (space.width > 0).any()
    judged = surveyed & xp.isfinite(value) & (not traits.noisy)
    spread, spacing = survey.highest - value, xp.maximum(limits.eps / 2 * abs(value), limits.tiny)
    flat = judged & (spread == 0) & (not traits.constrained)
    is_offset = (spacing >= _WIDE_SPACING) & (run.history.best[0] - value < abs(value))
    coarse = judged & (spread > 0) & (is_offset | (spread < _FEWEST_VALUES * spacing))
    unmoved = no
    if space.x0 is not None:
        start = space.decode(space.x0) if space.starts is None else space.starts[0]
        unmoved = (answer.point == start).all(axis=-1) & (run.states.nfev > 1)
    sizes, tight, loose = survey.equalities, no, survey.equalities > np.inf
    if sizes.shape[-1] and answer.violation is not None:
        tolerance = traits.equality_tolerance
        is_default = tolerance == read_tolerance(None, space.dtype)
        widest = xp.where(is_default, _WIDEST_DEFAULT, _WIDEST_GIVEN) * sizes
        loose = surveyed[:, None] & (sizes > 0) & (tolerance > widest) & (tolerance < limits.max)
        tight = (answer.violation > 0) & (answer.violation < _NEAR_MISS * sizes.max(axis=-1))
    faults = no | ~space.is_valid(), space.is_runaway(answer.point), no | stale
    return Diagnostics(*faults, unmoved, flat, coarse, tight, loose)


def warn_of_loose_equalities(diagnostics: Diagnostics, tolerance: Numbers, stacklevel: int) -> None:
    if not is_traced(diagnostics) and (loose := np.atleast_2d(diagnostics.loose).all(axis=0)).any():
        index = int(loose.argmax())
        warnings.warn(
            f"Equality {index} is so small all over the starting region that its "
            f"equality_tolerance of {np.broadcast_to(tolerance, loose.shape)[index]:g} hardly "
            "constrains it. Pass a smaller equality_tolerance, which may have an entry for each "
            "equality, or scale the equality up.",
            stacklevel=stacklevel + 1,
        )


def warn_of_coarse_box(space: Space, layout: Layout, stacklevel: int) -> None:
    """Warn if the dtype has too few numbers where some variable is searched."""
    if is_traced(space):
        return
    largest = np.maximum(abs(space.start_lower), abs(space.start_upper))
    with np.errstate(over="ignore", invalid="ignore"):
        spacing = np.spacing(largest)
        coarse = (space.width > 0) & (space.width < _FEWEST_POINTS * spacing)
        coarse &= np.where(space.whole(), spacing > 1, True)
    if coarse.any():
        index = int(coarse.argmax())
        cure = f", or use float64: {FOR_FLOAT64}" * (space.dtype == np.float32)
        warnings.warn(
            f"{space.dtype} has only {int(space.width[index] / spacing[index]) + 1} values for "
            f"{layout.coordinate_name(index)} where it is searched, {spacing[index]:g} apart. "
            f"Measure it from a nearer origin{cure}.",
            stacklevel=stacklevel + 1,
        )


def sentences_of(found: Diagnostics, dtype: np.dtype) -> dict[str, Numbers]:
    """Each doubt's sentence, and the swarms of which it is true."""
    cure = f"use float64: {FOR_FLOAT64}" if dtype == np.float32 else "rescale it"
    return {
        "The bounds make no box: a side is NaN, or the lower one is higher.": found.invalid_box,
        "x ran away along an open side: the objective may be unbounded.": found.runaway,
        STALE_CONSTRAINTS: found.stale,
        "No point was found that improves on x0, so x is x0.": found.unmoved,
        "All the starting values were equal, and no better one was found. If fun underflows or "
        f"rounds its changes away, {cure}.": found.flat,
        f"In {dtype}, fun is too coarse to resolve x well. Subtract its constant part, or "
        f"{cure}.": found.coarse,
        "That violation is tiny beside the equalities' size: raise equality_tolerance, or scale "
        "them down.": found.tight,
        "An equality is hardly constrained: lower equality_tolerance.": found.loose.any(axis=-1),
    }


def sentences_of_tally(tally: Tally | None) -> dict[str, Numbers]:
    """Say how often the best minimum was found. For repeats, that is the least count."""
    if tally is None:
        return {}
    at_best, total = map(np.asarray, tally)
    fewest, often = at_best.min(initial=total.max(), where=at_best > 1), at_best > 1
    count = f"{fewest:,}" if (at_best[often] == fewest).all() else f"At least {fewest:,}"
    return {
        f"{count} searches from unrelated starts ended at this minimum.": often,
        "Only one search has ended, so other minima may be better.": (at_best == 1) & (total == 1),
        "The best of many minima was seen only once, so a better one may well exist. More "
        "evaluations or a narrower box would tell.": (at_best == 1) & (total > 1),
    }


def message_of(statuses: Numbers, sentences: dict[str, Numbers], nan_count: Numbers) -> str:
    """Say why the runs ended, then each sentence that is true of any. Repeats are counted."""
    statuses = np.ravel(statuses)
    counts = collections.Counter(_REASONS[Status(status)] for status in statuses)
    counts.update({sentence: int(np.sum(where)) for sentence, where in sentences.items()})
    said = [
        sentence if count == len(statuses) else f"{count} of {len(statuses)} runs: {sentence}"
        for sentence, count in counts.items()
        if count
    ]
    if np.any(nan_count):
        said.append(f"{np.sum(nan_count):,} evaluations gave NaN.")
    return " ".join(said)
