"""The residuals of the KKT conditions at a point, each held against its own scale."""

from __future__ import annotations

import math

import numpy as np

from ..scales.scales import Scales
from ..terms.arrays import EPS, TINY, Array, absolute, every, largest, max_norm
from ..terms.model import Model
from ..terms.point import Iterate
from .progress import Progress
from .tolerances import Targets, Tolerances

# G counts only up to this many times max(|f|, 1). One span that is far too long would otherwise
# excuse the residuals of all the other variables.
MOST_SLOPE_PER_F = 10
# An |f| below this share of how much f varies is an accident of its origin, and gives no scale.
LEAST_F_SHARE = 1e-3
# F is at least this share of how much f varies, or the gap would have to fall below its rounding.
LEAST_GAP_F_SHARE = 1e-5
# An absolute tolerance suits only a problem of order one, whose |f| is at most this.
ORDER_ONE = 2.0
# That tolerance grows with a gradient above this, whose own rounding would soon exceed it.
ORDER_ONE_GRADIENT = 10

# A residual up to this many times the noise is explained by it, since noise is only estimated.
NOISE_MARGIN = 10
# A residual above this share of G is no answer, whatever noise explains it.
MOST_NOISY_ERROR = 3e-2
# Curvature up to this many times G may explain why f stays put under a slope that is left.
MOST_CURVATURE = 1e2
# An |f| below this share of G is zero, so only G gives a scale.
VANISHED_F = 1e-20
# No step aims for a slack of fewer roundings of its row, or rounding would put it outside.
LEAST_SLACK = 8
# An equality holds within this many roundings. That is 1e-13 of its scale, which a sum of many
# terms and the solve of a linear system can still reach.
EQUALITY_ROUNDINGS = 450

# Differences whose error is above this share of the gradient nearby, or values with such a share of
# noise, show nothing.
UNRESOLVED = 0.1
# Near a pole, as of log(x) at 0, f falls by this share of itself within the slacks that are left.
POLE_FALL = 1e-3
# A gradient this many times its size at the start marks a pole, even if that fall is far less.
POLE_GRADIENT_RATIO = 1e8
# A gradient nearby of this many times G leaves differences no digits for a slope of the size of G.
WALL_RATIO = 1e8
# With multipliers this many times the gradient, the rows balance each other and not f.
DEPENDENT_MULTIPLIERS = 1e6


def rows_beyond_rounding(model: Model, point: Iterate) -> Array:
    """g and h, less what is only rounding: a step must not aim closer than it can land."""
    if not point.rows.size:
        return point.rows
    m, rounding = model.m, point.row_rounding
    residual = np.minimum(point.rows + (LEAST_SLACK * rounding + point.accuracy.noise.rows), 0.0)
    if model.p:
        residual[m:] = point.h * (point.abs_h > EQUALITY_ROUNDINGS * rounding[m:])
    return residual


