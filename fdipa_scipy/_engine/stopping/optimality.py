"""The optimality test: the KKT conditions, in the problem's own units. A point passes if it is

    stationary      |grad L|_j * span_j <= tol * G   for each variable j,
    complementary   sum |multiplier * row| <= tol * F,
    feasible        |h_i| <= tol * (the scale of row i),
    exhausted       the decrease that the quadratic model still promises is <= tol * |f|,
    credible        and nothing makes those small residuals meaningless.

G is the size of the gradient around the point, times the spans, and F is how much f varies there.

`judge` applies the test. Where last digits are cheap, it asks for those too. It also says when a
point will do with less: because f has settled, because noise hides the rest, or, once the run is
stuck, because the point is acceptable by the looser tolerances.
"""

from __future__ import annotations

import math

import numpy as np

from ..scales.scales import Scales
from ..terms.arrays import EPS, TINY, Array, absolute, every, largest, max_norm
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.state import Residuals
from .progress import Progress
from .tolerances import EXACT, SETTLED, Targets, Tolerances

# G counts only up to this many times max(|f|, 1). One span that is far too long would otherwise
# excuse the residuals of all the other variables.
MOST_SLOPE_PER_F = 10
# An |f| below this share of how much f varies is an accident of its origin, and gives no scale.
LEAST_F_SHARE = 1e-3
LEAST_GAP_F_SHARE = 1e-5
# An absolute tolerance suits only a problem of order one: |f| and the gradient below these.
ORDER_ONE = 2.0
ORDER_ONE_GRADIENT = 10
# A step need not aim for a duality gap below this share of its tolerance.
LEAST_GAP_SHARE = 1e-4

# On a slow tail, where f has all but stopped, this KKT error is enough. It leaves a margin below
# the usual 1e-5, since a caller who checks the answer has other scales.
SLOW_TAIL_ERROR = 5e-6

# A residual up to this many times the noise is explained by it.
NOISE_MARGIN = 10
# A residual above this share of G is no answer, whatever noise explains it.
MOST_NOISY_ERROR = 3e-2
# Curvature up to this many times G may explain why f stays put under a slope that is left.
MOST_CURVATURE = 1e2
# An |f| below this share of G is zero, so only G gives a scale.
VANISHED_F = 1e-20
# No slack aims below this many roundings of its row, and an equality within this many holds.
LEAST_SLACK = 8
EQUALITY_ROUNDINGS = 450

# Differences whose error is above this share of G, or values with such a share of noise, show
# nothing.
UNRESOLVED = 0.1
# Near a pole, as of log(x) at 0, f falls by this share of itself within the slacks that are left.
POLE_FALL = 1e-3
# A gradient this many times its size at the start marks a pole, even if that fall is far less.
POLE_GRADIENT_RATIO = 1e8
# With multipliers this many times the gradient, the rows balance each other and not f.
DEPENDENT_MULTIPLIERS = 1e6
# An error below this share of the tolerance is not seen by the test.
UNSEEN_SHARE = 0.1


