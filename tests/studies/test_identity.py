"""Folders and checkpoints know a user's algorithm by what it does."""

import json
import shutil
import sys

import jax
import numpy as np
import pytest
import stored_calls
from support import DATA, compilations, python, sphere

import jaxdsa
from jaxdsa._cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SOURCE = """import jax, jax.numpy as jnp, numpy as np, jaxdsa
STEP, TABLE = 0.5, np.arange(5000, dtype=np.float32)

def helper(noise):
    return STEP * jax.nn.softplus(noise) * noise

class Parent(jaxdsa.Algorithm):
    weight: float = 1.0

    def init(self, start, context):
        return start

    def bests(self, swarm):
        return swarm

    def pull(self, swarm):
        return swarm.best().points

class Mine(Parent):
    def loop(self, swarm, context):
        noise = helper(context.random.uniform(swarm.points.shape) - 0.5)
        late = jnp.where(context.nit > 4000, jnp.asarray(TABLE)[context.nit], self.weight)
        return swarm.improved_by((yield self.pull(swarm) + late * noise))

def rival(fun, bounds):
    for noise in (0.1, 0.2):
        fun(bounds[:, 0] * scaled(noise))

def scaled(share):
    return STEP * share
"""
EDITS = [
    ("+ late", "- late"),
    ("STEP * jax", "2 * STEP * jax"),
    ("= 0.5,", "= 0.6,"),
    ("swarm.best().points", "swarm.points"),
    ("float = 1.0", "float = 0.9"),
    ("> 4000", "> 4001"),
    ("context.nit > 4000", "context.nfev > 4000"),
    ("np.float32)", "np.float32) * (np.arange(5000) != 4500)"),
    ("return swarm\n", "return swarm._replace(points=-swarm.points)\n"),
]
BOX = [(-5, 5)] * 2
REMARKED = SOURCE.replace("noise", "draw").replace("):\n", "):  # a comment\n")


def defined(source=SOURCE):
    """With no source to read, as in a notebook."""
    names = {"__name__": "cell"}
    exec(source, names)
    return names


def study(*algorithms, repeats=2):
    return jaxdsa.Study(algorithms, "sphere", 2, max_evals=40, repeats=repeats)


def parts(folder):
    return {path.name: path.read_bytes() for path in folder.glob("parts/*")}


def resumed(algorithm, path, max_evals=40):
    options = {"max_evals": max_evals, "checkpoint": path, "jit": False}
    return jaxdsa.minimize(sphere, BOX, algorithm=algorithm(), **options)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder, mine = tmp_path_factory.mktemp("stored"), defined()["Mine"]
    study(mine).run(folder)
    resumed(mine, folder / "run.npz")
    return folder


@pytest.mark.parametrize("edit", EDITS)
def test_any_edit_is_refused(stored, edit):
    edited, before = defined(SOURCE.replace(*edit))["Mine"], parts(stored)
    with pytest.raises(ValueError, match=r"of mine has changed.*redo=\['mine'\].*--redo mine"):
        study(edited, repeats=4).run(stored)
    with pytest.raises(ValueError, match="code of mine has changed"):
        resumed(edited, stored / "run.npz")
    assert parts(stored) == before


def test_comments_and_the_names_of_locals_are_no_edit(stored):
    mine, before = defined(REMARKED)["Mine"], parts(stored)
    assert len(study(mine).run(stored).runs) == 2 and parts(stored) == before
    assert resumed(mine, stored / "run.npz").nfev == 40


@pytest.mark.slow
def test_another_process_finds_the_same_identity(stored, tmp_path):
    script = f"{SOURCE}\njaxdsa.Study(Mine, 'sphere', 2, None, 40, repeats=2).run({str(stored)!r})"
    finished = python(tmp_path, "-W", "error::UserWarning", "-c", script)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.slow
