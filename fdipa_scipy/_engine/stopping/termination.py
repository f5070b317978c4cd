"""The stopping test: the KKT conditions, in the problem's own units."""

from __future__ import annotations

import math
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
ACCEPTABLE = Tolerances(1e-6, 1e-6, 1e-8)  # enough once no step makes progress
EQUALITY_SHARE = 10  # the equalities are met this much more closely than a given tolerance
ORDER_ONE, STEEP = 2.0, 10  # an absolute tolerance fits only below this |f| and this gradient
LEAST_F_SHARE = 1e-5  # of how much f varies: an |f| below this is an accident of its origin
LEAST_GAP = 1e-4  # of the tolerance: not worth aiming below

NOISE_MARGIN = 10  # times the noise: a residual that it explains
NOISIEST = 3e-2  # of the gradient: a larger error is no answer, whatever explains it
VANISHED = 1e-20  # of the gradient around it: such an f is zero, and gives no scale
SLACK_FLOOR, HELD = 8, 450  # times a row's rounding: no slack aims lower, no equality closer
PLUNGE = 1e-3  # of |f|: a fall that the derivatives missed, or that the least slacks hide
BIAS = 1e-10  # of |f|: what the one-sidedness of forward differences may cost


def residual_to_remove(model: Model, point: Iterate) -> Array:
    """g and h, less what is only rounding: a step must not aim closer than it can land."""
    m, rounding = model.m, point.row_rounding
    residual = np.minimum(point.rows + (SLACK_FLOOR * rounding + point.accuracy.noise.rows), 0.0)
    if model.p:
        residual[m:] = point.h * (abs(point.h) > HELD * rounding[m:])
    return residual


class Termination:
    def __init__(self, model: Model, settings: Settings, start: Iterate) -> None:
        self.model, self.scale, given = model, GradientScale(start), settings.gtol
        self.wanted = DIFFERENCED if start.accuracy.differenced else DEFAULT
        if given is not None:
            self.wanted = Tolerances(given, given, given / EQUALITY_SHARE, given)
        if settings.barrier_tol is not None:
            self.wanted = self.wanted._replace(gap=settings.barrier_tol)
        self.enough = Tolerances(*map(max, self.wanted, ACCEPTABLE))
        self.least_gap, self.plunged = 0.0, False
        self.slope_limits: Array | None = None  # for each variable, once a challenge asks

    def moved(self, old: Iterate, new: Iterate, distance: float) -> None:
        self.scale.moved(old, new, distance)
        if new.accuracy.differenced and (fall := old.f - new.f) > PLUNGE * self.magnitude(new):
            foreseen = float((abs(old.grad) + abs(new.grad)).dot(abs(new.x - old.x)))
            self.plunged = fall > NOISE_MARGIN * foreseen

    def measure(self, point: Iterate, estimate: Array, residual: Array) -> Residuals:
        """`estimate` is lambda0 and mu0; `residual` is from `residual_to_remove`."""
        model, noise = self.model, point.accuracy.noise
        multipliers = np.maximum(estimate, model.least_multipliers) * bool(point.variation)
        lagrangian = abs(point.grad + point.transposed.dot(multipliers))
        stationarity, weights = largest(lagrangian * point.size), abs(multipliers)
        gap = float(weights.dot(abs(residual)))
        infeasibility = largest(point.equality_error) if model.p else 0.0

        if point.accuracy.curvature is not None:
            self.scale.include(NEARBY * point.accuracy.curvature * point.size)
        # The gradient around the point counts only up to |f|, or a wall nearby would excuse all.
        around, size_of_f = self.scale(point) + TINY, max(abs(point.f), 1.0)
        slope = max(largest(abs(point.grad) * point.size), min(around, size_of_f))
        variation = max(point.variation, slope)
        f_scale = min(variation, max(size_of_f, LEAST_F_SHARE * point.variation))
        self.least_gap = LEAST_GAP * min(self.wanted.gap, DEFAULT.gap) * f_scale
        error = max(stationarity / slope, gap / variation)
        amplification = float(weights.dot(point.row_scale)) / max(point.variation, around)
        found = Residuals(multipliers, error, infeasibility, amplification)

        # Noise excuses an error in the gradient, and a slope that promises less than f scatters.
        most = NOISIEST * (around if abs(point.f) < VANISHED * around else slope)
        blur = min(
            max(NOISE_MARGIN * noise.gradient, math.sqrt(NOISE_MARGIN * noise.value * slope)), most
        )
        if not stationarity <= max(self.enough.stationarity * slope, blur):
            return found
        row_blur = HELD * point.row_rounding + NOISE_MARGIN * noise.rows

        def holds(tolerances: Tolerances, blur: float) -> bool:
            stationary = stationarity <= max(tolerances.stationarity * slope, blur)
            complementary = gap <= max(tolerances.gap * f_scale, NOISE_MARGIN * noise.value)
            allowed = np.maximum(tolerances.equalities * point.row_scale, row_blur)
            return stationary and complementary and every(abs(point.h) <= allowed[model.m :])

        resolved = noise.gradient <= NOISIEST * around  # the differences see the gradient at all
        visible = amplification * EPS <= self.enough.stationarity  # past the multipliers' rounding
        acceptable = (
            resolved and visible and self._settled(point, weights) and holds(self.enough, blur)
        )
        if not acceptable:
            return found
        absolute = self.wanted.absolute * max(1.0, max_norm(point.grad) / STEEP)
        converged = (
            holds(self.wanted, 0.0)
            and (self.slope_limits is None or every(lagrangian <= self.slope_limits))
            and (abs(point.f) > ORDER_ONE or largest(lagrangian) <= absolute)
        )
        if noise.measured and blur > self.enough.stationarity * slope:
            error = max(error, noise.gradient / around)
            return found._replace(error=error, acceptable=True, final=True)
        return found._replace(converged=converged, acceptable=True)

    def _settled(self, point: Iterate, weights: Array) -> bool:
        """No fall of f hides below the least slacks, or within a difference step."""
        magnitude = self.magnitude(point)
        hidden = weights.dot(abs(point.rows)) > max(PLUNGE, self.wanted.gap) * max(magnitude, 1.0)
        biased = False
        if (step := point.accuracy.forward_step) and self.scale.last_step:
            old, new, distance = self.scale.last_step
            curvature = largest(abs(new.grad - old.grad) * new.size) / max(distance, step)
            biased = curvature * step**2 > BIAS * magnitude
        return not (hidden or biased or self.plunged)

    def magnitude(self, point: Iterate) -> float:
        return max(abs(point.f), abs(self.scale.start.f))
