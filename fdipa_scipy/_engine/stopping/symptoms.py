"""What a single step shows of trouble, for the record of progress."""

from __future__ import annotations

from itertools import pairwise

from ..step.search import Rejection
from ..terms.arrays import EPS, Array, max_norm
from ..terms.point import Iterate
from .kkt_errors import NOISE_MARGIN, POLE_FALL

# Over one span, a smooth gradient changes by at most this many times its size.
SMOOTH_CHANGE = 10
# A change below this share of the gradient is no jump, however short the step.
LEAST_JUMP = 1e-3
# A wrong gradient shows as rises above this share of f, whose rates rise / t agree to this share
# and are at least this share of the promised slope.
LEAST_RISE = 1e3 * EPS
RATE_AGREEMENT = 0.01
LEAST_RATE = 1e-3
# Over a step of up to this many spans, the trapezoid rule errs by less than this share of the
# change in a smooth f. An error below this share of f is that of the differences themselves.
TRAPEZOID_REACH = 0.3
TRAPEZOID_ERROR = 0.3
LEAST_CHANGE = 1e-8


def gradient_jumped(
    old: Iterate, new: Iterate, multipliers: Array, distance: float, scale: float
) -> bool:
    """Whether the Lagrangian's gradient changed far more over a step than a smooth one would."""
    change = new.lagrangian_gradient(multipliers) - old.lagrangian_gradient(multipliers)
    return max_norm(change * new.span) > max(LEAST_JUMP, SMOOTH_CHANGE * distance) * scale


def slopes_misled(old: Iterate, new: Iterate, distance: float) -> bool:
    """Whether the slopes at both ends of a short step fail to give its change in f.

    The trapezoid rule is right to third order, so a large error means that they follow noise.
    """
    if distance > TRAPEZOID_REACH:
        return False
    step, change = new.x - old.x, new.f - old.f
    before, after = float(old.grad.dot(step)), float(new.grad.dot(step))
    error = abs(change - (before + after) / 2)
    return error > max(TRAPEZOID_ERROR * max(abs(before), abs(change)), LEAST_CHANGE * abs(old.f))


def went_uphill(f: float, slope: float, rejected: list[Rejection]) -> bool:
    """Whether f rose in proportion to t in a search whose slope promised a fall."""
    rates = [trial.rise / trial.t for trial in rejected if trial.rise > LEAST_RISE * abs(f)]
    steady = [a for a, b in pairwise(rates) if abs(a - b) < RATE_AGREEMENT * abs(a)]
    return len(steady) >= 2 and steady[-1] > -LEAST_RATE * slope


def fell_unforeseen(old: Iterate, new: Iterate, first_f: float) -> bool | None:
    """Whether f fell by far more than its differences explain. None if it hardly fell."""
    if not (fall := old.f - new.f) > POLE_FALL * max(abs(new.f), abs(first_f)):
        return None
    return fall > NOISE_MARGIN * float((abs(old.grad) + abs(new.grad)).dot(abs(new.x - old.x)))