def test_redo_runs_the_edited_helper_and_nothing_else(tmp_path):
    names = defined()
    both, best = study(names["Mine"], "pso"), []
    best.append(both.run(tmp_path).runs["best"])
    for step in 20.0, 0.5, 0.5:
        before, names["STEP"] = parts(tmp_path), step
        best.append(both.run(tmp_path, redo=["mine"]).runs["best"])
        assert before.items() < parts(tmp_path).items() and len(parts(tmp_path)) == len(before) + 1
        assert jaxdsa.load_results(tmp_path).runs["best"].equals(best[-1])
    assert (best[0] != best[1]).tolist() == [True, True, False, False] and best[0].equals(best[3])
    with pytest.raises(ValueError, match="mine"):
        both.run(tmp_path, redo="mien")


def test_a_run_in_python_follows_an_edited_helper(tmp_path):
    names = defined()
    first = resumed(names["Mine"], tmp_path / "first.npz").fun
    names["STEP"] = 3.0
    assert resumed(names["Mine"], tmp_path / "second.npz").fun != first


def test_a_rival_s_helpers_and_constants_are_seen(tmp_path):
    first = study(defined()["rival"]).run(tmp_path).runs
    assert study(defined(REMARKED)["rival"]).run(tmp_path).runs.equals(first)
    for edit in ("= 0.5,", "= 0.6,"), ("STEP * share", "STEP + share"), ("0.2)", "0.3)"):
        with pytest.raises(ValueError, match=r"redo=\['rival'\]"):
            study(defined(SOURCE.replace(*edit))["rival"]).run(tmp_path)


def test_an_algorithm_that_failed_can_be_mended(tmp_path):
    with pytest.raises(NameError):
        study(defined(SOURCE.replace("fun(bounds", "fnu(bounds"))["rival"]).run(tmp_path)
    assert len(study(defined()["rival"]).run(tmp_path).runs) == 2


@pytest.mark.slow
def test_under_another_jax_nothing_is_mixed_or_lost(tmp_path, monkeypatch):
    mine, edited = defined()["Mine"], defined(SOURCE.replace(*EDITS[0]))["Mine"]
    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "0.1")
        first = study(mine).run(tmp_path).runs
        resumed(mine, tmp_path / "run.npz")
    before = parts(tmp_path)
    with pytest.warns(UserWarning, match="stored under JAX 0.1 "):
        assert resumed(edited, tmp_path / "run.npz", 60).nfev == 60
    with pytest.warns(UserWarning, match="stored under JAX 0.1 .*redo"):
        assert study(edited).run(tmp_path).runs.equals(first)
    with pytest.warns(UserWarning, match="under JAX 0.1 |all its repeats are run again"):
        grown = study(edited, repeats=3).run(tmp_path).runs
    assert grown["best"].equals(study(edited, repeats=3).run().runs["best"])
    assert before.items() < parts(tmp_path).items()


def test_the_command_line_offers_and_takes_redo(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxdsa._cli.runtime.keep_compiled_programs", lambda: None)
    monkeypatch.setattr("jaxdsa._cli.commands._present", lambda *_: None)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "s.toml").write_text('algorithms = "own:rival"\nfunctions = "sphere"\ndims = 2')
    command = ["study", str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]
    (tmp_path / "own.py").write_text(SOURCE)
    assert main(command) == 0
    (tmp_path / "own.py").write_text(SOURCE.replace("= 0.5,", "= 0.25,"))
    assert main(command) == 1 and "--redo rival" in capsys.readouterr().err
    assert main([*command, "--redo", "rival"]) == main(command) == 0
    assert json.loads((tmp_path / "out/study.json").read_text())["study"]["rows"][0]["redone"] == 1
    np.testing.assert_allclose(jaxdsa.load_results(tmp_path / "out").best_x[0], -2.5)


def test_no_change_of_the_driver_or_of_a_hint_is_an_edit(stored, monkeypatch):
    monkeypatch.setattr("jaxdsa._jax.control._barrier", lambda array: array)
    monkeypatch.setattr(
        "jaxdsa._core.driver._room", lambda state, _: state._limits.max_evals - state.nfev
    )
    mine, before = defined()["Mine"], parts(stored)
    assert len(study(mine).run(stored).runs) == 2 and parts(stored) == before
    assert resumed(mine, stored / "run.npz").nfev == 40


