"""When the progress bar appears, and what it says."""

import contextlib
import io
import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import pytest
from support import sphere

import jaxdsa
from jaxdsa._solving import progress

BOX = [(-5, 5)] * 2
HUNG = 120
"""The seconds after which a test that waits for the bar gives up."""


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.frames, self._written = [], threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self._written:
            self.frames += [text] * ("eval" in text)
            self._written.notify_all()
        return super().write(text)

    def next_frame(self):
        """Wait for a frame that is drawn from the present state, which the next may not be."""
        with self._written:
            wanted = len(self.frames) + 3
            assert self._written.wait_for(lambda: len(self.frames) >= wanted, HUNG)
            return self.frames[-1]


class Notebook(Terminal):
    __module__ = "ipykernel.iostream"

    def isatty(self):
        return False


@pytest.fixture
def no_delay(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.01)


@pytest.fixture
def drawers(monkeypatch):
    """The calls that would have a bar if they lasted."""
    found = []
    monkeypatch.setattr(progress, "_draw", lambda *given: found.append(given))
    return found


def solve(fun=sphere, **options):
    return jaxdsa.minimize(fun, BOX, algorithm="pso", max_evals=100, **options)


def test_an_asked_bar_goes_to_standard_error_and_stays(capsys):
    solve(progress=True)
    printed = capsys.readouterr()
    last = printed.err.rpartition("\r")[2]
    assert "100%" in last and last.endswith("\n") and "compiling" not in last and not printed.out


@pytest.mark.parametrize("stream", [Terminal, Notebook])
@pytest.mark.parametrize("jit", [True, False])
def test_a_held_up_call_gets_a_bar_that_says_if_it_is_compiling(no_delay, stream, jit):
    screen, seen = stream(), []

    def slow(x):
        if not seen:
            seen.append(screen.next_frame())
        return (x**2).sum()

    with contextlib.redirect_stderr(screen):
        solve(slow, jit=jit)
    assert ("compiling" in seen[0]) == jit
    assert "100%" in screen.frames[-1]
    *_, last, after = screen.getvalue().split("\r")
    assert last.isspace() and not after and "\n" not in screen.getvalue()


def test_a_short_call_prints_nothing_imports_no_tqdm_and_leaves_no_thread(monkeypatch):
    solve()
    monkeypatch.setattr(progress, "_DELAY_SECONDS", HUNG)
    monkeypatch.delitem(sys.modules, "tqdm", raising=False)
    before = set(threading.enumerate())
    with contextlib.redirect_stderr(Terminal()) as screen:
        solve()
    assert not screen.getvalue() and "tqdm" not in sys.modules
    assert set(threading.enumerate()) <= before


def test_an_error_in_a_trace_ends_the_bar_and_the_next_call_has_its_own(drawers):
    with contextlib.redirect_stderr(Terminal()):
        with pytest.raises(ZeroDivisionError):
            solve(lambda x: 1 / 0)
        assert not progress._compiling
        solve()
    assert len(drawers) == 2


def test_no_bar_comes_unasked_without_a_screen(drawers):
    closed = io.StringIO()
    closed.close()
    for stream in io.StringIO(), closed, None:
        with contextlib.redirect_stderr(stream):
            solve()
    assert not drawers


def test_no_bar_comes_if_refused_or_under_a_trace_or_in_a_worker(drawers, monkeypatch):
    with contextlib.redirect_stderr(Terminal()), ThreadPoolExecutor(1) as pool:
        solve(progress=False)
        jax.eval_shape(jax.vmap(lambda seed: solve(seed=seed).fun), jax.numpy.arange(2))
        pool.submit(solve).result()
        for module, name in (multiprocessing, "parent_process"), (jax, "process_index"):
            with monkeypatch.context() as patch:
                patch.setattr(module, name, lambda: 1)
                solve()
    assert not drawers


@pytest.mark.parametrize(("outer", "bars"), [(None, 1), (False, 0)])
def test_a_call_in_another_s_objective_has_no_bar(drawers, outer, bars):
    with contextlib.redirect_stderr(Terminal()):
        solve(lambda x: float(solve().fun) + x[0], jit=False, progress=outer)
    assert len(drawers) == bars


def test_progress_must_be_a_flag_or_none():
    with pytest.raises(ValueError, match="progress"):
        solve(progress="auto")
