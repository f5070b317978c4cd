"""The order and the length of the differences."""

from __future__ import annotations

import numpy as np

from ...terms.arrays import EPS, Array

# A forward step is this share of the span, which balances truncation against rounding. The factor
# keeps it from being a power of two, over which a smooth function would return round numbers.
FORWARD_STEP = EPS ** (1 / 2) * np.pi / 3
# A step of second order is this share of the span, for the same balance.
CENTRAL_STEP = EPS ** (1 / 3)
# However loud the noise, no step is longer than this share of the span. A longer one would no
# longer measure the slope at x.
LONGEST_STEP = 3e-2
# A complex step is this share of the span. It subtracts nothing, so it can be as short as it takes
# to leave no truncation error.
COMPLEX_STEP = 1e-20
# No step is shorter than this share of |x|, or x + step would round to x.
SHORTEST_STEP = 4 * EPS
# No step is longer than this share of the bounds' width, so that it fits on one side or the other.
WIDTH_SHARE = 0.25
# A step within this factor of the best one is kept, since a new one costs a gradient.
TOLERATED_FACTOR = 3


class Steps:
    """The scheme and the step of one function's differences.

    A step that the user has `given` holds until the differences have to be refined.
    """

    def __init__(self, scheme: str, absolute: Array | None, relative: Array | None, free: Array):
        self.complex, self.second_order = scheme == "cs", scheme == "3-point"
        self.relative = CENTRAL_STEP if self.second_order else FORWARD_STEP
        self.may_be_forward = not self.second_order
        given = relative if absolute is None else absolute
        self.given = given[free] if given is not None and given.size > 1 else given
        self.given_absolute = absolute is not None

    def lengths(self, x: Array, span: Array, width: Array) -> Array:
        """The step along each axis at x, for these spans and widths of the bounds."""
        if self.complex:
            return COMPLEX_STEP * span
        reach = np.maximum(abs(x), span)
        if self.given is None:  # far from zero, the rounding of x is noise too
            wanted = np.maximum(self.relative * span, FORWARD_STEP * np.sqrt(reach * span))
        else:
            wanted = self.given if self.given_absolute else self.given * span
        wanted = np.maximum(wanted, SHORTEST_STEP * reach)
        return np.minimum(wanted, WIDTH_SHARE * width)

    def refine(self, relative: float = CENTRAL_STEP) -> bool:
        """Goes to second order, with about this `relative` step. False if nothing changed."""
        relative = min(max(relative, CENTRAL_STEP), LONGEST_STEP)
        fits = (
            1 / TOLERATED_FACTOR < relative / self.relative < TOLERATED_FACTOR
            and self.given is None
        )
        if self.complex or (self.second_order and fits):
            return False
        self.second_order, self.relative, self.given = True, relative, None
        return True

    def coarsen(self) -> bool:
        """Goes back to forward steps, unless the user or the noise asked for more. True if so."""
        if changed := self.may_be_forward and self.relative == CENTRAL_STEP:
            self.second_order, self.relative = False, FORWARD_STEP
        return changed