def residual_to_remove(model: Model, point: Iterate) -> Array:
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
        """`estimate` is lambda0 and mu0, and `residual` is from `residual_to_remove`."""
        self.model, self.point, self.scales = model, point, scales
        self.multipliers = multipliers = np.maximum(estimate, model.least_multipliers)
        if not point.variation:
            multipliers[:] = 0.0
        self.magnitudes = magnitudes = abs(multipliers)
        self.lagrangian = abs(point.grad + point.transposed.dot(multipliers))
        self.weights = point.size if scales.strictness is None else point.size * scales.strictness
        self.stationarity = largest(self.lagrangian * self.weights)
        self.gap = float(magnitudes.dot(abs(residual)))
        self.around, size_of_f = scales.gradient(point) + TINY, max(abs(point.f), 1.0)
        # G. What is only nearby counts up to |f|, or a wall next to the point would excuse
        # anything.
        self.slope = max(largest(point.abs_grad * point.size), min(self.around, size_of_f))
        self.variation = max(point.variation, self.slope)
        # F. It counts up to |f| too, or a long span would excuse a wide gap.
        self.f_scale = min(self.variation, max(size_of_f, LEAST_GAP_F_SHARE * point.variation))
        self.amplification = float(magnitudes.dot(point.row_scale)) / max(
            self.variation, self.around
        )

    def is_stationary(self, tolerance: float) -> bool:
        """A variable may also be held against its own terms in grad L, which no span affects."""
        if not self.stationarity <= tolerance * self.slope:
            return False
        point = self.point
        ceiling = MOST_SLOPE_PER_F * max(abs(point.f), 1.0)
        if self.stationarity <= tolerance * ceiling:
            return True
        own = point.abs_grad + absolute(point.transposed).dot(self.magnitudes)
        return every(self.lagrangian <= tolerance * np.maximum(own, ceiling / self.weights))

    def is_lost_in_noise(self) -> bool:
        """Noise explains the slope that is left, or f scatters by more than that slope promises."""
        noise, vanished = self.point.accuracy.noise, abs(self.point.f) < VANISHED_F * self.around
        curvature = min(self.around, MOST_CURVATURE * self.slope)
        explained = max(
            NOISE_MARGIN * noise.gradient, math.sqrt(NOISE_MARGIN * noise.value * curvature)
        )
        most = MOST_NOISY_ERROR * (self.around if vanished else self.slope)
        return (
            self.stationarity <= explained
            and self.stationarity <= most
            and (vanished or self.is_stationary(MOST_NOISY_ERROR))
        )

    def is_complementary_and_feasible(self, tolerances: Tolerances) -> bool:
        point, noise = self.point, self.point.accuracy.noise
        if not self.gap <= max(tolerances.gap * self.f_scale, NOISE_MARGIN * noise.value):
            return False
        if not point.h.size:
            return True
        blur = EQUALITY_ROUNDINGS * point.row_rounding + NOISE_MARGIN * noise.rows
        limits = np.maximum(tolerances.equalities * point.row_scale, blur)
        return every(point.abs_h <= limits[len(point.g) :])

    def is_exhausted(self, decrease: float, tolerance: float) -> bool:
        size_of_f = max(abs(self.point.f), LEAST_F_SHARE * self.f_scale)
        return decrease <= max(tolerance * size_of_f, self.point.accuracy.noise.value)

    def meets_absolute(self, tolerance: float) -> bool:
        """True also where an absolute tolerance means nothing, or differences cannot meet it."""
        point = self.point
        if (
            abs(point.f) > ORDER_ONE
            or point.accuracy.noise.gradient > NOISE_MARGIN * tolerance * point.extent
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
        """Small residuals prove nothing if any of these three holds."""
        point, start, acceptable = self.point, self.scales.start, targets.acceptable
        magnitude = max(abs(point.f), abs(start.f))
        noise, size_of_f = point.accuracy.noise, max(abs(point.f), min(self.around, 1.0))
        unresolved = noise.gradient > min(UNRESOLVED * self.around, self.slope) or (
            noise.measured and noise.value > UNRESOLVED * size_of_f
        )
        lost_in_multipliers = self.amplification * EPS > acceptable.stationarity
        steep = point.variation > POLE_GRADIENT_RATIO * max(magnitude, start.variation)
        steep = steep or self.amplification > DEPENDENT_MULTIPLIERS  # as at a cusp
        share = max(acceptable.gap if steep else POLE_FALL, targets.wanted.gap)
        fall_within_slacks = self.magnitudes.dot(abs(point.rows))
        at_pole = progress.fell_unforeseen or fall_within_slacks > share * max(magnitude, 1.0)
        return not (unresolved or lost_in_multipliers or at_pole)


def judge(errors: KKTErrors, decrease: float, targets: Targets, progress: Progress) -> Residuals:
    """Applies the test. `decrease` is the fall in f that the quadratic model promises."""
    point, (wanted, acceptable, may_settle, _) = errors.point, targets
    error = max(errors.stationarity / errors.slope, errors.gap / errors.variation)
    infeasibility = largest(point.equality_error) if point.h.size else 0.0
    least_gap = LEAST_GAP_SHARE * min(wanted.gap, EXACT.gap) * errors.f_scale
    found = Residuals(
        errors.multipliers,
        error,
        infeasibility,
        errors.amplification,
        least_gap,
        errors.stationarity,
    )
    noise = point.accuracy.noise
    near = errors.stationarity <= max(SETTLED.stationarity, acceptable.stationarity) * errors.slope
    if not (near or noise.value or noise.gradient):  # most iterations end here
        return found

    if may_settle and _has_settled(errors, targets, progress):
        return found._replace(stationary=True, converged=True, acceptable=True)
    if not (errors.is_stationary(acceptable.stationarity) or errors.is_lost_in_noise()):
        return found
    is_acceptable = errors.is_complementary_and_feasible(acceptable) and errors.is_credible(
        targets, progress
    )
    scatter = NOISE_MARGIN * max(noise.gradient, noise.value)
    if noise.measured and scatter > wanted.stationarity * errors.slope:
        if is_acceptable and not (progress.recent and progress.recent[-1].merit_fell):
            found = found._replace(error=max(error, noise.gradient / errors.around), at_noise=True)
        return found._replace(stationary=True, acceptable=is_acceptable)
    stationary = (
        errors.is_stationary(wanted.stationarity)
        and errors.meets_absolute(wanted.absolute)
        and (
            point.accuracy.differenced
            or errors.is_small_unscaled(acceptable.stationarity, errors.scales.slopes_nearby)
        )
        and errors.is_exhausted(decrease, wanted.decrease)
    )
    converged = is_acceptable and stationary and errors.is_complementary_and_feasible(wanted)
    return found._replace(stationary=stationary, converged=converged, acceptable=is_acceptable)


def _has_settled(errors: KKTErrors, targets: Targets, progress: Progress) -> bool:
    """Whether f has stopped moving, so that further steps would only add digits to x."""
    if not (progress.recent and errors.is_stationary(SETTLED.stationarity)):
        return False
    point, negligible = errors.point, SETTLED.gap * errors.f_scale
    if abs(errors.scales.start.f - point.f) < negligible:  # x0 was another solver's answer
        settled = True
    elif targets.frugal and progress.is_at_error_floor(point.f, errors.stationarity):
        # A plateau of BFGS looks the same, so the slope must be small beside f itself too.
        small = errors.stationarity <= SLOW_TAIL_ERROR * max(abs(point.f), 1.0)
        # Where the gradient itself has vanished, it gives no scale to hold grad L against.
        vanished = point.variation <= SETTLED.stationarity * errors.slope
        settled = small and (vanished or errors.is_small_unscaled(SLOW_TAIL_ERROR, point.grad))
    else:
        settled = (
            progress.is_slow_tail(point.f, errors.stationarity, negligible)
            and errors.is_stationary(SLOW_TAIL_ERROR)
            and (point.accuracy.differenced or errors.meets_absolute(targets.wanted.absolute))
        )
    return (
        settled
        and errors.is_complementary_and_feasible(SETTLED)
        and errors.is_credible(targets, progress)
    )


def keeps_gradient(
    point: Iterate, x: Array, model: Model, scales: Scales, targets: Targets
) -> bool:
    """Whether differences at x would differ from the point's by less than the test can see."""
    if scales.last_step is None or scales.resolved_step is None:
        return False
    around = scales.gradient(point)
    # The gradients of curved rows turn at about their own scale.
    curvature = max(scales.gradient_change(point), around * model.is_curved)
    change = curvature * point.relative_length(x - scales.last_step[1].x)
    return change < UNSEEN_SHARE * targets.wanted.stationarity * min(around, max(abs(point.f), 1.0))
