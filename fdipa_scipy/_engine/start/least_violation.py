"""The end of a search for the least violation, and what it shows about the feasible set."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..terms.arrays import EPS, Array, every
from ..terms.point import Linearized

# A row that sums many terms may be off by this many rounding errors. A smaller violation does not
# show that the set is empty, and a smaller slack does not show that it has an interior.
ROUNDINGS = 32
# A row changes by about this share of its scale over one forward difference. Differences cannot
# resolve a smaller violation, and a smaller slack is too thin to start from.
DIFFERENCE_STEP = 1e-8
# The multipliers of the scaled rows sum to 1 where the violation is least. One below this is only
# the solver's error, and its row is not in the way.
LEAST_MULTIPLIER = 1e-7


class LeastViolation(NamedTuple):
    """Where a run on the elastic problem, min z subject to g(x) <= z scale, has ended."""

    point: Linearized
    multipliers: Array  # of the inequalities
    scale: Array  # of each inequality

    @property
    def violation(self) -> float:
        """z, the largest scaled violation. It is negative at an interior point."""
        return float((self.point.g / self.scale).max(initial=-math.inf))

    @property
    def active_rows(self) -> Array:
        """The rows that keep z from falling: their multiplier is larger than their slack."""
        slack = self.violation - self.point.g / self.scale
        slack[self.point.g < 0] = np.minimum(slack, -self.point.g / self.scale)[self.point.g < 0]
        return np.flatnonzero(self.multipliers * self.scale > np.maximum(slack, LEAST_MULTIPLIER))

    @property
    def rounding(self) -> Array:
        """The rounding error of each inequality."""
        return np.maximum(self.point.row_rounding[: len(self.scale)], EPS * self.scale)

    @property
    def is_feasible(self) -> bool:
        """Whether rounding explains all the violation that is left."""
        return every(self.point.g < ROUNDINGS * self.rounding)

    @property
    def is_within_a_step(self) -> bool:
        """Whether the violation is less than the rows change over one step of the differences."""
        return every(self.point.g < DIFFERENCE_STEP * self.scale)