def test_an_earlier_release_s_folder_keeps_its_runs_and_grows(tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / "results-own-algorithm-v3", tmp_path / "results")
    monkeypatch.setattr(jax, "__version__", "0.10.2")  # the JAX that made the folder
    arguments, before = (
        stored_calls.STUDIES["results-own-algorithm"] | {"repeats": 5},
        parts(folder),
    )
    with pytest.warns(UserWarning, match="stored under JAX 0.10.2 and jaxdsa 0.1.0") as warned:
        grown = jaxdsa.Study(**arguments).run(folder).runs
    assert len(warned) == 1
    added = [np.load(folder / "parts" / name)["repeat"] for name in parts(folder).keys() - before]
    assert np.concatenate(added).tolist() == [4, 4]
    np.testing.assert_allclose(grown["best"], jaxdsa.Study(**arguments).run().runs["best"], 1e-3)
    assert jaxdsa.Study(**arguments).run(folder).runs.equals(grown)


def by_steps(algorithm, seed):
    problem = jaxdsa.Problem(sphere, BOX)
    return jaxdsa.step(
        algorithm, problem, jaxdsa.init(algorithm, problem, seed)
    ).swarm.fitness.sum()


def by_ask_and_tell(algorithm, seed):
    optimizer = jaxdsa.Optimizer(BOX, algorithm, seed, max_evals=40)
    while not optimizer.done:
        optimizer.tell(list(map(sphere, optimizer.ask())))
    return optimizer.result.fun


def by_minimize(algorithm, seed, **options):
    return jaxdsa.minimize(sphere, BOX, algorithm=algorithm, seed=seed, max_evals=40, **options).fun


def under_vmap(solve):
    return lambda algorithm, seed: jax.vmap(lambda own: solve(algorithm, own))(np.int32([seed]))[0]


PATHS = {
    "minimize": by_minimize,
    "vmap": under_vmap(by_minimize),
    "steps": by_steps,
    "steps under vmap": under_vmap(by_steps),
    "ask and tell": by_ask_and_tell,
}


@pytest.mark.parametrize("path", PATHS)
def test_an_edited_constant_reaches_every_path_and_a_new_setting_compiles_nothing(path):
    def solve(algorithm):
        return float(PATHS[path](algorithm, 0))

    names = defined()
    mine = names["Mine"]()
    first = solve(mine)
    with compilations() as compiled:
        assert solve(mine) == first != solve(names["Mine"](weight=3.0))
    names["STEP"] = 3.0
    assert not compiled and first != solve(mine)
    assert solve(mine) == solve(defined(SOURCE.replace("= 0.5,", "= 3.0,"))["Mine"]())


def test_another_way_to_start_is_an_edit(stored):
    edited = defined(SOURCE.replace("float = 1.0", "float = 1.0\n    start: str = 'faure'"))["Mine"]
    with pytest.raises(ValueError, match="of mine has changed"):
        study(edited, repeats=4).run(stored)


STEPS = {"size": 0.1}


class Penalized(jaxdsa.Algorithm):
    """It needs exactly three inequalities."""

    def init(self, start, context):
        return start

    def loop(self, swarm, context):
        tried = yield jaxdsa.Measure(swarm.points * (1 - STEPS["size"]))
        penalties = jax.numpy.maximum(tried.inequalities, 0) @ np.ones(3, np.float32)
        return swarm.improved_by(jaxdsa.Scored(tried.points, tried.values + penalties))

    def positions(self, swarm):
        raise NotImplementedError


@pytest.mark.parametrize("jit", [True, False])
def test_an_algorithm_for_one_number_of_constraints_is_never_stale(jit, tmp_path, monkeypatch):
    def solve(**options):
        limits = lambda x: x[np.array([0, 1, 1])] - 9  # noqa: E731
        return by_minimize(Penalized(), 0, constraints=limits, jit=jit, **options)

    first = solve(checkpoint=tmp_path / "run.npz")
    monkeypatch.setitem(STEPS, "size", 0.5)
    assert solve() < first
    objection = pytest.raises(ValueError, match="changed") if jit else pytest.warns(match="unseen")
    with objection:
        solve(checkpoint=tmp_path / "run.npz")
