"""Where process 0 listens. JAX's own start is replaced, so no socket is opened."""

import signal
from unittest import mock

import jax
import pytest

from jaxdsa._cli import main, runtime

BY_HAND = "--coordinator node0:8476 --processes 2 --process-id 0"


@pytest.fixture(autouse=True)
def initialize(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "keep_compiled_programs", lambda: None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    with mock.patch.object(jax.distributed, "initialize", autospec=True) as initialize:
        yield initialize


def complaint_of(flags, capsys):
    assert main(["study", "none.toml", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize("bind", [None, "10.0.0.5:8476", "0.0.0.0:8476", "[::]:8476", "ib0:8476"])
def test_process_0_listens_where_it_is_told_or_else_at_the_coordinator(initialize, capsys, bind):
    assert "none.toml" in complaint_of(f"{BY_HAND} --bind {bind}" if bind else BY_HAND, capsys)
    options = {"cluster_detection_method": "deactivate"}
    options["coordinator_bind_address"] = bind or "node0:8476"
    initialize.assert_called_once_with("node0:8476", 2, 0, **options)


def test_in_a_job_jax_chooses_the_address(initialize, capsys):
    assert "none.toml" in complaint_of("--distributed", capsys)
    options = {"cluster_detection_method": None, "coordinator_bind_address": None}
    initialize.assert_called_once_with(None, None, None, **options)


@pytest.mark.parametrize(
    "flags, complaint",
    [
        ("--bind 10.0.0.5:8476", "--bind needs --coordinator"),
        ("--distributed --bind 10.0.0.5:8476", "--bind needs --coordinator"),
        ("--coordinator node0:8476 --bind 10.0.0.5:8476", "Give all of --coordinator"),
        (f"{BY_HAND} --bind 10.0.0.5", "--bind must be HOST:8476"),
        (f"{BY_HAND} --bind 10.0.0.5:84760", "--bind must be HOST:8476"),
        (f"{BY_HAND} --bind :8476", "--bind must be HOST:8476"),
        (f"{BY_HAND} --bind=", "--bind must be HOST:8476"),
        (f"{BY_HAND} --bind fd00::5:8476", "IPv6 address in brackets"),
        (f"{BY_HAND} --coordinator node0", "--coordinator must be HOST:PORT"),
        (f"{BY_HAND} --coordinator node0:84760", "--coordinator must be HOST:PORT"),
    ],
)
def test_a_bad_address_is_refused_before_jax_waits(initialize, capsys, flags, complaint):
    assert complaint in complaint_of(flags, capsys)
    initialize.assert_not_called()


@pytest.mark.parametrize(
    "failure, complaint",
    [
        ("UNKNOWN: Failed to start RPC server", "cannot listen at 10.0.0.5:8476"),
        ("DEADLINE_EXCEEDED: Barrier timed out", "Barrier timed out"),
    ],
)
def test_an_address_that_cannot_be_bound_is_named(initialize, capsys, failure, complaint):
    initialize.side_effect = jax.errors.JaxRuntimeError(failure)
    assert complaint in complaint_of(f"{BY_HAND} --bind 10.0.0.5:8476", capsys)
