"""A short move into a corner's interior, after which every axis has room for a step."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from ...linear.system import KKTSystem
from ...linear.violations import IGNORED, least_squared_violation
from ...terms.arrays import TINY, Array, dense
from ...terms.model import Model
from ...terms.point import Linearized

# The move counts on this share of each slack. The rest allows for the error of the linearized rows,
# whose slopes may be those of the last point.
COUNTED_SLACK = 0.5
# The move clears each row by this many times what a step needs, for the same reason.
CLEARANCE_FACTOR = 1.2
# It clears a curved row by this many times scale * (step / span)^2 more. That bounds the row's
# second-order term over the step and the move together.
CURVED_CLEARANCE = 10
# The shortest move is found exactly from the rows that are within this many steps. A row that is
# farther off is seldom in the way, and `Problem` refuses a point that crosses it.
NEAR = 1e2
# It is found exactly only if those rows have at most this many entries, since the method is dense.
EXACT_UP_TO = 50_000
# An exact move of more steps than this is not believed: the rows then leave no room, and its length
# comes from a division by rounding errors.
LONGEST_MOVE = 1e6
# The approximate move minimizes |move / span|^2 + sum((violation / scale)^2) / SOFTNESS. So it
# opens any corner whose angle is well above the root of this, and stays short where none can open.
SOFTNESS = 1e-8


def inward_move(
    model: Model,
    system: KKTSystem,
    point: Linearized,
    enforced: Array,
    needed: Array,
    relative: float,
) -> Array:
    """The shortest move that leaves each `enforced` inequality the slack `needed` for a step.

    `relative` is the steps' length over the spans. The move is exact where that is cheap and
    possible. Otherwise it is a least-squares compromise, which the caller may have to shorten.
    """
    m = model.m
    second_order = CURVED_CLEARANCE * relative**2 * model.curved * point.row_scale
    excess = COUNTED_SLACK * point.rows + (CLEARANCE_FACTOR * needed + second_order)
    near = (enforced & (excess[:m] > -NEAR * relative * point.row_scale[:m])).nonzero()[0]
    if 0 < len(near) * model.n <= EXACT_UP_TO:
        scale = point.row_scale[near] + TINY
        normals = dense(point.jacobian[near]) * point.span / scale[:, None]
        move = _least_distance(normals, excess[near] / (scale * relative))
        if move is not None:
            return relative * point.span * move
    ignored = np.concatenate((~enforced, np.ones(model.p, bool)))
    softness = np.where(ignored, IGNORED, SOFTNESS) * point.row_scale**2 + TINY
    excess[ignored] = 0.0
    return least_squared_violation(system, point.span**-2, point.jacobian, excess, softness, m)


def _least_distance(normals: Array, excess: Array) -> Array | None:
    """The shortest u with excess + normals @ u <= 0, or None if there is none.

    It uses Lawson and Hanson's reduction to nonnegative least squares.
    """
    matrix = np.vstack((-normals.T, excess))
    target = np.zeros(len(matrix))
    target[-1] = 1.0
    try:
        residual = matrix.dot(nnls(matrix, target)[0]) - target
    except (RuntimeError, ValueError):
        return None
    return residual[:-1] / -residual[-1] if -residual[-1] > LONGEST_MOVE**-2 else None
