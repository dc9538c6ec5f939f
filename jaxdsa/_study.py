"""The public face of studies, which joins running them to reporting on them."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxdsa import _checks as checks
from jaxdsa import _papers as papers
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._jax.devices import finest_float
from jaxdsa._problem.bounds import Bounds
from jaxdsa._reports.cells import caveats
from jaxdsa._solving.options import read_devices
from jaxdsa._studies.entries import short_complaints
from jaxdsa._studies.folder import Folder
from jaxdsa._studies.plan import plan_grid
from jaxdsa._studies.record import StudyRecord
from jaxdsa._studies.scheduler import run_plan
from jaxdsa._studies.study_file import read_study_file
from jaxdsa._types import Count, FilePath, Function

if TYPE_CHECKING:
    from jaxdsa._reports.results import Results

_Entry: TypeAlias = str | Algorithm | Function | Mapping[str, object]
_Counts: TypeAlias = Count | Iterable[Count] | None


def _results(record: StudyRecord, out: FilePath | None = None) -> "Results":
    from jaxdsa._reports.results import Results  # loads pandas

    paper = record.study["paper"]
    whole_paper = paper in papers.NAMES and not record.missing_runs
    results = Results(record, papers.get(paper).opening if whole_paper else None)
    for caveat in caveats(results._cells):
        warnings.warn(caveat, stacklevel=3)
    if out is not None and jax.process_index() == 0:
        results._write_runs(Folder(out).path)
    return results


class Study:
    """A grid of runs: every algorithm on every function, dimension, population and budget.

    One value stands for a list of one. Repeat r draws the same random numbers in every row, so
    algorithms of one population start from the same points, and no row affects another.

    >>> study = Study(["dsa", {"name": "pso", "inertia": [0.5, 0.7]}], "sphere", dims=5, repeats=4)
    >>> study.run().summary()["algorithm"].tolist()
    ['dsa', 'pso(inertia=0.5)', 'pso(inertia=0.7)']

    Args:
        algorithms: Names, configurations, "module:name" or "evosax:CMA_ES"; or rivals that run
            their own loop: "pycma", "scipy:differential_evolution", or a function
            `solve(fun, bounds, ...)`. A dict has one of these as its "name", maybe a "label", and
            settings; a list of values is a sweep.
        functions: Names, "bbob" for COCO's suite, functions of one point, or "module:name". A dict
            has one of these as its "name", and any of "label", "dim", "minimum" or "maximum",
            "target", "instances", and "shift" and "rotate", which take True or a seed. It also
            takes "maximize" and the arguments by which `minimize` describes a problem, such as
            "bounds", "constraints", "equalities", "integrality", "stochastic" and "jit".
        dims: The numbers of variables. A function of fixed dimension keeps its own.
        populations: Left out, each algorithm keeps its own.
        max_evals: The budgets, as numbers or in the form "10000*D". By default as in `minimize`.
        bounds: One (low, high) for every coordinate, or bounds as `minimize` takes them. Left out,
            each function uses its own box.
        repeats: Runs of each row. By default 20, or one for each of a suite's listed instances.
        seed: An integer.
        target: A run succeeds if it gets this near the function's optimum, or reaches this value
            where that is unknown. By default 1e-8, for known optima. Runs do not stop at it.
        shift_check: Run each function with its optimum moved too; see `Results.shift_ratios`.
        dtype: "float32" or "float64". By default JAX's own, but float64 with BBOB's functions.
    """

    def __init__(
        self,
        algorithms: _Entry | Iterable[_Entry],
        functions: _Entry | Iterable[_Entry],
        dims: _Counts = None,
        populations: _Counts = None,
        max_evals: Count | str | Iterable[Count | str] | None = None,
        bounds: Bounds = None,
        repeats: int | None = None,
        seed: int = 0,
        *,
        target: float | None = None,
        shift_check: bool = False,
        dtype: DTypeLike | None = None,
    ) -> None:
        grid = algorithms, functions, dims, populations, max_evals, bounds, target, shift_check
        with short_complaints():
            self._plan = plan_grid(*grid, repeats=repeats, seed=seed, dtype=dtype)

    @classmethod
    def from_file(cls, path: FilePath) -> "Study":
        """Read a study from a TOML file, whose keys are the arguments of `Study`.

        A "module:name" in it imports and so runs that module, looking beside the file first.

        >>> with open("study.toml", "w") as file:
        ...     print('algorithms="pso"', 'functions="step"', "dims=[2, 5]", sep="\\n", file=file)
        >>> Study.from_file("study.toml")
        <Study: 2 rows of 20 repeats>
        """
        path = Path(path).expanduser()
        with short_complaints():
            arguments = read_study_file(path, inspect.signature(cls).parameters)
        places = [str(path.resolve().parent), str(Path.cwd())]
        sys.path[:0] = places
        try:
            return cls(**arguments)
        finally:
            for place in places:
                with contextlib.suppress(ValueError):
                    sys.path.remove(place)

    def run(
        self,
        out: FilePath | None = None,
        *,
        progress: bool = False,
        memory: float | None = None,
        devices: Sequence[jax.Device] | None = None,
        workers: int | None = None,
        redo: str | Iterable[str] | None = None,
    ) -> "Results":
        """Make the runs, and give their `Results`.

        Args:
            out: A folder in which work is stored as it finishes. The same study resumes from it,
                and one with more repeats, algorithms or functions makes only the new runs.
            progress: Show a progress bar.
            memory: Bytes that swarms may take on a device at once. By default a quarter of it.
            devices: The JAX devices to share the runs among. By default, or if it is empty, all.
            workers: Share the runs of rivals and of Python functions among so many processes.
            redo: Labels of algorithms whose runs in `out` are set aside and made again, as after
                an edit. Nothing is deleted. To resume that work, leave `redo` out.
        """
        if memory is not None and not 1 <= checks.real_number("memory", memory) < float("inf"):
            raise ValueError(f"memory must be a number of bytes, such as 2e9; got {memory!r}")
        chosen = read_devices(devices if isinstance(devices, np.ndarray) else devices or None)
        budget = None if memory is None else int(memory)
        progress = checks.flag("progress", progress)
        workers = None if workers is None else checks.whole_number("workers", workers)
        names = redo if isinstance(redo, Iterable) and not isinstance(redo, str) else [redo]
        labels = self._plan.labelled(() if redo is None else names)
        return _results(run_plan(self._plan, out, progress, budget, chosen, workers, labels), out)

    def __repr__(self) -> str:
        return f"<Study: {len(self._plan.rows):,} rows of {self._plan.repeats:,} repeats>"


def reproduce(
    paper: str,
    out: FilePath | None = None,
    *,
    repeats: int | None = None,
    seed: int = 0,
    progress: bool = False,
    dtype: DTypeLike | None = None,
) -> "Results":
    """Run a paper's study. Printing or reporting the results sets them beside its figures.

    >>> sorted(reproduce("dpo", repeats=2).runs["algorithm"].unique())
    ['dpo', 'ga', 'spso']

    Args:
        paper: "dsa", "dpo" or "hscpso".
        out: A folder in which work is stored as it finishes, and from which it resumes.
        repeats: The runs of each row. By default 20, and 30 for "hscpso".
        seed: An integer.
        progress: Show a progress bar.
        dtype: By default float64, as the papers' smallest figures need, but float32 on a TPU.
    """
    chosen = papers.get(checks.match_name("paper", paper, papers.NAMES))
    plan = chosen.plan(repeats, seed, finest_float() if dtype is None else dtype)
    if plan.dtype.name == "float32":
        warnings.warn(
            "The papers' smallest and largest figures are beyond float32, so some cannot be "
            'matched. For those, run with dtype="float64" on a CPU or a GPU.',
            stacklevel=2,
        )
    return _results(run_plan(plan, out, progress), out)


def load_results(folder: FilePath) -> "Results":
    """Read the `Results` that a study has stored.

    >>> _ = Study("pso", "sphere", dims=5, repeats=4).run("results/first")
    >>> load_results("results/first")
    <Results: 4 runs of pso>

    Args:
        folder: The study's `out`. If it is unfinished, it gives what it has, and a warning.
    """
    record = Folder(folder).read()
    if not record.outcomes:
        raise ValueError(f"{folder} holds no finished run yet: run its study again to resume it")
    if record.missing_runs:
        warnings.warn(
            f"{folder} is unfinished: {record.missing_runs:,} runs are missing", stacklevel=2
        )
    return _results(record)
