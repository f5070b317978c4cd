"""Rules for B (section 5) that do not learn: the identity and the exact Hessian."""

from __future__ import annotations

from typing import Any

from ..terms.arrays import Array, Matrix, is_finite, largest
from ..terms.model import Model
from ..terms.point import Point
from .direction import Direction, model_curvature

CUT = 0.2  # a step cut to less than this share shows that the model was trusted too far


class Identity:
    """B keeps its first value, a diagonal: the first-order method."""

    convex = True

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def matrix(self, point: Point, multipliers: Array) -> Matrix:
        return self.diagonal

    def update(self, old: Point, new: Point, multipliers: Array, noisy: bool) -> None:
        """`noisy` says that the step is so short that the differences' error shows in it."""

    def damping(self, point: Point, direction: Direction, share: float) -> float:
        """The multiple of the first diagonal to add to B, after a step cut to `share`."""
        return 0.0

    def gradient_nearby(self, point: Point) -> float:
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

    def __init__(self, diagonal: Array, model: Model, point: Point, first: Matrix) -> None:
        super().__init__(diagonal)
        self.model, self._damping, self._variation = model, 0.0, point.variation
        self._take(point, first)

    def matrix(self, point: Point, multipliers: Array) -> Matrix:
        if point is not self.point:
            self._take(point, self.model.hessian(point, multipliers))
        return self.b

    def damping(self, point: Point, direction: Direction, share: float) -> float:
        if share == 1:
            self._damping *= 0.1
        elif share < CUT:  # enough that the next step is about as long as this one was
            d = direction.d
            curvature = min(model_curvature(point, direction), -float(point.grad.dot(d)))
            wanted = 0.25 * curvature / (share * self.diagonal.dot(d * d))
            self._damping = max(self._damping, float(wanted))
        return self._damping

    def gradient_nearby(self, point: Point) -> float:
        if self.b is self.diagonal:
            return 0.0
        return min(0.01 * largest(abs(self.b.diagonal()) * point.size**2), 1.0)

    def _take(self, point: Point, hessian: Matrix | None) -> None:
        # After a steep start, shifts must shrink with the gradient or they would halt the run.
        if 0 < point.variation < 1e-3 * self._variation:
            self.diagonal *= 0.1
            self._variation *= 0.1
        self.point = point
        self.b = hessian if hessian is not None and is_finite(hessian) else self.diagonal
