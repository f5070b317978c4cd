"""Rules for the next lambda, which must be positive (section 5)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..linear.system import KKTSystem
from ..terms.arrays import TINY, Array
from ..terms.point import Iterate
from .direction import Direction

# In (5.1), lambda is at least this times |d0|^2.
EPSILON = 0.01
# A row with less slack than this is near the boundary.
BETA = 1e-3
# Near the boundary, lambda is at least this.
LAMBDA_LOW = 1e-8
# The product of slack and multiplier keeps this share of the one that the step aimed at.
KEPT = 0.01
# No lambda is smaller, since it must be positive and is a divisor.
LEAST = 1e-100
# Multipliers that grew by a smaller factor in one step are not worth a solve to check.
GROWN = 2
# In (5.2), a row's cap is this many times its own lambda0.
CAP = 2
# This share of the largest lambda0 is added to each cap.
SHARED_CAP = 1e-3


class StepMultipliers(NamedTuple):
    """What one iteration found out about the multipliers."""

    lam: Array
    g: Array  # at the new point
    descent: Direction
    direction: Direction
    centre: float


def centered(seen: StepMultipliers) -> Array:
    """lambda-bar, but no row is forgotten so far that the next step would run into it."""
    floor = np.minimum(seen.lam, -KEPT * seen.centre / seen.g)
    return np.maximum(seen.direction.multipliers[: len(floor)], floor + LEAST)


def newton(seen: StepMultipliers) -> Array:
    d0 = seen.descent.d
    lam = np.maximum(seen.descent.multipliers[: len(seen.g)], EPSILON * d0.dot(d0) + TINY)  # (5.1)
    lam[(seen.g >= -BETA) & (lam < LAMBDA_LOW)] = LAMBDA_LOW
    return lam


def dikin(seen: StepMultipliers) -> Array:
    # The cap follows lambda0: under one far above it, a slack would shrink only like 1 / k.
    lam0 = abs(seen.descent.multipliers[: len(seen.g)])
    cap = CAP * lam0 + SHARED_CAP * lam0.max(initial=0.0) + LEAST
    return np.minimum(-1 / seen.g, cap)  # (5.2)


def limited_multipliers(system: KKTSystem, point: Iterate, estimate: Array, before: Array) -> Array:
    """The estimate, but the part that only pays for removing h may not outweigh the rest.

    That part grows with B, and B with the multipliers. Unchecked, they drive each other up until
    the steps ignore f and end where the equalities' gradients vanish.
    """
    weights, n = point.row_scale, len(point.x)
    if not abs(estimate).dot(weights) > GROWN * abs(before).dot(weights):
        return estimate
    part = system.solve(np.concatenate((np.zeros(n + len(point.g)), -point.h)))[n:]
    rest = estimate - part
    size, most = abs(part).dot(weights), abs(rest).dot(weights) + point.variation
    return rest + part * (most / size) if size > most else estimate


MULTIPLIER_UPDATES: dict[str, Callable[[StepMultipliers], Array]] = {
    "centered": centered,
    "newton": newton,
    "dikin": dikin,
}

# The estimate that teaches B and becomes the next mu.
ESTIMATES: dict[str, Callable[[StepMultipliers], Array]] = {
    "deflected": lambda seen: seen.direction.multipliers,
    "descent": lambda seen: seen.descent.multipliers,
}
