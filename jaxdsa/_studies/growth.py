"""Matching a study's rows to those in its folder, so that only what is new is run."""

import shlex
import warnings
from collections.abc import Collection
from typing import NamedTuple

from jaxdsa._storage.identity import is_from_this_jax, is_same, why_unchecked
from jaxdsa._studies import cec2022
from jaxdsa._studies.record import Facts, StudyRecord

BY_NAME = "_by_name"
"""This ends the key of a digest that also covers the names in the data, where there are any."""
_NAMING = ("algorithm", "function", "dim", "grid_population", "max_evals")
_FOR_REPORTS = ("minimum", "target", "centred", "all_settings", "options", "all_integer")
"""These facts change no run, so a study may correct them."""
_OF_REVISION = ("revision", "population", "all_settings", "algorithm_identity", "algorithm_code")
_OF_ALGORITHM = ("algorithm_name", "settings")
_COMPARED_APART = ("instances", "fresh_draws", "redone", *_OF_REVISION, *_OF_ALGORITHM)


class Different(Exception):
    """The error that a study differs from the stored one, other than by having more."""


class Edited(Different):
    """The error that only algorithms differ, so that `redo` would do."""


class Grown(NamedTuple):
    study: Facts
    places: list[int | None]
    """Each stored row's number in `study`, or None if its runs are set aside."""


def _row_key(row: Facts) -> tuple[object, ...]:
    return tuple(row[key] for key in _NAMING)


def _title(row: Facts) -> str:
    return f"{row['algorithm']} on {row['function']} (D={row['dim']}, budget {row['max_evals']:,})"


def _instances(row: Facts, repeats: int) -> list[int]:
    given = row.get("instances")
    return [given[repeat % len(given)] if given else repeat + 1 for repeat in range(repeats)]


def _agree(old: Facts, new: Facts, key: str) -> bool:
    deciding = key + BY_NAME if key + BY_NAME in old else key
    return old.get(deciding) == new.get(deciding)


def _sameness(old: Facts, new: Facts) -> bool | None:
    return is_same(old["algorithm_identity"], new.get("algorithm_identity"))


def _edit(old: Facts, new: Facts) -> str | None:
    """Say how a row's algorithm has changed. Its source decides only where its identity cannot."""
    label, same = old["algorithm"], _sameness(old, new)
    for key in (key for key in _OF_ALGORITHM if old.get(key) != new.get(key)):
        return f"for {label}, {key} is {old.get(key)} there and {new.get(key)} here"
    if same is None or old["algorithm_identity"] is None:
        same = old["algorithm_code"] is None or _agree(old, new, "algorithm_code")
    return None if same else f"the code or data of {label} has changed"


def refuse_edits(pairs: list[tuple[Facts, Facts]]) -> None:
    """Refuse the stored rows whose algorithm has been edited.

    Each is paired with the present one.
    """
    edits = {old["algorithm"]: edit for old, new in pairs if (edit := _edit(old, new))}
    if edits:
        flags = " ".join(f"--redo {shlex.quote(label)}" for label in edits)
        raise Edited(
            f"{'; '.join(edits.values())}. To set those runs aside and make only them again, give "
            f"redo={list(edits)}, or {flags} on the command line"
        )


def _check_row(old: Facts, new: Facts, repeats: int) -> None:
    if cec2022.is_wrong(old):  # `grown` sets its runs aside
        old = old | {"function_revision": new.get("function_revision")}
    for key in (key for key in new | old if key not in _FOR_REPORTS + _COMPARED_APART):
        if key.endswith(BY_NAME) or _agree(old, new, key):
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
    """Find each stored row's number in `study`, which must have them all, on the same problems."""
    for key in ("paper", "seed", "dtype"):
        if stored[key] != study[key]:
            raise Different(f"{key} is {stored[key]} there and {study[key]} here")
    if stored["repeats"] > study["repeats"]:
        raise Different(f"it has {stored['repeats']} repeats, and a study can only add to them")
    numbers = {_row_key(row): number for number, row in enumerate(study["rows"])}
    for row in stored["rows"]:
        if _row_key(row) not in numbers:
            raise Different(
                f"it also has {_title(row)}. To add to it, list that too: no run is made twice"
            )
        _check_row(row, study["rows"][numbers[_row_key(row)]], stored["repeats"])
    return [numbers[_row_key(row)] for row in stored["rows"]]


def grown(stored: StudyRecord, study: Facts, redo: Collection[str]) -> Grown:
    """Give `study` as the folder will hold it. No row mixes revisions of its code."""
    rows, before = list(study["rows"]), stored.study["rows"]
    matched = matching_rows(stored.study, study)
    kept = [number for number in stored.outcomes if before[number]["algorithm"] not in redo]
    refuse_edits([(before[number], rows[matched[number]]) for number in kept])
    places: list[int | None] = []
    redone, unchecked = [], {}
    wrong = {number for number in stored.outcomes if cec2022.is_wrong(before[number])}
    for number, (old, place) in enumerate(zip(before, matched, strict=True)):
        new, made = rows[place], len(stored.outcomes.get(number, {}).get("repeat", ()))
        aside = bool(made) and (old["algorithm"] in redo or number in wrong)
        if made and not aside:
            in_doubt = _sameness(old, new) is None
            if in_doubt:
                unchecked[old["algorithm"]] = why_unchecked(old["algorithm_identity"])
            # No change of jaxdsa's own may cost a user the runs of their algorithm.
            identity = old["algorithm_identity"]
            under_other_versions = in_doubt and identity and not is_from_this_jax(identity)
            outdated = old["revision"] != new["revision"] or under_other_versions
            if outdated and made == study["repeats"]:
                current = {key: value for key, value in new.items() if key not in _OF_REVISION}
                new = current | {key: old[key] for key in _OF_REVISION if key in old}
            elif outdated:
                aside = True
                redone.append(_title(old))
        # The count gives the study a new digest, so that no part is taken back or written over.
        rows[place] = new | {"redone": old["redone"] + aside}
        places.append(None if aside else place)
    for label, reason in unchecked.items():
        warnings.warn(
            f"{label} {reason}. If you have edited it since, give redo={[label]}.", stacklevel=2
        )
    if redone:
        warnings.warn(
            f"{redone[0]}{f' and {len(redone) - 1} more rows' * (len(redone) > 1)} began with "
            "another revision of the algorithm, or under other versions, so all its repeats are "
            "run again. The earlier runs stay in parts/.",
            stacklevel=2,
        )
    if wrong:
        names = ", ".join(dict.fromkeys(before[number]["function"] for number in sorted(wrong)))
        warnings.warn(
            f"The stored runs of {names} were made with values that are not CEC 2022's, so all "
            "of them are run again. The earlier runs stay in parts/.",
            stacklevel=2,
        )
    # Version 1 kept each run's luckiest draw. New runs must too, or they could not be compared.
    lucky = {row["function"] for row in before if row["noisy"] and not row["fresh_draws"]}
    rows = [row | {"fresh_draws": False} if row["function"] in lucky else row for row in rows]
    return Grown(study | {"rows": rows}, places)
