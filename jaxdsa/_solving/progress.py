"""The progress bar. A thread draws it, since the caller may be held up in one long step."""

import contextlib
import importlib
import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any

import jax

_DELAY_SECONDS, _REDRAW_SECONDS = 3.0, 0.2
_nested = ContextVar("nested", default=False)
_compiling: set[tuple[object, ...]] = set()
jax.monitoring.register_scalar_listener(  # JAX reports a span's start as a scalar
    lambda *start, **_: _compiling.add(start) if "/core/compile/" in start[0] else None
)
jax.monitoring.register_event_time_span_listener(lambda *span, **_: _compiling.discard(span[:2]))


def _is_watched() -> bool:
    with contextlib.suppress(AttributeError, ValueError):  # stderr may be missing or closed
        seen = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        if seen and threading.current_thread() is threading.main_thread():
            return not (_nested.get() or multiprocessing.parent_process() or jax.process_index())
    return False


def _draw(asked: Any, count: dict[str, Any], look: dict[str, Any], over: threading.Event) -> None:
    if asked or not over.wait(_DELAY_SECONDS):
        tqdm = (asked or importlib.import_module("tqdm")).tqdm  # tqdm.auto may warn in a notebook
        with tqdm(total=count["total"], initial=count["done"], leave=bool(asked), **look) as bar:
            began, is_last = bar.start_t, False
            while not is_last:
                is_last = over.wait(_REDRAW_SECONDS)
                if bar.total != count["total"]:
                    bar.reset(count["total"])
                bar.n, bar.start_t = count["done"], began  # a reset restarts the clock
                bar.set_postfix_str("compiling" if _compiling and not is_last else "")


@contextlib.contextmanager
def progress_bar(shown: bool | None, total: int | None = None, done: int = 0, **look: Any) -> Any:
    """Yield a dict whose `done` and `total` a bar follows. With None it waits, and may not come."""
    count, over = {"total": total, "done": done}, threading.Event()
    with ThreadPoolExecutor(1) as pool, contextlib.ExitStack() as stack:
        stack.callback(over.set)
        if shown or (shown is None and _is_watched()):
            asked = importlib.import_module("tqdm.auto") if shown else None
            pool.submit(_draw, asked, count, look | {"unit_scale": True}, over)
        stack.callback(_nested.reset, _nested.set(True))
        yield count
