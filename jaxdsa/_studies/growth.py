"""Matching a study's rows to those in its folder, so that only what is new is run."""

import shlex
import warnings
from collections.abc import Collection

import jax
import numpy as np

from jaxdsa._jax.devices import as_default
from jaxdsa._problem.objective import Objective
from jaxdsa._storage.fingerprints import Probe, same_values
from jaxdsa._storage.identity import is_from_this_jax, is_same, why_unchecked
from jaxdsa._studies import cec2022
from jaxdsa._studies.plan import Plan
from jaxdsa._studies.record import Facts, Part, StudyRecord
from jaxdsa._studies.tasks import Task

Probes = dict[str, list[list[str]]]
"""Each function's rows at the fixed points, by dimension, as text for JSON's sake."""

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


def _probe_key(name: str, dim: int) -> str:
    return f"{name}, D={dim}"


def _probe(task: Task, objective: Objective) -> Probe:
    """Trace one function by itself, so that an error names it before any work is done."""
    name = task.function.name
    try:
        probe = Probe(objective)
    except Exception as error:
        cause = error.__cause__ or error
        raise ValueError(
            f"The function {name} fails on a traced point of shape ({objective.space.dim},). Write "
            "it with jax.numpy so that it returns one number, or set its 'jit' to False for plain "
            f"Python. {type(cause).__name__}: {''.join(str(cause).strip().splitlines()[:1])}"
        ) from error
    if task.is_noisy and not objective.traits.keyed:
        raise ValueError(
            f"{name} is noisy, but once compiled it would give the same value each time. Set its "
            "'jit' to False, or set 'stochastic' and draw from the key with jax.random."
        )
    return probe


class OwnFunctions:
    """The plan's JAX functions that are the user's, traced as they are now."""

    def __init__(self, plan: Plan, device: jax.Device | None) -> None:
        own = {(row.task, row.dim): None for row in plan.rows if row.task.jit and row.task.is_own}
        with as_default(device):
            self._probes = {
                _probe_key(task.function.name, dim): _probe(task, task.objective(dim, plan.dtype))
                for task, dim in own
            }

    def probes(self) -> Probes:
        return {
            key: [list(map(repr, row)) for row in probe.rows.tolist()]
            for key, probe in self._probes.items()
        }

    def changed(self, stored: StudyRecord, probes: Probes) -> str | None:
        """Name the first function that gives other values now. Version 1 has no `probes`."""
        runs: dict[str, list[Part]] = {}
        for number, outcome in stored.outcomes.items():
            row = stored.study["rows"][number]
            runs.setdefault(_probe_key(row["function"], row["dim"]), []).append(outcome)
        for key in (key for key in self._probes if key in runs):
            probe = self._probes[key]
            if key in probes and not same_values(np.array(probes[key], float), probe.rows):
                return key
            if not probe.objective.traits.keyed:
                points = np.concatenate([outcome["x"] for outcome in runs[key]])
                values = np.concatenate([outcome["best"] for outcome in runs[key]])
                if not probe.still_gives(points, values):
                    return key
            elif key not in probes:
                warnings.warn(
                    f"The folder does not say what values the noisy function {key} gave. If it has "
                    "changed since, run the study into a new folder.",
                    stacklevel=2,
                )
        return None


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


def _refuse_edits(pairs: list[tuple[Facts, Facts]]) -> None:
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


def check_same(stored: Facts, study: Facts) -> None:
    """Require `study` to be the stored one, no smaller and no larger."""
    rows = [study["rows"][place] for place in matching_rows(stored, study)]
    pairs = list(zip(stored["rows"], rows, strict=True))
    if any(old["redone"] != new.get("redone", 0) for old, new in pairs):
        raise Different("some of its rows have been run again")
    if any(cec2022.is_wrong(old) != cec2022.is_wrong(new) for old, new in pairs):
        raise Different("its CEC 2022 functions are of another revision")
    _refuse_edits(pairs)
    if stored["repeats"] != study["repeats"] or len(rows) != len(study["rows"]):
        raise Different("it has fewer rows or repeats")


def grown(
    stored: StudyRecord, study: Facts, redo: Collection[str]
) -> tuple[Facts, list[int | None]]:
    """Give `study` as the folder will hold it, in which no row mixes revisions of its code.

    With it comes each stored row's number in it, or None if that row's runs are set aside.
    """
    rows, before = list(study["rows"]), stored.study["rows"]
    matched = matching_rows(stored.study, study)
    kept = [number for number in stored.outcomes if before[number]["algorithm"] not in redo]
    _refuse_edits([(before[number], rows[matched[number]]) for number in kept])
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
    return study | {"rows": rows}, places
