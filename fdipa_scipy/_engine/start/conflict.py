"""Decides by a linear program whether the linear rows can be met together."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ..terms.arrays import Array
from ..terms.model import Model
from ..terms.point import Linearized

# A least violation above this share of the rows' scales is more than rounding.
CONFLICT = 1e-6
# A multiplier of the linear program above this is more than rounding.
RESISTS = 1e-9


def conflicting_linear_rows(model: Model, point: Linearized) -> Array:
    """The rows that hold up min t, where no linear row is violated by more than t; or none."""
    linear = np.flatnonzero(model.curved == 0)
    rows = np.concatenate((linear, linear[linear >= model.m]))  # an equality has two sides
    scale = np.maximum(point.row_scale, abs(point.rows))[rows]
    scale[scale == 0] = 1.0
    scale[len(linear) :] *= -1
    normals = (
        sparse.diags(1 / scale) @ sparse.csr_matrix(point.jacobian)[rows] @ sparse.diags(point.size)
    )
    gives = (rows >= model.box.count).astype(float)
    found = linprog(
        np.eye(1, model.n + 1, model.n)[0],
        sparse.hstack((normals, -gives[:, None]), "csr"),
        -point.rows[rows] / scale,
        bounds=[(None, None)] * model.n + [(0, None)],
    )
    if found.status != 0 or found.fun <= CONFLICT:
        return rows[:0]
    return np.unique(rows[abs(found.ineqlin.marginals) > RESISTS])
