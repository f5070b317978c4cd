"""The bounds of the free variables, and the span of each variable."""

from __future__ import annotations

import numpy as np

from .arrays import Array, every, some

# A variable that was on or past a bound starts this share of its span inside, since the functions
# may be singular on the bound.
START_DEPTH = 1e-2
# A start within this factor of 1 fits a unit of 1. Below that it may as well stand for zero, and
# above it the unit is at least the start over this factor.
WIDE = 1e3
# A start below this is zero and no unit, since no quantity in common use is so small.
NOTHING = 1e-20
# Bounds this many widths from zero show that zero is not the variable's origin.
OFFSET = 10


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
        # The first guess: about 1, unless the start or the bounds show otherwise.
        shown = abs(start)
        self.guessed = shown < 1 / WIDE  # zero shows nothing, and 1e-9 may be a unit or stand for 0
        self.unit = np.maximum(np.minimum(shown, 1.0), shown / WIDE)
        self.unit[shown < NOTHING] = 1.0
        self.unit = self.first_unit = np.minimum(self.unit, self.width)
        self.start = np.minimum(np.maximum(start, lower), upper)
        self.origin: Array | None = None
        self._full_units: Array | None = None  # `unit`, once none of it is below 1
        if some(far_off := self.width < shown / OFFSET):
            self.learn(far_off, self.start, self.width)

    def span(self, x: Array) -> Array:
        """The span: how far each variable moves before the functions change character."""
        return np.maximum(self.distance(x), self.unit)

    def distance(self, x: Array) -> Array:
        """Of each variable from its origin."""
        return abs(x if self.origin is None else x - self.origin)

    def follow(self, x: Array) -> None:
        """A small start was no unit, if the variable has since been far larger."""
        if self.unit is not self._full_units:
            self.unit = np.maximum(self.unit, np.minimum(self.distance(x), 1.0))
            self._full_units = self.unit if self.unit.item(self.unit.argmin()) >= 1 else None

    def learn(self, which: Array, x: Array, span: Array) -> None:
        """From now on these variables have this span around x."""
        self.unit = np.where(which, np.minimum(span, self.width), self.unit)
        if some(offset := which & (abs(x) > self.unit)) or self.origin is not None:
            before = 0.0 if self.origin is None else np.where(which, 0.0, self.origin)
            self.origin = np.where(offset, x, before)

    def contains(self, x: Array) -> bool:
        return every((x > self.lower) & (x < self.upper) if self.count else np.isfinite(x))

    def move_inside(self, x: Array) -> Array:
        """Move the variables that are on or outside a bound a little inside; leave the others."""
        if self.contains(x):
            return x
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        depth = START_DEPTH * np.minimum(self.span(x), self.width)
        moved = x + depth * (x == self.lower) - depth * (x == self.upper)
        lost_in_rounding = (moved <= self.lower) | (moved >= self.upper)
        return np.where(lost_in_rounding, self.lower + 0.5 * self.width, moved)
