"""Rules for B (section 5) that do not learn: the identity and the exact Hessian."""

from __future__ import annotations

from typing import Any

from ..linear.lowrank import LowRank
from ..terms.arrays import Array, Matrix, is_finite, largest
from ..terms.model import Model
from ..terms.point import Iterate
from .direction import Direction, model_curvature

CUT = 0.2  # a step cut to less than this share shows that the model was trusted too far
RELEASE = 0.1  # of the damping is left after a full step
DAMPED_SHARE = 0.25  # of the curvature that would have given the cut step by itself
STALE = 0.2  # of the forces on x: multipliers that change by more are worth a second Hessian
NEARBY_SHARE = 0.01  # of the diagonal's curvature over a variable's size
FLATTENED, FOLLOW = 1e-3, 0.1  # once the gradient has fallen this far, shifts shrink by this


class Identity:
    """B keeps its first value, a diagonal: the first-order method."""

    convex = True

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def matrix(self, point: Iterate, multipliers: Array) -> Matrix | LowRank:
        return self.diagonal

    def revise(self, point: Iterate, multipliers: Array) -> bool:
        """May take B again, with multipliers found at the point itself. Says whether it did."""
        return False

    def update(self, old: Iterate, new: Iterate, multipliers: Array, noisy: bool) -> None:
        """`noisy` says that the step is so short that the differences' error shows in it."""

    def damping(self, point: Iterate, direction: Direction, share: float) -> float:
        """The multiple of the first diagonal to add to B, after a step cut to `share`."""
        return 0.0

    def gradient_nearby(self, point: Iterate) -> float:
        """What B knows of the gradient's size around the point, for the stopping test."""
        return 0.0

    def save(self) -> dict[str, Any]:
        """Plain data for a warm start."""
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        """Takes what `save` returned, and ignores what another rule saved."""


class Exact(Identity):
    """The Hessian of the Lagrangian. The linear system shifts it where it is not convex."""

    convex = False

    def __init__(
        self, diagonal: Array, model: Model, point: Iterate, multipliers: Array, first: Matrix
    ) -> None:
        super().__init__(diagonal)
        self.model, self._damping, self._variation = model, 0.0, point.variation
        self._take(point, multipliers, first)

    def matrix(self, point: Iterate, multipliers: Array) -> Matrix:
        if point.x is not self.x:
            self._take(point, multipliers, self.model.hessian(point, multipliers))
        return self.b

    def revise(self, point: Iterate, multipliers: Array) -> bool:
        weights = self.model.curved * point.row_scale
        change = abs(multipliers - self.multipliers).dot(weights)
        if stale := change > STALE * (point.variation + abs(self.multipliers).dot(weights)):
            self._take(point, multipliers, self.model.hessian(point, multipliers))
        return bool(stale)

    def damping(self, point: Iterate, direction: Direction, share: float) -> float:
        if share == 1:
            self._damping *= RELEASE
        elif share < CUT:  # enough that the next step is about as long as this one was
            d = direction.d
            curvature = min(model_curvature(point, direction), -float(point.grad.dot(d)))
            wanted = DAMPED_SHARE * curvature / (share * self.diagonal.dot(d * d))
            self._damping = max(self._damping, float(wanted))
        return self._damping

    def gradient_nearby(self, point: Iterate) -> float:
        if self.b is self.diagonal:
            return 0.0
        return min(NEARBY_SHARE * largest(abs(self.b.diagonal()) * point.size**2), 1.0)

    def _take(self, point: Iterate, multipliers: Array, hessian: Matrix | None) -> None:
        # After a steep start, shifts must shrink with the gradient or they would halt the run.
        if 0 < point.variation < FLATTENED * self._variation:
            self.diagonal *= FOLLOW
            self._variation *= FOLLOW
        self.x, self.multipliers = point.x, multipliers
        self.b = hessian if hessian is not None and is_finite(hessian) else self.diagonal
