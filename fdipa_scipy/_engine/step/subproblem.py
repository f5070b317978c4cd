"""The linear system of one iteration, which lambda and the rows' slacks are free to change."""

from __future__ import annotations

import numpy as np

from ..curvature.approximation import Approximation
from ..linear.lowrank import LowRank
from ..linear.system import KKTSystem
from ..terms.arrays import TINY, Array, Matrix
from ..terms.point import Iterate
from .direction import Direction, solve_direction

# An inequality has at least this softness, since zero would mark an equality.
LEAST_SOFTNESS = 1e-200
# The duality gap stays above this share of the dual residual that a shift of B leaves.
SHIFT_RESIDUAL_SHARE = 0.3
# With more inequalities than this for each variable, many of them are nearly parallel.
MANY_ROWS = 10
# With so many, the duality gap stays above this share of the present dual residual.
DUAL_RESIDUAL_SHARE = 0.1


class Subproblem:
    """B and the linearized rows at a point. `residual` stands for g and h."""

    def __init__(
        self,
        system: KKTSystem,
        point: Iterate,
        residual: Array,
        b: Matrix | LowRank,
        rule: Approximation,
    ) -> None:
        self.system, self.point, self.residual = system, point, residual
        self.b, self.properties = b, (rule.metric, rule.convex, rule.shift_shape)
        self.convex, self.least_gap = rule.convex, 0.0

    def factor(self, g: Array, lam: Array) -> bool:
        softness = LEAST_SOFTNESS - g / lam
        if self.point.h.size:
            softness = np.concatenate((softness, np.zeros(self.point.h.size)))
        jacobian = self.point.jacobian
        return self.system.factor(self.b, jacobian, softness, *self.properties)

    def descent(self, multipliers: Array) -> Direction:
        descent = solve_direction(self.system, self.point, multipliers, self.residual)
        m = len(self.point.g)
        many_rows = m > MANY_ROWS * len(descent.d)
        if self.convex or not (many_rows or (m and self.system.shift)):
            return descent
        self.least_gap = self._least_gap(descent.d, multipliers, many_rows)
        return descent._replace(least_gap=self.least_gap)

    def cost_of_forward_differences(self) -> float:
        """How far above the model's least f a run ends that follows forward differences.

        With steps h they are biased by b_j = B_jj h_j / 2, which costs b' inv(B) b / 2 along the
        active rows. In a narrow valley that is far more than the steps' own B_jj h_j^2.
        """
        point, b = self.point, self.b
        if not point.accuracy.forward_step:
            return 0.0
        diagonal = b.diagonal if isinstance(b, LowRank) else b if b.ndim == 1 else b.diagonal()
        bias = diagonal * point.span * (point.accuracy.forward_step / 2)
        move = self.system.solve(np.concatenate((bias, np.zeros(len(point.rows)))))
        return float(bias.dot(move[: len(bias)])) / 2

    def _least_gap(self, d0: Array, multipliers: Array, many_rows: bool) -> float:
        """The gap must not close ahead of the dual residual r, measured as sum(|r| span).

        If it does, x sticks to rows that are not active at the answer, and leaves them one in each
        step. A positive definite B prevents that through d0'B d0, but a Hessian may be flat or
        concave. A full step leaves r = shift D d0. Among many rows the dual step is seldom full, so
        the present r counts too, squared once it is small so that Newton's rate is kept.
        """
        point, system, least = self.point, self.system, 0.0
        if system.shift:
            left = system.shift * float(abs(system.shift_shape * d0).dot(point.span))
            least = SHIFT_RESIDUAL_SHARE * left
        if many_rows:
            present = float(abs(point.grad + point.transposed.dot(multipliers)).dot(point.span))
            relative = min(present / (point.variation + TINY), 1.0)
            least = max(least, DUAL_RESIDUAL_SHARE * present * relative)
        return min(least, -float(multipliers[: len(point.g)].dot(point.g)))
