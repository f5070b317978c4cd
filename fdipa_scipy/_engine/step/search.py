"""Step 2: rules for the step length. Bounds come first, then constraints, and f only inside."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..curvature.curvature import Curvature
from ..linear.system import KKTSystem
from ..terms.arrays import EPS, TINY, Array, largest
from ..terms.model import Model
from ..terms.point import Iterate, Trial
from ..terms.settings import Settings
from .direction import Direction
from .merit import Merit
from .parabola import Parabola

# No step is longer than this many times the longest span.
LONGEST_MOVE = 3.0
# An equality whose error is this many times its second-order term gains nothing from a bend.
FAR_FROM_MET = 3
# An error below this share of the row's scale may come from the differences, and is never far.
MET = 1e-7
# One cut leaves at least this times nu of t. A wall far off makes the interpolation too timid.
DEEPEST_CUT = 0.2
# A step shorter than this many difference steps only follows the error of the differences.
RESOLVED = 100
# A change of the merit counts once it is this many times the allowance for rounding and noise.
SIGNIFICANT = 10
# The search gives up below this share of the first t.
SHORTEST_SHARE = 1e-24
# Rounding may change the merit by this share.
ROUNDING = 4 * EPS
# Two values of f at one point may differ by this many times the noise.
SCATTER = 4
# A jump of more than this share of f is not noise.
MOST_NOISE = 1e-4
# A step that a shift has shortened is lengthened by at most this factor.
LONGEST_EXTENSION = 4.0
# It takes at most this share of the room that is left before the nearest row.
EXTENSION_ROOM = 0.5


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
    def __init__(
        self, model: Model, settings: Settings, system: KKTSystem, curvature: Curvature
    ) -> None:
        self.model, self.system, self.curvature = model, system, curvature
        self.eta, self.nu = settings.eta, settings.nu
        self.rejected: list[Rejection] = []
        self.risen = 0.0  # how far noise has let the merit rise above its least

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
    """Along a parabola that is bent before the first trial, and again by each one that misses."""

    def __call__(
        self, point: Iterate, direction: Direction, merit: Merit, keep: float
    ) -> Iterator[Step]:
        self.rejected = []
        model, slope, penalty = self.model, direction.slope, merit.penalty(point)
        rounding, most_noise = self._allowance(point, merit, penalty)
        if not slope < SIGNIFICANT * rounding:
            return
        path = self._path(point, direction, keep)
        while (t := path.t) > SHORTEST_SHARE * path.first and (x := path.advance()) is not None:
            trial = model.evaluate(x)
            if trial is None or not (trial.inside and merit.allows(trial)):
                if trial is None or not path.correct(trial):
                    path.shorten(self.nu * t)
                continue
            f, rise = model.objective(trial), merit.penalty(trial) - penalty
            change = f - point.f + rise
            if change == 0 and -t * slope < most_noise:  # f is too coarse to show it
                rounding = max(rounding, -t * slope)
            allowed = t * self.eta * slope + rounding
            if allowed < change <= allowed + path.cost_of_missed_bend(trial, rise):
                worth_bending = t == path.first or _is_resolved(point, path.step)
                if worth_bending and path.correct(trial):
                    continue
            if self._accepts(t, f, change, allowed):
                yield Step(trial, f, t, t / path.first, -change > SIGNIFICANT * rounding)
            if rounding < self._noise_seen(slope) <= most_noise:
                return  # it has to be measured
            repeated = len(self.rejected) > 1
            if repeated and 0 < change / 2 < self._linear_rise(point, direction, merit, t):
                return  # the linearized equalities conflict, so d does not remove h
            if not _is_resolved(point, path.step):
                return
            path.shorten(self._shrink(t * slope, change) * t)

    def _allowance(self, point: Iterate, merit: Merit, penalty: float) -> tuple[float, float]:
        """How far rounding or known noise may lift the merit, and the most noise to believe."""
        magnitude = abs(point.f) + point.variation
        if self.model.p:
            magnitude += penalty + float(merit.c.dot(point.row_scale[self.model.m :]))
        most_noise = 0.0 if point.accuracy.forward_step else MOST_NOISE * magnitude
        # Rises that noise excuses must not add up, or f would drift upward.
        scatter = SCATTER * point.accuracy.noise.value
        return max(ROUNDING * magnitude, min(scatter, 2 * scatter - self.risen)), most_noise

    def _path(self, point: Iterate, direction: Direction, keep: float) -> Parabola:
        longest = LONGEST_MOVE * point.longest_span / (largest(abs(direction.d)) + TINY)
        t = min(1.0, longest, (1 - keep) * direction.edge)
        if self.system.shift and t == 1 and not (self.model.is_curved or direction.relief):
            t = min(self._unshifted_length(direction, keep), longest)
        terms = self.curvature.second_order_terms(direction.d)
        if terms is not None and self.model.p:
            m = self.model.m
            near = FAR_FROM_MET * t * abs(terms.expected[m:])
            if point.accuracy.differenced:
                near += MET * point.row_scale[m:]
            terms.expected[m:] *= point.abs_h < near
        return Parabola(self.model, self.system, point, direction, keep, t, terms)

    def _unshifted_length(self, direction: Direction, keep: float) -> float:
        """The t >= 1 at which the model is least without its shift, within the straight rows.

        The shift only makes the direction descend. With d'(H + shift D)d = -slope, the least of
        the true model is at t = -slope / d'Hd, or as far as may be if d'Hd is not positive.
        """
        d, gain, system = direction.d, -direction.slope, self.system
        curvature = gain - system.shift * float(system.shift_shape.dot(d * d))
        t = gain / curvature if curvature * LONGEST_EXTENSION > gain > 0 else LONGEST_EXTENSION
        return min(t, 1 + EXTENSION_ROOM * ((1 - keep) * direction.edge - 1)) if gain > 0 else 1.0

    def _linear_rise(self, point: Iterate, direction: Direction, merit: Merit, t: float) -> float:
        """The change in the merit over the step t d, if f and h were linear."""
        h = point.h + t * direction.change[self.model.m :]
        return t * float(point.grad.dot(direction.d)) + float(merit.c.dot(abs(h) - abs(point.h)))

    def _shrink(self, promised: float, change: float) -> float:
        """The share of t at which a quadratic through the merit's slope and change is least."""
        if not promised < change < math.inf:
            return self.nu
        return min(max(-0.5 * promised / (change - promised), DEEPEST_CUT * self.nu), self.nu)

    def _noise_seen(self, slope: float) -> float:
        """A rise that stays as the step shrinks is noise in f."""
        if len(self.rejected) < 2:
            return 0.0
        (longer, before, _), (t, rise, _) = self.rejected[-2:]
        steady = rise > math.sqrt(t / longer) * before > 0 and rise > -t * slope
        return SCATTER * rise if steady else 0.0


def _is_resolved(point: Iterate, step: Array) -> bool:
    return point.relative_length(step) >= RESOLVED * point.accuracy.forward_step


SEARCHES: dict[str, type[Search]] = {"arc": Arc, "line": Line}
