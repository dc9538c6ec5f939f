"""Statistics of samples, by SciPy, with ties, infinities and single runs given a meaning."""

import dataclasses
import functools
import itertools

import numpy as np
from scipy import stats

LEVEL = 0.05
_LARGEST = np.finfo(float).max / 4
_MOST_COUNTED_EXACTLY = 13
"""Up to so many pairs SciPy's signed-rank test is exact even with ties."""


def quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """Take quantiles along the first axis. NumPy's own would give NaN between infinities."""
    found = np.quantile(np.clip(values.astype(float), -_LARGEST, _LARGEST), shares, axis=0)
    return np.where(abs(found) > _LARGEST / 1e6, np.copysign(np.inf, found), found)


def median(values: np.ndarray) -> float:
    return float(quantiles(values, [0.5])[0])


@functools.cache
def _student(count: int) -> float:
    return float(stats.t.ppf(1 - LEVEL / 2, count - 1))


@np.errstate(invalid="ignore")
def moments(values: np.ndarray) -> tuple[float, float, float]:
    """Give the mean, the SD and half the 95% Student interval.

    The last two need two finite runs.
    """
    if not len(values):
        return np.nan, np.nan, np.nan
    scale = float(abs(values).max())
    if len(values) < 2 or not np.isfinite(scale):
        return float(values.mean()), np.nan, np.nan
    if values.min() == values.max():
        return float(values[0]), 0.0, 0.0
    scaled = values / scale  # so that squares neither overflow nor vanish
    sd = scale * float(scaled.std(ddof=1))
    return scale * float(scaled.mean()), sd, _student(len(values)) * sd / np.sqrt(len(values))


def _midranks(values: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Give ranks from 1, with ties at their mean, and the sorted sizes of the ties."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ranks[places], tuple(sorted(counts[counts > 1].tolist()))


@dataclasses.dataclass(frozen=True)
class _Ranks:
    """Two samples' ranks, as a key under which to cache p. SciPy takes 1 ms for each test."""

    kind: tuple[object, ...]
    samples: tuple[np.ndarray, ...] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=2**14)
def _p_value(ranks: _Ranks) -> float:
    test = stats.wilcoxon if len(ranks.samples) == 1 else stats.mannwhitneyu
    return float(test(*ranks.samples).pvalue)


def rank_sum(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The two-sided Wilcoxon rank-sum (Mann-Whitney) p, and Vargha and Delaney's A12.

    A12 is the chance that a run of `first` ends lower than one of `second`; ties count half.
    """
    ranks, ties = _midranks(np.concatenate([first, second]))
    if ties == (len(ranks),):
        return 1.0, 0.5
    size, pairs = len(first), len(first) * len(second)
    higher = float(ranks[:size].sum()) - size * (size + 1) / 2
    kind = size, len(second), ties, min(higher, pairs - higher)
    return _p_value(_Ranks(kind, (ranks[:size], ranks[size:]))), 1 - higher / pairs


def _exact_signed_rank(signed_ranks: np.ndarray) -> float:
    """Find the exact p by counting the choices of signs. SciPy lists them, which takes seconds."""
    doubled = np.rint(2 * abs(signed_ranks)).astype(int)
    ways = np.zeros(doubled.sum() + 1)
    ways[0] = 1
    for rank in doubled:
        ways[rank:] += ways[:-rank].copy()
    smaller = min(doubled[signed_ranks > 0].sum(), doubled[signed_ranks < 0].sum())
    return min(1.0, float(2 * ways[: smaller + 1].sum() / ways.sum()))


def signed_rank(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The two-sided Wilcoxon signed-rank p of paired runs, and the sum of the signed ranks.

    Equal pairs are dropped.
    """
    differences = np.clip(first, -_LARGEST, _LARGEST) - np.clip(second, -_LARGEST, _LARGEST)
    differences = differences[differences != 0]
    if len(differences) < 2:
        return 1.0, 0.0
    ranks, ties = _midranks(abs(differences))
    signed_ranks = np.sign(differences) * ranks
    total = float(signed_ranks.sum())
    if len(ranks) <= _MOST_COUNTED_EXACTLY:
        return _exact_signed_rank(signed_ranks), total
    return _p_value(_Ranks((len(ranks), ties, abs(total)), (signed_ranks,))), total


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment for one family of tests."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


@functools.cache
def smallest_p(test: str, first: int, second: int) -> float:
    """The p of two samples of these sizes that lie wholly apart, with no ties."""
    if test == "rank-sum":
        return rank_sum(np.arange(first), first + np.arange(second))[0]
    pairs = min(first, second)
    return signed_rank(np.zeros(pairs), 1.0 + np.arange(pairs))[0]


def repeats_needed(test: str, family: int = 1) -> int:
    """Count the repeats with which one of `family` tests can pass Holm's correction."""
    return next(n for n in itertools.count(2) if family * smallest_p(test, n, n) < LEVEL)


def problems_needed(algorithms: int) -> int:
    """Count the problems on which Friedman's and Nemenyi's tests can part first from last."""
    places = np.arange(algorithms)
    return next(
        count
        for count in itertools.count(2)
        if friedman(np.tile(places, (count, 1))) < LEVEL
        and critical_difference(count, algorithms) < algorithms - 1
    )


def friedman(ranks: np.ndarray) -> float:
    """Give Friedman's p for (problems, algorithms) ranks.

    For two algorithms it is the sign test.
    """
    problems, algorithms = ranks.shape
    if problems < 2 or algorithms < 2:
        return np.nan
    if (ranks == ranks[:, :1]).all():
        return 1.0
    if algorithms == 2:
        wins, decided = (ranks[:, 0] < ranks[:, 1]).sum(), (ranks[:, 0] != ranks[:, 1]).sum()
        return float(stats.binomtest(int(wins), int(decided)).pvalue)
    return float(stats.friedmanchisquare(*ranks.T).pvalue)


@functools.cache
def critical_difference(problems: int, algorithms: int) -> float:
    """Give Nemenyi's critical difference: mean ranks further apart differ at the 5% level."""
    if algorithms < 2 or problems < 1:
        return np.nan
    quantile = stats.studentized_range.ppf(1 - LEVEL, algorithms, np.inf) / np.sqrt(2)
    return float(quantile * np.sqrt(algorithms * (algorithms + 1) / (6 * problems)))
