"""A study's budgets: numbers of evaluations, or multiples of the dimension such as "2000*D"."""

import re
from typing import NamedTuple

from jaxdsa import _checks as checks
from jaxdsa._core.state import default_budget
from jaxdsa._studies.entries import as_list

_NUMBER = r"(?P<number>[1-9]\d{0,2}(?:,\d{3})+|\d[\d_]*(?:\.\d+)?(?:e\+?\d+)?)"
_DIMENSION = r"d(?:im)?(?:(?:\^|\*\*)(?P<power>[23]))?"
_FORMS = (f"(?:{_NUMBER}[*x×·]?)?{_DIMENSION}", f"{_DIMENSION}[*x×·]{_NUMBER}")
_LONGEST = 40


def check_unambiguous(name: str, number: str) -> None:
    """Refuse a count such as 10.000, which is how much of the world writes ten thousand."""
    if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", number):
        whole = number.replace(".", "")
        raise ValueError(
            f"{name} has {number}, which may mean {float(number):g} or {whole}: write one of those"
        )


class BudgetRule(NamedTuple):
    factor: float | None
    """A factor of None stands for the default budget of `minimize`."""
    power: int = 0

    def at(self, dim: int) -> int:
        if self.factor is None:
            return default_budget(dim)
        return checks.whole_number("max_evals", round(self.factor * dim**self.power))


def _rule_from(given: object) -> BudgetRule:
    if not isinstance(given, str):
        return BudgetRule(checks.whole_number("max_evals", given))
    text = "".join(given[: 2 * _LONGEST].lower().split())
    for form in _FORMS if len(given) <= _LONGEST else ():
        if found := re.fullmatch(form, text):
            number = found["number"] or "1"
            check_unambiguous("max_evals", number)
            return BudgetRule(float(re.sub("[,_]", "", number)), int(found["power"] or 1))
    raise ValueError(
        f"max_evals must be a number, or a multiple of the dimension such as '10000*D' or "
        f"'100*D^2'; got {given!r}"
    )


def read_budgets(max_evals: object) -> list[BudgetRule]:
    if max_evals is None:
        return [BudgetRule(None)]
    return list(dict.fromkeys(map(_rule_from, as_list("max_evals", max_evals))))
