"""The stopping test: the KKT conditions, in the problem's own units."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..terms.arrays import EPS, TINY, Array, every, largest, max_norm
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.settings import Settings
from ..terms.state import Residuals
from .scale import NEARBY, GradientScale


class Tolerances(NamedTuple):
    stationarity: float  # of the gradient around the point
    gap: float  # the sum of multiplier times slack, of how much f varies
    equalities: float  # of each row's scale
    absolute: float = math.inf  # the Lagrangian's gradient itself, as trust-constr promises


DEFAULT, DIFFERENCED = Tolerances(1e-7, 1e-10, 1e-9, 1e-8), Tolerances(1e-6, 1e-10, 1e-9, 1e-8)
# Enough once no step makes progress.
ACCEPTABLE, DIFFERENCED_ACCEPTABLE = Tolerances(1e-6, 1e-6, 1e-8), Tolerances(1e-5, 1e-6, 1e-8)
# By default also enough once f has settled: in the last steps it moved by less than a share of how
# much it varies, and the error fell only slowly. A start at another solver's answer needs less.
SETTLED, SETTLED_AT_START = Tolerances(1e-5, 1e-7, 1e-9), 1e-4
SETTLING_STEPS, SETTLED_SHARE, FAST = 4, 1e-7, 1e2
EQUALITY_SHARE = 10  # the equalities are met this much more closely than a given tolerance
ORDER_ONE, STEEP = 2.0, 10  # an absolute tolerance fits only below this |f| and this gradient
OUT_OF_REACH = 10  # times that tolerance: an error of the differences under which it means nothing
LEAST_F_SHARE = 1e-5  # of how much f varies: an |f| below this is an accident of its origin
LEAST_GAP = 1e-4  # of the tolerance: not worth aiming below

NOISE_MARGIN = 10  # times the noise: a residual that it explains
NOISIEST = 3e-2  # of the gradient: a larger error is no answer, whatever explains it
UNRESOLVED = 0.1  # of the gradient: differences with a larger error do not see it at all
STIFFEST = 1e2  # times the slope: the most curvature that may explain why f stays put
VANISHED = 1e-20  # of the gradient around it: such an f is zero, and gives no scale
SLACK_FLOOR, HELD = 8, 450  # times a row's rounding: no slack aims lower, no equality closer
PLUNGE = 1e-3  # of |f|: a fall that the derivatives missed, or that the least slacks hide
SHEER = 1e8  # times |f| and the first slope: under it, a far smaller hidden fall is a plunge too
UNSEEN = 0.1  # of the tolerance
BIAS = 1e-10  # of |f|: what the one-sidedness of forward differences may cost


def residual_to_remove(model: Model, point: Iterate) -> Array:
    """g and h, less what is only rounding: a step must not aim closer than it can land."""
    m, rounding = model.m, point.row_rounding
    residual = np.minimum(point.rows + (SLACK_FLOOR * rounding + point.accuracy.noise.rows), 0.0)
    if model.p:
        residual[m:] = point.h * (abs(point.h) > HELD * rounding[m:])
    return residual


class _Errors(NamedTuple):
    """The KKT residuals at a point, and what they are measured against."""

    point: Iterate
    multipliers: Array
    lagrangian: Array  # the magnitude of each entry of its gradient
    stationarity: float  # the largest of those, times its variable's span
    gap: float
    around: float  # the gradient around the point, times the spans
    slope: float  # the same, but only up to |f|, or a wall nearby would excuse any error
    f_scale: float  # how much f varies, but only up to |f|, or a long span would

    def is_stationary(self, tolerance: float) -> bool:
        return self.stationarity <= tolerance * self.slope

    def is_blurred(self) -> bool:
        """Noise explains the slope that is left, or f scatters by more than that slope promises."""
        noise, vanished = self.point.accuracy.noise, abs(self.point.f) < VANISHED * self.around
        hidden = math.sqrt(NOISE_MARGIN * noise.value * min(self.around, STIFFEST * self.slope))
        most = NOISIEST * (self.around if vanished else self.slope)
        return self.stationarity <= min(max(NOISE_MARGIN * noise.gradient, hidden), most)

    def is_complementary(self, tolerance: float) -> bool:
        noise = self.point.accuracy.noise
        return self.gap <= max(tolerance * self.f_scale, NOISE_MARGIN * noise.value)

    def is_feasible(self, tolerance: float) -> bool:
        point = self.point
        if not point.h.size:
            return True
        blur = HELD * point.row_rounding + NOISE_MARGIN * point.accuracy.noise.rows
        return every(abs(point.h) <= np.maximum(tolerance * point.row_scale, blur)[len(point.g) :])

    def is_closed(self, tolerances: Tolerances) -> bool:
        return self.is_complementary(tolerances.gap) and self.is_feasible(tolerances.equalities)

    def is_small(self, absolute: float) -> bool:
        out_of_reach = (
            self.point.accuracy.noise.gradient > OUT_OF_REACH * absolute * self.point.extent
        )
        if out_of_reach or abs(self.point.f) > ORDER_ONE:
            return True
        return largest(self.lagrangian) <= absolute * max(1.0, max_norm(self.point.grad) / STEEP)


class Termination:
    def __init__(self, model: Model, settings: Settings, start: Iterate) -> None:
        self.model, self.scale, given = model, GradientScale(start), settings.gtol
        self.wanted = DIFFERENCED if start.accuracy.differenced else DEFAULT
        if given is not None:
            self.wanted = Tolerances(given, given, given / EQUALITY_SHARE, given)
        if settings.barrier_tol is not None:
            self.wanted = self.wanted._replace(gap=settings.barrier_tol)
        enough = DIFFERENCED_ACCEPTABLE if start.accuracy.differenced else ACCEPTABLE
        self.enough = Tolerances(*map(max, self.wanted, enough))
        # f and the stationarity at the last iterates.
        self.earlier: deque[tuple[float, float]] = deque(maxlen=SETTLING_STEPS * (given is None))
        self.stationarity = math.inf
        self.least_gap, self.plunged = 0.0, False
        self.slope_limits: Array | None = None  # for each variable, once a challenge asks

    def moved(self, old: Iterate, new: Iterate, distance: float) -> None:
        self.earlier.append((old.f, self.stationarity))
        if new.grad is old.grad:
            return
        self.scale.moved(old, new, distance)
        if new.accuracy.differenced and (fall := old.f - new.f) > PLUNGE * self.magnitude(new):
            foreseen = float((abs(old.grad) + abs(new.grad)).dot(abs(new.x - old.x)))
            self.plunged = fall > NOISE_MARGIN * foreseen

    def measure(self, point: Iterate, estimate: Array, residual: Array) -> Residuals:
        """`estimate` is lambda0 and mu0; `residual` is from `residual_to_remove`."""
        errors, wanted, enough = self._errors(point, estimate, residual), self.wanted, self.enough
        self.least_gap = LEAST_GAP * min(wanted.gap, DEFAULT.gap) * errors.f_scale
        self.stationarity, variation = errors.stationarity, max(point.variation, errors.slope)
        found = Residuals(
            errors.multipliers,
            max(errors.stationarity / errors.slope, errors.gap / variation),
            largest(point.equality_error) if self.model.p else 0.0,
            float(abs(errors.multipliers).dot(point.row_scale)) / max(variation, errors.around),
        )
        if self._has_settled(errors) and self._is_credible(errors, found.amplification):
            return found._replace(stationary=True, converged=True, acceptable=True)
        if not (errors.is_stationary(enough.stationarity) or errors.is_blurred()):
            return found
        noise = point.accuracy.noise
        scatter = NOISE_MARGIN * max(noise.gradient, noise.value)
        noisy = noise.measured and scatter > wanted.stationarity * errors.slope
        stationary = noisy or (
            errors.is_stationary(wanted.stationarity)
            and errors.is_small(wanted.absolute)
            and self._is_balanced(errors)
        )
        acceptable = errors.is_closed(enough) and self._is_credible(errors, found.amplification)
        if acceptable and noisy:
            reached = max(found.error, noise.gradient / errors.around)
            return found._replace(error=reached, stationary=True, acceptable=True, final=True)
        converged = acceptable and stationary and errors.is_closed(wanted)
        return found._replace(stationary=stationary, converged=converged, acceptable=acceptable)

    def keeps_slopes(self, point: Iterate, x: Array) -> bool:
        """Whether differences at x would differ from the point's by less than the test can see."""
        if self.scale.last_step is None:
            return False
        rows_turn = self.scale(point) * self.model.is_curved  # at about their own scale
        curvature = max(self.scale.curvature(point), rows_turn)
        change = curvature * point.relative_length(x - self.scale.last_step[1].x)
        return change < UNSEEN * self.wanted.stationarity * min(
            self.scale(point), max(abs(point.f), 1.0)
        )

    def magnitude(self, point: Iterate) -> float:
        return max(abs(point.f), abs(self.scale.start.f))

    def _errors(self, point: Iterate, estimate: Array, residual: Array) -> _Errors:
        multipliers = np.maximum(estimate, self.model.least_multipliers)
        if not point.variation:
            multipliers[:] = 0.0
        lagrangian = abs(point.grad + point.transposed.dot(multipliers))
        stationarity, gap = (
            largest(lagrangian * point.size),
            float(abs(multipliers).dot(abs(residual))),
        )
        if point.accuracy.curvature is not None:
            self.scale.include(NEARBY * point.accuracy.curvature * point.size)
        around, size_of_f = self.scale(point) + TINY, max(abs(point.f), 1.0)
        slope = max(largest(abs(point.grad) * point.size), min(around, size_of_f))
        f_scale = min(max(point.variation, slope), max(size_of_f, LEAST_F_SHARE * point.variation))
        return _Errors(point, multipliers, lagrangian, stationarity, gap, around, slope, f_scale)

    def _has_settled(self, errors: _Errors) -> bool:
        if not (self.earlier and errors.is_stationary(SETTLED_AT_START)):
            return False
        (f, stationarity), start = self.earlier[0], self.scale.start.f
        slow = stationarity < FAST * errors.stationarity and errors.is_stationary(
            SETTLED.stationarity
        )
        slow = slow and (errors.point.accuracy.differenced or errors.is_small(self.wanted.absolute))
        return (
            abs((f if slow else start) - errors.point.f) < SETTLED_SHARE * errors.f_scale
            and errors.is_closed(SETTLED)
            and self._is_balanced(errors)
        )

    def _is_balanced(self, errors: _Errors) -> bool:
        return self.slope_limits is None or every(errors.lagrangian <= self.slope_limits)

    def _is_credible(self, errors: _Errors, amplification: float) -> bool:
        """Small residuals prove nothing if any of these holds."""
        point, magnitude = errors.point, self.magnitude(errors.point)
        unresolved = point.accuracy.noise.gradient > UNRESOLVED * errors.around
        drowned = amplification * EPS > self.enough.stationarity  # in the multipliers' rounding
        # f may fall steeply within the least slacks or a difference step, as a logarithm does.
        below_slacks = abs(errors.multipliers).dot(abs(point.rows))
        sheer = point.variation > SHEER * max(magnitude, self.scale.start.variation)
        share = self.enough.gap if sheer else PLUNGE
        plunges = self.plunged or below_slacks > max(share, self.wanted.gap) * max(magnitude, 1.0)
        step = point.accuracy.forward_step
        biased = step and self.scale.curvature(point) * step**2 > BIAS * magnitude
        return not (unresolved or drowned or plunges or biased)
