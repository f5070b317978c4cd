"""The bounds of the free variables, and the size of each variable."""

from __future__ import annotations

import numpy as np

from .arrays import Array, every

START_DEPTH = 1e-2  # of its size: how far inside a variable starts that was on or past a bound
SMALLEST_UNIT = 1e-3  # that x0 alone can show
NEARLY_ZERO = 1e-7  # a start below this shows no unit


class Box:
    """lower < x < upper, as the rows `sign * x[index] - offset < 0`."""

    def __init__(self, lower: Array, upper: Array, start: Array) -> None:
        self.lower, self.upper, self.width = lower, upper, upper - lower
        low, high = np.isfinite(lower).nonzero()[0], np.isfinite(upper).nonzero()[0]
        self.index = np.concatenate((low, high))
        self.count = len(self.index)
        self.sign = np.ones(self.count)
        self.sign[: len(low)] = -1.0
        self.offset = np.concatenate((-lower[low], upper[high]))
        # A variable counts as about 1 unless its start or its bounds show it to be smaller.
        shown = abs(start)
        shown[shown < NEARLY_ZERO] = 1.0
        self.unit = np.minimum(np.maximum(shown, SMALLEST_UNIT), np.minimum(self.width, 1.0))

    def size(self, x: Array) -> Array:
        return np.maximum(abs(x), self.unit)

    def contains(self, x: Array) -> bool:
        return every((x > self.lower) & (x < self.upper) if self.count else np.isfinite(x))

    def move_inside(self, x: Array) -> Array:
        """Move the variables that are on or outside a bound a little inside; leave the others."""
        if self.contains(x):
            return x
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        depth = START_DEPTH * np.minimum(self.size(x), self.width)
        moved = x + depth * (x == self.lower) - depth * (x == self.upper)
        lost_in_rounding = (moved <= self.lower) | (moved >= self.upper)
        return np.where(lost_in_rounding, self.lower + 0.5 * self.width, moved)
