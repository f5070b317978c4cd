"""Lanczos' method, for a direction of negative curvature along the active rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..terms.arrays import Array

# Curvature is negative beyond a probe's own error if it is below this share of the largest one.
NEGATIVE_SHARE = 1e-2
# A remainder below this share of the least curvature found cannot hide one of the other sign.
CLEARLY_POSITIVE = 0.25
# A vector is no new direction if less than this share of it is left after orthogonalization.
LEAST_NEW_SHARE = 1e-3


def negative_curvature(
    tangent: Callable[[Array], Array],
    times: Callable[[Array], Array | None],
    first: Array,
    seen: list[Array],
    most_products: int,
    scale: float,
) -> Array | None:
    """None unless so many products with the Hessian of the Lagrangian find such a direction.

    `tangent` projects on the active rows. Only the variables in `first` are searched, since
    symmetry keeps their curvature apart from the others'. The first vector avoids those `seen`.
    """
    searched, candidate = first != 0, first
    basis: list[Array] = []
    products: list[Array] = []
    for _ in range(min(most_products, int(searched.sum()))):
        vector = tangent(candidate)
        for other in 2 * (basis or seen):  # twice is enough for orthogonality
            vector = vector - other * other.dot(vector)
        if not (length := np.linalg.norm(vector)) > LEAST_NEW_SHARE * np.linalg.norm(candidate):
            return None
        if (product := times(vector / length)) is None:
            return None
        basis.append(vector / length)
        products.append(product)
        candidate, projected = product * searched, np.array(basis).dot(np.array(products).T)
        if not np.isfinite(projected).all():
            return None
        values, vectors = np.linalg.eigh((projected + projected.T) / 2)
        if values[0] < -NEGATIVE_SHARE * max(abs(values[-1]), scale / 2):
            return vectors[:, 0].dot(basis)
        remainder = tangent(candidate)
        remainder -= np.array(basis).dot(remainder).dot(basis)
        if np.linalg.norm(remainder) < CLEARLY_POSITIVE * values[0]:
            return None
    return None
