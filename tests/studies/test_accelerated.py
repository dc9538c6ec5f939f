"""The path that a study takes on an accelerator, run on the CPU."""

import jax
import jax.export
import numpy as np
import pandas as pd
import pytest
from support import compilations, first_call, python, sphere

import jaxdsa
from jaxdsa._jax import devices
from jaxdsa._studies.batches import cut_into_batches, grouped_into_calls
from jaxdsa._studies.plan import for_its_device

FUNCTIONS = ["rotated-rastrigin", "sphere", "bbob-f21"]
LIMITED = {"name": sphere, "bounds": (-5, 5), "constraints": lambda x: 1 - x[0]}


def study(functions=FUNCTIONS, repeats=3):
    sweep = {"name": "pso", "inertia": [0.5, 0.7]}
    return jaxdsa.Study(sweep, functions, 3, None, [100, 150], repeats=repeats, dtype="float64")


@pytest.mark.parametrize(
    "functions, calls",
    [(FUNCTIONS, 1), pytest.param(["quartic-noise", LIMITED], 2, marks=pytest.mark.slow)],
)
def test_rows_side_by_side_make_the_same_runs(monkeypatch, tmp_path, functions, calls):
    whole = study(functions)
    expected = whole.run()
    monkeypatch.setattr(devices, "is_accelerator", lambda device: True)
    with compilations() as compiled:
        found = whole.run(tmp_path)
    assert len(list(tmp_path.glob("parts/*"))) == sum("run_call" in n for n in compiled) == calls
    pd.testing.assert_frame_equal(
        *(one.runs.drop(columns="seconds") for one in (found, expected)), rtol=1e-9
    )
    pd.testing.assert_frame_equal(found.history(), expected.history(), rtol=1e-9)


@pytest.mark.slow
def test_repeats_are_sharded_over_several_devices(tmp_path):
    script = """import jaxdsa, jax, pandas
from jaxdsa._jax import devices
study = jaxdsa.Study("dsa", ["sphere", "bbob-f8"], 3, None, [200, 400], repeats=3)
expected = study.run(devices=jax.devices()[:1]).runs.drop(columns="seconds")
devices.is_accelerator = lambda device: True
pandas.testing.assert_frame_equal(study.run().runs.drop(columns="seconds"), expected, rtol=1e-9)
"""
    finished = python(tmp_path, "-c", script, JAX_NUM_CPU_DEVICES="2")
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("memory", [1, 10**6, 10**10])
@pytest.mark.parametrize("count", [1, 4])
def test_every_missing_run_is_in_one_call_that_fits(memory, count, as_accelerator):
    plan = study(["bbob", *(f"bbob-f1-i{n}" for n in range(1, 12))], repeats=7)._plan
    made = np.zeros((len(plan.rows), plan.repeats), bool)
    made[::3, :2] = made[5] = True
    counts = made.astype(int)
    for call in grouped_into_calls(plan, cut_into_batches(plan, count, memory, made), memory):
        (width,) = {batch.width for batch in call.batches}
        assert width % count == 0
        assert len(call.batches) * width // count <= max(1, memory // 32_000)
        for batch in call.batches:
            counts[batch.rows, batch.repeats] += 1
    assert (counts == 1).all()


def test_a_grid_lowers_for_accelerators_with_no_branch_for_its_functions(as_accelerator):
    def lowered(functions):
        program, inputs = first_call(jaxdsa.Study("dsa", functions, 3, repeats=2, dtype="float32"))
        exported = jax.export.export(jax.jit(program.__wrapped__), platforms=["cuda"])
        return exported(jax.device_get(inputs)).mlir_module()

    text = lowered(FUNCTIONS)
    assert "stablehlo.while" in text and "callback" not in text and "all_gather" not in text
    assert text.count("stablehlo.case") == lowered("sphere").count("stablehlo.case")


def test_beside_a_tpu_only_compiled_runs_on_it_lose_float64(beside_tpu):
    def dtype(functions, device=None):
        plan = jaxdsa.Study("pso", functions, 10, bounds=(-100, 100), repeats=1)._plan
        with jax.default_device(device):
            return for_its_device(plan).dtype

    assert dtype("bbob-f1") == np.float32
    assert dtype("bbob-f1", jax.devices("cpu")[0]) == np.float64
    assert dtype({"name": sphere, "jit": False}) == dtype("cec2022-f1") == np.float64
