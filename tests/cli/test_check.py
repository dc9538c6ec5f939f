"""`jaxdsa check` and `jaxdsa.check()`. The doctest of `check` runs all of its cases."""

import dataclasses
import sys

import jax
import pytest
from support import python

import jaxdsa
from jaxdsa import _diagnosis
from jaxdsa._cli import main
from jaxdsa._jax import devices

FIT = _diagnosis._CASES[1]._replace(allowed_errors={"float32": 2e-5})


@pytest.fixture(autouse=True)
def one_case_and_no_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(_diagnosis, "_CASES", (FIT,))
    monkeypatch.setenv("PATH", str(tmp_path))


@pytest.mark.slow
def test_right_answers_pass_with_a_report_to_paste(capsys):
    assert main(["check"]) == 0
    printed = capsys.readouterr().out
    assert f"jax {jax.__version__}" in printed and f"jaxdsa {jaxdsa.__version__}" in printed
    assert "JAX sees 1 × cpu" in printed and "does not see" not in printed
    assert printed.count("  ok\n") == 1


def rounding_as_tf32(fun, *arguments, **options):
    def rounded(x):
        return fun(x + jax.lax.stop_gradient(jax.lax.reduce_precision(x, 8, 10) - x))

    return jaxdsa.minimize(rounded, *arguments, **options)


def misreporting(fun, *arguments, **options):
    return jaxdsa.minimize(lambda x: fun(x) - 0.01 * (fun(x) < 1e-10), *arguments, **options)


def failing(*arguments, **options):
    raise RuntimeError("out of memory")


@pytest.mark.parametrize(
    "device, word",
    [
        (rounding_as_tf32, "WRONG"),
        (misreporting, "WRONG"),
        (failing, "RuntimeError: out of memory"),
    ],
)
def test_a_faulty_device_fails(monkeypatch, capsys, device, word):
    monkeypatch.setattr(_diagnosis, "minimize", device)
    assert main(["check"]) == 1
    printed = capsys.readouterr().out
    assert word in printed and "1 of 1 answers" in printed


@pytest.mark.slow
def test_a_back_end_that_cannot_start_fails_with_the_versions(tmp_path):
    finished = python(tmp_path, "-m", "jaxdsa", "check", JAX_PLATFORMS="missing")
    assert finished.returncode == 1 and "Traceback" not in finished.stderr
    assert "JAX_PLATFORMS=missing" in finished.stdout and "could not start" in finished.stdout


@pytest.mark.parametrize(
    "platform, dtypes", [("gpu", {"float32", "float64"}), ("tpu", {"float32"})]
)
def test_an_accelerator_is_tried_beside_the_cpu_and_then_with_its_fellows(
    monkeypatch, platform, dtypes
):
    monkeypatch.undo()
    local = [dataclasses.make_dataclass("Device", ["platform"])(platform) for _ in range(2)]
    *single, last = _diagnosis._trials(local)
    assert {dtype for _, dtype, on in single if on == local[:1]} == dtypes
    assert {dtype for _, dtype, on in single if on == [devices.cpu_device()]} == {
        "float32",
        "float64",
    }
    assert last[2] == local


@pytest.mark.skipif(sys.platform != "linux", reason="JAX has CUDA wheels for Linux alone")
@pytest.mark.parametrize(
    "answer, platforms, plugin, cure",
    [
        ("echo Tesla T4, 580.65.06, 7.5", None, None, '"jaxdsa[cuda13]"'),
        ("echo Tesla T4, 550.54.15, 7.5", None, None, '"jaxdsa[cuda]"'),
        ("echo L4, 580.65.06, 8.9; echo V100, 580.65.06, 7.0", None, None, '"jaxdsa[cuda]"'),
        ("case $1 in *compute_cap) exit 2;; esac; echo K80, 470.1", None, None, '"jaxdsa[cuda]"'),
        ("echo T4, 550.54.15, 7.5", None, "jax-cuda13-plugin", "uninstall jax-cuda13-plugin"),
        ("echo T4, 580.65.06, 7.5", "cpu", None, "JAX_PLATFORMS=cpu leaves it out"),
        ("echo No devices were found; exit 6", None, None, None),
    ],
)
def test_a_gpu_that_jax_does_not_see_gets_its_cure(
    monkeypatch, tmp_path, capsys, answer, platforms, plugin, cure
):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{answer}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setattr(_diagnosis, "_installed", lambda: {plugin: "1"} if plugin else {})
    monkeypatch.setattr(_diagnosis, "_settings", lambda: {"JAX_PLATFORMS": platforms})
    assert jaxdsa.check()
    last = capsys.readouterr().out.splitlines()[-1]
    assert cure in last if cure else "GPU" not in last
