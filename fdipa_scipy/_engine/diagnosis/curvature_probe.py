"""The curvature of the Lagrangian along a few variables, from its values alone."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

from ..terms.arrays import Array, is_finite, largest
from .lanczos import LEAST_NEW_SHARE
from .neighbourhood import Neighbourhood, values_at


def curvature_from_values(
    around: Neighbourhood, multipliers: Array, axes: Array
) -> Callable[[Array], Array] | None:
    """The product with the Hessian, within the moves of these axes along the active rows.

    It takes k (k + 1) / 2 points for k axes, and is None if one of them is outside.
    """
    model, point = around.model, around.point
    tangents = np.array([around.tangent(np.eye(1, model.n, axis)[0]) for axis in axes])
    _, lengths, basis = np.linalg.svd(tangents, full_matrices=False)
    basis = basis[lengths > LEAST_NEW_SHARE]
    here, gradient = np.append(point.f, point.rows), point.lagrangian_gradient(multipliers)

    def along(vector: Array) -> float:
        """v'Hv, from L(x + t v) = L(x) + t v'grad L + t^2 v'Hv / 2."""
        x = around.along(vector, around.reach)
        rise = np.append(1.0, multipliers).dot(values_at(model, x) - here)
        return 2 * (rise - gradient.dot(x - point.x)) * (largest(abs(vector)) / around.reach) ** 2

    hessian = np.diag([along(vector) for vector in basis])
    for i, j in combinations(range(len(basis)), 2):
        mixed = (along(basis[i] + basis[j]) - hessian[i, i] - hessian[j, j]) / 2
        hessian[i, j] = hessian[j, i] = mixed
    return (lambda v: hessian.dot(basis.dot(v)).dot(basis)) if is_finite(hessian) else None
