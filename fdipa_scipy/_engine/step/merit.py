"""The merit function (6.10), f + sum c |h|, and the two ways to treat equalities."""

from __future__ import annotations

import numpy as np

from ..terms.arrays import Array, every
from ..terms.model import Model
from ..terms.point import Iterate, Trial

# The penalty is at least this share of the gradient, so that h never drifts for free.
LEAST_PENALTY = 1e-5
# In step 1 (iii), a penalty below this many times |mu| is raised.
ENOUGH = 1.2
# It is raised to this many times |mu|.
AMPLE = 2
# A penalty keeps at least this share in one iteration, unless it is excessive.
DECAY = 0.5
# A penalty above this many times |mu|, left from a wild estimate, forbids all but tiny steps.
EXCESSIVE = 10


class Merit:
    """f alone: Algorithm I."""

    def __init__(self, model: Model, point: Iterate) -> None:
        self.curved = model.curved[model.m :]
        self.c = np.zeros(model.p)
        self.removable = 0.0  # the penalty that a full step along d0 removes

    def update(self, mu: Array, h: Array) -> None:
        """Step 1 (iii). `h` is zero where only rounding is left.

        A linear equality that holds gets no penalty.
        """

    def restore(self, c: Array, h: Array) -> None:
        self.c, self.removable = c, float(c.dot(abs(h)))

    def penalty(self, point: Trial) -> float:
        return float(self.c.dot(point.abs_h)) if self.c.size else 0.0

    def value(self, point: Trial, f: float) -> float:
        return f + self.penalty(point)

    def deflect_equalities(self, rhs: Array) -> float:
        """Turns -omega^e into the right side of (6.14), in place; returns the penalty's slope."""
        return 0.0

    def allows(self, trial: Trial) -> bool:
        return True


class TwoSided(Merit):
    """h may have either sign, and c may fall again."""

    def __init__(self, model: Model, point: Iterate) -> None:
        super().__init__(model, point)
        row_scale = np.maximum(point.row_scale[model.m :], abs(point.h))
        row_scale[row_scale == 0] = 1.0
        self.least = LEAST_PENALTY * (point.variation or 1.0) / row_scale
        # Far from the equalities, f may fall faster than any penalty rises.
        self.ceiling, self.all_curved = row_scale / self.curved, every(self.curved > 0)

    def update(self, mu: Array, h: Array) -> None:
        need = abs(mu) + self.least
        c = np.maximum(AMPLE * need, np.minimum(DECAY * self.c, EXCESSIVE * need))
        self.restore(c if self.all_curved else c * np.logical_or(self.curved, h), h)

    def allows(self, trial: Trial) -> bool:
        return every(trial.abs_h <= self.ceiling)


class OneSided(Merit):
    """Algorithm II: each nonlinear equality is approached from the side on which it starts."""

    def __init__(self, model: Model, point: Iterate) -> None:
        super().__init__(model, point)
        self.side = np.where(point.h > 0, -1.0, 1.0) * self.curved  # side * h <= 0
        self.c = self.curved.copy()

    def update(self, mu: Array, h: Array) -> None:
        side = np.where(self.curved, self.side, -np.sign(h))
        mu = side * mu
        self.restore(np.where(self.c < -ENOUGH * mu, -AMPLE * mu, self.c) * abs(side), h)

    def deflect_equalities(self, rhs: Array) -> float:
        rhs *= self.side
        return float(self.c.dot(abs(rhs)))

    def allows(self, trial: Trial) -> bool:
        return not np.count_nonzero(self.side * trial.h > 0)


MERITS: dict[str, type[Merit]] = {"two-sided": TwoSided, "one-sided": OneSided}
