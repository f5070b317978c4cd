"""Checks for a kink: the run ends on it if it is stationary there, or else steps along it."""

from __future__ import annotations

import numpy as np

from ..terms.arrays import TINY, Array, absolute, every, max_norm
from ..terms.point import Iterate, Trial
from ..terms.status import Cause, Status, Verdict
from .case import Case, Finding
from .gradient_sampling import MOST_GAP_PER_F, MOST_INFEASIBILITY, RANDOM_SHARE, sample_gradients
from .neighbourhood import Neighbourhood, meet_equalities
from .noise import COARSE_SPACINGS, MET, jump_as_noise
from .roughness import TEST_LENGTH, roughness

# A kink is looked for again only after f has fallen by this share of the gradient, since the same
# point would give the same finding.
FALL_BEFORE_NEXT_LOOK = 1e-9
# A step along a kink tries these lengths, in spans, down to about the radius of the samples.
DESCENT_LENGTHS = 0.1 / 4.0 ** np.arange(9)
# A run takes at most so many of these steps. They are first-order, and could go on without end.
MOST_DESCENTS = 30


def kink_or_jump(case: Case) -> Finding | None:
    """Whether a derivative, or the value itself, jumps at the point."""
    point, places = case.point, case.log["kink"]
    if not case.nearly_feasible:
        return None
    if places and abs(point.f - places[-1]) <= FALL_BEFORE_NEXT_LOOK * _slope(case, point):
        return None
    places.append(point.f)
    point = _with_even_spans(case)
    rough, jump = roughness(case.model, point, case.residuals.multipliers, _slope(case, point))
    if jump and (found := jump_as_noise(case, jump)):
        return found
    if case.is_noisy:  # sampled gradients would differ by their noise
        return None
    if not rough:
        return Finding(at_kink=False)
    return _end_at_kink(case, point, pinned=False) or Finding(at_kink=True)


def kink_between_active_rows(case: Case) -> Finding | None:
    """The active rows may pin the very variables that are on a kink, so that no line shows it.

    Once all else has failed, the gradients are sampled from the interior instead.
    """
    if case.is_noisy or not case.nearly_feasible or not case.model.m:
        return None
    return _end_at_kink(case, _with_even_spans(case), pinned=True)


def _end_at_kink(case: Case, point: Iterate, pinned: bool) -> Finding | None:
    """Success, a lower point along the kink, or None."""
    residuals, subgradient = sample_gradients(case, point, _slope(case, point), pinned)
    if residuals is None:
        descents = case.log["descents along a kink"]
        if subgradient is None or len(descents) == MOST_DESCENTS:
            return None
        descents.append(point.f)
        inward = Neighbourhood(case.model, point, TEST_LENGTH).inward(1.0)
        # The move turns inward by as much as costs a small share of its slope.
        norm = np.linalg.norm(subgradient)
        turn = min(RANDOM_SHARE * norm**2 / (np.linalg.norm(inward) + TINY), norm)
        move = turn * inward - subgradient
        lower = _descend(case, move / (max_norm(move) + TINY) * point.span)
        return None if lower is None else Finding(at_kink=True, point=lower)
    point = case.point
    if point.accuracy.step and (lower := _beyond_a_ripple(case)) is not None:
        return Finding(at_kink=False, point=lower)
    if residuals.infeasibility > MET and (met := meet_equalities(case.model, point)):
        point, residuals = met, residuals._replace(infeasibility=max_norm(met.equality_error))
    verdict = Verdict(Status.CONVERGED, cause=Cause.KINK)
    return Finding(point=point, residuals=residuals, verdict=verdict)


def _beyond_a_ripple(case: Case) -> Iterate | None:
    """A clearly lower point along the trend of f, which differences over a long step show.

    The ripples of an adaptive solver have kinks of their own, at which short differences balance.
    """
    model, point, length = case.model, case.point, COARSE_SPACINGS[-1]
    trend = model.differentiate_over(point, point.span * (length / point.accuracy.step))
    around = Neighbourhood(model, point, length)
    move = around.tangent(-trend.grad * point.span)
    lower = _descend(case, move / (max_norm(move) + TINY) * point.span)
    size_of_f = max(abs(point.f), case.scales.magnitude(point))
    return lower if lower is not None and point.f - lower.f > MOST_GAP_PER_F * size_of_f else None


def _descend(case: Case, direction: Array) -> Iterate | None:
    """The lowest trial along a direction on the kink, which BFGS's own steps keep crossing."""
    model, point = case.model, case.point
    best: tuple[Trial, float] = point, point.f - FALL_BEFORE_NEXT_LOOK * _slope(case, point)
    for length in DESCENT_LENGTHS:
        trial = model.evaluate(point.x + length * direction)
        met = trial is not None and every(
            abs(trial.h) <= abs(point.h) + MOST_INFEASIBILITY * point.row_scale[model.m :]
        )
        if trial is not None and met and (f := model.objective(trial)) < best[1]:
            best = trial, f
        elif best[0] is not point:
            break
    return None if best[0] is point else model.differentiate(*best)


def _with_even_spans(case: Case) -> Iterate:
    """The point, with the span of each variable long enough for its terms to count in full.

    A variable on the kink of abs(x) is near 0, so its value says nothing of its span. Beside
    variables in the hundreds, its slope would pass for small whether or not it is balanced.
    """
    point = case.point
    terms = case.scales.slopes_seen + absolute(point.transposed).dot(
        abs(case.residuals.multipliers)
    )
    longest = np.minimum(point.longest_span, case.model.box.width)
    span = np.maximum(
        point.span, np.minimum(max_norm(terms * point.span) / (terms + TINY), longest)
    )
    return case.model.carry(point, point, point.f, span)


def _slope(case: Case, point: Iterate) -> float:
    """The capped gradient, safe to divide by."""
    return case.capped_gradient(point) + TINY
