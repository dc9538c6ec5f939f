"""The papers that jaxdsa reproduces. Each has a module here, with its study and its report."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxdsa._papers.paper import Paper

NAMES = ("dsa", "dpo", "hscpso")


def get(name: str) -> "Paper":
    """Give the paper that has one of `NAMES`. Its module loads JAX and pandas, so it loads late."""
    return importlib.import_module(f"{__name__}.{name}").PAPER
