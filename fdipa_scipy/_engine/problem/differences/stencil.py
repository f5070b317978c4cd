"""Step lengths and formulas that the gradient and the Jacobians share."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ...terms.arrays import EPS, Array

Probe: TypeAlias = Callable[[Array], Array]  # points, one to a row -> the value at each

# Not a power of two: a smooth function then does not return round numbers by accident.
FORWARD_STEP = EPS ** (1 / 2) * np.pi / 3
CENTRAL_STEP = EPS ** (1 / 3)
LONGEST_STEP = 1e-2
COMPLEX_STEP = 1e-20
SHORTEST_STEP = 4 * EPS  # or x + step would round to x
USABLE_SLACK = 0.9  # the share of a slack that a step may use
CENTRAL, ONE_SIDED = -1.0, 0.5  # where the second point lies along the step
BATCH_ENTRIES, LEAST_BATCH = 1_000_000, 16


class Steps:
    """The order and the length of the differences. The user's length holds until `refine`."""

    def __init__(self, scheme: str, absolute: Array | None, relative: Array | None, free: Array):
        self.complex, self.second_order = scheme == "cs", scheme == "3-point"
        self.relative = CENTRAL_STEP if self.second_order else FORWARD_STEP
        given = relative if absolute is None else absolute
        self.given = given[free] if given is not None and given.size > 1 else given
        self.given_absolute = absolute is not None

    def lengths(self, size: Array) -> Array:
        if self.given is None:
            return self.relative * size
        wanted = self.given if self.given_absolute else self.given * size
        return np.maximum(wanted, SHORTEST_STEP * size)

    def refine(self, relative: float = CENTRAL_STEP) -> bool:
        """Go to second order, with a step at least this long. False if nothing changed."""
        relative = min(max(relative, self.relative), LONGEST_STEP)
        if self.complex or (self.second_order and relative == self.relative):
            return False
        if self.second_order:
            self.given = None
        self.second_order, self.relative = True, relative
        if self.given is not None and self.given.max() < relative:
            self.given = None
        return True


def second_order_slope(far: Array, near: Array, ratio: Array) -> Array:
    """The slope at 0 of the parabola through (0, 0), (ratio, near) and (1, far)."""
    return (near - ratio * ratio * far) / (ratio * (1 - ratio))


def batches(count: int, width: int) -> list[slice]:
    """Splits `count` points so that no matrix of points or of values grows large."""
    size = max(BATCH_ENTRIES // width, LEAST_BATCH)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def axis_steps(batch: slice, lengths: Array) -> Array:
    """One row for each axis in the batch."""
    n = len(lengths)
    steps = np.zeros((batch.stop - batch.start, n), lengths.dtype)
    steps.ravel()[batch.start :: n + 1] = lengths[batch]
    return steps
