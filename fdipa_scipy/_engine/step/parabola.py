"""The path x + t d + t^2 e of section 5, where the bend e makes up for the rows' curvature."""

from __future__ import annotations

import math

import numpy as np

from ..curvature.forecast import SecondOrderTerms
from ..linear.system import KKTSystem
from ..terms.arrays import TINY, Array, largest, some
from ..terms.model import Model
from ..terms.point import Iterate, Trial
from .direction import Direction

# An inequality aims further inside by this share of its second-order term.
MARGIN = 0.2
# It adds this share of that term's possible error.
ERROR_MARGIN = 0.5
# The margins cost at most this share of the step's gain, as (3.5) limits the deflection.
MARGIN_COST = 0.5
# The bend is at most this share of the step. Beyond it, the terms of third order are as large.
LONGEST_BEND = 0.5
# t stays short of where a row is only expected to block by at most this share.
RETREAT = 0.3
# One bend leaves at least this share of t, since its terms say little of a much shorter step.
LEAST_SHARE = 0.1
# A bend that leaves more than this share of the last miss is not worth another at the same t.
CONVERGING = 0.5


class Parabola:
    """Holds the t to try next, which only falls."""

    def __init__(
        self,
        model: Model,
        system: KKTSystem,
        point: Iterate,
        direction: Direction,
        keep: float,
        t: float,
        terms: SecondOrderTerms | None,
    ) -> None:
        """`keep` is the share of each slack that the step should leave."""
        self.model, self.system, self.point, self.direction = model, system, point, direction
        self.keep, self.first, self.t = keep, t, t
        self.e: Array | None = None
        self.expected: Array | float = 0.0
        self.last_miss = math.inf
        if terms is not None:
            self._bend(terms)

    def advance(self) -> Array | None:
        """The point at t; None if the step is lost in rounding."""
        origin, d, t = self.point.x, self.direction.d, self.t
        if self.e is not None:
            d = d + (self.e if t == 1 else t * self.e)
        x = origin + (d if t == 1 else t * d)
        self.x = x
        return x if some(x != origin) else None

    @property
    def step(self) -> Array:
        """The move to the latest point."""
        return self.x - self.point.x

    def shorten(self, t: float) -> None:
        self.t = min(self.t, t)

    def cost_of_missed_bend(self, trial: Trial, rise: float) -> float:
        """The merit that a perfect bend would save, where the penalty has grown by `rise`."""
        direction, m = self.direction, self.model.m
        missed = trial.h - self.point.h - self.t * direction.change[m:]
        return rise + self.t * direction.relief - float(direction.multipliers[m:].dot(missed))

    def correct(self, trial: Trial) -> bool:
        """Bends by what the trial showed. False if that alone is unlikely to help."""
        if not self.model.is_curved:
            return False
        point, curved, square = self.point, self.model.curved, self.t * self.t
        measured = (trial.rows - point.rows - point.jacobian.dot(self.step)) * curved / square
        measured = np.where(np.isnan(measured), self.expected, measured)  # NaN behind a guard
        error = abs(measured - self.expected)
        miss = square * float(abs(self.direction.multipliers).dot(error))
        converging = 0 < miss < CONVERGING * self.last_miss
        self.last_miss = miss if converging else math.inf
        self._bend(SecondOrderTerms(measured, error))
        return converging

    def _bend(self, terms: SecondOrderTerms) -> None:
        """Cancels the rows' second-order terms, and shortens t to where the path promises well."""
        point, direction, (expected, error) = self.point, self.direction, terms
        n, m, gain = len(point.x), len(point.g), -direction.slope
        rhs = np.zeros(n + len(expected))
        np.negative(expected, out=rhs[n:])
        if m:
            margin = MARGIN * abs(expected[:m]) + ERROR_MARGIN * error[:m]
            cost = self.t * float(abs(direction.multipliers[:m]).dot(margin))
            if cost > MARGIN_COST * gain > 0:
                margin *= MARGIN_COST * gain / cost
            rhs[n : n + m] -= margin
        e = self.system.solve(rhs)[:n]

        # The bend is a correction, so it must stay shorter than the step.
        rate = _length(e / point.span) / (LONGEST_BEND * _length(direction.d / point.span) + TINY)
        least = LEAST_SHARE * self.t
        if rate * least > 1:
            e /= rate * least
        self.e, self.expected = e, expected
        if rate * self.t > 1:
            self.t = max(1 / rate, least)
        if m:
            self.t = max(self._inside((point.jacobian.dot(e) + expected)[:m]), least)

    def _inside(self, curvature: Array) -> float:
        """t, or less if a row is expected to block. The bend holds only the rows that are near."""
        t, g = self.t, (1 - 0.5 * self.keep) * self.point.g
        slope = self.direction.change[: len(g)]
        reached = g + (slope + curvature if t == 1 else t * (slope + t * curvature))
        if not largest(reached) > 0:
            return t
        g, slope, curvature = (values[reached > 0] for values in (g, slope, curvature))
        rate = largest((slope + np.sqrt(slope * slope - 4 * curvature * g)) / (-2 * g))
        if not rate * t > 1:  # lost in rounding
            return t
        return (1 - RETREAT * (1 - 1 / (rate * t))) / rate


def _length(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))
