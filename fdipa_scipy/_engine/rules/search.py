"""Step 2: rules for the step length. Bounds come first, then constraints, and f only inside."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import EPS, TINY, Array, largest
from ..direction import Direction
from ..linear.system import KKTSystem
from ..model import Model
from ..point import Point
from ..settings import Settings
from ..state import Residuals, State
from .merit import Merit

LONGEST_MOVE = 3.0  # of the largest variable's size
BLOCKED_KEEP = 0.3  # of its slack is left to a row that blocks the step, or the next ones crawl
BENDS, MOST_BENDS = 3, 12  # the later ones only while they converge and the point is outside
ROUNDING = 4 * EPS
MOST_NOISE = 1e-4  # of f: a larger jump is not noise


class Step(NamedTuple):
    point: Point
    t: float
    share: float  # of the first t that was tried
    significant: bool  # the merit fell by more than its rounding


class Rejection(NamedTuple):
    """A trial of the latest search that failed Armijo's test."""

    t: float
    rise: float  # of the merit
    f: float


class Search:
    def __init__(self, model: Model, settings: Settings, system: KKTSystem, state: State) -> None:
        self.model, self.system, self.state = model, system, state
        self.eta, self.nu = settings.eta, settings.nu
        self.rejected: list[Rejection] = []

    def __call__(
        self, point: Point, direction: Direction, merit: Merit, keep: float
    ) -> Step | None:
        """`keep` is the share of each slack that a step should leave. None if no step is found."""
        raise NotImplementedError

    def _accepts(self, trial: Point, merit: Merit, t: float, change: float, allowed: float) -> bool:
        """Armijo's test (3.9); then the trial gets its derivatives, which must be finite."""
        if not math.isfinite(change):
            return False
        if change > allowed:
            self.rejected.append(Rejection(t, change, trial.f))
            return False
        # The trial is kept first, so that a limit met in its derivatives does not lose it.
        state = self.state
        best, residuals = state.best, state.best_residuals
        if best is None or merit.value(trial) <= merit.value(best):
            state.best, state.best_residuals = trial, Residuals()
        if self.model.differentiate(trial):
            return True
        state.best, state.best_residuals = best, residuals
        return False


class Line(Search):
    """As printed: the first t of 1, nu, nu^2, ... that meets (3.9), (3.10) and (3.11)."""

    def __call__(
        self, point: Point, direction: Direction, merit: Merit, keep: float
    ) -> Step | None:
        self.rejected = []
        ceiling = np.where(direction.multipliers[: self.model.m] < 0, point.g, 0.0)
        before, t = merit.value(point), 1.0
        while direction.slope < 0 and t > 1e-30:
            x = point.x + t * direction.d
            if not np.count_nonzero(x - point.x):
                break
            trial = self.model.evaluate(x)
            if (
                trial is not None
                and trial.inside  # (3.10)
                and not np.count_nonzero(trial.g > ceiling)  # (3.11)
                and merit.allows(trial)
            ):
                change = self.model.objective(trial) + merit.penalty(trial) - before
                if self._accepts(trial, merit, t, change, t * self.eta * direction.slope):
                    return Step(trial, t, t, -change > ROUNDING * abs(before))
            t *= self.nu
        return None


class Arc(Search):
    """Along the parabola x + t d + t^2 e of section 5, where e makes up for the rows' curvature."""

    noise = 0.0

    def __call__(
        self, point: Point, direction: Direction, merit: Merit, keep: float
    ) -> Step | None:
        self.rejected = []
        model, d, slope = self.model, direction.d, direction.slope
        keep = max(keep, BLOCKED_KEEP * (1 - min(direction.edge, direction.reach)))
        longest = LONGEST_MOVE * point.extent / (largest(abs(d)) + TINY)
        t = first = min(1.0, longest, (1 - keep) * direction.edge)
        penalty, rounding = merit.penalty(point), abs(point.f) + point.variation
        if model.p:
            rounding += penalty + float(merit.c.dot(point.row_scale[model.m :]))
        most_noise = 0.0 if model.forward_step else MOST_NOISE * rounding
        rounding = max(ROUNDING * rounding, min(self.noise, most_noise))
        if not slope < 10 * rounding:
            return None
        e, bends, last_correction = None, 0, math.inf
        for _ in range(80):
            x = point.x + (t * (d + t * e) if e is not None else d if t == 1 else t * d)
            step = x - point.x
            if not np.count_nonzero(step):
                break
            trial, shrink = model.evaluate(x), self.nu
            if trial is not None:
                inside = not model.m or largest(trial.g - 0.1 * keep * point.g) < 0
                inside = inside and merit.allows(trial)
                rise = merit.penalty(trial) - penalty
                off_course = rise + t * direction.relief > rounding - 0.25 * t * slope
                if (off_course or not inside) and bends < MOST_BENDS and model.is_curved:
                    bend = self._bend(point, trial, step) / (t * t)
                    correction = t * _length(bend if e is None else bend - e)
                    converging = correction < 0.25 * last_correction
                    if (
                        (bends < BENDS or converging)
                        and correction > 0
                        and t * _length(bend) <= _length(d)
                    ):
                        e, bends, last_correction = bend, bends + 1, correction
                        continue
                if inside:
                    change = model.objective(trial) - point.f + rise
                    if change == 0 and -t * slope < most_noise:  # f is too coarse to show it
                        rounding = max(rounding, -t * slope)
                    if self._accepts(trial, merit, t, change, t * self.eta * slope + rounding):
                        return Step(trial, t, t / first, -change > 10 * rounding)
                    if rounding < (noise := self._noise_seen(slope)) <= most_noise:
                        self.noise = noise
                        return self(point, direction, merit, keep)
                    if (
                        model.forward_step
                        and largest(abs(step) / point.size) < 100 * model.forward_step
                    ):
                        break  # a step this short only follows the error of the differences
                    if t * slope < change < math.inf:  # the least of the parabola through these
                        least = -0.5 * t * slope / (change - t * slope)
                        shrink = min(max(least, 0.2 * self.nu), self.nu)
            t *= shrink
        return None

    def _noise_seen(self, slope: float) -> float:
        """A rise that stays as the step shrinks is noise in f. Then the gradient must lead."""
        if len(self.rejected) < 2:
            return 0.0
        (longer, before, _), (t, rise, _) = self.rejected[-2:]
        steady = rise > math.sqrt(t / longer) * before > 0 and rise > -t * slope
        return 4 * rise if steady and rise > self.noise else 0.0

    def _bend(self, point: Point, trial: Point, step: Array) -> Array:
        """The move that cancels what the linearized rows failed to predict."""
        remainder = (point.rows + point.jacobian.dot(step) - trial.rows) * self.model.curved
        return self.system.solve(np.concatenate((np.zeros(len(step)), remainder)))[: len(step)]


def _length(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


SEARCHES: dict[str, type[Search]] = {"arc": Arc, "line": Line}
