"""Decides by a linear program whether the linear rows can be met together."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..terms.arrays import Array
from ..terms.model import Model
from ..terms.point import Linearized
from .least_violation import LEAST_MULTIPLIER

# Linear rows conflict if their least violation exceeds this share of their scales. It is ten times
# the tolerance to which `linprog` meets its constraints.
LEAST_CONFLICT = 1e-6


def conflicting_linear_rows(model: Model, point: Linearized) -> Array:
    """The linear rows that cannot be met together, or none if all can.

    It solves min t subject to g_i <= t scale_i and |h_i| <= t scale_i, within the bounds. If the
    least t is positive, the rows that have a multiplier are in conflict.
    """
    linear = np.flatnonzero(model.curved == 0)
    rows = np.concatenate((linear, linear[linear >= model.m]))  # an equality has two sides
    scale = np.maximum(point.row_scale, abs(point.rows))[rows]
    scale[scale == 0] = 1.0
    scale[len(linear) :] *= -1
    normals = (
        sparse.diags(1 / scale) @ sparse.csr_matrix(point.jacobian)[rows] @ sparse.diags(point.span)
    )
    is_elastic = (rows >= model.box.count).astype(float)
    found = linprog(
        np.eye(1, model.n + 1, model.n)[0],
        sparse.hstack((normals, -is_elastic[:, None]), "csr"),
        -point.rows[rows] / scale,
        bounds=[(None, None)] * model.n + [(0, None)],
    )
    if found.status != 0 or found.fun <= LEAST_CONFLICT:
        return rows[:0]
    return np.unique(rows[abs(found.ineqlin.marginals) > LEAST_MULTIPLIER])
