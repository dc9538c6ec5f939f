"""NIST's Statistical Reference Datasets for nonlinear regression, from a folder of their files."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdsa
from benchmarks.timing import in_float64

SEEDS = range(2)
_FUNCTIONS = {name: getattr(jnp, name) for name in ("exp", "log", "sin", "cos", "arctan", "pi")}


class Dataset(NamedTuple):
    name: str
    residuals: Callable[[jax.Array], jax.Array]
    starts: np.ndarray
    """The far one and the near one."""
    certified: np.ndarray
    errors: np.ndarray
    sum_of_squares: float

    def beginnings(self) -> dict[str, dict[str, object]]:
        """The box reaches ten times the larger start, and both signs if the answer's differs."""
        reach, sign = 10 * abs(self.starts).max(axis=0), np.sign(self.starts[0])
        both = (np.sign(self.certified) != np.sign(self.starts)).any(axis=0)
        box = jaxdsa.Box(-reach * (both | (sign < 0)), reach * (both | (sign > 0)))
        return {"far start": {"x0": self.starts[0]}, "wide box": {"bounds": box}}

    def is_solved(self, value: float) -> bool:
        return bool(value <= self.sum_of_squares * (1 + 1e-6))

    def has_errors(self, fit: jaxdsa.Fit) -> bool:
        """Terms of one form may come in another order, so errors are matched by sorting."""
        found, certified = np.sort(np.asarray(fit.x_error)), np.sort(self.errors)
        return bool(np.allclose(found, certified, rtol=0.01, atol=0))


def read(path: Path) -> Dataset:
    """The model is the file's own formula, which may hold only arithmetic and known names."""
    text = path.read_text()
    formula = re.search(r"^\s*((?:log\[y\]|y)\s*=.*?)\+\s*e\s*$", text, re.M | re.S)[1]
    left, right = " ".join(formula.split()).replace("[", "(").replace("]", ")").split("=")
    words = set(re.findall(r"[A-Za-z_]\w*", re.sub(r"\b[bx]\d*\b|\by\b", "", left + right)))
    if not words <= set(_FUNCTIONS):
        raise ValueError(f"{path.name} has a model with {words - set(_FUNCTIONS)}")
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float)
    names, *rows = (line.split() for line in text.rpartition("Data:")[2].strip().splitlines())
    columns = dict(zip(names, np.array(rows, float).T, strict=True))

    def residuals(b: jax.Array) -> jax.Array:
        known = _FUNCTIONS | columns | {f"b{n + 1}": b[n] for n in range(len(table))}
        return eval(f"({right}) - ({left})", {"__builtins__": {}}, known)

    total = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    return Dataset(path.stem, residuals, table[:, :2].T, table[:, 2], table[:, 3], total)


@in_float64
def certified_fits(folder: Path) -> Iterator[str]:
    """NIST's certified fits in float64, by least_squares and by minimize on the summed squares."""
    totals: dict[tuple[str, str], list[bool]] = {}
    for data in map(read, sorted(folder.glob("*.dat"))):
        for start, given in data.beginnings().items():
            fits = [jaxdsa.least_squares(data.residuals, seed=seed, **given) for seed in SEEDS]
            summed = lambda b, data=data: (data.residuals(b) ** 2).sum()  # noqa: E731
            runs = [jaxdsa.minimize(summed, seed=seed, **given) for seed in SEEDS]
            found = {
                "least_squares": [data.is_solved(f.fun) and data.has_errors(f) for f in fits],
                "minimize": [data.is_solved(run.fun) for run in runs],
            }
            for method, solved in found.items():
                totals.setdefault((method, start), []).extend(solved)
                if not all(solved):
                    yield f"{data.name}, {start}, {method}: {sum(solved)} of {len(solved)}"
    for (method, start), solved in totals.items():
        yield f"{method}, {start}: {sum(solved)} of {len(solved)} runs solved"
