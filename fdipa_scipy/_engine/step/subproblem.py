"""The linear system of one iteration, which lambda and the rows' slacks are free to change."""

from __future__ import annotations

import numpy as np

from ..curvature.approximation import Approximation
from ..linear.lowrank import LowRank
from ..linear.system import KKTSystem
from ..terms.arrays import Array, Matrix
from ..terms.point import Iterate
from .direction import Direction, solve_direction

LEAST_SOFTNESS = 1e-200  # a softness of zero would mark an equality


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

    def factor(self, g: Array, lam: Array) -> bool:
        softness = LEAST_SOFTNESS - g / lam
        if self.point.h.size:
            softness = np.concatenate((softness, np.zeros(self.point.h.size)))
        jacobian = self.point.jacobian
        return self.system.factor(self.b, jacobian, softness, *self.properties)

    def descent(self, multipliers: Array) -> Direction:
        return solve_direction(self.system, self.point, multipliers, self.residual)
