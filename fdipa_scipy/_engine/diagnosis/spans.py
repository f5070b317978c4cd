"""Checks for spans that the steps alone do not correct."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..scales.spans import (
    TOO_LONG,
    Spans,
    influence_on_rows,
    measured_spans,
    size_of_terms,
    too_long,
)
from ..stopping.stall import Occasion
from ..terms.arrays import TINY, Array, absolute, largest, max_norm, some
from ..terms.point import Noise, Trial
from .case import Case, Finding
from .neighbourhood import Neighbourhood
from .noise import DIFFERENT, fine_noise

# An |x| above this may be only an offset, as of a date or a position on a map.
FAR_FROM_ZERO = 1e3
# The span of such a variable is this many times the distance that it has travelled.
SPAN_PER_TRAVEL = 1e2
# A second difference above this share of |f| suggests a step long enough to bias the answer.
LONG_STEP_BEND = 1e-5
# The truncation error shows against a step this many times shorter. That is tried so often in a
# run.
STEP_RATIO = 30
MOST_TRIES = 8
# A variable is hidden if a move by its span changes each function by less than this share.
LEAST_INFLUENCE = 1e-4
# It is then moved by these multiples of its span, until f changes by this share of its terms.
PROBE_LENGTHS = 1e-1 * 1e3 ** np.arange(5)
VISIBLE_SHARE = 1e-6
# Rows within this many spans count as in its way.
PROBE_REACH = 1e-2
# With given derivatives, more variables than this are not worth an evaluation each.
MOST_PROBED = 30


def offset_variables(case: Case) -> Finding | None:
    """A variable that hardly moves, far from zero, is a date or a position: |x| is no span."""
    point = case.point
    if point.longest_span < FAR_FROM_ZERO or (
        case.occasion is Occasion.SLOW and not case.nearly_feasible
    ):
        return None
    # Noise holds a variable still too, and then its span is right.
    if case.occasion is Occasion.STUCK and (found := fine_noise(case)):
        return found
    span = np.maximum(SPAN_PER_TRAVEL * abs(point.x - case.model.box.start), 1.0)
    # A variable in large units may not have moved yet. Its span stays long enough to matter.
    influence = _influence(case)
    span = np.maximum(
        span, np.where(influence > 0, SPAN_PER_TRAVEL * LEAST_INFLUENCE / influence, 0)
    )
    offset = np.minimum(point.span, abs(point.x)) > np.maximum(DIFFERENT * span, FAR_FROM_ZERO)
    if not some(offset):
        return None
    # Noise that was measured over the wrong span, and so far away, is forgotten.
    noise = Noise(measured=True) if case.scales.noise.measured else None
    return Finding(Spans(offset, span), noise, reinitialize=case.occasion is Occasion.SLOW)


def variables_that_swamp_the_rows(case: Case) -> Finding | None:
    """A variable that f ignores shows its unit only in the rows, as in min t with a x - b <= t.

    If its span is far too long, it sets the scale of those rows, and their multipliers seem huge.
    The span is measured as for f, from the terms |multiplier * slope| of the Lagrangian.
    """
    model, point, rounds = case.model, case.point, case.log["swamped rows"]
    if case.residuals.acceptable or len(rounds) == MOST_TRIES or not case.nearly_feasible:
        return None
    weights = abs(case.residuals.multipliers)
    weights[: model.box.count] = 0.0
    slopes = case.scales.slopes_seen + absolute(point.transposed).dot(weights)
    terms = max(case.scales.magnitude(point), float(slopes.dot(model.box.distance(point.x))))
    if (spans := too_long(point, terms / (slopes + TINY))) is None:
        return None
    # At a cusp it looks the same, but there the other variables' slopes have faded since the start.
    others = point.span * ~spans.chosen
    at_first = absolute(case.progress.start.transposed).dot(weights)
    if at_first.dot(others) > TOO_LONG * slopes.dot(others):
        return None
    rounds.append(point.f)
    return Finding(spans, reinitialize=True)


def hidden_variables(case: Case) -> Finding | None:
    """A variable in units far larger than its span has a slope that differences cannot resolve.

    Each variable that has hardly mattered to any function is moved ever farther, until f responds.
    """
    model, point, scales, rounds = case.model, case.point, case.scales, case.log["hidden"]
    if point.user_grad is not None or not point.accuracy.step or len(rounds) == MOST_TRIES:
        return None
    if not some(hidden := _influence(case) * point.span < LEAST_INFLUENCE):
        return None
    rounds.append(point.f)
    terms = case.capped_gradient(point) or scales.magnitude(point) or 1.0
    visible = max(VISIBLE_SHARE * terms, STEP_RATIO * point.accuracy.noise.value)
    multipliers = case.residuals.multipliers

    def lagrangian_change(trial: Trial) -> float:
        change = model.objective(trial) - point.f + multipliers.dot(trial.rows - point.rows)
        return abs(change) / terms

    return _probe_spans(case, hidden, lagrangian_change, visible / terms)


def variables_hidden_from_equalities(case: Case) -> Finding | None:
    """Equalities seem to conflict if the variables that would meet them have too short a span."""
    model, point, rounds = case.model, case.point, case.log["hidden from equalities"]
    if case.progress.was_feasible or rounds:
        return None
    rounds.append(point.f)
    hidden = model.box.guessed & (
        influence_on_rows(point, model.box) * point.span < LEAST_INFLUENCE
    )
    if not 0 < np.count_nonzero(hidden) <= MOST_PROBED:
        return None
    terms = point.row_scale[model.m :] + abs(point.h) + TINY
    return _probe_spans(
        case, hidden, lambda trial: max_norm((trial.h - point.h) / terms), LEAST_INFLUENCE
    )


def _influence(case: Case) -> Array:
    """The share of their own terms by which a unit move of each variable changes the functions."""
    terms = case.capped_gradient(case.point)
    return case.scales.slopes_seen / (terms + TINY) + influence_on_rows(case.point, case.model.box)


def _probe_spans(
    case: Case, hidden: Array, response: Callable[[Trial], float], visible: float
) -> Finding | None:
    """Moves each hidden variable ever farther, until the relative `response` is `visible`."""
    model, point, span = case.model, case.point, case.point.span.copy()
    around = Neighbourhood(model, point, PROBE_REACH)
    for axis in np.flatnonzero(hidden).tolist():
        unit = np.eye(1, model.n, axis)[0]
        # Where active rows block the axis both ways, a move inward makes room for it.
        shares = 2 * abs(point.jacobian.dot(unit)) / (around.norms + TINY)
        inward = around.inward(shares * (np.arange(len(shares)) >= model.box.count)) * point.span
        for length in np.unique(np.minimum(span[axis] * PROBE_LENGTHS, model.box.width[axis] / 2)):
            trials = (
                model.evaluate(point.x + length * move)
                for move in (unit, -unit, inward + unit, inward - unit)
            )
            changes = (response(trial) for trial in trials if trial is not None)
            if (change := next(filter(math.isfinite, changes), None)) is None:
                break
            if change > visible:
                # It may come from a slope or from a curvature, which gives the shorter span.
                span[axis] = length / math.sqrt(change)
                break
    longer = span > STEP_RATIO * point.span
    return Finding(Spans(longer, span), reinitialize=True) if some(longer) else None


def long_difference_steps(case: Case) -> Finding | None:
    """Takes the differences again with shorter steps, and shortens the spans where that matters.

    It matters if the slope changes by more than its noise, or if both steps find the same
    curvature, which is then real, and so high that the span is too long by `scales.spans`.
    """
    point, model, tries = case.point, case.model, case.log["difference steps"]
    step, curvature = point.accuracy.step, point.accuracy.curvature
    # Among an integrator's wiggles a shorter step follows one, which would pass for truncation.
    if not step or case.scales.noise.coarse or len(tries) == MOST_TRIES:
        return None
    if case.occasion is Occasion.SOLVED:
        bend = 0.0 if curvature is None else largest(curvature * (step * point.span) ** 2)
        if not bend > LONG_STEP_BEND * case.scales.magnitude(point):
            return None
    elif case.progress.at_kink or not case.nearly_feasible:
        return None
    tries.append(point.f)
    span, multipliers = point.span / STEP_RATIO, case.residuals.multipliers
    shorter = model.differentiate_over(point, span)
    slopes = point.lagrangian_gradient(multipliers) * point.span
    change = abs(shorter.lagrangian_gradient(multipliers) * point.span - slopes)
    noise = DIFFERENT * STEP_RATIO * point.accuracy.noise.gradient
    chosen = change > max(noise, largest(abs(slopes)) / DIFFERENT)
    if curvature is not None and (other := shorter.accuracy.curvature) is not None:
        terms = size_of_terms(point, model.box, case.scales)
        confirmed = curvature * (abs(other - curvature) < curvature / DIFFERENT)
        # In a corner all steps share one tilt inward, so the error of one spoils the others.
        if stiff := too_long(point, measured_spans(terms, case.scales.slopes_seen, confirmed)):
            return Finding(stiff)
    return Finding(Spans(chosen, span)) if some(chosen) else None
