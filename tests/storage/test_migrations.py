"""The checkpoints that every later version must resume."""

import shutil

import numpy as np
import pytest
import stored_calls
from black_boxes import simulator
from stored_calls import BUDGET, CALLS, COSTLY_BUDGET, COSTLY_CUT_AT, CUT_AT
from support import DATA

import jaxdsa
from jaxdsa._problem.weighting import Weighting
from jaxdsa._storage import archive
from jaxdsa._storage.checkpoint import CheckpointFile
from jaxdsa._storage.fingerprints import Fingerprint
from jaxdsa._storage.migrations import CHECKPOINT

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CALLS_BY_NAME = stored_calls.checkpointed()


def copies(name, folder):
    found = sorted(DATA.glob(f"checkpoints-v*/{name}.npz"))
    for path in found:
        copy = shutil.copy(path, folder)
        yield copy, archive.read_arrays(copy)[1]["history.best"].T


@pytest.mark.slow
def test_a_python_objective_resumes_and_repeats_no_call(name, tmp_path):
    cut_at, budget = (COSTLY_CUT_AT, COSTLY_BUDGET) if name == "bayesian" else (CUT_AT, BUDGET)
    for path, (history,) in copies(name, tmp_path):
        result = CALLS_BY_NAME[name](path)
        assert (len(CALLS), result.nfev) == (budget - cut_at, budget)
        np.testing.assert_array_equal(result.history[: len(history)], history)
        assert result.fun == simulator(result.x) <= history[-1]


@pytest.mark.slow
@pytest.mark.parametrize("call, sign", [("constrained", -1), ("constrained-default", 1)])
def test_constraints_integers_and_args_resume(call, sign, tmp_path):
    for path, (history,) in copies(call, tmp_path):
        stored = open(path, "rb").read()  # noqa: SIM115
        with pytest.raises(ValueError, match="constraints now give"):
            CALLS_BY_NAME[call](path, constraints=lambda x: x[:2] + 9)
        assert open(path, "rb").read() == stored  # noqa: SIM115
        result = CALLS_BY_NAME[call](path)
        assert (len(CALLS), result.nfev) == (BUDGET - CUT_AT, BUDGET)
        np.testing.assert_array_equal(sign * result.history[: len(history)], history)
        assert result.fun == sign * simulator(result.x) and result.x[3] % 1 == 0


@pytest.mark.slow
@pytest.mark.parametrize("call", ["compiled", "compiled-own", "compiled-noisy"])
def test_a_compiled_run_resumes(call, tmp_path):
    for path, history in copies(call, tmp_path):
        result = CALLS_BY_NAME[call](path)
        np.testing.assert_array_equal(result.history[:, :11], history)
        assert result.success.all() and (result.nfev == 1500).all()
        assert result.fun.max() < {"compiled": 1e-8, "compiled-own": 1.1}.get(call, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("call", ["fit", "fit-pso", "compiled-fit"])
def test_a_fit_resumes(call, tmp_path):
    ((path, (history,)),) = copies(call, tmp_path)
    fit = CALLS_BY_NAME[call](path)
    assert fit.nfev == BUDGET and (call == "compiled-fit" or len(CALLS) == BUDGET - CUT_AT)
    np.testing.assert_array_equal(fit.history[: len(history)], history)
    np.testing.assert_allclose(fit.x, [3, 1, 0], atol=0.2 if call == "fit-pso" else 0.02)


def test_a_fit_too_large_to_descend_on_its_residuals_resumes(tmp_path, monkeypatch):
    """Earlier releases stored the residuals of a fit of any size."""
    monkeypatch.setattr("jaxdsa._problem.objective.MOST_PARAMETERS", 2)
    ((path, _),) = copies("fit-pso", tmp_path)
    assert CALLS_BY_NAME["fit-pso"](path).nfev == BUDGET and len(CALLS) == BUDGET - CUT_AT

    ((path, _),) = copies("compiled-fit", tmp_path)
    file = CheckpointFile(path)
    objective = jaxdsa.Problem(stored_calls.misfit, [(0, 5)] * 2 + [(-1, 1)])._objective
    Fingerprint(objective.as_fit(Weighting()), jit=True).check(file, file.read())
    with pytest.raises(ValueError, match="now give other values"):
        Fingerprint(objective.as_fit(Weighting(deviations=np.array(2))), True).check(
            file, file.read()
        )


@pytest.mark.optimized  # it compares, to the last bit, with numbers that a release stored
@pytest.mark.parametrize(("call", "made"), [("choosing", 349), ("estimating", 383)])
def test_a_run_cut_among_its_fresh_draws_keeps_them(call, made, tmp_path):
    whole, found = CALLS_BY_NAME[call](None), sorted(DATA.glob(f"checkpoints-v*/{call}.npz"))
    assert len(found) == CHECKPOINT.stamp["format_version"] - 1  # version 1 made no fresh draws
    for path in found:
        result = CALLS_BY_NAME[call](shutil.copy(path, tmp_path))
        assert (len(CALLS), result.nfev, result.success) == (BUDGET - made, BUDGET, True)
        assert abs(result.fun - stored_calls.bowl(result.x)) < 4 * result.fun_error
        assert result.fun_error == pytest.approx(0.1 / 32**0.5, rel=0.3)
        if call == "estimating":  # the choice was made before the cut
            np.testing.assert_array_equal(result.x, whole.x)
    assert (result.fun, result.fun_error) == (whole.fun, whole.fun_error)


def test_an_edited_helper_is_noticed_in_every_version(tmp_path, monkeypatch):
    monkeypatch.setitem(stored_calls.CENTRE, "at", 1.01)
    for path, _ in copies("compiled-own", tmp_path):
        with pytest.raises(ValueError, match="now give"):
            CALLS_BY_NAME["compiled-own"](path)


def test_the_newest_version_has_all_its_fixtures():
    folder = DATA / f"checkpoints-v{CHECKPOINT.stamp['format_version']}"
    assert {path.stem for path in folder.iterdir()} == set(CALLS_BY_NAME)


@pytest.mark.parametrize("call", ["own-algorithm", "compiled-own-algorithm"])
def test_a_user_s_algorithm_resumes_from_an_earlier_release(call, tmp_path):
    ((path, history),) = copies(call, tmp_path)
    with pytest.warns(UserWarning, match="stored under JAX .* and jaxdsa 0.1.0"):
        result = CALLS_BY_NAME[call](path)
    np.testing.assert_array_equal(np.atleast_2d(result.history)[:, : history.shape[1]], history)
    assert call != "own-algorithm" or len(CALLS) == BUDGET - CUT_AT
    np.testing.assert_allclose(result.x, CALLS_BY_NAME[call](None).x, rtol=1e-4)
    assert np.all(CALLS_BY_NAME[call](path).success)  # The file now needs no warning.
