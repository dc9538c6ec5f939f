"""Numbers, names and a study's conditions, as parts of sentences."""

from collections.abc import Iterable

from jaxdsa._reports import analysis
from jaxdsa._reports.cells import Cell


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def listed(names: list[str], most: int = 5) -> str:
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _span(numbers: Iterable[int]) -> str:
    low, *rest = sorted(set(numbers))
    return f"{low:,} to {rest[-1]:,}" if rest else f"{low:,}"


def conditions(cells: list[Cell]) -> str:
    """The sentence of a caption that gives the dimension, the budget and the repeats."""
    dims, populations, budgets = zip(*(cell.problem[1:] for cell in cells), strict=True)
    population = f", population {_span(populations)}" if all(populations) else ""
    repeats = _span(len(cell.values) for cell in cells)
    return (
        f"Dimension {_span(dims)}{population}, a budget of {_span(budgets)} evaluations, and "
        f"{repeats} repeat{'s' * (repeats != '1')}."
    )


def gradients_given(cells: list[Cell]) -> list[str]:
    """Say which functions gave gradients, if any did. No search takes them under noise."""
    sloped = (cell for cell in cells if cell.facts.get("gradient") and not cell.facts.get("noisy"))
    if not (names := list(dict.fromkeys(cell.problem.function for cell in sloped))):
        return []
    return [f"Gradients were given by {listed(names, len(names))}; only adaptive-dsa uses them."]


def too_few_repeats(contests: Iterable[analysis.Contest], test: str) -> list[str]:
    """Say so if some of these tests could not be significant, whatever the runs gave."""
    futile = [contest for contest in contests if contest.verdict == analysis.TOO_FEW]
    if not futile:
        return []
    repeats = _span(min(len(one.first.values), len(one.second.values)) for one in futile)
    return [
        f"With {repeats} repeat{'s' * (repeats != '1')}, the {test} test cannot reach 5% after "
        "Holm's correction, however far apart the algorithms are. It needs at least "
        f"{max(contest.repeats_needed for contest in futile)} repeats."
    ]
