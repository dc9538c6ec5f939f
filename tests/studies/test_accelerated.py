"""The path that a study takes on an accelerator, run on the CPU."""

import jax
import jax.export
import numpy as np
import pandas as pd
import pytest
from support import HASTY, compilations, python, sphere

import jaxdsa
from jaxdsa._studies import scheduler
from jaxdsa._studies.accelerated import GridRunner, cut_into_grids

FUNCTIONS = ["rotated-rastrigin", "sphere", "bbob-f21"]
LIMITED = {"name": sphere, "bounds": (-5, 5), "constraints": lambda x: 1 - x[0]}


def study(functions=FUNCTIONS, repeats=3):
    sweep = {"name": "pso", "inertia": [0.5, 0.7]}
    return jaxdsa.Study(sweep, functions, 3, None, [100, 150], repeats=repeats, dtype="float64")


def nothing_done(plan):
    return np.zeros((len(plan.rows), plan.repeats), bool)


@pytest.mark.parametrize(
    "functions, calls",
    [(FUNCTIONS, 1), pytest.param(["quartic-noise", LIMITED], 2, marks=pytest.mark.slow)],
)
def test_rows_side_by_side_make_the_same_runs(monkeypatch, tmp_path, functions, calls):
    whole = study(functions)
    expected = whole.run()
    monkeypatch.setattr(scheduler, "on_accelerator", lambda devices: True)
    with compilations() as compiled:
        found = whole.run(tmp_path)
    assert len(list(tmp_path.glob("parts/*"))) == sum("run_grid" in n for n in compiled) == calls
    pd.testing.assert_frame_equal(
        *(one.runs.drop(columns="seconds") for one in (found, expected)), rtol=1e-9
    )
    pd.testing.assert_frame_equal(found.history(), expected.history(), rtol=1e-9)


@pytest.mark.slow
def test_repeats_are_sharded_over_several_devices(tmp_path):
    script = """import jaxdsa, jax, pandas
from jaxdsa._studies import scheduler
study = jaxdsa.Study("dsa", ["sphere", "bbob-f8"], 3, None, [200, 400], repeats=3)
expected = study.run(devices=jax.devices()[:1]).runs.drop(columns="seconds")
scheduler.on_accelerator = lambda devices: True
pandas.testing.assert_frame_equal(study.run().runs.drop(columns="seconds"), expected, rtol=1e-9)
"""
    finished = python(tmp_path, "-c", HASTY + script, JAX_NUM_CPU_DEVICES="2")
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("memory", [1, 10**6, 10**10])
@pytest.mark.parametrize("devices", [1, 4])
def test_every_missing_run_is_in_one_grid_that_fits(memory, devices):
    plan = study(["bbob", *(f"bbob-f1-i{n}" for n in range(1, 12))], repeats=7)._plan
    made = nothing_done(plan)
    made[::3, :2] = made[5] = True
    counts = made.astype(int)
    for batch in cut_into_grids(plan, devices, memory, made):
        counts[np.ix_(batch.rows, batch.repeats)] += 1
        assert batch.width % devices == 0
        assert len(batch.rows) * batch.width // devices <= max(1, memory // 32_000)
    assert (counts == 1).all()


def test_a_grid_lowers_for_accelerators_with_no_branch_for_its_functions():
    def lowered(functions):
        plan = jaxdsa.Study("dsa", functions, 3, repeats=2, dtype="float32")._plan
        runner = GridRunner(plan, jax.devices())
        inputs = jax.device_get(
            runner.inputs(cut_into_grids(plan, 1, 2**30, nothing_done(plan))[0])
        )
        program = jax.jit(runner.program(inputs).__wrapped__)
        return jax.export.export(program, platforms=["cuda"])(*inputs).mlir_module()

    text = lowered(FUNCTIONS)
    assert "stablehlo.while" in text and "callback" not in text and "all_gather" not in text
    assert text.count("stablehlo.case") == lowered("sphere").count("stablehlo.case")
