"""A two-dimensional swarm on the move."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.collections import LineCollection
from scipy import stats

from jaxdsa._display.figures import Figure
from jaxdsa._solving.recording import Frame, Recording


class SwarmAnimation(FuncAnimation):
    """An animation that plays in a notebook, and shows a still frame where scripts cannot run."""

    def __init__(self, figure: Figure, show: Callable[[int], list[Any]], frames: int) -> None:
        super().__init__(figure, show, frames=frames, interval=250)
        self._still = figure, show, frames // 4  # the swarm has not yet gathered

    def _repr_png_(self) -> bytes:
        (figure, show, frame), picture = self._still, io.BytesIO()
        show(frame)
        figure.savefig(picture, format="png")
        return picture.getvalue()

    def _repr_html_(self) -> str:
        return self.to_jshtml()


def _sounds(frame: Frame) -> np.ndarray:
    """Give lines from each member to its candidates, if the first batch has some for each."""
    if len(frame.candidates) % len(frame.positions):
        return np.zeros((0, 2, 2))
    origins = np.repeat(frame.positions, len(frame.candidates) // len(frame.positions), axis=0)
    return np.stack([origins, frame.candidates], axis=1)


def _calls(frame: Frame) -> np.ndarray:
    if frame.calls is None:
        return np.zeros((0, 2, 2))
    hearers, callers = np.nonzero(frame.calls)
    return np.stack([frame.positions[callers], frame.positions[hearers]], axis=1)


def draw(recording: Recording) -> SwarmAnimation:
    figure = Figure(figsize=(5.2, 5.4), dpi=80)
    panel = figure.add_axes((0.1, 0.14, 0.86, 0.79))
    across, up = recording.grid.transpose(2, 0, 1)
    # Ranks give even contours whatever the function's scale or sign.
    heights = stats.rankdata(np.nan_to_num(recording.heights, nan=np.inf)).reshape(across.shape)
    panel.contourf(across, up, np.sqrt(heights), 12, cmap="Blues_r", alpha=0.45)
    calls = LineCollection([], colors="#7b3294", linewidths=0.6, linestyles="--", label="calls")
    sounds = LineCollection([], colors="#e66101", linewidths=1.1, label="sounds")
    panel.add_collection(calls)
    panel.add_collection(sounds)
    members = panel.scatter([], [], s=26, color="#08306b", zorder=3, label="members")
    best = panel.scatter(
        [], [], s=130, marker="*", color="gold", edgecolor="k", zorder=4, label="best"
    )
    panel.set(xlim=(across.min(), across.max()), ylim=(up.min(), up.max()))
    figure.legend(loc="lower center", ncols=4, frameon=False)

    def show(number: int) -> list[Any]:
        frame = recording.frames[number]
        sounds.set_segments(list(_sounds(frame)))
        calls.set_segments(list(_calls(frame)))
        members.set_offsets(frame.positions)
        best.set_offsets(frame.best_x[None])
        title = f"loop {number + 1}: best {frame.best_fun:.3g} after {frame.nfev} evaluations"
        panel.set_title(title)
        return [sounds, calls, members, best]

    return SwarmAnimation(figure, show, len(recording.frames))
