"""A bundle of gradients from around a kink, and their convex combination of least norm."""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..stopping.progress import CLOSE
from ..terms.arrays import TINY, Array, dense, max_norm
from ..terms.point import Iterate, Linearized

# A combination is stationary if it is this share of the gradient. Samples that are not at the point
# itself do not allow less.
STATIONARITY = 1e-3
# Its gradients must also describe f at the point to this share, the fall that such a slope
# promises.
GAP = 1e-6
# A row's gradient from elsewhere is another side of a kink if it differs by this share.
LEAST_TURN = 1e-2
# The iterations of nonnegative least squares, for each gradient.
NNLS_STEPS = 30


class _Cut(NamedTuple):
    """One gradient of the bundle."""

    column: Array  # the gradient times the spans, its error as a model, and 1 for f or else 0
    source: Linearized  # where it was taken
    function: int  # 0 for f, and 1 + i for row i
    multiplier: float  # of that row, for a weight of one


class Bundle:
    """Gradients of f and of the nearly active rows, each with its error as a model at the point."""

    def __init__(self, point: Iterate, slope: float) -> None:
        self.point, self.slope, self.m = point, slope, len(point.g)
        near = point.g > -CLOSE * point.row_scale[: self.m]
        self.rows = np.concatenate((near.nonzero()[0], np.arange(self.m, len(point.rows))))
        self.normals = dense(point.jacobian[self.rows]) * point.span
        self.cuts: list[_Cut] = []
        self.mixed: list[_Cut] = []  # those that the latest combination has used
        self._add_rows(point, self.rows, self.normals, point.rows[self.rows])

    @property
    def has_gradient(self) -> bool:
        return any(not cut.function for cut in self.cuts)

    def add(self, near: Linearized) -> None:
        point, back = self.point, (self.point.x - near.x) / self.point.span
        if isinstance(near, Iterate):
            gradient = near.grad * point.span
            error = abs(near.f + gradient.dot(back) - point.f)
            column = np.append(gradient, (error, self.slope)) / self.slope
            self.cuts.append(_Cut(column, near, 0, 0.0))
        # A smooth row adds nothing, and large weights on its slight turn could cancel any slope.
        normals = dense(near.jacobian[self.rows]) * point.span
        turned = abs(normals - self.normals).sum(axis=1) > LEAST_TURN * point.row_scale[self.rows]
        values = near.rows[self.rows] + normals.dot(back)
        self._add_rows(near, self.rows[turned], normals[turned], values[turned])

    def least_norm_combination(self) -> tuple[Array, float, Array]:
        """That combination and its gap, both relative to the slope, and its multipliers."""
        columns, _, functions, multipliers = zip(*self.cuts, strict=True)
        matrix, target = np.array(columns).T, np.zeros(len(self.point.x) + 2)
        emphasis = np.ones(len(target))
        emphasis[-2], target[-1] = STATIONARITY / GAP, 1.0  # the last equation makes it convex
        try:
            weights = nnls(matrix * emphasis[:, None], target, maxiter=NNLS_STEPS * len(columns))[0]
        except (RuntimeError, ValueError):
            weights = matrix[-1]
        weights = weights / (matrix[-1].dot(weights) + TINY)
        self.mixed = list(compress(self.cuts, weights > 0))
        mixed, count = matrix.dot(weights), 1 + len(self.point.rows)
        return mixed[:-2], mixed.item(-2), np.bincount(functions, weights * multipliers, count)[1:]

    def drop(self, unsound: Callable[[Linearized], Array]) -> bool:
        """Drops the combined gradients that are `unsound`, which has a flag for each function.

        False if there are none.
        """
        dropped = {(c.source, c.function) for c in self.mixed if unsound(c.source)[c.function]}
        self.cuts = [cut for cut in self.cuts if (cut.source, cut.function) not in dropped]
        return bool(dropped)

    def spread(self) -> float:
        """By how much the gradients of f differ, the point's own too, relative to the slope."""
        own = self.point.grad * self.point.span / self.slope
        gradients = [cut.column[:-2] for cut in self.cuts if not cut.function]
        return max_norm(np.ptp([own, *gradients], axis=0))

    def _add_rows(self, source: Linearized, rows: Array, normals: Array, values: Array) -> None:
        for row, normal, value in zip(rows, normals, values, strict=True):
            length = max_norm(normal) + TINY
            for sign in (1, -1) if row >= self.m else (1,):
                column = np.append(sign * normal, (abs(value), 0.0)) / length
                self.cuts.append(_Cut(column, source, 1 + row, sign * self.slope / length))
