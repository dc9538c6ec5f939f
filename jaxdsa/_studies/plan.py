"""A study, spelled out: one row for each algorithm, function and condition."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxdsa._checks import match_name
from jaxdsa._core.algorithm import Algorithm
from jaxdsa._core.state import Limits
from jaxdsa._stages.budget import Budget, divided
from jaxdsa._studies.contenders import Contender, Rival
from jaxdsa._studies.tasks import Task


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

    @property
    def is_compiled(self) -> bool:
        """True if the row's runs are one compiled program. Otherwise Python drives them in turn."""
        return self.task.jit and not isinstance(self.contender.algorithm, Rival)

    @property
    def algorithm(self) -> Algorithm:
        """The algorithm of a row that has no rival."""
        assert isinstance(self.contender.algorithm, Algorithm)
        return self.contender.algorithm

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

    def with_fresh_draws(self, flags: list[bool]) -> "Plan":
        pairs = zip(self.rows, flags, strict=True)
        rows = tuple(dataclasses.replace(row, fresh_draws=flag) for row, flag in pairs)
        return dataclasses.replace(self, rows=rows)
