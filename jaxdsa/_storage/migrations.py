"""The versions of the stored formats, and the step from each to the next.

Readers know only the newest version. To change a format, add a step here, and write the new
version's fixtures with `scripts/fixtures`.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxdsa._types import Numbers


class Document(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, Numbers]


@dataclasses.dataclass(frozen=True)
class Format:
    name: str
    steps: tuple[Callable[[Document], Document], ...]
    """The steps lead from version 1 to 2, from 2 to 3, and so on."""

    @property
    def stamp(self) -> dict[str, Any]:
        """Give the entries with which a header of the newest version starts."""
        return {"format": self.name, "format_version": len(self.steps) + 1}

    def upgraded(self, path: Path, document: Document) -> Document:
        """Bring a document to the newest version. The file itself is not changed."""
        version, newest = document.header.get("format_version"), len(self.steps) + 1
        is_ours = document.header.get("format") == self.name
        if not is_ours or not isinstance(version, int) or version < 1:
            raise ValueError(f"{path} is damaged, or is not in the format {self.name!r}")
        if version > newest:
            raise ValueError(
                f"{path} is in format version {version}, from a newer jaxdsa; this one reads up "
                f"to version {newest}. Upgrade jaxdsa."
            )
        try:
            for step in self.steps[version - 1 :]:
                document = step(document)
        except (LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged ({error!r})") from error
        return document._replace(header=document.header | self.stamp)


def _checkpoint_2(document: Document) -> Document:
    """Version 1 named its arrays by their paths in the state, and summed the constraints."""
    header = document.header
    swarm = {n: a for n, a in document.arrays.items() if n.split(".")[:2] == ["states", "swarm"]}
    arrays = {f"swarm.{number}": array for number, array in enumerate(swarm.values())}
    for part in "points", "fitness":
        for owner in "states.swarm.bests", "states.swarm.pod.bests":
            if f"{owner}.{part}" in swarm:
                arrays[f"members.{part}"] = swarm[f"{owner}.{part}"]
    for name, array in document.arrays.items():
        if name.startswith("journal."):
            arrays[f"{name}.values"], violations, arrays[f"{name}.status"] = array
            if header["call"]["number of constraints"]:
                arrays[f"{name}.inequalities"] = violations[:, None]
                arrays[f"{name}.equalities"] = violations[:, None][:, :0]
        elif name == "points":
            arrays["journal.0.points"] = array
        elif name not in swarm and not name.startswith("states._limits."):
            arrays[name.removeprefix("states.").removeprefix("_")] = array
    call = dict(header["call"])
    call["space"] = call.pop("space (bounds, x0, spread or integrality)")
    objective = {
        "name": header["objective"].rpartition(" (holding ")[0],
        "all data": call.pop("data (args, constraints or frozen leaves)"),
    }
    return Document({"call": call, "revision": 1, "objective": objective}, arrays)


def _checkpoint_3(document: Document) -> Document:
    """Version 2 kept a noisy run's appraisal in the search's state, and drew in its batches."""
    old = {n.removeprefix("appraisal."): a for n, a in document.arrays.items() if "appraisal." in n}
    if not old:
        return document
    arrays = {n: a for n, a in document.arrays.items() if not n.startswith("appraisal.")}
    searching, _, estimating, done = (old["phase"] == number for number in range(4))
    target, patience, moments = 2, 3, ("count", "mean", "squares")
    kept = "point", "value", "violation", "loop", "window", "window_start", "best_window"
    arrays |= {f"trend.{n}": a for n, a in old.items() if n.partition(".")[0] in kept}
    arrays["trend.stalled"] = ~searching & (old["verdict"] == patience)
    arrays["trend.next_test"] = old["next_test"] * searching
    arrays["verdict.status"] = np.where(old["verdict"], old["verdict"], target) * ~searching
    arrays["verdict.final"] = done & (old["estimate.count"] > 0)
    arrays |= {f"verdict.{name}": old[f"estimate.{name}"] for name in moments}
    if not (under_way := ~searching & ~done).any():
        return Document(document.header, arrays)
    finalists = np.where(estimating[:, None, None], old["point"][:, None], old["finalists"])
    swarm = [finalists, old["made"] * under_way, old["total"] * under_way, old["violations"]]
    swarm += [old[f"{part}.{name}"] for part in ("trials", "estimate") for name in moments]
    shared = "nfev", "nit", "nan_count", "best", "improved_at", "evaluated_at", "history", "loop"
    own = {n: a for n, a in arrays.items() if n.partition(".")[0] in shared}
    own |= {f"swarm.{n}": array for n, array in enumerate(swarm)}
    # A new key keeps later draws from repeating those of the batch that was cut.
    own |= {"key": ~arrays["key"], "finished": swarm[1] >= swarm[2]}
    arrays |= {f"appraisal.{name}": array for name, array in own.items()}
    return Document(document.header, arrays)


def _results_2(document: Document) -> Document:
    """Version 1 had no revisions, no fresh draws and no growth, and its digests of users' code
    can no longer be worked out."""
    header = document.header
    added = {"revision": 1, "fresh_draws": False, "algorithm_code": None, "function_code": None}
    rows = [row | added for row in header["study"]["rows"]]
    earlier = {header["digest"]: list(range(len(rows)))}
    changes = {"study": header["study"] | {"rows": rows}, "probes": {}, "earlier": earlier}
    return Document(header | changes, {})


def _results_3(document: Document) -> Document:
    """Version 2 knew users' algorithms by their source alone, and gave none of them gradients."""
    header, added = document.header, {"algorithm_identity": None, "gradient": False, "redone": 0}
    rows = [row | added for row in header["study"]["rows"]]
    earlier = header["earlier"] | {header["digest"]: list(range(len(rows)))}
    return Document(header | {"study": header["study"] | {"rows": rows}, "earlier": earlier}, {})


CHECKPOINT = Format("jaxdsa checkpoint", (_checkpoint_2, _checkpoint_3))
RESULTS = Format("jaxdsa results", (_results_2, _results_3))
