"""Results as text, HTML, frames and pictures."""

import html.parser
import io

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsa
from jaxdsa._display.tables import with_error

X = np.arange(5.0, 15)
Y = 2 * X + np.random.default_rng(0).normal(size=10)
HOSTILE = "<script>$x$</script>"


def cells_of(page):
    found, parser = [], html.parser.HTMLParser()
    parser.handle_data = found.append
    parser.feed(page)
    return found


@pytest.fixture(scope="module")
def fit():
    def model(x, slope, start, capped, unused, pinned):
        return slope * x + start + capped * np.sin(x) + 0 * unused * pinned

    bounds = {
        "slope": (0, 9),
        "start": (-9, 9),
        "capped": (2, 3),
        "unused": (0, 1),
        "pinned": (1, 1),
    }
    x0 = dict.fromkeys(bounds, 0.5) | {"capped": 2.5, "pinned": 1}
    return jaxdsa.curve_fit(model, X, Y, bounds, x0=x0, sigma=0.5, jit=False, confirm=1)


def test_a_fit_prints_as_an_aligned_table(fit):
    lines = str(fit).splitlines()
    rows = dict(zip(fit.names, lines, strict=False))
    assert rows["slope"].index("±") == rows["start"].index("±")
    assert rows["slope"].split()[1::2] == list(with_error(fit.x["slope"], fit.x_error["slope"]))
    assert "on a bound" in rows["capped"] and "undetermined" in rows["unused"]
    assert "fixed" in rows["pinned"] and "χ²" in lines[5] and "8 degrees" in lines[5]
    assert lines[6].startswith("correlation of slope and start = -0.9")


def test_a_fit_prints_where_the_output_is_ascii(fit, monkeypatch):
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert str(fit).isascii() and "+/-" in str(fit)


@pytest.mark.parametrize(
    ("value", "error", "written"),
    [
        (1.23456, 0.0996, ("1.23", "0.10")),
        (12345.6, 234, ("12350", "230")),
        (1.0002e-18, 7.1e-21, ("1.0002e-18", "7.1e-21")),
        (0.0, 3e8, ("0.0e+00", "3.0e+08")),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, written):
    assert with_error(value, error) == written


def test_a_frame_has_a_row_for_each_fit(fit):
    (row,) = fit.to_frame().to_dict("records")
    assert (row["slope"], row["slope_error"], row["dof"]) == (
        fit.x["slope"],
        fit.x_error["slope"],
        8,
    )


def test_the_picture_has_the_data_the_curve_its_band_and_the_residuals(fit):
    above, below = fit.plot().axes
    data, curve = above.lines[0], above.lines[-1]
    np.testing.assert_array_equal(data.get_ydata(), Y)
    np.testing.assert_allclose(curve.get_ydata(), fit.predict(curve.get_xdata())[0])
    np.testing.assert_allclose(below.lines[-1].get_ydata(), (Y - fit.predict(X)[0]) / 0.5)
    assert len(above.get_legend().texts) == 3


def test_names_stay_text_and_a_frozen_leaf_has_no_row():
    start = {HOSTILE: 1.0, "fun": 1.0, "held": 2.0}
    options = {"x0": start, "frozen": {"held": True}, "jit": False, "confirm": 1}
    fit = jaxdsa.least_squares(lambda p: p[HOSTILE] * X + p["fun"] - Y, **options)
    assert fit.names == [HOSTILE, "fun"] and fit.covariance.shape == (2, 2)
    assert HOSTILE in cells_of(fit._repr_html_()) and "<script" not in fit._repr_html_()
    assert fit.to_frame().loc[0, ["fun", "fun_"]].tolist() == [fit.x["fun"], fit.fun]


def test_a_result_has_a_row_for_each_name_and_shapes_for_large_arrays():
    start = {HOSTILE: 1.0, "layer": {"weights": jnp.ones((8, 8))}}
    result = jaxdsa.minimize(lambda p: p[HOSTILE] ** 2, x0=start, algorithm="pso", max_evals=20)
    first, second = (line for line in str(result).splitlines() if "<" in line or "layer" in line)
    assert second.split() == ["layer.weights", "float32[8,", "8]"] and "Array" not in first
    assert first.index(first.split()[-1]) == second.index("float32")
    assert HOSTILE in cells_of(result._repr_html_())


def test_a_study_shows_its_table_with_labels_as_text():
    rivals = {HOSTILE: "pso", "my_swarm": "pso"}
    page = jaxdsa.Study(rivals, ["sphere"], 2, max_evals=50, repeats=2).run()._repr_html_()
    assert {*rivals, "sphere"} <= set(cells_of(page))
    assert "Mean (SD)" in page and "<script" not in page
