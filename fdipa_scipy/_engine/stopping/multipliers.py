"""The multipliers that suit a point best, whatever steps led to it."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from ..terms.arrays import TINY, Array, dense
from ..terms.point import Iterate

# The fit is dense, so it is made only if the Jacobian has at most this many entries.
MOST_ENTRIES = 100_000
# The duality gap weighs this many times as much as the gradient, since its tolerance is tighter.
GAP_WEIGHT = 30.0


def least_squares_multipliers(point: Iterate) -> Array | None:
    """Those that minimize |span * grad L|^2 + (w lambda'g)^2 with lambda >= 0; None if too many.

    The loop's own estimate improves only by steps, so it may stay poor at a point that no step
    improves.
    """
    m, count = len(point.g), len(point.rows)
    if not 0 < count * len(point.x) <= MOST_ENTRIES:
        return None
    slacks, scale = np.append(-point.g, np.zeros(count - m)), point.row_scale + TINY
    columns = (
        np.vstack((dense(point.transposed) * point.span[:, None], GAP_WEIGHT * slacks)) / scale
    )
    target = np.append(-point.grad * point.span, 0.0) / (point.variation + TINY)
    try:  # an equality's multiplier is the difference of two nonnegative ones
        weights = nnls(np.hstack((columns, -columns[:, m:])), target)[0]
    except (RuntimeError, ValueError):
        return None
    weights[m:count] -= weights[count:]
    return weights[:count] * point.variation / scale
