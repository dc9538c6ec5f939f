"""Checks on the papers' figures that go beyond `jaxdsa reproduce`."""

from collections.abc import Iterator

import pandas as pd

import jaxdsa
from jaxdsa._papers.dsa import DSA_CONDITIONS
from jaxdsa._papers.paper import printed_figures
from jaxdsa._reports.cells import PROBLEM_COLUMNS


def shifted_dsa_functions() -> Iterator[str]:
    """Adaptive DSA on f1-f10 with their optima moved, against the best printed means."""
    figures, _ = printed_figures("dsa")
    printed = figures.groupby(PROBLEM_COLUMNS)["mean"].min()
    moved = [{"name": name, "label": name, "shift": True} for name in jaxdsa.functions.names()[:10]]
    for dtype in ("float64", "float32"):
        studies = (
            jaxdsa.Study("adaptive-dsa", moved, *condition, (-100, 100), dtype=dtype)
            for condition in DSA_CONDITIONS
        )
        means = pd.concat(study.run().summary() for study in studies).set_index(PROBLEM_COLUMNS)[
            "mean"
        ]
        lost = means[~(means < printed.loc[means.index])]
        yield f"{dtype}: lower in all but {len(lost)} of {len(means)} cells {lost.to_dict()}"


def long_runs() -> Iterator[str]:
    """CLPSO and FIPS at D=30 with the HSCPSO paper's budget, and with 200,000 evaluations."""
    authors = {"inertia": 0.9, "final_inertia": 0.2, "max_velocity": 0.2, "refreshing_gap": 5}
    algorithms = {
        "clpso": "clpso",
        "clpso, its authors' settings": {"name": "clpso"} | authors,
        "fips": "fips",
    }
    functions = ["sphere", "ackley", "griewank", "rastrigin"]
    study = jaxdsa.Study(
        algorithms, functions, 30, 30, [30_000, 200_000], repeats=10, dtype="float64"
    )
    medians = (
        study.run()
        .summary()
        .pivot(index=["algorithm", "max_evals"], columns="function", values="median")
    )
    yield from medians[functions].to_string(float_format="{:.2g}".format).splitlines()
