"""A study, spelled out: one row for each algorithm, function and condition."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import warnings
from collections.abc import Hashable, Iterable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jax.typing import DTypeLike

from jaxdsa import _checks as checks
from jaxdsa import functions as benchmarks
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.state import Limits
from jaxdsa._jax import devices, programs
from jaxdsa._problem.bounds import Bounds
from jaxdsa._solving.placement import check_fits
from jaxdsa._stages.diagnostics import warn_of_coarse_box
from jaxdsa._stages.stage import Budget, divided
from jaxdsa._storage.identity import as_it_is_now, is_users, with_trace_digest
from jaxdsa._studies.contenders import Contender, SettingSweep
from jaxdsa._studies.entries import as_entries, as_list, read_budgets
from jaxdsa._studies.rivals import Rival
from jaxdsa._studies.tasks import Task, check_can_move, read_tasks, variables_in
from jaxdsa.algorithms import Evosax
from jaxdsa.functions._bbob import BBOBFormula
from jaxdsa.functions._designs import DESIGNS

Extra: TypeAlias = Literal["diversity", "members"] | None
"""What a paper's runs keep beside the usual arrays."""

USUAL_REPEATS = 20
_MOST_ROWS = 100_000
_MOST_RUNS = 2_000_000
_MOST_EVALUATIONS = 10**12
_MATRIX_BYTES = 48
"""Each entry of a D × D matrix takes this many bytes, as float64 on the host and the device."""


class Row(NamedTuple):
    contender: Contender
    task: Task
    dim: int
    grid_population: int | None
    """The grid's population is None where each algorithm keeps its own."""
    max_evals: int
    max_loops: int | None = None
    """If given, this count of loops alone ends a run, and `max_evals` is nominal."""
    fresh_draws: bool = False
    """True if a run ends by estimating a noisy value afresh. The papers keep their best draw."""

    @property
    def is_compiled(self) -> bool:
        """True if the row's runs are one compiled program. Otherwise Python drives them in turn."""
        return self.task.jit and not isinstance(self.contender.algorithm, Rival)

    @property
    def algorithm(self) -> Algorithm:
        """The algorithm of a row that has no rival."""
        algorithm = self.contender.algorithm
        assert isinstance(algorithm, Algorithm)
        return algorithm

    def budget(self, dtype: np.dtype, rechecks: bool = False) -> Budget:
        limits = Limits.of(dtype, None if self.max_loops else self.max_evals, self.max_loops)
        population = getattr(self.contender.algorithm, "population", None)
        return divided(
            limits, self.dim, population=population, noisy=self.fresh_draws, rechecks=rechecks
        )


class Plan(NamedTuple):
    """A study's rows. Repeat r of each draws from the stream (seed, r), so none affects another."""

    rows: tuple[Row, ...]
    repeats: int
    seed: int
    dtype: np.dtype
    paper: str | None = None
    extra: Extra = None
    takes_finest_float: bool = False
    """True if `dtype` is to be the widest float of the device that the plan runs on."""

    @property
    def packages(self) -> list[str]:
        """The other libraries whose optimizers the plan runs."""
        solvers = [row.contender.algorithm for row in self.rows]
        found = {one.package for one in solvers if isinstance(one, Rival) and one.package}
        return sorted(found | {"evosax" for one in solvers if isinstance(one, Evosax)})

    def labelled(self, names: Iterable[object]) -> set[str]:
        """The labels that these names stand for. Without its settings, a name is a whole sweep."""
        labels = dict.fromkeys(row.contender.label for row in self.rows)
        meanings: dict[str, list[str]] = {}
        for label in labels:
            meanings.setdefault(label.partition("(")[0], []).append(label)
        meanings |= {label: [label] for label in labels}
        exact = (
            name if name in list(meanings) else checks.match_name("label to redo", name, meanings)
            for name in names
        )
        return {label for name in exact for label in meanings[str(name)]}


def _counts(name: str, values: object) -> list[int]:
    given = [] if values is None else as_list(name, values)
    return list(dict.fromkeys(checks.whole_number(name, value) for value in given))


