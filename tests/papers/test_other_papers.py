"""The DPO and HSCPSO papers' studies, against an independent NumPy implementation's medians."""

import jaxdsa

FUNCTIONS = ["sphere", "rosenbrock", "ackley", "griewank", "rastrigin", "noncontinuous-rastrigin"]
RIVALS = {
    "cf-lpso": [9.7e-7, 26, 6.2e-4, None, 54, 45],
    "cf-gpso": [2.6e-14, 23, 2.7, 0.029, 60, 43],
    "fdr-pso": [6e-5, 26, 0.0019, 0.015, 33, 34],
    "fips": [1.9, 28, 0.67, 0.98, 110, 89],
    "cpso-h": [2.3e-9, 23, 1.1e-5, 0.038, 29, 18],
    "clpso": [33, 120, 4.6, 1.2, 67, 51],
}
"""None: about half the runs end in a local minimum, so a median says little."""
SHIFTED_HSCPSO = [22, 29, 3.3, 1.2, 59, 51]


def assert_near(found, expected):
    """Small errors are still falling geometrically, and so spread more widely."""
    if expected is not None:
        factor = 2 if expected >= 10 else 4 if expected >= 0.1 else 20
        assert expected / factor < found < expected * factor


def test_dpo(tmp_path):
    results = jaxdsa.reproduce("dpo")
    summary = results.summary().query("algorithm == 'dpo' and dim == 30 and max_evals == 20_000")
    for found, expected in zip(summary["median"], [0.011, 94, 52, 0.060, 0.68], strict=True):
        assert_near(found, expected)
    page = results.report(tmp_path).read_text()
    assert any(f"all three minima in {count} of 20 runs" in page for count in (18, 19, 20))
    assert (tmp_path / "figures" / "branin.png").exists() and "Printed spso" in page


def test_hscpso(tmp_path):
    results = jaxdsa.reproduce("hscpso", repeats=7)
    medians = results.summary().set_index(["algorithm", "function"])["median"]
    for name, expected in RIVALS.items():
        for function, value in zip(FUNCTIONS, expected, strict=True):
            assert_near(medians[name, function], value)
    for function, value in zip(FUNCTIONS, SHIFTED_HSCPSO, strict=True):
        assert_near(medians["hscpso", f"shifted-{function}"], value)
    ratios = results.shift_ratios().query("function == 'rastrigin'").set_index("algorithm")["ratio"]
    assert ratios["hscpso"] > 1e6 and ratios[list(RIVALS)].between(0.5, 2).all()
    page = results.report(tmp_path).read_text()
    assert all(f"Table {number}:" in page for number in range(4, 8)) and "Diversity" in page
    assert "rest on the optimum lying at the origin" in page and "lead over C-PSO" in page

    # Give every algorithm the runs of one rival: the conclusions must change with the data.
    record = results._record
    rival = {
        row["function"]: n
        for n, row in enumerate(record.study["rows"])
        if row["algorithm"] == "fips"
    }
    outcomes = {
        n: record.outcomes[rival[row["function"]]] for n, row in enumerate(record.study["rows"])
    }
    level = jaxdsa.Results(record._replace(outcomes=outcomes), results._opening)
    text = " ".join(str(level).split())
    assert "do not show that HSCPSO depends" in text and "C-PSO does not reproduce" in text

    # Three repeats cannot reach 5%, which is no evidence against the paper.
    outcomes = {n: {name: own[name][:3] for name in own} for n, own in record.outcomes.items()}
    few = jaxdsa.Results(record._replace(outcomes=outcomes), results._opening)
    text = " ".join(str(few).split())
    assert "too few repeats to test Fig. 3" in text and "It needs at least 4 repeats" in text
