"""Search quality on COCO's suites: the share of 51 targets, from 100 to 1e-8, that is reached.

Adaptive DSA was tuned on instances 1-5, so these are instances 6-10. Every run is a `Study`'s,
whose seed is the instance's number.
"""

import contextlib
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxdsa
from benchmarks import rivals
from benchmarks.ablations import VARIANTS
from benchmarks.coco import Observed, Solved, share_of_targets
from jaxdsa.algorithms import _REGISTRY

INSTANCES = range(6, 11)
PLOT = Path("results", "coco.png")
WHOLE, PEER = "the whole", "peer"


class Row(NamedTuple):
    suite: str
    budget: int
    """Evaluations for each dimension; with a population, batches."""
    peer: Callable[..., None] | dict[str, object]
    dims: tuple[int, ...] = (10, 5, 20)
    population: int | None = None
    repeats: int = 1

    @property
    def label(self) -> str:
        cost = f" batches of {self.population:,}" if self.population else "·D evaluations"
        return f"{self.suite}, D={self.dims[0]}\n{self.budget:,}{cost}"

    @property
    def peer_name(self) -> str:
        name = self.peer["name"] if isinstance(self.peer, dict) else self.peer.__name__
        return str(name).replace("_", " ")

    @property
    def functions(self) -> range:
        return range(1, 55 if self.suite == "bbob-constrained" else 25)


ROWS = {
    "short": Row("bbob", 50, rivals.restarted_slsqp, repeats=8),
    "few": Row("bbob", 20, rivals.restarted_slsqp, dims=(5,), repeats=2),
    "long": Row("bbob", 2000, rivals.bipop_pycma, repeats=8),
    "wide": Row("bbob", 100, rivals.wide_pycma, population=1024, repeats=3),
    "constrained": Row("bbob-constrained", 1000, rivals.restarted_slsqp),
    "mixed": Row("bbob-mixint", 2000, {"name": "pycma", "bipop": False}, repeats=2),
    "large": Row("bbob-largescale", 500, rivals.diagonal_pycma, dims=(160,)),
}


class Case(NamedTuple):
    row: str
    dim: int
    contender: str = WHOLE
    """`PEER`, or a variant's name."""
    dtype: str = "float64"

    @property
    def is_compiled(self) -> bool:
        return self.contender != PEER and ROWS[self.row].suite == "bbob"

    @property
    def instances(self) -> range:
        """From 20 dimensions on, long runs that Python drives would take hours on all five."""
        is_slow = not self.is_compiled and self.dim >= 20 and self.row != "short"
        return INSTANCES[:2] if is_slow else INSTANCES

    @property
    def repeats(self) -> int:
        """On each instance. Runs that Python drives are repeated only for the headline figures."""
        row = ROWS[self.row]
        is_affordable = self.is_compiled or self.dim == row.dims[0]
        return row.repeats if is_affordable and self.contender != PEER else 1


ABLATED = {
    Case("short", 10): ["no quasi-Newton"],
    Case("long", 10): [
        "no quasi-Newton",
        "no quasi-Newton restarts",
        "no global searches",
        "no sweeps",
        "a fixed share for quasi-Newton",
        "no learnt covariance",
        "no mirrored samples",
    ],
    Case("long", 10, dtype="float32"): ["no local searches"],
    Case("wide", 10): ["one search at a time", "half selected", "no local restarts"],
    Case("constrained", 5): ["no quasi-Newton", "no Lagrangian"],
    Case("mixed", 10): ["no integer neighbours"],
}


def _problems(case: Case, instance: int) -> list[Observed]:
    row = ROWS[case.row]
    return [Observed(row.suite, case.dim, number, instance) for number in row.functions]


def _points(case: Case, functions: list[Any], repeats: int, seed: int) -> list[np.ndarray]:
    row = ROWS[case.row]
    algorithm = row.peer if case.contender == PEER else VARIANTS[case.contender](row.population)
    budget = row.budget * (row.population or case.dim)
    options = {"max_evals": budget, "repeats": repeats, "seed": seed, "dtype": case.dtype}
    with (
        warnings.catch_warnings(action="ignore"),
        # Only registered algorithms get the quickest programs for Python functions.
        mock.patch.dict(_REGISTRY, VARIANTS),
        # No variant is edited, and tracing one to see that takes longer than a short run.
        mock.patch("jaxdsa._studies.plan.is_users", return_value=False),
    ):
        return jaxdsa.Study(algorithm, functions, case.dim, **options).run().best_x


