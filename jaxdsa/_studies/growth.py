"""Matching a study's rows to those in its folder, so that only what is new is run."""

import warnings
from typing import NamedTuple

from jaxdsa._studies.record import Facts, Record

BY_NAME = "_by_name"
"""Ends the key of a digest that also covers the names in the data, where there are any."""
_NAMING = ("algorithm", "function", "dim", "grid_population", "max_evals")
_FOR_REPORTS = ("minimum", "target", "centred", "all_settings", "options", "all_integer")
"""These change no run, so a study may correct them."""
_OF_REVISION = ("revision", "population", "all_settings")
_COMPARED_APART = ("instances", "fresh_draws", *_OF_REVISION)


class Different(Exception):
    """Says how a study differs from the stored one, other than by having more."""


class Grown(NamedTuple):
    study: Facts
    places: list[int | None]
    """For each stored row, its number in `study`; None if its runs are set aside."""


def _name(row: Facts) -> tuple[object, ...]:
    return tuple(row[key] for key in _NAMING)


def _title(row: Facts) -> str:
    return f"{row['algorithm']} on {row['function']} (D={row['dim']}, budget {row['max_evals']:,})"


def _instances(row: Facts, repeats: int) -> list[int]:
    given = row.get("instances")
    return [given[repeat % len(given)] if given else repeat + 1 for repeat in range(repeats)]


def _check_row(old: Facts, new: Facts, repeats: int) -> None:
    for key in (key for key in new | old if key not in _FOR_REPORTS + _COMPARED_APART):
        deciding = key + BY_NAME if key + BY_NAME in old else key
        if key.endswith(BY_NAME) or old.get(deciding) == new.get(deciding):
            continue
        if key == "space":
            raise Different(f"the integers, start, constraints or jit of {new['function']} differ")
        if not key.endswith("_code"):
            raise Different(f"{key} is {old.get(key)} there and {new.get(key)} here")
        if old.get(key) is not None:  # version 1's digests cannot be worked out any more
            raise Different(f"the code or data of {new[key.removesuffix('_code')]} has changed")
    if old.get("instances") != new.get("instances"):
        before, now = _instances(old, repeats), _instances(new, repeats)
        if before != now:
            raise Different(f"{new['function']} has the instances {before} there and {now} here")


def matching_rows(stored: Facts, study: Facts) -> list[int]:
    """The number in `study` of each stored row. It must have them all, and as they were."""
    for key in ("paper", "seed", "dtype"):
        if stored[key] != study[key]:
            raise Different(f"{key} is {stored[key]} there and {study[key]} here")
    if stored["repeats"] > study["repeats"]:
        raise Different(f"it has {stored['repeats']} repeats, and a study can only add to them")
    numbers = {_name(row): number for number, row in enumerate(study["rows"])}
    for row in stored["rows"]:
        if _name(row) not in numbers:
            raise Different(
                f"it also has {_title(row)}. To add to it, list that too: no run is made twice"
            )
        _check_row(row, study["rows"][numbers[_name(row)]], stored["repeats"])
    return [numbers[_name(row)] for row in stored["rows"]]


def grown(stored: Record, study: Facts) -> Grown:
    """`study` as the folder will hold it. A row never mixes two revisions of its algorithm."""
    rows, before = list(study["rows"]), stored.study["rows"]
    places: list[int | None] = []
    redone, unchecked = [], []
    for number, place in enumerate(matching_rows(stored.study, study)):
        old, made = before[number], len(stored.outcomes.get(number, {}).get("repeat", ()))
        outdated = old["revision"] != rows[place]["revision"]
        if outdated and made == study["repeats"]:
            current = {key: v for key, v in rows[place].items() if key not in _OF_REVISION}
            rows[place] = current | {key: old[key] for key in _OF_REVISION if key in old}
        elif outdated and made:
            redone.append(_title(old))
        if made and old["algorithm_code"] is None and rows[place]["algorithm_code"] is not None:
            unchecked.append(old["algorithm"])
        places.append(None if outdated and made < study["repeats"] else place)
    if unchecked:
        warnings.warn(
            f"The folder does not say what code {unchecked[0]} had. If that has changed since, run "
            "the study into a new folder.",
            stacklevel=2,
        )
    if redone:
        warnings.warn(
            f"{redone[0]}{f' and {len(redone) - 1} more rows' * (len(redone) > 1)} began with "
            "another revision of the algorithm, so all its repeats are run again. The earlier "
            "runs stay in parts/.",
            stacklevel=2,
        )
    # Version 1 kept each run's luckiest draw. New runs must too, or they could not be compared.
    lucky = {row["function"] for row in before if row["noisy"] and not row["fresh_draws"]}
    rows = [row | {"fresh_draws": False} if row["function"] in lucky else row for row in rows]
    return Grown(study | {"rows": rows}, places)
