"""The one gate to the user's code.

Constraints are called only strictly inside the bounds. The objective and its derivatives are
called only where, besides, every inequality has just been evaluated and found strictly met.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ..terms.arrays import EPS, TINY, Array, Matrix, every, is_finite
from ..terms.box import Box
from ..terms.model import Model
from ..terms.point import Point
from ..terms.settings import Settings
from ..terms.status import Status, Stop
from .differences.gradient import GradientByDifferences
from .differences.jacobian import JacobianByDifferences
from .functions import Constraint, Objective
from .hessians import HessianSum
from .rows import Rows


class Problem(Model):
    """The user's problem over its free variables."""

    def __init__(
        self,
        objective: Objective,
        constraints: Sequence[Constraint],
        lower: Array,
        upper: Array,
        x0: Array,
        settings: Settings,
    ) -> None:
        self.function, self.constraints, self.settings = objective, constraints, settings
        self.started = time.perf_counter()
        # Bounds that differ by little more than rounding fix a variable too.
        self.free = (~(upper - lower < 100 * EPS * abs(lower) + TINY)).nonzero()[0]
        self.n, self.total = len(self.free), len(x0)
        self._fixed_values = lower if self.n == self.total else lower + (upper - lower) / 2
        self.box = Box(self.reduced(lower), self.reduced(upper), self.reduced(x0))
        x = self.box.move_inside(self.reduced(x0))
        user_values = [constraint.value(self.full(x)) for constraint in constraints]
        self.rows = rows = Rows(self.box, constraints, self.free, self.total)
        self.m, self.p, self.curved = rows.m, rows.p, rows.curved
        self.start = self._point(x, user_values)
        self.relaxed = False
        self._pause = self._check_time if settings.maxtime < math.inf else None

        self._jacobians = {
            c: JacobianByDifferences(c, self.box, self.free, self.total, settings)
            for c in constraints
            if c.differenced
        }
        self._gradient = (
            GradientByDifferences(self, self.free, settings) if objective.differenced else None
        )
        self.differenced = objective.differenced or bool(self._jacobians)
        self._jacobian_error = max([c.precision for c in self._jacobians], default=EPS) ** (2 / 3)
        self._probed: dict[Constraint, tuple[Array, Array]] = {}

    def reduced(self, full: Array) -> Array:
        return full if self.n == self.total else full[self.free]

    def full(self, x: Array) -> Array:
        """One point, or one to a row, with the fixed variables put back."""
        if self.n == self.total:
            return x
        full = np.empty((*x.shape[:-1], self.total), x.dtype)
        full[...] = self._fixed_values
        full[..., self.free] = x
        return full

    def relax(self, amounts: Array) -> None:
        """Loosen inequality rows, for a set with no interior. The bounds never move."""
        assert not amounts[: self.box.count].any()
        self.rows.offset[: self.m] += amounts
        self.relaxed = True

    def evaluate(self, x: Array) -> Point | None:
        if not self.box.contains(x):
            return None
        if self._pause:
            self._pause()
        full = self.full(x)
        point = self._point(x, [constraint.value(full) for constraint in self.constraints])
        return point if not self.is_curved or is_finite(point.rows) else None

    def objective(self, point: Point) -> float:
        if point.inside:
            self._spend(1)
            point.f = self.function.value(self.full(point.x))
        return point.f

    def jacobian(self, point: Point) -> Matrix:
        full, parts = self.full(point.x), []
        for constraint, values in zip(self.constraints, point.user_values, strict=True):
            if constraint.linear:
                parts.append(constraint.matrix)
            elif constraint.differenced:
                constraint.njev += 1
                probe = partial(self.probe_constraint, constraint)
                parts.append(self._jacobians[constraint](probe, point, values))
            else:
                parts.append(constraint.jacobian(full))
        if self.n < self.total:  # the result needs the fixed variables' columns
            point.user_jacobians = [part.copy() for part in parts]
        return self.rows.jacobian(parts)

    def gradient(self, point: Point) -> Array:
        assert point.inside
        differences = self._gradient
        if differences is None:
            point.user_grad = self.function.gradient(self.full(point.x))
            gradient, error = self.reduced(point.user_grad), self.function.precision
        else:
            self.function.njev += 1
            gradient = differences(self.probe_objective, point, self.function.precision)
            error, self.forward_step = differences.error, differences.forward_step
            self.gradient_is_sound = error / differences.share < min(max(1e-4, 10 * error), 1e-2)
            self.gradient_noise = differences.noise
            if differences.share < 1:  # a thin set excuses less than noise does
                error = min(error / differences.share, max(error, 3e-7))
            if differences.second_order:
                self._sharpen_jacobians()
        self.tolerable_error = 30 * max(error, self._jacobian_error)
        return gradient

    @cached_property
    def missing_hessians(self) -> list[str]:
        missing = [f"{c.name}.hess" for c in self.constraints if not (c.linear or c.has_hessian)]
        return missing if self.function.has_hessian else ["hess", *missing]

    def hessian(self, point: Point, multipliers: Array) -> Matrix | None:
        if self.missing_hessians:
            return None
        assert point.inside
        own = self.function.hessian(self.full(point.x))
        return self._hessian_sum([own, *self._constraint_hessians(point, multipliers)])

    def constraint_hessian(self, point: Point, multipliers: Array) -> Matrix | None:
        """The constraints' share of the Hessian, which phase I may ask for outside."""
        if any(name != "hess" for name in self.missing_hessians):
            return None
        return self._hessian_sum(self._constraint_hessians(point, multipliers))

    def sharpen(self) -> bool:
        jacobians = self._sharpen_jacobians()
        return (self._gradient is not None and self._gradient.sharpen()) or jacobians

    def probe_constraint(self, constraint: Constraint, points: Array) -> Array:
        """A constraint at each row of `points`, all of which lie inside the bounds."""
        assert self.box.contains(points.real)
        self._check_time()
        values = constraint.values(self.full(points), self.settings.workers, self._pause)
        self._probed[constraint] = points, values
        return values

    def probe_objective(self, points: Array) -> Array:
        """The objective at each row of `points`; NaN, and no call, where a row is not inside."""
        real, values = points.real, np.full(len(points), math.nan, points.dtype)
        inside = np.logical_and.reduce((real > self.box.lower) & (real < self.box.upper), axis=1)
        if self.m > self.box.count and inside.any():
            within = real if every(inside) else real[inside]
            found = [self._inequality_values(c, within) for c in self.constraints]
            inside[inside.copy()] = self.rows.inside(within, found)
        chosen = points if every(inside) else points[inside]
        if len(chosen):
            self._spend(len(chosen))
            values[inside] = self.function.values(
                self.full(chosen), self.settings.workers, self._pause
            )
        return values

    def _inequality_values(self, constraint: Constraint, points: Array) -> Array:
        """Reuses the values that the constraint's own differences found at the same points."""
        if every(constraint.lower == constraint.upper):
            return np.zeros((len(points), constraint.count))
        before, values = self._probed.pop(constraint, (None, None))
        if before is None or values is None or before.shape != points.shape:
            return self.probe_constraint(constraint, points)
        new = np.logical_or.reduce(before != points, axis=1)
        values = values.real.copy()
        if new.any():
            values[new] = self.probe_constraint(constraint, points[new])
        return values

    def _point(self, x: Array, user_values: list[Array]) -> Point:
        point = Point(x, self.rows.values(x, user_values), self.m)
        point.user_values = user_values
        return point

    @cached_property
    def _hessian_sum(self) -> HessianSum:
        general = self.m + self.p - self.box.count
        return HessianSum(self.free, self.total, general, self.settings.hessian == "exact")

    def _constraint_hessians(self, point: Point, multipliers: Array) -> list[Matrix]:
        full, weights = self.full(point.x), self.rows.unstack(multipliers)
        pairs = zip(self.constraints, self.rows.spans, strict=True)
        return [c.hessian(full, weights[span]) for c, span in pairs if not c.linear]

    def _sharpen_jacobians(self) -> bool:
        return any([jacobian.sharpen() for jacobian in self._jacobians.values()])  # noqa: C419

    def _spend(self, evaluations: int) -> None:
        if self.function.nfev + evaluations > self.settings.maxfev:
            raise Stop(Status.MAXFEV)
        if self.function.nfev:
            self._check_time()

    def _check_time(self) -> None:
        if time.perf_counter() - self.started > self.settings.maxtime:
            raise Stop(Status.MAXTIME)
