"""What Windows does otherwise, with its calls mocked."""

import ctypes
import os
import sys
from unittest import mock

import jax
import pytest

from jaxdsa import _worker_calls
from jaxdsa._jax.devices import memory_of
from jaxdsa._storage import archive


def test_a_refused_replacement_is_tried_again_but_not_for_ever(tmp_path, monkeypatch):
    path = tmp_path / "file"
    monkeypatch.setattr(archive, "_PAUSES", (0, 0))
    outcomes = [PermissionError, mock.DEFAULT, *[PermissionError] * 3]
    monkeypatch.setattr(os, "replace", mock.Mock(wraps=os.replace, side_effect=outcomes))
    archive.write_text(path, "first")
    with pytest.raises(PermissionError):
        archive.write_text(path, "second")
    assert path.read_text() == "first" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("has_ended", [False, True])
def test_a_worker_waits_for_its_study_s_process_and_then_ends(has_ended):
    windows = mock.Mock()
    windows.OpenProcess.side_effect = OSError if has_ended else None
    with (
        mock.patch.dict(sys.modules, _winapi=windows),
        mock.patch.object(_worker_calls, "sys", platform="win32"),
        mock.patch.object(_worker_calls, "os", _exit=windows.exit),
    ):
        _worker_calls._leave_with(1234)
    waits = [] if has_ended else ["WaitForSingleObject"]
    assert [name for name, *_ in windows.mock_calls] == ["OpenProcess", *waits, "exit"]
    windows.OpenProcess.assert_called_once_with(windows.SYNCHRONIZE, False, 1234)


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(status):
        assert ctypes.sizeof(status) == status[0] == 64
        status[1] = 5 * 2**30

    monkeypatch.delattr(os, "sysconf", raising=False)
    windll = mock.Mock(**{"kernel32.GlobalMemoryStatusEx": fill})
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    assert memory_of.__wrapped__(jax.devices("cpu")[0]) == 5 * 2**30