def _on_cocos_functions(case: Case, instance: int, repeat: int) -> list[float]:
    problems, is_peer = _problems(case, instance), case.contender == PEER
    is_unbounded = is_peer and ROWS[case.row].peer in rivals.UNBOUNDED
    box = {"bounds": [(-1e6, 1e6)] * case.dim} if is_unbounded else {}
    for problem in problems:
        with contextlib.suppress(Solved):
            _points(case, [problem.entry() | box], 1, instance + 100 * repeat)
    return [problem.lowest_error for problem in problems]


def errors(case: Case, instance: int) -> np.ndarray:
    """Of one instance's runs, as (functions, repeats)."""
    row, repeats = ROWS[case.row], case.repeats
    if not case.is_compiled:
        return np.transpose([_on_cocos_functions(case, instance, r) for r in range(repeats)])
    # jaxdsa's own BBOB functions allow more runs. COCO judges the points that come back.
    functions = [jaxdsa.functions.bbob(number, instance) for number in row.functions]
    points = _points(case, functions, repeats, instance)
    points = np.reshape(points, (len(functions), repeats, case.dim)).astype(float)
    pairs = zip(_problems(case, instance), points, strict=True)
    return np.array([[problem.error(x) for x in own] for problem, own in pairs])


def shares(cases: list[Case]) -> Iterator[np.ndarray]:
    """For each case, as (instances, functions, repeats)."""
    with (
        mock.patch.dict(os.environ, OMP_NUM_THREADS="1"),
        ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool,
    ):
        studies = [[pool.submit(errors, case, one) for one in case.instances] for case in cases]
        for each in studies:
            yield share_of_targets(np.array([study.result() for study in each]))


def standard_error(found: np.ndarray) -> float:
    """Of the mean over this set of functions, as if every run were on another instance."""
    runs = found.swapaxes(0, 1).reshape(found.shape[1], -1)
    return np.sqrt(runs.var(axis=1, ddof=1).sum() / runs.shape[1]) / len(runs)


def described(found: np.ndarray) -> str:
    return f"{found.mean():.3f} ± {standard_error(found):.3f}"


def plot(pairs: dict[str, tuple[float, float]], path: Path) -> None:
    """For each row, in its first dimension: Adaptive DSA's share and its peer's."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 4), layout="constrained")
    panel, places = figure.subplots(), -np.arange(len(pairs))
    rows, (own, peers) = [ROWS[name] for name in pairs], np.array(list(pairs.values())).T
    bars = panel.barh(places + 0.2, own, 0.4)
    panel.bar_label(bars, [f"{value:.2f} adaptive-dsa" for value in own], padding=4)
    bars = panel.barh(places - 0.2, peers, 0.4, color="0.7")
    labels = [f"{value:.2f} {row.peer_name}" for value, row in zip(peers, rows, strict=True)]
    panel.bar_label(bars, labels, padding=4)
    panel.set_yticks(places, [row.label for row in rows])
    panel.set(xlabel="share of COCO's targets reached", xlim=(0, 1.05))
    panel.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def against_peers() -> Iterator[str]:
    """COCO's targets reached on six kinds of problem, beside the best peer on each."""
    places = [(name, dim) for name, row in ROWS.items() for dim in row.dims]
    rounded = [Case(name, 10, dtype="float32") for name in ("short", "long")]
    found = shares([Case(*place, one) for place in places for one in (WHOLE, PEER)] + rounded)
    pairs = {}
    for name, dim in places:
        own, peer = next(found), next(found)
        pairs.setdefault(name, (own.mean(), peer.mean()))
        yield f"{name}, D={dim}: {described(own)}; {ROWS[name].peer_name} {described(peer)}"
    for case, own in zip(rounded, found, strict=True):
        yield f"{case.row}, D={case.dim}, float32: {described(own)}"
    plot(pairs, PLOT)
    yield f"plot: {PLOT}"


def ablation() -> Iterator[str]:
    """COCO's targets lost with one part of Adaptive DSA taken out, run by run on equal seeds."""
    variants = [(case, one) for case, others in ABLATED.items() for one in (WHOLE, *others)]
    found = shares([case._replace(contender=one) for case, one in variants])
    for case, others in ABLATED.items():
        whole = next(found)
        yield f"{case.row}, D={case.dim}, {case.dtype}: {described(whole)}"
        for variant in others:
            yield f"  {variant}: less by {described(whole - next(found))}"
