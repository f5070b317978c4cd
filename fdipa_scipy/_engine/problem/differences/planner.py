"""Plans a problem's differences and says how accurate they are. The gate makes the calls."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import Protocol

import numpy as np

from ...terms.arrays import EPS, Array, Matrix
from ...terms.model import Model
from ...terms.point import Accuracy, Gradient, Linearized
from ...terms.settings import Settings
from ..functions import Constraint, Objective
from .gradient import GradientByDifferences
from .jacobian import JacobianByDifferences

MARGIN = 30  # of the KKT error over the relative error of the derivatives
SOUND, UNSOUND = 1e-4, 1e-2  # relative errors of a gradient that are always and never acceptable
SOUND_LOSS = 10  # between those, the accuracy that shortened steps may cost
THIN_SET_ERROR = 3e-7  # a thin set excuses less than noise does


class Gate(Protocol):
    function: Objective
    constraints: Sequence[Constraint]
    free: Array
    total: int

    def probe_constraint(self, constraint: Constraint, points: Array) -> Array: ...
    def probe_objective(self, points: Array) -> Array: ...


class Differences:
    def __init__(self, gate: Gate, model: Model, settings: Settings) -> None:
        self.gate = gate
        self._jacobians = {
            c: JacobianByDifferences(c, model.box, gate.free, gate.total, settings)
            for c in gate.constraints
            if c.differenced
        }
        differenced = gate.function.differenced
        self._gradient = GradientByDifferences(model, gate.free, settings) if differenced else None
        self.needed = differenced or bool(self._jacobians)
        self._jacobian_error = max([c.precision for c in self._jacobians], default=EPS) ** (2 / 3)
        self._probed: dict[Constraint, tuple[Array, Array]] = {}

    def jacobian(self, constraint: Constraint, x: Array, size: Array, values: Array) -> Matrix:
        return self._jacobians[constraint](partial(self._probe, constraint), x, size, values)

    def gradient(self, point: Linearized, f: float) -> Gradient:
        differences = self._gradient
        assert differences is not None
        gradient = differences(self.gate.probe_objective, point, f, self.gate.function.precision)
        error, share = differences.error, differences.share
        sound = error / share < min(max(SOUND, SOUND_LOSS * error), UNSOUND)
        if share < 1:
            error = min(error / share, max(error, THIN_SET_ERROR))
        if differences.second_order:
            self._sharpen_jacobians()
        tolerable = MARGIN * max(error, self._jacobian_error)
        return Gradient(
            gradient, Accuracy(True, tolerable, differences.noise, sound, differences.forward_step)
        )

    def beside_given_gradient(self) -> Accuracy:
        return _steady(self.needed, max(self.gate.function.precision, self._jacobian_error))

    def constraint_values(self, constraint: Constraint, points: Array) -> Array:
        """Reuses the values that the constraint's own differences found at the same points."""
        before, values = self._probed.pop(constraint, (None, None))
        if before is None or values is None or before.shape != points.shape:
            return self._probe(constraint, points)
        new = np.logical_or.reduce(before != points, axis=1)
        values = values.real.copy()
        if new.any():
            values[new] = self._probe(constraint, points[new])
        return values

    def sharpen(self) -> bool:
        jacobians = self._sharpen_jacobians()
        return (self._gradient is not None and self._gradient.sharpen()) or jacobians

    def _probe(self, constraint: Constraint, points: Array) -> Array:
        values = self.gate.probe_constraint(constraint, points)
        self._probed[constraint] = points, values
        return values

    def _sharpen_jacobians(self) -> bool:
        return any([jacobian.sharpen() for jacobian in self._jacobians.values()])  # noqa: C419


@cache
def _steady(differenced: bool, error: float) -> Accuracy:
    return Accuracy(differenced, MARGIN * error)
