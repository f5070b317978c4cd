"""A short move into a corner's interior, after which every axis has room for a step."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from ...linear.system import KKTSystem
from ...linear.violations import least_squared_violation
from ...terms.arrays import TINY, Array, dense
from ...terms.model import Model
from ...terms.point import Linearized

EXACT_UP_TO = 50_000  # entries of the nearby rows
LONGEST_MOVE = 1e6  # of the step
ROOM, CURVED_ROOM = 1.2, 10  # for a step, and for a row that curves over it
SLACK_USED = 0.5
NEAR = 1e2  # steps: a row farther off is not in the way
SOFTNESS, IGNORED = 1e-8, 1e100  # of a row of the fence, relative, and of any other
NNLS_STEPS = 30  # for each row


def inward_move(
    model: Model, system: KKTSystem, point: Linearized, fence: Array, room: Array, relative: float
) -> Array:
    """Makes `room` under each row of `fence`, for steps of this `relative` length.

    Exact where that is cheap and possible, else a compromise that the caller must shorten.
    """
    m = model.m
    room = ROOM * room + CURVED_ROOM * relative**2 * model.curved * point.row_scale
    excess = SLACK_USED * point.rows + room
    near = (fence & (excess[:m] > -NEAR * relative * point.row_scale[:m])).nonzero()[0]
    if 0 < len(near) * model.n <= EXACT_UP_TO:
        scale = point.row_scale[near] + TINY
        normals = dense(point.jacobian[near]) * point.size / scale[:, None]
        move = _least_distance(normals, excess[near] / (scale * relative))
        if move is not None:
            return relative * point.size * move
    softness = SOFTNESS * point.row_scale**2 + TINY
    ignored = np.concatenate((~fence, np.ones(model.p, bool)))
    excess[ignored], softness[ignored] = 0.0, IGNORED
    return least_squared_violation(system, point.size**-2, point.jacobian, excess, softness, m)


def _least_distance(normals: Array, excess: Array) -> Array | None:
    """The shortest u with excess + normals @ u <= 0, by Lawson and Hanson's reduction to NNLS."""
    matrix = np.vstack((-normals.T, excess))
    target = np.zeros(len(matrix))
    target[-1] = 1.0
    try:
        residual = matrix.dot(nnls(matrix, target, maxiter=NNLS_STEPS * len(excess))[0]) - target
    except (RuntimeError, ValueError):
        return None
    return residual[:-1] / -residual[-1] if -residual[-1] > LONGEST_MOVE**-2 else None
