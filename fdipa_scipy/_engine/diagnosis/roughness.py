"""Tells a smooth point from a kink and from a jump, by second differences over two lengths.

If one length is k times the other, their ratio is k^2 on a smooth function, k across a kink, and
1 across a jump in the value.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..stopping.kkt_errors import NOISE_MARGIN
from ..stopping.symptoms import LEAST_JUMP
from ..terms.arrays import Array, some
from ..terms.model import Model
from ..terms.point import Iterate
from .neighbourhood import CURVED_PUSH, Neighbourhood, values_at

# The longer length, in spans. A stalled run has come closer than this to what stops it.
TEST_LENGTH = 1e-4
# The other is this many times shorter, which keeps the three ratios apart and both across a kink.
LENGTH_RATIO = 4
# A ratio counts as k^2, or as 1, to within this factor. Terms of third order change it by less.
RATIO_SPREAD = 1.33
# A point is moved inside the active rows by this share of the length, so that f may be called.
INWARD_SHARE = 1e-3


class Roughness(NamedTuple):
    rough: bool  # f or a nearly active row is not smooth here
    jump: float  # in the value of the Lagrangian; 0 if there is none


def roughness(model: Model, point: Iterate, multipliers: Array, slope: float) -> Roughness:
    """From six points on a line along the active rows. `slope` is the scale of the gradient."""
    # The line crosses the nonlinear equalities, since the kink may be theirs.
    around = Neighbourhood(model, point, TEST_LENGTH, curved_equalities=False)
    move = around.tangent(np.random.default_rng(0).uniform(-1, 1, model.n))
    push = around.inward(INWARD_SHARE + CURVED_PUSH * TEST_LENGTH * move.dot(move) * model.curved)

    def second_difference(length: float) -> Array:
        ahead, middle, behind = (
            values_at(model, point.x + length * (push + side * move) * point.span)
            for side in (1, 0, -1)
        )
        return abs(ahead + behind - 2 * middle)

    long, short = second_difference(TEST_LENGTH), second_difference(TEST_LENGTH / LENGTH_RATIO)
    scales, noise = np.append(slope, around.norms), point.accuracy.noise
    scales[1 : 1 + model.m][~around.held[: model.m]] = np.inf
    scatter = np.append(noise.value, noise.rows + 0 * point.rows)
    visible = long > np.maximum(LEAST_JUMP * TEST_LENGTH * scales, NOISE_MARGIN * scatter)
    ratio = long / short
    smooth = (ratio > LENGTH_RATIO**2 / RATIO_SPREAD) & (ratio < LENGTH_RATIO**2 * RATIO_SPREAD)
    jumps = visible & (ratio > 1 / RATIO_SPREAD) & (ratio < RATIO_SPREAD)
    jump = float(np.append(1.0, abs(multipliers))[jumps].dot(short[jumps]))
    return Roughness(some(visible & ~smooth), jump)
