"""What the iteration needs from a problem. The user's problem and phase I both provide it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from .arrays import EMPTY, Array, Matrix, absolute, largest
from .box import Box
from .point import Gradient, Iterate, Jacobian, Linearized, Noise, Trial


class Model(ABC):
    pause: Callable[[], None] | None = None  # raises `Stop` once the time is up

    def __init__(self, box: Box, m: int, curved: Array) -> None:
        self.box = box
        self.n = len(box.lower)  # variables
        self.m = m  # inequalities, the bounds first
        self.p = len(curved) - m  # equalities
        self.curved = curved  # 1.0 for each row that may be nonlinear, 0.0 for the others
        self.is_curved = bool(np.count_nonzero(curved))
        self.guards = np.arange(m) < box.count  # the inequalities that no evaluation may cross
        self._linearized: WeakKeyDictionary[Trial, Linearized | None] = WeakKeyDictionary()
        self._derived: tuple[Matrix | None, Matrix, Matrix] = None, EMPTY, EMPTY

    @abstractmethod
    def evaluate(self, x: Array) -> Trial | None:
        """The constraints at x; None outside a linear guard or where a value is not finite.

        Outside a curved guard, the rows that it guards are NaN.
        """

    @abstractmethod
    def objective(self, trial: Trial) -> float:
        """f, which is NaN unless the trial is strictly inside."""

    @abstractmethod
    def jacobian(self, trial: Trial, span: Array) -> Jacobian | None: ...

    @abstractmethod
    def gradient(self, point: Linearized, f: float) -> Gradient: ...

    @abstractmethod
    def hessian(self, point: Iterate, multipliers: Array) -> Matrix | None:
        """The Hessian of the Lagrangian, or None if it is not available as a matrix."""

    def given_hessian(self, point: Iterate, multipliers: Array) -> Matrix | None:
        """The share of the functions that are `with_hessian`, where others have none."""
        return None

    @property
    def given_dense(self) -> bool:
        """Whether the Jacobian could be dense, and is stored as sparse only to save time."""
        return False

    @property
    def with_hessian(self) -> Array:
        """Whether each row, and lastly f, is nonlinear and comes with its own Hessian."""
        return np.zeros(self.m + self.p + 1, bool)

    @cached_property
    def least_multipliers(self) -> Array:
        """Zero for each inequality and -inf for each equality."""
        least = np.zeros(self.m + self.p)
        least[self.m :] = -np.inf
        return least

    def sharpen(self, noise: Noise, scale: float) -> bool:
        """Fits later derivatives to this noise in an f that varies by `scale`. False if in vain."""
        return False

    def coarsen(self) -> bool:
        """Goes back to forward differences, unless the user or the noise asked for more."""
        return False

    def linearize(self, trial: Trial) -> Linearized | None:
        """None if the Jacobian is not finite. A trial's Jacobian is paid for only once."""
        if isinstance(trial, Linearized):
            return trial
        if trial not in self._linearized:
            self._linearized[trial] = self._linearize(trial)
        return self._linearized[trial]

    def jacobian_failed(self, trial: Trial) -> bool:
        """Whether the Jacobian was taken there and was not finite. It calls no function."""
        return self._linearized.get(trial, trial) is None

    def differentiate(self, trial: Trial, f: float) -> Iterate | None:
        """An interior trial with its first derivatives. None if one is not finite."""
        known = isinstance(trial, Linearized) or self._linearized
        if (point := (self.linearize if known else self._linearize)(trial)) is None:
            self._linearized[trial] = None
            return None
        iterate = Iterate(point, f, self.gradient(point, f))
        return iterate if iterate.variation < math.inf else None

    def again(self, point: Iterate) -> Iterate:
        """With its derivatives taken anew, if those are finite."""
        return self.differentiate(point.bare(), point.f) or point

    def differentiate_over(self, point: Iterate, spans: Array) -> Iterate:
        """With its differences taken over other spans, which are then forgotten."""
        box = self.box
        unit, origin = box.unit, box.origin
        box.learn(np.ones(self.n, bool), point.x, spans)
        try:
            return self.again(point)
        finally:
            box.unit, box.origin = unit, origin

    def with_new_spans(self, point: Iterate) -> Iterate:
        """The same derivatives, after the box has learnt other spans."""
        return self.carry(point, point, point.f)

    def carry(self, point: Iterate, trial: Trial, f: float, span: Array | None = None) -> Iterate:
        """The trial, with the derivatives of a point so near that they cannot differ."""
        span = self.box.span(trial.x) if span is None else span
        jacobian = Jacobian(point.jacobian, point.user_jacobians)
        row_scale = absolute(point.jacobian).dot(span)
        linearized = Linearized(trial, jacobian, point.transposed, span, row_scale)
        return Iterate(linearized, f, Gradient(point.grad, point.accuracy, point.user_grad))

    def _linearize(self, trial: Trial) -> Linearized | None:
        span = self.box.span(trial.x)
        if (jacobian := self.jacobian(trial, span)) is None:
            return None
        matrix = jacobian.stacked
        if matrix is not self._derived[0]:  # linear rows bring the same matrix every time
            self._derived = matrix, matrix.T, absolute(matrix)
        _, transposed, magnitudes = self._derived
        row_scale = magnitudes.dot(span)
        if row_scale.size and not largest(row_scale) < math.inf:
            return None
        return Linearized(trial, jacobian, transposed, span, row_scale, self.box.origin is None)
