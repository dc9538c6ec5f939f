"""What the three papers' reports share."""

import importlib.resources
from typing import NamedTuple

import numpy as np
import pandas as pd

FACTOR = 3


class Printed(NamedTuple):
    citation: str
    figures: pd.DataFrame

    @classmethod
    def of(cls, paper: str) -> "Printed":
        resource = importlib.resources.files(__package__) / "printed" / f"{paper}.csv"
        with resource.open(encoding="utf-8") as file:
            citation = file.readline().removeprefix("#").strip()
            return cls(citation, pd.read_csv(file, comment="#", dtype={"mark": str}))


def agreement(label: str, ours: pd.Series, printed: pd.Series, factor: float = FACTOR) -> str:
    """One plain sentence on how many of an algorithm's figures match."""
    near = int(np.sum((ours <= printed * factor) & (ours >= printed / factor)))
    lower, share = int(np.sum(ours < printed / factor)), near / len(printed)
    verdict = (
        "reproduces"
        if share >= 0.75
        else "partly reproduces"
        if share >= 0.5
        else "does not reproduce"
    )
    return (
        f"{label} {verdict}: {near} of {len(printed)} figures are within a factor of {factor} of "
        f"the printed ones, with {lower} lower than that and {len(printed) - near - lower} higher."
    )
