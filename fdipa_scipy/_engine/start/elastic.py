"""The elastic problem, whose answer has the least violation, as a model for the engine's loop."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..problem.problem import Problem
from ..terms.arrays import EMPTY, Array, Matrix, is_dense, largest
from ..terms.box import Box
from ..terms.model import Model
from ..terms.point import Gradient, Iterate, Jacobian, Linearized, Trial

# The exact Hessian gets a proximal term of this many times |z| / span^2. The objective z has no
# curvature of its own, so without it x would drift off to where the rows are slackest.
PROXIMAL_WEIGHT = 1e-3


class Elastic(Model):
    """min z subject to g(x) <= z scale, the guards and the equalities marked in `equalities`.

    The last variable is z. A trial's source is the trial of the user's problem.
    """

    def __init__(self, problem: Problem, origin: Trial, scale: Array, equalities: Array) -> None:
        self.problem, self.pause = problem, problem.pause
        self._lifted: tuple[Matrix, Matrix] = EMPTY, EMPTY
        held = problem.m + np.flatnonzero(equalities)
        # The extra row, z > -1, keeps the problem bounded while the equalities are not yet met.
        # Row i is problem.rows[picked[i]] * taken[i] + z * z_column[i], less 1 for the extra row.
        self.picked = np.concatenate((np.arange(problem.m), [0], held))
        self.taken = np.ones(len(self.picked))
        self.taken[problem.m] = 0.0
        self.z_column = np.zeros(len(self.picked))
        self.z_column[: problem.m] = -scale[: problem.m] * ~problem.guards
        self.z_column[problem.m] = -1.0
        general = (origin.g / scale[: problem.m])[~problem.guards]
        worst = max(largest(general), 0.0) if general.size else 0.0
        # Each row starts with a slack of its own scale plus the worst violation. A search that goes
        # on with nonlinear equalities gets far less, so that it stays near what it has gained.
        goes_on = problem.curved[held].any()
        start = np.append(origin.x, 1.5 * worst + 1e-2 if goes_on else 2 * worst + 1)
        box = Box(
            np.append(problem.box.lower, -np.inf), np.append(problem.box.upper, np.inf), start
        )
        box.unit[:-1] = problem.box.unit
        box.origin = None if problem.box.origin is None else np.append(problem.box.origin, 0.0)
        super().__init__(box, problem.m + 1, problem.curved[self.picked] * self.taken)
        self.guards[: problem.m] = problem.guards
        self.start = self._lift(start, origin)

    def _lift(self, x: Array, origin: Trial) -> Trial[Trial]:
        """The trial of the elastic problem at x, from that of the user's problem."""
        rows = origin.rows[self.picked] * self.taken + x[-1] * self.z_column
        rows[self.m - 1] -= 1.0
        return Trial(x, rows, self.m, origin)

    def evaluate(self, x: Array) -> Trial | None:
        origin = self.problem.evaluate(x[:-1])
        return origin and self._lift(x, origin)

    def objective(self, trial: Trial) -> float:
        return float(trial.x[-1])

    def gradient(self, point: Linearized, f: float) -> Gradient:
        return Gradient(np.eye(1, self.n, self.n - 1)[0])

    def jacobian(self, trial: Trial[Trial], span: Array) -> Jacobian | None:
        if (origin := self.problem.linearize(trial.source)) is None:
            return None
        if origin.jacobian is not self._lifted[0]:  # linear rows bring the same matrix every time
            self._lifted = origin.jacobian, self._with_z(origin.jacobian[self.picked])
        return Jacobian(self._lifted[1])

    def _with_z(self, rows: Matrix) -> Matrix:
        """The picked rows of the user's Jacobian, with the extra row and the column of z."""
        if is_dense(rows):
            return np.column_stack((rows * self.taken[:, None], self.z_column))
        rows.data[rows.indptr[self.m - 1] : rows.indptr[self.m]] = 0.0
        return sparse.hstack((rows, sparse.csr_matrix(self.z_column[:, None])), "csr")

    def hessian(self, point: Iterate[Trial], multipliers: Array) -> Matrix | None:
        weights = np.bincount(self.picked, multipliers * self.taken, len(point.source.rows))
        hessian = self.problem.constraint_hessian(point.source, weights)
        if hessian is None:
            return None
        proximal = np.append(PROXIMAL_WEIGHT * abs(point.f) / point.span[:-1] ** 2, 0.0)
        if is_dense(hessian):
            return np.pad(hessian, (0, 1)) + np.diag(proximal)
        indptr = np.append(hessian.indptr, hessian.indptr[-1])
        padded = sparse.csr_matrix((hessian.data, hessian.indices, indptr), shape=(self.n, self.n))
        steps = np.arange(self.n + 1, dtype=indptr.dtype)
        return padded + sparse.csr_matrix((proximal, steps[:-1], steps), padded.shape)
