"""The one gate to the user's code, which decides where each function may be called.

A guard is an inequality that is linear or marked `keep_feasible`. Constraints are called in tiers:
the linear ones, then each that has marked rows, then the others. A tier is called only strictly
inside the bounds and the guards of those before it.
The objective and its derivatives are called only where every inequality is found strictly met.
"""

from __future__ import annotations

import contextlib
import math
import time
import weakref
from collections.abc import Sequence
from functools import cached_property
from itertools import takewhile

import numpy as np

from ..terms.arrays import EMPTY, EPS, TINY, Array, Matrix, every, is_finite, some
from ..terms.box import Box
from ..terms.model import Model
from ..terms.point import Gradient, Iterate, Jacobian, Linearized, Noise, Trial
from ..terms.settings import Settings
from ..terms.status import Status, Stop
from .differences.planner import Differences
from .differences.slopes import BATCH_ENTRIES, LEAST_BATCH
from .functions import Constraint, Function, Objective
from .hessians import HessianSum
from .limits import Limits, Tie
from .rows import Rows
from .spans import FirstSpans
from .stale import CacheWatch

# Bounds that differ by less than this share of their size fix their variable. So few floating-point
# numbers lie between them that no interior step could be taken.
FIXED_WIDTH = 100 * EPS


def _tiers(constraints: Sequence[Constraint]) -> list[list[int]]:
    """The constraints' numbers, tier by tier, in the order in which they are called."""
    linear = [k for k, c in enumerate(constraints) if c.linear]
    marked = [[k] for k, c in enumerate(constraints) if not c.linear and c.has_guards]
    others = [k for k, c in enumerate(constraints) if not (c.linear or c.has_guards)]
    for (k,) in marked:
        constraints[k].overtakes = bool(others) and others[0] < k
    return [tier for tier in (linear, *marked, others) if tier] or [[]]


