"""`devices=`, and the device that a call runs on."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support import ROOT, B, bowl, environment, python

import jaxdsa
from jaxdsa._solving import options

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "given, complaint",
    [
        *(
            (bad, "one or more of JAX's devices")
            for bad in (2, "gpu", [], [0, 1], jax.devices, True)
        ),
        (jax.devices()[:1] * 2, "a device twice"),
    ],
)
def test_bad_devices_are_refused(given, complaint):
    with pytest.raises(ValueError, match=complaint):
        jaxdsa.minimize(bowl, B, devices=given)


def test_devices_need_a_jax_function_and_the_host():
    with pytest.raises(ValueError, match="Pass executor"):
        jaxdsa.minimize(bowl, B, devices=jax.devices(), jit=False)
    with pytest.raises(ValueError, match="devices needs the host"):
        jax.jit(lambda: jaxdsa.minimize(bowl, B, devices=jax.devices()).fun)()
    with pytest.raises(TypeError, match="use devices"):
        jaxdsa.minimize(bowl, B, device=jax.devices()[0])


def test_devices_may_be_one_or_any_collection():
    first = jax.devices()[0]
    for given in first, [first], iter([first]), np.array([[first]]):
        assert options.read_devices(given) == (first,)


@pytest.mark.slow
@pytest.mark.parametrize("file", ["on_four.py", "beside_accelerator.py"])
def test_with_four_devices(file, tmp_path):
    arguments = "-m", "pytest", "-q", "-p", "no:cacheprovider", "--rootdir", ROOT, HERE / file
    finished = python(tmp_path, *arguments, JAX_NUM_CPU_DEVICES="4")
    assert finished.returncode == 0, finished.stdout[-5000:] + finished.stderr[-2000:]


@pytest.mark.slow
@pytest.mark.quick
def test_in_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, HERE / "in_each_process.py", address]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    settings = {"cwd": tmp_path, "env": environment(tmp_path, JAX_NUM_CPU_DEVICES="1")}
    processes = [subprocess.Popen([*command, number], **settings, **pipes) for number in "01"]
    try:
        printed = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], "\n".join(printed)
    first, second = (text.split("result:")[1].splitlines()[0] for text in printed)
    assert first == second
