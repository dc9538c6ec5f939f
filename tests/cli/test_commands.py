"""The command line in real processes: killed, on several devices, and on two hosts."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from support import ROOT, environment, python

import jaxdsa
from jaxdsa._cli import main, runtime

STUDY = """algorithms = "pso"
functions = "own:tilted"
dims = 4
max_evals = [100, 200, 900000, 900010, 900020]
bounds = [-5, 5]
repeats = 5
"""
COMMAND = ["-m", "jaxdsa", "study", "study.toml", "--out"]
WITHOUT_REPORT = (
    "import jaxdsa, jax; jaxdsa.Study.from_file('study.toml').run('{}'); print(jax.device_count())"
)


@pytest.fixture(scope="module", autouse=True)
def with_the_command_s_own_cache():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    (folder / "own.py").write_text("def tilted(x):\n    return (x**2).sum() + x[0]\n")
    finished = python(folder, *COMMAND, "whole")
    assert finished.returncode == 0, finished.stderr
    assert "Verdict" in finished.stdout and "× cpu: 100%" in finished.stderr
    assert finished.stdout.endswith(os.path.join("whole", "report.html\n"))
    assert any((folder / "cache" / "jaxdsa").iterdir())
    return folder


def start(folder, *arguments):
    options = {"cwd": folder, "env": environment(folder), "text": True}
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *COMMAND, *arguments], **options, **quiet)


def kill_after_first_part(process, out, how=signal.SIGKILL):
    deadline = time.monotonic() + 300
    while not list(out.glob("parts/*.npz")):
        assert process.poll() is None, process.stderr.read()
        if time.monotonic() > deadline:
            process.kill()
            pytest.fail(f"The study hangs: {process.communicate()[1]}")
        time.sleep(0.005)
    process.send_signal(how)
    return process.communicate()[1]


def runs_in(out):
    return pd.read_csv(out / "runs.csv", converters={"best": float}).drop(columns="seconds")


def assert_same_runs(folder, out):
    """Other batch shapes may round otherwise."""
    found, whole = (runs_in(folder / name) for name in (out, "whole"))
    pd.testing.assert_frame_equal(found.drop(columns="best"), whole.drop(columns="best"))
    np.testing.assert_allclose(found["best"], whole["best"], atol=1e-4)


def test_a_killed_study_resumes_to_the_identical_runs(folder):
    kill_after_first_part(start(folder, "killed"), folder / "killed")
    assert len(list(folder.glob("killed/parts/*.npz"))) < 5
    assert python(folder, *COMMAND, "killed").returncode == 0
    assert runs_in(folder / "killed").equals(runs_in(folder / "whole"))


def test_ctrl_c_ends_a_study_with_one_line_and_keeps_its_runs(folder):
    # A shell's background jobs ignore Ctrl-C, and their children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(folder, "interrupted")
    signal.signal(signal.SIGINT, inherited)
    errors = kill_after_first_part(process, folder / "interrupted", signal.SIGINT)
    assert process.returncode == 130
    assert "same command resumes" in errors and "Traceback" not in errors
    with pytest.warns(UserWarning, match="runs are missing"):
        assert len(jaxdsa.load_results(folder / "interrupted").runs) >= 5


def test_five_repeats_on_four_devices(folder):
    finished = python(folder, "-c", WITHOUT_REPORT.format("four"), JAX_NUM_CPU_DEVICES="4")
    assert finished.stdout.strip() == "4", finished.stderr
    assert len(jaxdsa.load_results(folder / "four").info["devices"]) == 4
    assert_same_runs(folder, "four")


def two_hosts(folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = "--coordinator", address, "--processes", "2", "--process-id"
    memories = {"0": "1", "1": "0.0001"}  # alone, they would cut batches of different sizes
    return [start(folder, "hosts", *flags, n, "--memory", memories[n]) for n in memories]


@pytest.mark.quick
def test_two_hosts_resume_after_one_is_terminated(folder):
    first, second = two_hosts(folder)
    try:
        kill_after_first_part(second, folder / "hosts", signal.SIGTERM)
        assert second.returncode == -signal.SIGTERM
    finally:
        first.kill()  # as a scheduler does, sooner than the lost heartbeat would
        first.communicate()
    assert len(list(folder.glob("hosts/parts/*.npz"))) < 10
    processes = two_hosts(folder)
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
    assert len(jaxdsa.load_results(folder / "hosts").info["devices"]) == 2
    assert_same_runs(folder, "hosts")


@pytest.mark.parametrize(
    "backend, flags, dtype",
    [
        ("cpu", [], "float64"),
        ("tpu", [], "float32"),
        ("cpu", ["--dtype", "float32"], "float32"),
        ("tpu", ["--dtype", "float64"], "float64"),
    ],
)
def test_a_paper_runs_in_a_dtype_that_the_device_has(
    monkeypatch, capsys, request, backend, flags, dtype
):
    def stop(plan, *_):
        raise SystemExit(plan.dtype.name)

    monkeypatch.setattr(runtime, "keep_compiled_programs", lambda: None)
    if backend == "tpu":
        request.getfixturevalue("beside_tpu")
    monkeypatch.setattr("jaxdsa._study.run_plan", stop)
    with pytest.raises(SystemExit, match=dtype):
        main(["reproduce", "dsa", *flags])
    assert ("beyond float32" in capsys.readouterr().err) == (dtype == "float32")


def test_report_and_list(folder, capsys):
    (folder / "whole" / "report.html").unlink()
    options = ["--baseline", "PSO", "--iohanalyzer", str(folder / "ioh")]
    assert main(["report", str(folder / "whole"), *options]) == main(["list"]) == 0
    assert len(list(folder.glob("ioh/*/*.json"))) == 5
    printed = capsys.readouterr().out
    assert (folder / "whole" / "report.html").exists()
    assert all(
        word in printed
        for word in [*jaxdsa.algorithms.names(), *jaxdsa.functions.names(), "bayesian", "sounds=3"]
    )


@pytest.mark.parametrize(
    "arguments, content, complaint",
    [
        (["study", "none.toml"], "", "No such file or directory: none.toml"),
        (["study", "s.toml"], "dims = [", "not valid TOML"),
        (["study", "s.toml"], "", "has no algorithms"),
        (["study", "s.toml"], "algoritms = 1", "Did you mean 'algorithms'"),
        (["study", "s.toml"], 'algorithms = "pso"\nfunctions = "sphre"', "Did you mean 'sphere'"),
        (["study", "s.toml", "--processes", "2"], "", "Give all of --coordinator"),
        (["reproduce", "dsa", "--repeats", "0"], "", "repeats must be"),
        (["reproduce", "dsa", "--out", "s.toml"], "", "is a file"),
        (["report", "."], "", "not a results folder"),
    ],
)
def test_a_mistake_gets_one_line_and_a_failing_status(
    tmp_path, monkeypatch, capsys, arguments, content, complaint
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "keep_compiled_programs", lambda: None)
    (tmp_path / "s.toml").write_text(content)
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line


@pytest.mark.skipif(sys.platform != "linux", reason="JAX has CUDA wheels for Linux alone")
@pytest.mark.parametrize(
    "answer, extra",
    [
        ("echo 580.65.06, 8.9", "[cuda13]"),
        ("echo 550.54.15, 8.9", "[cuda]"),
        ("echo 580.65.06, 8.9; echo 580.65.06, 7.0", "[cuda]"),
        ("echo No devices were found; exit 6", ""),
    ],
)
def test_the_run_script_installs_the_back_end_that_suits_the_gpu(tmp_path, answer, extra):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{answer}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    command = ["bash", "-euc", f"source '{ROOT}/scripts/environment'; gpu_extra"]
    settings = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    assert subprocess.check_output(command, env=settings, text=True).strip() == extra