class Problem(Model):
    """The user's problem over its free variables. A trial's source is each constraint's values.

    It begins with the first tier alone. Phase I finds a point inside, and admits the next there.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: Sequence[Constraint],
        lower: Array,
        upper: Array,
        x0: Array,
        settings: Settings,
    ) -> None:
        self.function, self.given, self.settings = objective, constraints, settings
        self.started = time.perf_counter()
        self.pause = self._check_time if settings.maxtime < math.inf else None
        self.total, self._lower, self._upper, self._x0 = len(x0), lower.copy(), upper.copy(), x0
        self._choose_variables()
        self._given_hessians_work = False
        self.waiting = _tiers(constraints)  # those that have not been admitted yet
        self._called: list[int] = []  # the admitted constraints, in the order of their tiers
        nothing = np.zeros((0, self.total))  # until its turn, a constraint has no rows
        self.constraints: Sequence[Constraint]
        self.constraints = [Constraint(c.name, EMPTY, EMPTY, matrix=nothing) for c in constraints]
        self.limits = Limits(self.constraints)
        x = self.box.move_inside(self.reduced(x0))
        self.admit(Trial(x, EMPTY, 0, [EMPTY] * len(constraints)))
        for function in (objective, *constraints):
            function.pause = self.pause

    def admit(self, point: Trial) -> None:
        """Adds the next tier, and starts from `point`, which is inside the rows so far."""
        tier, values = self.waiting[0], list(point.source)
        for k in tier:
            values[k] = self.given[k].value(self.full(point.x))
        self.waiting, self._called = self.waiting[1:], self._called + tier
        self.constraints = [
            self.given[k] if k in tier else c for k, c in enumerate(self.constraints)
        ]
        earlier, self.limits = self.limits, Limits(self.constraints)
        self.limits.inherit(earlier)
        self._arrange(point.x, values)

    def loosen(self, point: Trial, rows: Array, amounts: Array) -> None:
        """Gives a set with no interior a thin one, and starts from `point`. No guard may move."""
        assert not self.guards[rows].any()
        self.limits.loosen(self.rows.entries[rows], self.rows.sign[rows], amounts)
        self._arrange(point.x, point.source)

    def tie(self, point: Linearized, tie: Tie) -> None:
        """Makes equalities of tied rows, fixes tied bounds' variables, and starts from `point`."""
        entries, full = self.rows.entries[tie.rows], self.full(point.x)
        self.limits.tie(tie, entries, self.rows.sign[tie.rows], point.row_scale[tie.rows])
        fixed = entries[entries < 0]
        self._lower[fixed] = self._upper[fixed] = full[fixed]
        self._choose_variables()
        self._arrange(self.reduced(full), point.source)

    def ties_hold(self, point: Linearized) -> bool:
        """Whether the point bears out what phase I has assumed of the tied inequalities."""
        if not self.limits.ties:
            return True
        scales, general = np.zeros(self.limits.starts[-1]), slice(self.rows.bounds, None)
        scales[self.rows.entries[general]] = point.row_scale[general]
        return self.limits.ties_hold(point.source, scales)

    @property
    def relaxed(self) -> bool:
        """Whether the objective may be called off an inequality as the user stated it."""
        return self.limits.loosened or bool(self.limits.ties)

    def _choose_variables(self) -> None:
        """Separates the free variables from those that their bounds fix."""
        lower, upper = self._lower, self._upper
        self.free = (~(upper - lower < FIXED_WIDTH * abs(lower) + TINY)).nonzero()[0]
        self.n = len(self.free)
        self._fixed_values = lower if self.n == self.total else lower + (upper - lower) / 2
        self.box = Box(self.reduced(lower), self.reduced(upper), self.reduced(self._x0))

    def _arrange(self, x: Array, values: list[Array]) -> None:
        """Builds all that depends on the limits and the free variables, and starts from x."""
        self.rows = rows = Rows(self.box, self.limits, self.free, self.total)
        super().__init__(self.box, rows.m, rows.curved)
        self.guards[rows.bounds :] = self.limits.guarding[rows.entries[rows.bounds : rows.m]]
        self._guard_limits = self.limits.guard_limits()
        self.watch = CacheWatch(self.function, rows)
        self.start = self._trial(x, values)
        general, insist = self.m + self.p - rows.bounds, self.settings.hessian == "exact"
        self._hessian_sum = HessianSum(self.free, self.total, general, insist)
        gate = weakref.proxy(self)  # a cycle would keep every matrix alive after the run
        self._differences = Differences(gate, gate, self.settings)
        self.differenced = self._differences.accuracy.differenced
        self._spans = FirstSpans(self.box, self.curved, self.differenced)

    def reduced(self, full: Array) -> Array:
        """The entries of a vector that belong to the free variables."""
        return full if self.n == self.total else full[self.free]

    def full(self, x: Array) -> Array:
        """One point, or one to a row, with the fixed variables put back."""
        if self.n == self.total:
            return x
        full = np.empty((*x.shape[:-1], self.total), x.dtype)
        full[...] = self._fixed_values
        full[..., self.free] = x
        return full

    def evaluate(self, x: Array) -> Trial | None:
        if not self.box.contains(x):
            return None
        if self.pause:
            self.pause()
        full, values = self.full(x), [EMPTY] * len(self.constraints)
        for k in self._called:
            values[k] = self.constraints[k].value(full)
            if k in self._guard_limits and not every(self._guard_limits[k].admits(values[k])):
                return self._outside_guard(x, values, k)
        trial = self._trial(x, values)
        return trial if not self.is_curved or is_finite(trial.rows) else None

    def _outside_guard(self, x: Array, values: list[Array], guard: int) -> Trial | None:
        """The trial at a point that violates a guard, with NaN for the constraints after it.

        The arc search needs the value of a curved guard to bend its path. It is None for a linear
        guard, and for one that has no value there.
        """
        if self.constraints[guard].linear or not is_finite(values[guard]):
            return None
        for k in self._called[self._called.index(guard) + 1 :]:
            values[k] = np.full(self.constraints[k].count, math.nan)
        return self._trial(x, values)

    def objective(self, trial: Trial) -> float:
        if not trial.inside:
            return math.nan
        self._check_budget(1)
        f = self.function.value(full := self.full(trial.x))
        self.watch.after_objective(full, trial, self._check_budget)
        return f

    def jacobian(self, trial: Trial, span: Array) -> Jacobian:
        full = self.full(trial.x)
        given = [
            c.matrix if c.linear or c.differenced else c.jacobian(full) for c in self.constraints
        ]
        parts = self._differences.jacobians(trial, span, given)
        # The result needs the fixed variables' columns.
        pairs = zip(self.constraints, parts, strict=True) if self.n < self.total else ()
        kept = [part if c.linear else part.copy() for c, part in pairs]
        return Jacobian(self.rows.jacobian(parts), kept)

    def gradient(self, point: Linearized, f: float) -> Gradient:
        assert point.inside
        if self.function.differenced:
            self.function.njev += 1
            return self._differences.gradient(point, f)
        if self.function.gradient_runs_fun(full := self.full(point.x)):
            self._check_budget(1)
        given = self.function.gradient(full)
        return Gradient(self.reduced(given), self._differences.accuracy, given)

    @cached_property
    def missing_hessians(self) -> list[str]:
        """The arguments that are still needed for the exact Hessian of the Lagrangian."""
        missing = [f"{c.name}.hess" for c in self.given if not (c.linear or c.has_hessian)]
        return missing if self.function.has_hessian else ["hess", *missing]

    def hessian(self, point: Iterate, multipliers: Array) -> Matrix | None:
        return None if self.missing_hessians else self._sum_of_hessians(point, multipliers)

    def given_hessian(self, point: Iterate, multipliers: Array) -> Matrix | None:
        any_given = any(function.has_hessian for function in (self.function, *self.constraints))
        if not (any_given and self.missing_hessians):
            return None
        if self._given_hessians_work:
            return self._sum_of_hessians(point, multipliers)
        # The run can do without them, and a placeholder must not end it.
        with contextlib.suppress(Exception):
            hessian = self._sum_of_hessians(point, multipliers)
            self._given_hessians_work = True
            return hessian
        return None

    def _sum_of_hessians(self, point: Iterate, multipliers: Array) -> Matrix | None:
        assert point.inside
        own = [self.function.hessian(self.full(point.x))] if self.function.has_hessian else []
        parts = own + self._constraint_hessians(point, multipliers)
        return self._hessian_sum(parts, self.rows.is_sparse)

    @property
    def with_hessian(self) -> Array:
        given = np.zeros(self.rows.starts[-1], bool)
        for constraint, part in zip(self.constraints, self.rows.slices, strict=True):
            given[part] = constraint.has_hessian
        return np.append(given[self.rows.index], self.function.has_hessian)

    @property
    def given_dense(self) -> bool:
        return self.rows.compressed or not self.rows.is_sparse

    def constraint_hessian(self, trial: Trial, multipliers: Array) -> Matrix | None:
        """The constraints' share of the Hessian, which phase I may ask for outside."""
        if not all(c.linear or c.has_hessian for c in self.constraints):
            return None
        return self._hessian_sum(self._constraint_hessians(trial, multipliers), self.rows.is_sparse)

    def sharpen(self, noise: Noise, scale: float) -> bool:
        return self._differences.sharpen(noise, scale)

    def coarsen(self) -> bool:
        return self._differences.coarsen()

    def differentiate(self, trial: Trial, f: float) -> Iterate | None:
        """The trial with its derivatives, retaken while they show their own steps to be wrong."""
        point = super().differentiate(trial, f)
        while point is not None and (self._spans.correct(point) or self._differences.refit()):
            if not self.differenced:
                return self.with_new_spans(point)
            if (better := super().differentiate(point.bare(), f)) is None:
                break
            point = better
        return point

    def _linearize(self, trial: Trial) -> Linearized | None:
        """The trial with its Jacobian, which also corrects the first spans if phase I is needed."""
        point = super()._linearize(trial)
        while point is not None and (self.p or not point.inside) and self._spans.correct(point):
            point = super()._linearize(trial)
        return point

    def probe_constraint(self, constraint: Constraint, points: Array) -> Array:
        """A constraint at each row of `points`; NaN, and no call, outside its guards."""
        self._check_time()
        real = points.real
        inside = np.logical_and.reduce((real > self.box.lower) & (real < self.box.upper), axis=1)
        for k in takewhile(lambda k: self.constraints[k] is not constraint, self._called):
            if k in self._guard_limits and some(inside):
                found = self._differences.values(self.constraints[k], real[inside])
                inside[inside.copy()] = self._guard_limits[k].admits(found).all(axis=1)
        if every(inside):
            return self._values(constraint, points)
        values = np.full((len(points), constraint.count), math.nan, points.dtype)
        if some(inside):
            values[inside] = self._values(constraint, points[inside])
        return values

    def _values(self, function: Function, points: Array) -> Array:
        """The function at each row of `points`, in batches if many variables are fixed."""
        size = max(BATCH_ENTRIES // self.total, LEAST_BATCH)
        if self.n < self.total and len(points) > size:
            starts = range(0, len(points), size)
            return np.concatenate([self._values(function, points[k : k + size]) for k in starts])
        return function.values(self.full(points), self.settings.workers, self.pause)

    def probe_objective(self, points: Array) -> Array:
        """The objective at each row of `points`; NaN, and no call, where a row is not inside."""
        real, values = points.real, np.full(len(points), math.nan, points.dtype)
        inside = np.logical_and.reduce((real > self.box.lower) & (real < self.box.upper), axis=1)
        if self.m > self.box.count and some(inside):
            within = real if every(inside) else real[inside]
            found = [self._inequality_values(c, within) for c in self.constraints]
            inside[inside.copy()] = self.rows.inside(within, found)
        chosen = points if every(inside) else points[inside]
        if len(chosen):
            self._check_budget(len(chosen))
            values[inside] = self._values(self.function, chosen)
        return values

    def _inequality_values(self, constraint: Constraint, points: Array) -> Array:
        """The constraint at each row of `points`; zeros, and no call, if it has no inequality."""
        if every(constraint.lower == constraint.upper):
            return np.zeros((len(points), constraint.count))
        return self._differences.values(constraint, points)

    def _trial(self, x: Array, values: list[Array]) -> Trial[list[Array]]:
        self.watch.saw(x, values)
        return Trial(x, self.rows.values(x, values), self.m, values)

    def _constraint_hessians(self, trial: Trial, multipliers: Array) -> list[Matrix]:
        full, weights = self.full(trial.x), self.rows.unstack(multipliers)
        pairs = zip(self.constraints, self.rows.slices, strict=True)
        return [c.hessian(full, weights[part]) for c, part in pairs if c.has_hessian]

    def _check_budget(self, evaluations: int) -> None:
        """Raises `Stop` if so many more calls of f would exceed `maxfev`, or if the time is up."""
        if self.function.nfev + evaluations > self.settings.maxfev:
            raise Stop(Status.MAXFEV)
        if self.pause and self.function.nfev:
            self.pause()

    def _check_time(self) -> None:
        if time.perf_counter() - self.started > self.settings.maxtime:
            raise Stop(Status.MAXTIME)
