"""Step 2: rules for the step length. Bounds come first, then constraints, and f only inside."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import EPS, TINY, Array, every, largest
from ..direction import Direction
from ..linear.system import KKTSystem
from ..model import Model
from ..point import Point
from ..settings import Settings
from .merit import Merit

LONGEST_MOVE = 3.0  # of the largest variable's size
BENDS = 3
MORE_BENDS = 12
KEEP = 0.01
SHY2=.3
KEEP_MIN = 1e-6
NOISE = 4


class Step(NamedTuple):
    point: Point
    t: float
    significant: bool  # the merit fell by more than its rounding


class Search:
    def __init__(
        self, model: Model, settings: Settings, system: KKTSystem, accept: Callable[[Point], bool]
    ) -> None:
        """`accept` has the last word on a trial point: it fails where a derivative is not finite."""
        self.model, self.system, self.accept = model, system, accept
        self.first = 1.0
        self.eta, self.nu = settings.eta, settings.nu
        # Of the latest search: (t, the change of merit) at each trial that f rejected.
        self.rejected: list[tuple[float, float]] = []

    def __call__(self, point: Point, direction: Direction, merit: Merit, error: float) -> Step | None:
        raise NotImplementedError

    def _decreases(self, trial: Point, t: float, merit: Merit, before: float, allowed: float) -> bool:
        """Armijo's test (3.9)."""
        if not math.isfinite(self.model.objective(trial)):
            return False
        change = merit.value(trial) - before
        if change > allowed:
            self.rejected.append((t, change))
            return False
        return self.accept(trial)


class Line(Search):
    """As printed: the first t of 1, nu, nu^2, ... that meets (3.9), (3.10) and (3.11)."""

    def __call__(self, point: Point, direction: Direction, merit: Merit, error: float) -> Step | None:
        self.rejected = []
        ceiling = np.where(direction.multipliers[: self.model.m] < 0, point.g, 0.0)  # (3.11)
        before, t = merit.value(point), 1.0
        while direction.slope < 0 and t > 1e-30 and not every((x := point.x + t * direction.d) == point.x):
            trial = self.model.evaluate(x)
            if (
                trial is not None
                and trial.inside  # (3.10)
                and every(trial.g <= ceiling)
                and merit.allows(trial)
                and self._decreases(trial, t, merit, before, t * self.eta * direction.slope)
            ):
                return Step(trial, t, before - merit.value(trial) > NOISE * EPS * abs(before))
            t *= self.nu
        return None


class Arc(Search):
    """Along the parabola x + t d + t^2 e of section 5, where e makes up for the rows' curvature."""

    def __call__(self, point: Point, direction: Direction, merit: Merit, error: float) -> Step | None:
        self.rejected = []
        model, d, slope = self.model, direction.d, direction.slope
        keep = min(KEEP, max(error, KEEP_MIN))  # the share of each slack that a step must leave
        t = min(1.0, LONGEST_MOVE * largest(point.size) / (largest(abs(d)) + TINY))
        if model.m:
            edge = 1 / max(-_smallest(direction.change[: model.m] / point.g), TINY)
            keep = max(keep, SHY2 * (1 - min(edge, direction.reach)))
            t = min(t, (1 - keep) * edge)
        self.first = t
        penalty = merit.penalty(point)
        before = point.f + penalty
        rounding = NOISE * EPS * (abs(before) + point.variation)
        if model.p:
            rounding += NOISE * EPS * float(merit.c.dot(point.row_scale[model.m:]))
        if not slope < 10 * rounding:
            return None
        e, bends, last_correction = None, 0, math.inf
        for _ in range(80):
            step = t * d if e is None else t * (d + t * e)
            x = point.x + step
            if every(x == point.x):
                break
            trial, shrink = model.evaluate(x), self.nu
            if trial is not None:
                inside = not model.m or largest(trial.g - 0.1 * keep * point.g) < 0
                inside = inside and merit.allows(trial)
                off_course = merit.penalty(trial) - (1 - t) * penalty > rounding - 0.25 * t * slope
                if (off_course or not inside) and bends < MORE_BENDS:
                    bend = self._bend(point, trial, step) / (t * t)
                    correction = _length(bend if e is None else bend - e, point) * t
                    contracting = bends < BENDS or (not inside and correction < 0.25 * last_correction)
                    if contracting and 0 < correction and t * _length(bend, point) <= _length(d, point):
                        e, bends, last_correction = bend, bends + 1, correction
                        continue
                if inside:
                    if self._decreases(trial, t, merit, before, t * self.eta * slope + rounding):
                        return Step(trial, t, before - merit.value(trial) > 10 * rounding)
                    excess = merit.value(trial) - before - t * slope
                    if 0 < excess < math.inf:  # the least of the parabola through what is known
                        shrink = min(max(-0.5 * t * slope / excess, 0.2 * self.nu), self.nu)
            t *= shrink
        return None

    def _bend(self, point: Point, trial: Point, step: Array) -> Array:
        """The move that cancels what the linearized rows failed to predict."""
        remainder = (point.rows + point.jacobian.dot(step) - trial.rows) * self.model.curved
        return self.system.solve(np.concatenate((np.zeros(len(step)), remainder)))[: len(step)]


def _smallest(values: Array) -> float:
    return values.item(values.argmin())


def _length(vector: Array, point: Point) -> float:
    return math.sqrt(vector.dot(vector))


SEARCHES: dict[str, type[Search]] = {"arc": Arc, "line": Line}
