"""A bundle of gradients from around a kink, and the shortest convex mix of them."""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from ..stopping.progress import CLOSE
from ..terms.arrays import TINY, Array, dense, max_norm
from ..terms.point import Iterate, Linearized

# A mix is stationary if it is this share of the gradient, and if its gradients describe f at the
# point to this share. A slope of the first size promises a fall of the second.
STATIONARITY = 1e-3
GAP = 1e-6
# A row's gradient from elsewhere is another side of a kink if it differs by this share.
LEAST_TURN = 1e-2
# The weight of the equation that makes the mix convex.
CONVEXITY_WEIGHT = 1e3
# The iterations of nonnegative least squares, for each gradient.
NNLS_STEPS = 30


class Bundle:
    """Gradients of f and of the nearly active rows, each with its error as a model at the point."""

    def __init__(self, point: Iterate, slope: float) -> None:
        self.point, self.slope, self.m = point, slope, len(point.g)
        near = point.g > -CLOSE * point.row_scale[: self.m]
        self.rows = np.concatenate((near.nonzero()[0], np.arange(self.m, len(point.rows))))
        self.normals = dense(point.jacobian[self.rows]) * point.size
        self.columns: list[Array] = []  # the gradient times the spans, the error, 1 for f or 0
        self.owners: list[tuple[int, float]] = []  # the row, and the multiplier of a unit weight
        self.has_gradient = False
        self._add_rows(self.rows, self.normals, point.rows[self.rows])

    def add(self, near: Linearized) -> None:
        point, back = self.point, (self.point.x - near.x) / self.point.size
        if isinstance(near, Iterate):
            gradient = near.grad * point.size
            error = abs(near.f + gradient.dot(back) - point.f)
            self.columns.append(np.append(gradient, (error, self.slope)) / self.slope)
            self.owners.append((0, 0.0))
            self.has_gradient = True
        # A smooth row adds nothing, and large weights on its slight turn could cancel any slope.
        normals = dense(near.jacobian[self.rows]) * point.size
        turned = abs(normals - self.normals).sum(axis=1) > LEAST_TURN * point.row_scale[self.rows]
        values = near.rows[self.rows] + normals.dot(back)
        self._add_rows(self.rows[turned], normals[turned], values[turned])

    def shortest_mix(self) -> tuple[Array, float, Array]:
        """The shortest mix, its error and its multipliers; the first two relative to the slope."""
        matrix, target = np.array(self.columns).T, np.zeros(len(self.point.x) + 2)
        emphasis = np.ones(len(target))
        emphasis[-2:] = STATIONARITY / GAP, CONVEXITY_WEIGHT
        target[-1] = CONVEXITY_WEIGHT
        try:
            weights = nnls(
                matrix * emphasis[:, None], target, maxiter=NNLS_STEPS * len(self.owners)
            )[0]
        except (RuntimeError, ValueError):
            weights = matrix[-1]
        weights = weights / (matrix[-1].dot(weights) + TINY)
        mixed, (rows, units) = matrix.dot(weights), zip(*self.owners, strict=True)
        count = len(self.point.rows)
        return mixed[:-2], mixed.item(-2), np.bincount(rows, weights * units, count)[:count]

    def spread(self) -> float:
        """By how much the gradients of f differ, relative to the slope."""
        gradients = np.array([column[:-2] for column in self.columns if column[-1]])
        return max_norm(np.ptp(gradients, axis=0))

    def _add_rows(self, rows: Array, normals: Array, values: Array) -> None:
        for row, normal, value in zip(rows, normals, values, strict=True):
            length = max_norm(normal) + TINY
            for sign in (1, -1) if row >= self.m else (1,):
                self.columns.append(np.append(sign * normal, (abs(value), 0.0)) / length)
                self.owners.append((row, sign * self.slope / length))
