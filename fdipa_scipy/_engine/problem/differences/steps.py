"""The order and the length of the differences."""

from __future__ import annotations

import numpy as np

from ...terms.arrays import EPS, Array

# Relative to the span. Not a power of two: a smooth function then returns no round numbers.
FORWARD_STEP = EPS ** (1 / 2) * np.pi / 3
CENTRAL_STEP = EPS ** (1 / 3)
LONGEST_STEP = 3e-2
COMPLEX_STEP = 1e-20
SHORTEST_STEP = 4 * EPS  # of |x|, or x + step would round to x
WIDTH_SHARE = 0.25  # of the bounds' width: a step this long fits on one side or the other
MISFIT = 3  # a step within this factor of the best one is kept


class Steps:
    """The user's length holds until it has failed."""

    def __init__(self, scheme: str, absolute: Array | None, relative: Array | None, free: Array):
        self.complex, self.second_order = scheme == "cs", scheme == "3-point"
        self.relative = CENTRAL_STEP if self.second_order else FORWARD_STEP
        self.may_be_forward = not self.second_order
        given = relative if absolute is None else absolute
        self.given = given[free] if given is not None and given.size > 1 else given
        self.given_absolute = absolute is not None

    def lengths(self, x: Array, size: Array, width: Array) -> Array:
        if self.complex:
            return COMPLEX_STEP * size
        reach = np.maximum(abs(x), size)
        if self.given is None:  # far from zero, the rounding of x is noise too
            wanted = np.maximum(self.relative * size, FORWARD_STEP * np.sqrt(reach * size))
        else:
            wanted = self.given if self.given_absolute else self.given * size
        wanted = np.maximum(wanted, SHORTEST_STEP * reach)
        return np.minimum(wanted, WIDTH_SHARE * width)

    def refine(self, relative: float = CENTRAL_STEP) -> bool:
        """Go to second order, with a step of about this length. False if nothing changed."""
        relative = min(max(relative, CENTRAL_STEP), LONGEST_STEP)
        fits = 1 / MISFIT < relative / self.relative < MISFIT and self.given is None
        if self.complex or (self.second_order and fits):
            return False
        self.second_order, self.relative, self.given = True, relative, None
        return True

    def coarsen(self) -> bool:
        if changed := self.may_be_forward and self.relative == CENTRAL_STEP:
            self.second_order, self.relative = False, FORWARD_STEP
        return changed
