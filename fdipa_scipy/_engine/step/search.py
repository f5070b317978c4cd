"""Step 2: rules for the step length. Bounds come first, then constraints, and f only inside."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..linear.system import KKTSystem
from ..terms.arrays import EPS, TINY, Array, largest
from ..terms.model import Model
from ..terms.point import Iterate, Trial
from ..terms.settings import Settings
from .direction import Direction
from .merit import Merit

LONGEST_MOVE = 3.0  # of the largest variable's size
BLOCKED_KEEP = 0.3  # of its slack is left to a row that blocks the step, or the next ones crawl
BENDS, MOST_BENDS = 3, 12  # the later ones only while they converge
CONVERGING = 0.25  # of the last correction
SHORTEST_SHARE = 1e-24  # of the first t
ROUNDING = 4 * EPS
MOST_NOISE = 1e-4  # of f: a larger jump is not noise


class Step(NamedTuple):
    trial: Trial
    f: float
    t: float
    share: float  # of the first t that was tried
    significant: bool  # the merit fell by more than its rounding


class Rejection(NamedTuple):
    """A trial of the latest search that failed Armijo's test."""

    t: float
    rise: float  # of the merit
    f: float


class Search(ABC):
    def __init__(self, model: Model, settings: Settings, system: KKTSystem) -> None:
        self.model, self.system = model, system
        self.eta, self.nu = settings.eta, settings.nu
        self.rejected: list[Rejection] = []

    @abstractmethod
    def __call__(
        self, point: Iterate, direction: Direction, merit: Merit, keep: float
    ) -> Iterator[Step]:
        """Acceptable steps, ever shorter: the loop takes the first with finite derivatives.

        `keep` is the share of each slack that a step should leave.
        """

    def _accepts(self, t: float, f: float, change: float, allowed: float) -> bool:
        """Armijo's test (3.9)."""
        if allowed < change < math.inf:
            self.rejected.append(Rejection(t, change, f))
        return math.isfinite(change) and not change > allowed


class Line(Search):
    """As printed: the first t of 1, nu, nu^2, ... that meets (3.9), (3.10) and (3.11)."""

    def __call__(
        self, point: Iterate, direction: Direction, merit: Merit, keep: float
    ) -> Iterator[Step]:
        self.rejected = []
        ceiling = np.where(direction.multipliers[: self.model.m] < 0, point.g, 0.0)
        before, t = merit.value(point, point.f), 1.0
        while direction.slope < 0 and t > SHORTEST_SHARE:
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
                f = self.model.objective(trial)
                change = merit.value(trial, f) - before
                if self._accepts(t, f, change, t * self.eta * direction.slope):
                    yield Step(trial, f, t, t, -change > ROUNDING * abs(before))
            t *= self.nu


class Arc(Search):
    """Along the parabola x + t d + t^2 e of section 5, where e makes up for the rows' curvature."""

    noise = 0.0

    def __call__(
        self, point: Iterate, direction: Direction, merit: Merit, keep: float
    ) -> Iterator[Step]:
        self.rejected = []
        model, d, slope = self.model, direction.d, direction.slope
        keep = max(keep, BLOCKED_KEEP * (1 - min(direction.edge, direction.reach)))
        longest = LONGEST_MOVE * point.extent / (largest(abs(d)) + TINY)
        t = first = min(1.0, longest, (1 - keep) * direction.edge)
        penalty, rounding = merit.penalty(point), abs(point.f) + point.variation
        if model.p:
            rounding += penalty + float(merit.c.dot(point.row_scale[model.m :]))
        most_noise = 0.0 if point.accuracy.forward_step else MOST_NOISE * rounding
        rounding = max(ROUNDING * rounding, min(self.noise, most_noise))
        if not slope < 10 * rounding:
            return
        path = _Parabola(model, self.system, point, d)
        while t > SHORTEST_SHARE * first and (x := path.at(t)) is not None:
            trial, shrink = model.evaluate(x), self.nu
            if trial is not None:
                inside = not model.m or largest(trial.g - 0.1 * keep * point.g) < 0
                inside = inside and merit.allows(trial)
                rise = merit.penalty(trial) - penalty
                off_course = rise + t * direction.relief > rounding - 0.25 * t * slope
                if (off_course or not inside) and path.bend(trial, t):
                    continue
                if inside:
                    f = model.objective(trial)
                    change = f - point.f + rise
                    if change == 0 and -t * slope < most_noise:  # f is too coarse to show it
                        rounding = max(rounding, -t * slope)
                    if self._accepts(t, f, change, t * self.eta * slope + rounding):
                        yield Step(trial, f, t, t / first, -change > 10 * rounding)
                    if rounding < (noise := self._noise_seen(slope)) <= most_noise:
                        self.noise = noise
                        yield from self(point, direction, merit, keep)
                        return
                    if point.relative_length(path.step) < 100 * point.accuracy.forward_step:
                        break  # a step this short only follows the error of the differences
                    if t * slope < change < math.inf:  # where a quadratic through these is least
                        least = -0.5 * t * slope / (change - t * slope)
                        shrink = min(max(least, 0.2 * self.nu), self.nu)
            t *= shrink

    def _noise_seen(self, slope: float) -> float:
        """A rise that stays as the step shrinks is noise in f. Then the gradient must lead."""
        if len(self.rejected) < 2:
            return 0.0
        (longer, before, _), (t, rise, _) = self.rejected[-2:]
        steady = rise > math.sqrt(t / longer) * before > 0 and rise > -t * slope
        return 4 * rise if steady and rise > self.noise else 0.0


class _Parabola:
    """x + t d + t^2 e, with e found from the trials."""

    def __init__(self, model: Model, system: KKTSystem, point: Iterate, d: Array) -> None:
        self.model, self.system, self.point, self.d = model, system, point, d
        self.e: Array | None = None
        self.bends, self.last_correction = 0, math.inf

    def at(self, t: float) -> Array | None:
        """None if the step is lost in rounding."""
        x = self.point.x + t * (self.d if self.e is None else self.d + t * self.e)
        self.step = x - self.point.x
        return x if np.count_nonzero(self.step) else None

    def bend(self, trial: Trial, t: float) -> bool:
        """Cancels what the linearized rows failed to predict at the trial, if that is of use."""
        point, n = self.point, len(self.d)
        if self.bends == MOST_BENDS or not self.model.is_curved:
            return False
        remainder = (point.rows + point.jacobian.dot(self.step) - trial.rows) * self.model.curved
        remainder[np.isnan(remainder)] = 0.0  # behind a guard
        e = self.system.solve(np.concatenate((np.zeros(n), remainder)))[:n] / (t * t)
        correction = t * _length(e if self.e is None else e - self.e)
        allowed = self.bends < BENDS or correction < CONVERGING * self.last_correction
        if not (allowed and correction > 0 and t * _length(e) <= _length(self.d)):
            return False
        self.e, self.bends, self.last_correction = e, self.bends + 1, correction
        return True


def _length(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


SEARCHES: dict[str, type[Search]] = {"arc": Arc, "line": Line}