def _read_dtype(dtype: DTypeLike | None, tasks: list[Task]) -> np.dtype | None:
    """Give the study's dtype, or None if it needs the finest that its device has."""
    if dtype is not None:
        name = dtype if isinstance(dtype, str) else getattr(dtype, "__name__", str(dtype))
        return np.dtype(checks.match_name("dtype", name, ("float32", "float64")))
    if not any(task.jit for task in tasks):  # Python functions run on the CPU.
        return np.dtype(np.float64)
    # The optima of BBOB and of the designs are far from 0, where float32 is too coarse.
    for formula in (task.function.formula for task in tasks):
        if isinstance(formula, BBOBFormula) or any(formula is d.cost for d in DESIGNS.values()):
            return None
    return devices.default_float()


def _read_repeats(repeats: object, tasks: list[Task]) -> int:
    listed = sorted({len(task.instances) for task in tasks if task.instances})
    if repeats is None:
        repeats = max(listed, default=USUAL_REPEATS)
    repeats = checks.whole_number("repeats", repeats)
    for count in (count for count in listed if repeats % count):
        raise ValueError(
            f"{repeats} repeats cannot be shared evenly among {count} instances: give a multiple"
        )
    return repeats


def _with_shifted_twins(tasks: list[Task], seed: int) -> list[Task]:
    names = {task.function.name for task in tasks}
    centred = [task for task in tasks if task.function.shift_seed is None and not task.suite]
    for task in centred:
        check_can_move(task, "shift_check")
    twins = [
        dataclasses.replace(
            task, function=benchmarks.shifted(task.function, seed), centred=task.function.name
        )
        for task in centred
    ]
    for twin in twins:
        if twin.function.minimum is None:
            warnings.warn(
                f"shift_check measures the errors of {twin.centred} from 0, or from its lowest "
                "negative value. If its minimum is another, give it as the function's 'minimum'.",
                stacklevel=4,
            )
        if twin.function.name in names:
            raise ValueError(f"shift_check adds {twin.function.name} itself: take it off the list")
    return tasks + twins


def _check_distinct(kind: str, labels: Iterable[str]) -> None:
    label, count = collections.Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"{count} {kind} are called {label!r}. Drop the doubles, or tell them apart: "
            "{'name': ..., 'label': 'another'}."
        )


def _check_size(rows: int, repeats: int, budget: int) -> None:
    runs = rows * repeats
    if rows > _MOST_ROWS or runs > _MOST_RUNS or runs * budget > _MOST_EVALUATIONS:
        raise ValueError(
            f"This grid has {rows:,} rows and {runs:,} runs, of {runs * budget:,} evaluations in "
            f"all. The limits are {_MOST_ROWS:,} rows, {_MOST_RUNS:,} runs and "
            f"{_MOST_EVALUATIONS:,} evaluations: shorten a list, or split the study."
        )


def _check_row_fits(row: Row, dtype: np.dtype) -> None:
    function, optimizer = row.task.function, row.contender.algorithm
    if not isinstance(optimizer, Rival):
        try:
            check_fits(optimizer, row.dim, dtype)
        except ValueError as error:
            cure = "dims" if row.dim > optimizer.size(row.dim) else "population"
            raise ValueError(f"{str(error).rpartition(' Lower ')[0]} Lower {cure}.") from None
    has_matrix = function.rotation_seed is not None or isinstance(function.formula, BBOBFormula)
    needed = _MATRIX_BYTES * row.dim * (row.dim if has_matrix or optimizer.name == "pycma" else 1)
    if needed > devices.device_memory():
        raise ValueError(
            f"{row.contender.label} on {function.name} in {row.dim:,} dimensions needs about "
            f"{needed / 2**30:,.0f} GiB of memory for its matrices; the limit is the device's "
            f"{devices.device_memory() / 2**30:,.1f} GiB. Lower dims."
        )


def _check_memory(plan: Plan) -> None:
    for row in plan.rows:
        with contextlib.nullcontext() if row.is_compiled else devices.on_cpu():
            _check_row_fits(row, plan.dtype)


def _check_problem(task: Task, dim: int, dtype: np.dtype, rivals: list[Rival]) -> None:
    """Build the problem to check its options. A rival must see all that it is judged on."""
    if isinstance(task.function.formula, BBOBFormula):
        task.function.formula.check_dim(dim)
    unturned = dataclasses.replace(task.function, rotation_seed=None)
    objective = dataclasses.replace(task, function=unturned).objective(dim, dtype)
    space = objective.space
    warn_of_coarse_box(space, objective.layout, stacklevel=2)
    needs = {
        "constraints": objective.may_have_inequalities,
        "equalities": any(one.has_equality for one in objective.separate_constraints),
    }
    for rival in rivals:
        for name in (name for name in needs if needs[name] and not rival.takes(name)):
            raise ValueError(
                f"{task.function.name} has {name}, so the rival {rival.name} needs a parameter "
                f"called {name!r}"
            )
        if rival.package and not np.isfinite([space.lower, space.upper]).all():
            raise ValueError(f"{rival.name} needs finite bounds, which {task.function.name} lacks")


