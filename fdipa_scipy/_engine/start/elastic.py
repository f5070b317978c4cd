"""Phase I as a problem for the engine itself."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..problem.problem import Problem
from ..terms.arrays import Array, Matrix, is_dense, largest
from ..terms.box import Box
from ..terms.model import Model
from ..terms.point import Point

ANCHOR = 1e-3  # curvature that keeps x from drifting off to where the rows are slackest


class Elastic(Model):
    """min z subject to g(x) <= z scale, the bounds on x and, if asked, the linear equalities.

    The last variable is z. Each point holds the user's problem's point as `point.origin`.
    """

    def __init__(self, problem: Problem, origin: Point, scale: Array, equalities: bool) -> None:
        self.problem, bounds = problem, problem.box.count
        linear = problem.m + np.flatnonzero(problem.curved[problem.m :] == 0)
        self.n, self.m, self.p = problem.n + 1, problem.m + 1, len(linear) * equalities
        # The extra row, z > -1, keeps the problem bounded while the equalities are not yet met.
        self.source = np.concatenate((np.arange(problem.m), [0], linear[: self.p]))
        self.taken = np.ones(len(self.source))
        self.taken[problem.m] = 0.0
        self.z_column = np.zeros(len(self.source))
        self.z_column[bounds : problem.m] = -scale[bounds : problem.m]
        self.z_column[problem.m] = -1.0
        self.curved = problem.curved[self.source] * self.taken
        general = origin.g[bounds:] / scale[bounds : problem.m]
        worst = max(largest(general), 0.0) if general.size else 0.0
        start = np.append(origin.x, 1.5 * worst + 1e-2)
        self.box = Box(
            np.append(problem.box.lower, -np.inf), np.append(problem.box.upper, np.inf), start
        )
        self.start = self._lift(start, origin)

    def _lift(self, x: Array, origin: Point) -> Point:
        rows = origin.rows[self.source] * self.taken + x[-1] * self.z_column
        rows[self.m - 1] -= 1.0
        point = Point(x, rows, self.m)
        point.origin = origin
        return point

    def evaluate(self, x: Array) -> Point | None:
        origin = self.problem.evaluate(x[:-1])
        return origin and self._lift(x, origin)

    def objective(self, point: Point) -> float:
        point.f = float(point.x[-1])
        return point.f

    def gradient(self, point: Point) -> Array:
        return np.eye(1, self.n, self.n - 1)[0]

    def jacobian(self, point: Point) -> Matrix:
        self.problem.linearize(point.origin)
        rows = point.origin.jacobian[self.source]
        if is_dense(rows):
            return np.column_stack((rows * self.taken[:, None], self.z_column))
        rows.data[rows.indptr[self.m - 1] : rows.indptr[self.m]] = 0.0
        return sparse.hstack((rows, sparse.csr_matrix(self.z_column[:, None])), format="csr")

    def hessian(self, point: Point, multipliers: Array) -> Matrix | None:
        weights = np.bincount(self.source, multipliers * self.taken, len(point.origin.rows))
        hessian = self.problem.constraint_hessian(point.origin, weights)
        if hessian is None:
            return None
        anchor = np.append(ANCHOR * abs(point.f) / point.size[:-1] ** 2, 0.0)
        if is_dense(hessian):
            return np.pad(hessian, (0, 1)) + np.diag(anchor)
        indptr = np.append(hessian.indptr, hessian.indptr[-1])
        padded = sparse.csr_matrix((hessian.data, hessian.indices, indptr), shape=(self.n, self.n))
        return padded + sparse.diags(anchor, format="csr")
