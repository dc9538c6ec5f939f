"""The points of an all-integer search that have values already."""

import numpy as np

from jaxdsa._core.driver import Setup


class Visited:
    """The points that are known. Each repeat has its own, so that no repeat affects another."""

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self._outcomes: dict[bytes, np.ndarray] = {}

    @classmethod
    def if_useful(cls, setup: Setup) -> "Visited | None":
        space = setup.space
        countable = space.whole().any() and (space.whole() | (space.lower == space.upper)).all()
        return cls(space.dim) if countable and not setup.traits.noisy else None

    @staticmethod
    def names(repeats: np.ndarray, points: np.ndarray) -> list[bytes]:
        rows = np.column_stack([repeats, points]).astype(np.float64) + 0.0  # -0.0 is 0.0
        return [row.tobytes() for row in rows]

    def get(self, name: bytes) -> np.ndarray | None:
        """Give a known point's value, followed by the constraints' levels."""
        return self._outcomes.get(name)

    def add(self, names: list[bytes], outcomes: np.ndarray) -> None:
        self._outcomes.update(zip(names, outcomes, strict=True))

    def as_array(self) -> np.ndarray | None:
        if not self._outcomes:
            return None
        points = np.frombuffer(b"".join(self._outcomes)).reshape(len(self._outcomes), -1)
        return np.hstack([points, np.stack(list(self._outcomes.values()))])

    def restore(self, rows: np.ndarray) -> None:
        self.add(self.names(rows[:, 0], rows[:, 1 : self._dim + 1]), rows[:, self._dim + 1 :])