def plan_grid(
    algorithms: object,
    functions: object,
    dims: object = None,
    populations: object = None,
    max_evals: object = None,
    bounds: Bounds = None,
    target: object = None,
    shift_check: object = False,
    *,
    repeats: object,
    seed: object,
    dtype: DTypeLike | None,
) -> Plan:
    """Check everything that can be checked without tracing, and list the rows."""
    seed = checks.whole_number("seed", seed, 0)
    sweeps = [SettingSweep.of(entry) for entry in as_entries("algorithms", algorithms)]
    entries = as_entries("functions", functions)
    tasks = [task for entry in entries for task in read_tasks(entry, bounds, target)]
    _check_distinct("functions", (task.function.name for task in tasks))
    if checks.flag("shift_check", shift_check):
        tasks = _with_shifted_twins(tasks, seed)
    repeats, asked = _read_repeats(repeats, tasks), _read_dtype(dtype, tasks)
    dtype = devices.finest_float() if asked is None else asked
    dims, budgets = _counts("dims", dims), read_budgets(max_evals)
    sizes: list[int | None] = [*_counts("populations", populations)] or [None]
    dims_of = {task: dims if task.function.dim is None else [task.function.dim] for task in tasks}
    if not all(dims_of.values()):
        raise ValueError("Give dims: the numbers of variables, such as [10, 30]")
    if dims and (pairs := variables_in(bounds)) and dims != [pairs]:
        raise ValueError(f"bounds has {pairs} variables, but dims is {dims}. Drop one of them.")

    every_dim = [dim for task in tasks for dim in dims_of[task]]
    mean_budget = sum(budget(max(every_dim)) for budget in budgets) // len(budgets)
    size = len(every_dim) * len(sizes) * len(budgets) * sum(sweep.size for sweep in sweeps)
    _check_size(size, repeats, mean_budget)
    rows = {}
    for population in sizes:
        contenders = [one for sweep in sweeps for one in sweep.contenders(population)]
        _check_distinct("algorithms", (contender.label for contender in contenders))
        for budget, task in itertools.product(budgets, tasks):
            for dim, contender in itertools.product(dims_of[task], contenders):
                row = Row(contender, task, dim, population, budget(dim), None, task.is_noisy)
                # Two budgets may come to one number in some dimension.
                rows[contender.label, task, dim, population, row.max_evals] = row
    ordered = tuple(sorted(rows.values(), key=lambda row: row.dim))
    plan = Plan(ordered, repeats, seed, dtype, takes_finest_float=asked is None)
    with devices.as_default(devices.roomier_of_cpu_and(devices.default_device())):
        _check_memory(plan)
    rivals = [sweep.base for sweep in sweeps if isinstance(sweep.base, Rival)]
    for task in tasks:
        for dim in dims_of[task]:
            _check_problem(task, dim, dtype, rivals)
    return plan


def _with_present_code(plan: Plan) -> Iterator[Row]:
    """Give each user's algorithm the digest of what its code now does on its row's problem."""
    objective_of = functools.cache(lambda task, dim: task.objective(dim, plan.dtype))
    digests: dict[Hashable, str | None] = {}
    for row in plan.rows:
        if not isinstance(row.contender.algorithm, Rival) and is_users(row.algorithm):
            objective = objective_of(row.task, row.dim)
            setup = row.algorithm, objective.space, objective.traits
            if (form := programs.signature(setup)) not in digests:
                digests[form] = as_it_is_now(*setup)._trace_digest
            algorithm = with_trace_digest(row.algorithm, digests[form])
            row = row._replace(contender=dataclasses.replace(row.contender, algorithm=algorithm))
        yield row


def for_its_device(plan: Plan) -> Plan:
    """Make a plan ready to run: in the dtype that its device allows, and with its code as it is."""
    if plan.takes_finest_float:
        plan = plan._replace(dtype=devices.finest_float())
    if devices.roomier_of_cpu_and(device := devices.default_device()) != device:
        _check_memory(plan)
    return plan._replace(rows=tuple(_with_present_code(plan)))
