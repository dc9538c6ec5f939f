"""A study, spelled out: one row for each algorithm, function and condition."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable

import numpy as np

from jaxdsa._checks import match_name
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.state import Limits
from jaxdsa._jax.programs import signature
from jaxdsa._stages.stage import Budget, divided
from jaxdsa._storage.identity import as_it_is_now, is_users, with_trace_digest
from jaxdsa._studies.contenders import Contender
from jaxdsa._studies.rivals import Rival
from jaxdsa._studies.tasks import Task
from jaxdsa.algorithms import Evosax


@dataclasses.dataclass(frozen=True)
class Row:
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
    trace_digest: str | None = None
    """What a user's algorithm did on this row's problem when the study began to run."""

    @property
    def is_compiled(self) -> bool:
        """True if the row's runs are one compiled program. Otherwise Python drives them in turn."""
        return self.task.jit and not isinstance(self.contender.algorithm, Rival)

    @property
    def algorithm(self) -> Algorithm:
        """The algorithm of a row that has no rival."""
        algorithm = self.contender.algorithm
        assert isinstance(algorithm, Algorithm)
        return with_trace_digest(algorithm, self.trace_digest) if self.trace_digest else algorithm

    def budget(self, dtype: np.dtype, rechecks: bool = False) -> Budget:
        limits = Limits.of(dtype, None if self.max_loops else self.max_evals, self.max_loops)
        population = getattr(self.contender.algorithm, "population", None)
        return divided(
            limits, self.dim, population=population, noisy=self.fresh_draws, rechecks=rechecks
        )


@dataclasses.dataclass(frozen=True)
class Plan:
    """A study's rows. Repeat r of each draws from the stream (seed, r), so none affects another."""

    rows: tuple[Row, ...]
    repeats: int
    seed: int
    dtype: np.dtype
    paper: str | None = None
    keep_diversity: bool = False
    keep_members: bool = False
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
            name if name in list(meanings) else match_name("label to redo", name, meanings)
            for name in names
        )
        return {label for name in exact for label in meanings[str(name)]}

    def with_present_code(self) -> "Plan":
        """Give each row of a user's algorithm the digest of that code as it is now."""
        objective_of = functools.cache(lambda task, dim: task.objective(dim, self.dtype))
        digests: dict[Hashable, str | None] = {}

        def traced(row: Row) -> Row:
            if isinstance(row.contender.algorithm, Rival) or not is_users(row.algorithm):
                return row
            objective = objective_of(row.task, row.dim)
            setup = row.algorithm, objective.space, objective.traits
            if (form := signature(setup)) not in digests:
                digests[form] = as_it_is_now(*setup)._trace_digest
            return dataclasses.replace(row, trace_digest=digests[form])

        return dataclasses.replace(self, rows=tuple(map(traced, self.rows)))

    def with_fresh_draws(self, flags: list[bool]) -> "Plan":
        pairs = zip(self.rows, flags, strict=True)
        rows = tuple(dataclasses.replace(row, fresh_draws=flag) for row, flag in pairs)
        return dataclasses.replace(self, rows=rows)
