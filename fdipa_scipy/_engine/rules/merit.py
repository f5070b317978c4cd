"""The merit function (6.10), f + sum c |h|, and the two ways to treat equalities."""

from __future__ import annotations

import numpy as np

from ..arrays import TINY, Array
from ..direction import Direction
from ..model import Model
from ..point import Point

LEAST_PENALTY = 1e-5
CEILING = 1.0


class Merit:
    """f alone: Algorithm I."""

    def __init__(self, model: Model, point: Point) -> None:
        self.m = model.m
        self.curved = model.curved[model.m :]
        self.c = np.zeros(model.p)

    def update(self, point: Point, descent: Direction, h: Array) -> None:
        """Step 1 (iii). `h` is zero for the linear equalities that hold; they get no penalty."""

    def penalty(self, point: Point) -> float:
        return 0.0

    def value(self, point: Point) -> float:
        return point.f + self.penalty(point)

    def slope(self, point: Point, descent: Direction) -> float:
        return descent.slope

    def deflect_equalities(self, rhs: Array) -> float:
        """Turns -omega^e into the right side of (6.14), in place; returns the penalty's slope."""
        return 0.0

    def allows(self, trial: Point) -> bool:
        return True


class _Penalized(Merit):
    def penalty(self, point: Point) -> float:
        return float(self.c.dot(abs(point.h)))

    def slope(self, point: Point, descent: Direction) -> float:
        return descent.slope - self.penalty(point)  # d0 takes h to zero, by (6.9)


class TwoSided(_Penalized):
    """h may have either sign, and c may fall again."""

    def __init__(self, model: Model, point: Point) -> None:
        super().__init__(model, point)
        # A zero multiplier must not let h drift for free.
        scale = point.variation or 1.0
        row_scale = np.maximum(point.row_scale[self.m :], abs(point.h))
        row_scale[row_scale == 0] = 1.0
        self.least = LEAST_PENALTY * scale / row_scale
        # Far from the equalities f may fall faster than any penalty rises.
        self.ceiling = np.where(self.curved, CEILING * row_scale, np.inf)

    def allows(self, trial: Point) -> bool:
        return not np.count_nonzero(abs(trial.h) > self.ceiling)

    def update(self, point: Point, descent: Direction, h: Array) -> None:
        need = abs(descent.multipliers[self.m :]) + self.least
        c = np.where(self.c < 1.2 * need, 2 * need, np.maximum(2 * need, 0.5 * self.c))
        self.c = c * np.logical_or(self.curved, h)
        penalty = self.penalty(point)
        if descent.slope > 0.9 * penalty > 0:  # B has negative curvature along d0
            self.c *= 2 * max(descent.slope / penalty, 1.0)


class OneSided(_Penalized):
    """Algorithm II: each nonlinear equality is approached from the side on which it starts."""

    def __init__(self, model: Model, point: Point) -> None:
        super().__init__(model, point)
        self.side = np.where(point.h > 0, -1.0, 1.0) * self.curved  # side * h <= 0
        self.c = self.curved.copy()

    def update(self, point: Point, descent: Direction, h: Array) -> None:
        side = np.where(self.curved, self.side, -np.sign(h))
        mu = side * descent.multipliers[self.m :]
        self.c = np.where(self.c < -1.2 * mu, -2 * mu, self.c) * abs(side)

    def deflect_equalities(self, rhs: Array) -> float:
        rhs *= self.side
        return float(self.c.dot(abs(rhs)))

    def allows(self, trial: Point) -> bool:
        return not np.count_nonzero(self.side * trial.h > 0)


MERITS: dict[str, type[Merit]] = {"two-sided": TwoSided, "one-sided": OneSided}
