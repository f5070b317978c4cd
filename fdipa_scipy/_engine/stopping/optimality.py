"""The optimality test: the KKT conditions, in the problem's own units. A point passes if it is

    stationary      |grad L|_j * span_j <= tol * G   for each variable j,
    complementary   sum |multiplier * row| <= tol * F,
    feasible        |h_i| <= tol * (the scale of row i),
    exhausted       the decrease that the quadratic model still promises is <= tol * |f|,
    credible        and nothing makes those small residuals meaningless.

G is the size of the gradient around the point, times the spans, and F is how much f varies there.

`judge` applies the test, and a point can pass it in four ways:

    strictly        it meets the wanted tolerances;
    settled         it meets looser ones, and f has stopped moving;
    acceptable      it meets looser ones, and becomes the answer if the run gets stuck;
    at the noise    it is acceptable, and the measured noise rules out more. That counts as stuck.
"""

from __future__ import annotations

from ..scales.scales import Scales
from ..terms.arrays import Array, largest
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.state import Residuals
from .kkt_errors import NOISE_MARGIN, KKTErrors
from .progress import Progress
from .tolerances import EXACT, SETTLED, Targets

# A step need not aim for a duality gap below this share of its tolerance. Aiming lower would jam
# the slacks before the other residuals are small.
LEAST_GAP_SHARE = 1e-4
# On a slow tail, where f has all but stopped, this KKT error is enough. It leaves a margin below
# the usual 1e-5, since a caller who checks the answer has other scales.
SLOW_TAIL_ERROR = 5e-6
# An error below this share of the tolerance is not seen by the test.
UNSEEN_SHARE = 0.1


def judge(errors: KKTErrors, decrease: float, targets: Targets, progress: Progress) -> Residuals:
    """Applies the test. `decrease` is the fall in f that the quadratic model promises."""
    point, scale, (wanted, loose, may_settle, _) = errors.point, errors.stationarity_scale, targets
    found, noise = _residuals(errors, targets), point.accuracy.noise
    near = errors.stationarity <= max(SETTLED.stationarity, loose.stationarity) * scale
    if not (near or noise.value or noise.gradient):  # most iterations end here
        return found

    if may_settle and _has_settled(errors, targets, progress):
        return found._replace(stationary=True, converged=True, acceptable=True)

    if not (errors.is_stationary(loose.stationarity) or errors.is_lost_in_noise()):
        return found
    acceptable = errors.is_complementary_and_feasible(loose)
    acceptable = acceptable and errors.is_credible(targets, progress)

    scatter = NOISE_MARGIN * max(noise.gradient, noise.value)
    if noise.measured and scatter > wanted.stationarity * scale:
        if acceptable and not (progress.recent and progress.recent[-1].merit_fell):
            error = max(found.error, noise.gradient / errors.gradient_nearby)
            found = found._replace(error=error, at_noise=True)
        return found._replace(stationary=True, acceptable=acceptable)

    stationary = _is_strictly_stationary(errors, decrease, targets)
    converged = acceptable and stationary and errors.is_complementary_and_feasible(wanted)
    return found._replace(stationary=stationary, converged=converged, acceptable=acceptable)


def _residuals(errors: KKTErrors, targets: Targets) -> Residuals:
    """The relative errors, with no judgement yet."""
    point = errors.point
    error = max(errors.stationarity / errors.stationarity_scale, errors.gap / errors.f_variation)
    infeasibility = largest(point.equality_error) if point.h.size else 0.0
    least_gap = LEAST_GAP_SHARE * min(targets.wanted.gap, EXACT.gap) * errors.gap_scale
    ratio = errors.multiplier_ratio
    return Residuals(
        errors.multipliers, error, infeasibility, ratio, least_gap, errors.stationarity
    )


def _is_strictly_stationary(errors: KKTErrors, decrease: float, targets: Targets) -> bool:
    """Stationary and exhausted. Where last digits are cheap, it holds in the user's units too."""
    wanted, slopes = targets.wanted, errors.scales.slopes_nearby
    return (
        errors.is_stationary(wanted.stationarity)
        and errors.meets_absolute(wanted.absolute)
        and (
            errors.point.accuracy.differenced
            or errors.is_small_unscaled(targets.acceptable.stationarity, slopes)
        )
        and errors.is_exhausted(decrease, wanted.decrease)
    )


def _has_settled(errors: KKTErrors, targets: Targets, progress: Progress) -> bool:
    """Whether f has stopped moving, so that further steps would only add digits to x."""
    if not (progress.recent and errors.is_stationary(SETTLED.stationarity)):
        return False
    point, negligible = errors.point, SETTLED.gap * errors.gap_scale
    if abs(errors.scales.start.f - point.f) < negligible:  # x0 was another solver's answer
        settled = True
    elif targets.frugal and progress.is_at_error_floor(point.f, errors.stationarity):
        # A plateau of BFGS looks the same, so the slope must be small beside f itself too.
        small = errors.stationarity <= SLOW_TAIL_ERROR * max(abs(point.f), 1.0)
        # Where the gradient itself has vanished, it gives no scale to hold grad L against.
        vanished = point.variation <= SETTLED.stationarity * errors.stationarity_scale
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
    around = scales.gradient_scale(point)
    # The gradients of curved rows turn at about their own scale.
    curvature = max(scales.gradient_change(point), around * model.is_curved)
    change = curvature * point.relative_length(x - scales.last_step[1].x)
    return change < UNSEEN_SHARE * targets.wanted.stationarity * min(around, max(abs(point.f), 1.0))