class KKTErrors:
    """The residuals at a point for one estimate of the multipliers, and their scales."""

    def __init__(
        self, model: Model, point: Iterate, scales: Scales, estimate: Array, residual: Array
    ) -> None:
        """`estimate` is lambda0 and mu0, and `residual` is from `rows_beyond_rounding`."""
        self.model, self.point, self.scales = model, point, scales
        self.multipliers = multipliers = np.maximum(estimate, model.least_multipliers)
        if not point.variation:
            multipliers[:] = 0.0
        self.magnitudes = magnitudes = abs(multipliers)
        self.lagrangian = abs(point.grad + point.transposed.dot(multipliers))
        self.weights = point.span if scales.strictness is None else point.span * scales.strictness
        self.stationarity = largest(self.lagrangian * self.weights)
        self.gap = float(magnitudes.dot(abs(residual)))
        self.gradient_nearby = nearby = scales.gradient_scale(point) + TINY
        cap = max(abs(point.f), 1.0)
        # This is G. What is only nearby is capped, or a wall beside the point would excuse
        # anything.
        self.stationarity_scale = max(largest(point.abs_grad * point.span), min(nearby, cap))
        self.f_variation = max(point.variation, self.stationarity_scale)
        # This is F. It is capped too, or a long span would excuse a wide gap.
        self.gap_scale = min(self.f_variation, max(cap, LEAST_GAP_F_SHARE * point.variation))
        rows_variation = float(magnitudes.dot(point.row_scale))
        self.multiplier_ratio = rows_variation / max(self.f_variation, nearby)

    def is_stationary(self, tolerance: float) -> bool:
        """A variable may also be held against its own terms in grad L, which no span affects."""
        if not self.stationarity <= tolerance * self.stationarity_scale:
            return False
        point = self.point
        ceiling = MOST_SLOPE_PER_F * max(abs(point.f), 1.0)
        if self.stationarity <= tolerance * ceiling:
            return True
        own = point.abs_grad + absolute(point.transposed).dot(self.magnitudes)
        return every(self.lagrangian <= tolerance * np.maximum(own, ceiling / self.weights))

    def is_lost_in_noise(self) -> bool:
        """Noise explains the slope that is left, or f scatters by more than that slope promises."""
        noise = self.point.accuracy.noise
        vanished = abs(self.point.f) < VANISHED_F * self.gradient_nearby
        curvature = min(self.gradient_nearby, MOST_CURVATURE * self.stationarity_scale)
        explained = max(
            NOISE_MARGIN * noise.gradient, math.sqrt(NOISE_MARGIN * noise.value * curvature)
        )
        most = MOST_NOISY_ERROR * (self.gradient_nearby if vanished else self.stationarity_scale)
        return (
            self.stationarity <= explained
            and self.stationarity <= most
            and (vanished or self.is_stationary(MOST_NOISY_ERROR))
        )

    def is_complementary_and_feasible(self, tolerances: Tolerances) -> bool:
        point, noise = self.point, self.point.accuracy.noise
        if not self.gap <= max(tolerances.gap * self.gap_scale, NOISE_MARGIN * noise.value):
            return False
        if not point.h.size:
            return True
        blur = EQUALITY_ROUNDINGS * point.row_rounding + NOISE_MARGIN * noise.rows
        limits = np.maximum(tolerances.equalities * point.row_scale, blur)
        return every(point.abs_h <= limits[len(point.g) :])

    def is_exhausted(self, decrease: float, tolerance: float) -> bool:
        """Whether the decrease that the model promises is negligible beside f, or is noise."""
        negligible = tolerance * max(abs(self.point.f), LEAST_F_SHARE * self.gap_scale)
        return decrease <= max(negligible, self.point.accuracy.noise.value)

    def meets_absolute(self, tolerance: float) -> bool:
        """True also where an absolute tolerance means nothing, or differences cannot meet it."""
        point = self.point
        if (
            abs(point.f) > ORDER_ONE
            or point.accuracy.noise.gradient > NOISE_MARGIN * tolerance * point.longest_span
        ):
            return True
        steepness = max(1.0, max_norm(point.grad) / ORDER_ONE_GRADIENT)
        return largest(self.lagrangian) <= tolerance * steepness

    def is_small_unscaled(self, tolerance: float, slopes: Array) -> bool:
        """Whether grad L is small beside the gradient in the user's units, as others measure it.

        That is worth a last step, but an acceptable point does not need it.
        """
        return largest(self.lagrangian) <= tolerance * max(max_norm(slopes), 1.0)

    def is_credible(self, targets: Targets, progress: Progress) -> bool:
        """False if the residuals would be small whether or not the point is an answer."""
        lost_in_multipliers = self.multiplier_ratio * EPS > targets.acceptable.stationarity
        at_pole = progress.fell_unforeseen or self._may_fall_within_slacks(targets)
        hidden = lost_in_multipliers or self._is_unresolved() or self._is_between_walls()
        return not (hidden or at_pole)

    def _is_between_walls(self) -> bool:
        """Whether the spans of several variables were cut, and f still soars within them.

        They are then the walls of one valley, and cutting their spans has only hidden the slope
        along its floor.
        """
        if abs(self.point.f) < VANISHED_F * self.gradient_nearby:
            return False
        soars = self.gradient_nearby > WALL_RATIO * self.stationarity_scale
        return soars and int(np.count_nonzero(self.scales.shortened)) > 1

    def _is_unresolved(self) -> bool:
        """Whether the differences, or the values themselves, are mostly noise."""
        noise, nearby = self.point.accuracy.noise, self.gradient_nearby
        if noise.gradient > min(UNRESOLVED * nearby, self.stationarity_scale):
            return True
        return noise.measured and noise.value > UNRESOLVED * max(abs(self.point.f), min(nearby, 1))

    def _may_fall_within_slacks(self, targets: Targets) -> bool:
        """As at a pole or a cusp, where slacks that pass for rounding still hold much of f."""
        point, start = self.point, self.scales.start
        magnitude = max(abs(point.f), abs(start.f))
        steep = point.variation > POLE_GRADIENT_RATIO * max(magnitude, start.variation)
        singular = steep or self.multiplier_ratio > DEPENDENT_MULTIPLIERS
        share = max(targets.acceptable.gap if singular else POLE_FALL, targets.wanted.gap)
        return bool(self.magnitudes.dot(abs(point.rows)) > share * max(magnitude, 1.0))
