"""Results without a study."""

import numpy as np

import jaxdsa
from jaxdsa._studies.record import StudyRecord


def results(samples, target=1.0, arrays=None, dtype=float, **facts):
    """From {(algorithm, function): best values}. Runs stand at 1000 after 10 evaluations.

    `arrays` gives further arrays of some algorithms' outcomes.
    """
    rows, outcomes = [], {}
    for number, ((algorithm, function), values) in enumerate(samples.items()):
        centred = function.removeprefix("shifted-") if "shifted-" in function else None
        row = {"algorithm": algorithm, "function": function, "centred": centred}
        row |= {"dim": 2, "population": 10, "grid_population": None, "max_evals": 50}
        rows.append(row | {"minimum": 0.0, "target": target} | facts)
        best, ones = np.array(values, dtype), np.ones(len(values), int)
        outcomes[number] = {
            "repeat": np.arange(len(best)),
            "best": best,
            "x": np.zeros((len(best), 2)),
            "nfev": 50 * ones,
            "nit": ones,
            "nan_count": 0 * ones,
            "history_best": np.stack([1000.0 * ones, np.where(np.isnan(best), np.inf, best)], 1),
            "history_nfev": np.outer(ones, [10, 50]),
            "history_nit": np.outer(ones, [0, 1]),
        } | {name: np.array(array) for name, array in (arrays or {}).get(algorithm, {}).items()}
    study = {"paper": None, "repeats": len(best), "seed": 0, "dtype": "float32", "rows": rows}
    return jaxdsa.Results(StudyRecord(study, {"versions": {}, "devices": ["cpu"]}, outcomes))
