"""The one gate to the user's code.

Constraints are called only strictly inside the bounds. The objective and its derivatives are
called only where, besides, every inequality has just been evaluated and found strictly met.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..terms.arrays import EPS, TINY, Array, Matrix, every, is_finite
from ..terms.box import Box
from ..terms.model import Model
from ..terms.point import Gradient, Iterate, Jacobian, Linearized, Trial
from ..terms.settings import Settings
from ..terms.status import Status, Stop
from .differences.planner import Differences
from .functions import Constraint, Objective
from .hessians import HessianSum
from .rows import Rows
from .stale import CacheWatch

FIXED_WIDTH = 100 * EPS  # relative: bounds that differ by little more than rounding fix a variable


class Problem(Model):
    """The user's problem over its free variables. A trial's source is each constraint's values."""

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
        self.free = (~(upper - lower < FIXED_WIDTH * abs(lower) + TINY)).nonzero()[0]
        self.n, self.total = len(self.free), len(x0)
        self._fixed_values = lower if self.n == self.total else lower + (upper - lower) / 2
        box = Box(self.reduced(lower), self.reduced(upper), self.reduced(x0))
        x = box.move_inside(self.reduced(x0))
        values = [constraint.value(self.full(x)) for constraint in constraints]
        self.rows = Rows(box, constraints, self.free, self.total)
        super().__init__(box, self.rows.m, self.rows.curved)
        self.watch = CacheWatch(objective, self.rows)
        self.start = self._trial(x, values)
        self.relaxed = False
        self._pause = self._check_time if settings.maxtime < math.inf else None
        for function in (objective, *constraints):
            function.pause = self._pause
        self._differences = Differences(self, self, settings)
        self.differenced = self._differences.needed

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

    def evaluate(self, x: Array) -> Trial | None:
        if not self.box.contains(x):
            return None
        if self._pause:
            self._pause()
        full = self.full(x)
        trial = self._trial(x, [constraint.value(full) for constraint in self.constraints])
        return trial if not self.is_curved or is_finite(trial.rows) else None

    def objective(self, trial: Trial) -> float:
        if not trial.inside:
            return math.nan
        self._spend(1)
        f = self.function.value(full := self.full(trial.x))
        self.watch.after_objective(full, trial, self._spend)
        return f

    def jacobian(self, trial: Trial, size: Array) -> Jacobian:
        full, parts = self.full(trial.x), []
        for constraint, values in zip(self.constraints, trial.source, strict=True):
            if constraint.matrix is not None:
                parts.append(constraint.matrix)
            elif constraint.differenced:
                constraint.njev += 1
                parts.append(self._differences.jacobian(constraint, trial.x, size, values))
            else:
                parts.append(constraint.jacobian(full))
        # The result needs the fixed variables' columns.
        kept = [part.copy() for part in parts] if self.n < self.total else ()
        return Jacobian(self.rows.jacobian(parts), kept)

    def gradient(self, point: Linearized, f: float) -> Gradient:
        assert point.inside
        if self.function.differenced:
            self.function.njev += 1
            return self._differences.gradient(point, f)
        if self.function.gradient_runs_fun(full := self.full(point.x)):
            self._spend(1)
        given = self.function.gradient(full)
        return Gradient(self.reduced(given), self._differences.beside_given_gradient(), given)

    @cached_property
    def missing_hessians(self) -> list[str]:
        missing = [f"{c.name}.hess" for c in self.constraints if not (c.linear or c.has_hessian)]
        return missing if self.function.has_hessian else ["hess", *missing]

    def hessian(self, point: Iterate, multipliers: Array) -> Matrix | None:
        if self.missing_hessians:
            return None
        assert point.inside
        own = self.function.hessian(self.full(point.x))
        return self._hessian_sum([own, *self._constraint_hessians(point, multipliers)])

    def constraint_hessian(self, trial: Trial, multipliers: Array) -> Matrix | None:
        """The constraints' share of the Hessian, which phase I may ask for outside."""
        if any(name != "hess" for name in self.missing_hessians):
            return None
        return self._hessian_sum(self._constraint_hessians(trial, multipliers))

    def sharpen(self) -> bool:
        return self._differences.sharpen()

    def probe_constraint(self, constraint: Constraint, points: Array) -> Array:
        """A constraint at each row of `points`, all of which lie inside the bounds."""
        assert self.box.contains(points.real)
        self._check_time()
        return constraint.values(self.full(points), self.settings.workers, self._pause)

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
        if every(constraint.lower == constraint.upper):
            return np.zeros((len(points), constraint.count))
        return self._differences.constraint_values(constraint, points)

    def _trial(self, x: Array, values: list[Array]) -> Trial[list[Array]]:
        self.watch.saw(x, values)
        return Trial(x, self.rows.values(x, values), self.m, values)

    @cached_property
    def _hessian_sum(self) -> HessianSum:
        general = self.m + self.p - self.box.count
        return HessianSum(self.free, self.total, general, self.settings.hessian == "exact")

    def _constraint_hessians(self, trial: Trial, multipliers: Array) -> list[Matrix]:
        full, weights = self.full(trial.x), self.rows.unstack(multipliers)
        pairs = zip(self.constraints, self.rows.spans, strict=True)
        return [c.hessian(full, weights[span]) for c, span in pairs if not c.linear]

    def _spend(self, evaluations: int) -> None:
        if self.function.nfev + evaluations > self.settings.maxfev:
            raise Stop(Status.MAXFEV)
        if self._pause and self.function.nfev:
            self._pause()

    def _check_time(self) -> None:
        if time.perf_counter() - self.started > self.settings.maxtime:
            raise Stop(Status.MAXTIME)
