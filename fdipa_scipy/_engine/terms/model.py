"""What the iteration needs from a problem. The user's problem and phase I both provide it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .arrays import Array, Matrix, absolute, largest
from .box import Box
from .point import Point


class Model(ABC):
    n: int  # variables
    m: int  # inequalities, the bounds first
    p: int  # equalities
    box: Box
    curved: Array  # 1.0 for each row that may be nonlinear, 0.0 for the others
    differenced: bool = False  # some derivative is
    tolerable_error: float = 0.0  # the KKT error that noise in the functions makes unavoidable
    gradient_noise: float = 0.0  # in the gradient times the variables' sizes
    gradient_is_sound: bool = True  # False if the differences could not resolve it
    forward_step: float = 0.0  # relative, while the gradient comes from forward differences
    _derived: tuple[Matrix, Matrix, Matrix] = (None, None, None)

    @abstractmethod
    def evaluate(self, x: Array) -> Point | None:
        """The constraints at x; None outside the bounds or where a value is not finite."""

    @abstractmethod
    def objective(self, point: Point) -> float:
        """Set and return `point.f`, which is NaN unless the point is strictly inside."""

    @abstractmethod
    def jacobian(self, point: Point) -> Matrix: ...

    @abstractmethod
    def gradient(self, point: Point) -> Array: ...

    @abstractmethod
    def hessian(self, point: Point, multipliers: Array) -> Matrix | None:
        """The Hessian of the Lagrangian, or None if it is not available as a matrix."""

    @cached_property
    def is_curved(self) -> bool:
        return bool(np.count_nonzero(self.curved))

    @cached_property
    def least_multipliers(self) -> Array:
        """Zero for each inequality and -inf for each equality."""
        least = np.zeros(self.m + self.p)
        least[self.m :] = -np.inf
        return least

    def sharpen(self) -> bool:
        """Make later derivatives more accurate, if that is possible."""
        return False

    def linearize(self, point: Point) -> bool:
        """Add the Jacobian and the scales, unless the point has them. False if not finite."""
        if point.jacobian is None:
            point.size = self.box.size(point.x)
            point.extent = largest(point.size)
            point.jacobian = jacobian = self.jacobian(point)
            if jacobian is not self._derived[0]:  # linear rows bring the same matrix every time
                self._derived = jacobian, jacobian.T, absolute(jacobian)
            _, point.transposed, magnitudes = self._derived
            point.row_scale = magnitudes.dot(point.size)
        return not point.row_scale.size or largest(point.row_scale) < math.inf

    def differentiate(self, point: Point) -> bool:
        """Add every first derivative to an interior point. False if one is not finite."""
        if not self.linearize(point):
            return False
        point.grad = self.gradient(point)
        point.variation = float(abs(point.grad).dot(point.size))
        return point.variation < math.inf
