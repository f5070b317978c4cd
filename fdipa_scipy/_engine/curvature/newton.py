"""B as the Hessian of the Lagrangian, which need not be positive definite."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..linear.lowrank import LowRank
from ..terms.arrays import EMPTY, Array, Matrix, is_finite, largest
from ..terms.model import Model
from ..terms.point import Iterate
from .approximation import Approximation

# A step cut to less than this share shows that the quadratic model was trusted too far.
DEEP_CUT = 0.2
# The damping after a deep cut, as a share of the curvature that would have given the cut step.
DAMPED_SHARE = 0.25
# The share of the damping that is left after a full step.
DAMPING_DECAY = 0.1
# B is formed again if the multipliers change the Lagrangian's gradient by this share of its terms.
STALE_MULTIPLIERS = 0.2
# The gradient nearby is taken to be this share of the curvature times a variable's span.
NEARBY_SHARE = 0.01
# Once the gradient is this share of its first size, the diagonal for shifts starts to shrink too.
FLATTENED = 1e-3
# The diagonal then keeps this share in each step.
DIAGONAL_DECAY = 0.1


class Newton(Approximation, ABC):
    """A B that depends on the multipliers. The linear system shifts it where it is not convex."""

    convex = False

    def __init__(self, diagonal: Array, model: Model, point: Iterate) -> None:
        super().__init__(diagonal)
        self.model, self._damping, self._variation = model, 0.0, point.variation
        self.x: Array | None = None  # where B was formed
        self.multipliers = EMPTY  # and with which

    def matrix(self, point: Iterate, multipliers: Array) -> Matrix | LowRank:
        if point.x is not self.x:
            self._keep(point, multipliers, self._form(point, multipliers))
        return self.b

    def revise(self, point: Iterate, multipliers: Array) -> bool:
        weights = self.model.curved * point.row_scale
        change = abs(multipliers - self.multipliers).dot(weights)
        terms = point.variation + abs(self.multipliers).dot(weights)
        if stale := bool(change > STALE_MULTIPLIERS * terms):
            self._keep(point, multipliers, self._form(point, multipliers))
        return stale

    def damping(self, d: Array, curvature: float, share: float) -> float:
        if share == 1:
            self._damping *= DAMPING_DECAY
        elif share < DEEP_CUT:  # enough that the next step is about as long as this one was
            wanted = DAMPED_SHARE * curvature / (share * self.diagonal.dot(d * d))
            self._damping = max(self._damping, float(wanted))
        return self._damping

    @abstractmethod
    def _form(self, point: Iterate, multipliers: Array) -> Matrix | LowRank | None:
        """None if it is not available there."""

    def _keep(self, point: Iterate, multipliers: Array, b: Matrix | LowRank | None) -> None:
        # After a steep start, shifts must shrink with the gradient or they would halt the run.
        if 0 < point.variation < FLATTENED * self._variation:
            self.diagonal *= DIAGONAL_DECAY
            self._variation *= DIAGONAL_DECAY
        self.x, self.multipliers = point.x, multipliers
        if b is None or not (isinstance(b, LowRank) or is_finite(b)):
            b = self.diagonal
        self.b = b


class Exact(Newton):
    """From the user's Hessians alone."""

    exact = True

    def __init__(
        self, diagonal: Array, model: Model, point: Iterate, multipliers: Array, first: Matrix
    ) -> None:
        super().__init__(diagonal, model, point)
        self._keep(point, multipliers, first)

    def gradient_nearby(self, point: Iterate) -> float:
        if self.b is self.diagonal or isinstance(self.b, LowRank):
            return 0.0
        return min(NEARBY_SHARE * largest(abs(self.b.diagonal()) * point.span**2), 1.0)

    def _form(self, point: Iterate, multipliers: Array) -> Matrix | None:
        return self.model.hessian(point, multipliers)
