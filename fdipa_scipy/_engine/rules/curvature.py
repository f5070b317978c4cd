"""Rules for B (section 5)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import dger

from ..arrays import Array, Matrix, is_dense, is_finite
from ..linear.limits import DENSE_BFGS_UP_TO, SPARSE_BFGS_UP_TO, refuse_dense_system
from ..linear.system import LowRank
from ..model import Model
from ..point import Point
from ..settings import Settings

MEMORY = 8
DAMPING = 0.2
SHRINK = 0.5
FIRST_SHRINK = 0.01


class Identity:
    """B keeps its first value, a diagonal: the first-order method."""

    convex = True

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def matrix(self, point: Point, multipliers: Array) -> Matrix:
        return self.diagonal

    def update(self, old: Point, new: Point, multipliers: Array) -> None:
        pass

    def save(self) -> dict[str, Any]:
        """Plain data for a warm start."""
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        """Takes what `save` returned; ignores what another rule saved."""


class Exact(Identity):
    convex = False

    def __init__(self, diagonal: Array, model: Model, point: Point, first: Matrix) -> None:
        super().__init__(diagonal)
        self.model, self.point, self.hessian = model, point, first

    def matrix(self, point: Point, multipliers: Array) -> Matrix:
        if point is not self.point:
            self.point, self.hessian = point, self.model.hessian(point, multipliers)
        usable = self.hessian is not None and is_finite(self.hessian)
        return self.hessian if usable else self.diagonal


class _Secant(Identity):
    """BFGS with Powell's damping. `self_scaling` shrinks B when it overestimates the curvature."""

    def __init__(self, diagonal: Array, self_scaling: bool) -> None:
        super().__init__(diagonal)
        self.self_scaling, self.fresh = self_scaling, True

    def update(self, old: Point, new: Point, multipliers: Array) -> None:
        step, change = new.x - old.x, new.grad - old.grad
        if new.jacobian is not old.jacobian:
            change += new.transposed.dot(multipliers) - old.transposed.dot(multipliers)
        product = self.times(step)
        expected, measured = float(step.dot(product)), float(step.dot(change))
        if not (0 < expected < math.inf and abs(measured) < math.inf):
            return
        if self.self_scaling and measured > 0 and (self.fresh or measured < expected):
            factor = max(measured / expected, FIRST_SHRINK if self.fresh else SHRINK)
            self.rescale(factor)
            product, expected = product * factor, expected * factor
        if measured < DAMPING * expected:
            share = (1 - DAMPING) * expected / (expected - measured)
            change, measured = share * change + (1 - share) * product, DAMPING * expected
        if measured > 1e-300:
            self.fresh = False
            self.add(step, change, product, expected, measured)

    def times(self, step: Array) -> Array:
        raise NotImplementedError

    def rescale(self, factor: float) -> None:
        raise NotImplementedError

    def add(self, step: Array, change: Array, product: Array, expected: float, measured: float) -> None:
        raise NotImplementedError


class Bfgs(_Secant):
    def __init__(self, diagonal: Array, self_scaling: bool) -> None:
        super().__init__(diagonal, self_scaling)
        refuse_dense_system(len(diagonal))
        self.b = np.diag(diagonal)

    def matrix(self, point: Point, multipliers: Array) -> Matrix:
        return self.b

    def times(self, step: Array) -> Array:
        return self.b.dot(step)

    def rescale(self, factor: float) -> None:
        self.b = self.b * factor

    def add(self, step: Array, change: Array, product: Array, expected: float, measured: float) -> None:
        lost, gained = product / math.sqrt(expected), change / math.sqrt(measured)
        # The transpose is in Fortran order, so BLAS updates it in place.
        b = dger(-1.0, lost, lost, a=self.b.T, overwrite_a=True)
        self.b = dger(1.0, gained, gained, a=b, overwrite_a=True).T

    def save(self) -> dict[str, Any]:
        return {"bfgs": self.b.copy()}

    def load(self, saved: dict[str, Any]) -> None:
        if "bfgs" in saved:
            self.b, self.fresh = np.array(saved["bfgs"], float, order="C"), False


class LimitedBfgs(_Secant):
    """The last few updates on a diagonal, in the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, diagonal: Array) -> None:
        super().__init__(diagonal, self_scaling=False)
        self.steps = self.changes = np.zeros((0, len(diagonal)))
        self.b: Array | LowRank = diagonal

    def matrix(self, point: Point, multipliers: Array) -> Matrix:
        return self.b

    def times(self, step: Array) -> Array:
        if not isinstance(self.b, LowRank):
            return self.diagonal * step
        weights = np.linalg.lstsq(self.b.middle, self.b.vectors.dot(step), rcond=None)[0]
        return self.diagonal * step - weights.dot(self.b.vectors)

    def add(self, step: Array, change: Array, product: Array, expected: float, measured: float) -> None:
        self.diagonal = self.diagonal * (measured / step.dot(self.diagonal * step))
        norm = math.sqrt(measured)  # B does not depend on the length of a pair; rounding does
        self.steps = np.concatenate((self.steps[1 - MEMORY :], [step / norm]))
        self.changes = np.concatenate((self.changes[1 - MEMORY :], [change / norm]))
        self._compact()

    def _compact(self) -> None:
        scaled, k = self.steps * self.diagonal, len(self.steps)
        lower = np.tril(self.steps.dot(self.changes.T), -1)
        middle = -np.eye(2 * k)
        middle[:k, :k], middle[:k, k:], middle[k:, :k] = scaled.dot(self.steps.T), lower, lower.T
        self.b = LowRank(self.diagonal, np.concatenate((scaled, self.changes)), middle)

    def save(self) -> dict[str, Any]:
        return {"diagonal": self.diagonal, "steps": self.steps, "changes": self.changes}

    def load(self, saved: dict[str, Any]) -> None:
        if len(saved.get("steps", ())):
            self.diagonal, self.steps, self.changes = (
                np.array(saved[key], float) for key in ("diagonal", "steps", "changes")
            )
            self._compact()


def choose_curvature(
    model: Model, settings: Settings, point: Point, multipliers: Array, diagonal: Array
) -> Identity:
    """The rule that `settings.hessian` names, starting from B = diag(diagonal)."""
    name = settings.hessian
    if name in ("auto", "exact") and (first := model.hessian(point, multipliers)) is not None:
        return Exact(diagonal, model, point, first)
    if name == "identity":
        return Identity(diagonal)
    limit = DENSE_BFGS_UP_TO if is_dense(point.jacobian) or _few_rows(model) else SPARSE_BFGS_UP_TO
    if name == "lbfgs" or (name != "bfgs" and model.n > limit):
        return LimitedBfgs(diagonal)
    return Bfgs(diagonal, self_scaling=not settings.as_printed)


def _few_rows(model: Model) -> bool:
    return False
