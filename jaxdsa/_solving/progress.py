"""The progress bar. A thread draws it, since the caller may be held up in one long step."""

import contextlib
import dataclasses
import importlib
import multiprocessing
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar

import jax

_DELAY_SECONDS, _REDRAW_SECONDS = 3.0, 0.2
_inside_call = ContextVar("inside_call", default=False)
_compiling: set[tuple[str, float]] = set()
"""JAX's tracings, lowerings and compilations that are under way, each with its starting time."""


def _note_start(event: str, began: float, **_: object) -> None:
    if "/core/compile/" in event:
        _compiling.add((event, began))


def _note_end(event: str, began: float, *_: object, **__: object) -> None:
    _compiling.discard((event, began))


jax.monitoring.register_scalar_listener(_note_start)  # type: ignore[arg-type]
jax.monitoring.register_event_time_span_listener(_note_end)  # type: ignore[arg-type]


@dataclasses.dataclass
class Progress:
    """What a bar shows. The caller keeps the counts up to date."""

    unit: str
    total: int | None = None
    done: int = 0
    title: str | None = None


def _is_watched() -> bool:
    """Tell whether this is a user's own call, on a terminal or in a notebook."""
    try:
        has_screen = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):  # It is missing or closed.
        return False
    if not has_screen or threading.current_thread() is not threading.main_thread():
        return False
    return not (_inside_call.get() or multiprocessing.parent_process() or jax.process_index())


def _draw(progress: Progress, is_asked: bool, over: threading.Event) -> None:
    if not is_asked and over.wait(_DELAY_SECONDS):
        return
    # In a notebook without widgets tqdm.auto warns, so a bar that comes unasked is plain text.
    tqdm = importlib.import_module("tqdm.auto" if is_asked else "tqdm").tqdm
    look = {"unit": progress.unit, "desc": progress.title, "unit_scale": True, "leave": is_asked}
    with tqdm(total=progress.total, initial=progress.done, **look) as bar:
        began, is_last = bar.start_t, False
        while not is_last:
            is_last = over.wait(_REDRAW_SECONDS)
            if bar.total != progress.total:
                bar.reset(progress.total)
            bar.n, bar.start_t = progress.done, began  # A reset restarts the clock.
            bar.set_postfix_str("compiling" if _compiling and not is_last else "")


@contextlib.contextmanager
def progress_bar(shown: bool | None, progress: Progress) -> Iterator[Progress]:
    """Show a bar at once, or never, or with None after a while if someone is there to see it."""
    over = threading.Event()
    drawer = threading.Thread(target=_draw, args=(progress, bool(shown), over), daemon=True)
    if shown or (shown is None and _is_watched()):
        drawer.start()
    token = _inside_call.set(True)
    try:
        yield progress
    finally:
        _inside_call.reset(token)
        over.set()
        if drawer.is_alive():
            drawer.join()
