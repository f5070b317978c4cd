"""The first lambda and B, in the problem's own units. The paper leaves them open."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..terms.arrays import Array, row_norms
from ..terms.point import Iterate

# With this relative curvature, the first step is about three times the size of x.
FIRST_CURVATURE = 0.3
# The first product of slack and multiplier is this share of how much f varies.
FIRST_PRODUCT = 0.1
# Sizes within this factor of their mean are taken to be one unit.
SPREAD = 3.0
# A saved multiplier is raised to this share of a cold start's.
LEAST_WARM_SHARE = 1e-3


def in_units(point: Iterate) -> tuple[Array, Array]:
    """lambda, and the diagonal of B."""
    span = point.span
    mean = math.exp(np.log(span).sum() / len(span))
    length = np.minimum(np.maximum(mean, span / SPREAD), span * SPREAD)
    slopes = length * point.grad
    variation = math.sqrt(slopes.dot(slopes)) or 1.0
    # Even products of slack and multiplier, but no row's term in grad L outweighs that of f.
    row_variation = row_norms(point.jacobian, length)[: len(point.g)]
    lam = variation / np.maximum(point.g / -FIRST_PRODUCT, row_variation)
    return lam, FIRST_CURVATURE * variation / (length * length)


def ones(point: Iterate) -> tuple[Array, Array]:
    return np.ones(len(point.g)), np.ones(len(point.x))


FIRST_ESTIMATES: dict[str, Callable[[Iterate], tuple[Array, Array]]] = {
    "units": in_units,
    "none": ones,
}


def warm_multipliers(saved: Array, cold: Array) -> Array:
    """Saved multipliers, none so small that its row would go unnoticed."""
    multipliers = saved.copy()
    multipliers[: len(cold)] = np.maximum(saved[: len(cold)], LEAST_WARM_SHARE * cold)
    return multipliers
