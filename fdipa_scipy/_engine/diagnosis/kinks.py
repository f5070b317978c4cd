"""Checks for a kink, and whether the gradients around it enclose zero.

That is the stopping test of Curtis, Mitchell and Overton's BFGS-SQP. Where the last iterates do
not suffice, more gradients are sampled along what is left, as a bundle method would.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from ..stopping.optimality import NOISE_MARGIN
from ..stopping.symptoms import LEAST_JUMP
from ..terms.arrays import TINY, Array, absolute, every, max_norm
from ..terms.point import Iterate, Linearized, Trial
from ..terms.state import Residuals
from ..terms.status import Cause, Status, Verdict
from .bundle import GAP, STATIONARITY, Bundle
from .case import Case, Finding
from .neighbourhood import Neighbourhood, meet_equalities, values_at
from .noise import MET, jump_as_noise
from .roughness import INWARD_SHARE, TEST_LENGTH, roughness

# A kink is looked for again only after f has fallen by this share of the gradient.
LEAST_FALL = 1e-9
# Gradients are sampled this far off, in spans, but at least this many difference steps off, since
# a sample nearer to the kink has a blend of both slopes.
SAMPLE_RADIUS = 1e-5
CLEAR_STEPS = 100
# A sample moves along the shortest mix. Any other part of its move, at random or across the rows,
# is about this share of that: enough to reach new sides of the kink, and too little to mislead.
RANDOM_SHARE = 0.2
# Sampling ends after so many samples that fail to shorten the mix by this factor, or so many in
# all.
PATIENCE = 4
LEAST_GAIN = 0.97
MOST_SAMPLES = 100
# The decrease that a mix leaves open must be below the first share of f, or above the second.
MOST_GAP_PER_F = 1e-3
VANISHING_GAP_PER_F = 0.3
# That decrease is its gap, and its slope over this share of the spans.
LIKELY_MOVE = 1e-2
# A mix that is not stationary is followed by these lengths, in spans, and so often in a run.
DESCENT_LENGTHS = 0.1 / 4.0 ** np.arange(9)
MOST_DESCENTS = 30
# The bundle is dense, so it is not formed for more variables than this.
MOST_VARIABLES = 500
# It is not formed either while the equalities' relative error is above this.
MOST_INFEASIBILITY = 1e-7


def kink_or_jump(case: Case) -> Finding | None:
    point, places = case.point, case.log["kink"]
    if case.scales.noise.coarse or not case.nearly_feasible:
        return None
    if places and abs(point.f - places[-1]) <= LEAST_FALL * _slope(case, point):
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
    residuals, left = _stationary_mix(case, point, pinned)
    if residuals is None:
        descents = case.log["descents along a kink"]
        if left is None or len(descents) == MOST_DESCENTS:
            return None
        descents.append(point.f)
        inward = Neighbourhood(case.model, point, TEST_LENGTH).inward(1.0)
        # It leans inward by as much as costs a small share of its slope.
        lean = RANDOM_SHARE * left.dot(left) / (np.linalg.norm(inward) + TINY)
        move = min(lean, np.linalg.norm(left)) * inward - left
        lower = _descend(case, move / (max_norm(move) + TINY) * point.size)
        return None if lower is None else Finding(at_kink=True, point=lower)
    point = case.point
    if residuals.infeasibility > MET and (met := meet_equalities(case.model, point)):
        point, residuals = met, residuals._replace(infeasibility=max_norm(met.equality_error))
    verdict = Verdict(Status.CONVERGED, cause=Cause.KINK)
    return Finding(point=point, residuals=residuals, verdict=verdict)


def _descend(case: Case, direction: Array) -> Iterate | None:
    """The shortest mix points down along the kink, where BFGS's own steps keep crossing it."""
    model, point = case.model, case.point
    best: tuple[Trial, float] = point, point.f - LEAST_FALL * _slope(case, point)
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

    A variable on the kink of abs(x) is near 0, so its size says nothing of its span. Beside
    variables in the hundreds, its slope would pass for small whether or not it is balanced.
    """
    point = case.point
    terms = case.scales.slopes_seen + absolute(point.transposed).dot(
        abs(case.residuals.multipliers)
    )
    longest = np.minimum(point.extent, case.model.box.width)
    size = np.maximum(
        point.size, np.minimum(max_norm(terms * point.size) / (terms + TINY), longest)
    )
    return case.model.carry(point, point, point.f, size)


def _slope(case: Case, point: Iterate) -> float:
    """The capped gradient, safe to divide by."""
    return case.capped_gradient(point) + TINY


def _blended_gradients(case: Case, point: Iterate, near: Linearized) -> Array:
    """For f and each row, whether its differences at `near` may have straddled a kink.

    Each entry of such a gradient blends the two sides in its own proportion, so that it is no
    subgradient, and could cancel a slope along the kink. It then fails to predict one more step.
    """
    model, step = case.model, point.accuracy.step
    around = Neighbourhood(model, point, TEST_LENGTH, curved_equalities=False)
    move = around.tangent(np.random.default_rng(1).uniform(-1, 1, model.n))
    move += around.inward(RANDOM_SHARE)
    move *= step * near.size / (max_norm(move) + TINY)
    found = values_at(model, near.x + move)
    f = near.f + near.grad.dot(move) if isinstance(near, Iterate) else np.nan
    error = abs(found - np.append(f, near.rows + near.jacobian.dot(move)))
    scales = np.append(
        abs(near.grad).dot(near.size) if isinstance(near, Iterate) else 0.0, near.row_scale
    )
    noise = NOISE_MARGIN * np.append(point.accuracy.noise.value, near.row_rounding)
    return error > STATIONARITY * step * scales + noise


def _stationary_mix(
    case: Case, point: Iterate, pinned: bool
) -> tuple[Residuals | None, Array | None]:
    """The residuals of the shortest mix of nearby gradients, if they are small; and that mix."""
    model, residuals = case.model, case.residuals
    if model.n > MOST_VARIABLES or residuals.infeasibility > MOST_INFEASIBILITY:
        return None, None
    bundle, least = Bundle(point, _slope(case, point)), CLEAR_STEPS * point.accuracy.step
    # Farther off, the turning of a curved kink could cancel a slope that runs along it.
    radius = max(TEST_LENGTH, 2 * least)
    for near in (point, *case.progress.iterates):
        offset = near.x - point.x
        if least <= case.point.relative_length(offset) and point.relative_length(offset) < radius:
            bundle.add(near)
    around = Neighbourhood(model, point, max(SAMPLE_RADIUS, least))
    left = point.lagrangian_gradient(residuals.multipliers) * point.size
    random, shortest, failures = np.random.default_rng(0), np.inf, 0
    blended = cache(partial(_blended_gradients, case, point))
    for sample in range(MOST_SAMPLES):
        if bundle.has_gradient:
            left, gap, multipliers = bundle.shortest_mix()
            # Where x is far below its spans, the slope overstates how much f varies. So the gap
            # must be small beside f too, unless it is all that is left of an f that vanishes.
            share_of_f = (gap + LIKELY_MOVE * max_norm(left)) * bundle.slope / (abs(point.f) + TINY)
            fell = abs(point.f) <= MOST_GAP_PER_F * abs(case.scales.start.f)
            unclear = share_of_f > MOST_GAP_PER_F and not (
                fell and share_of_f > VANISHING_GAP_PER_F
            )
            if (error := max_norm(left)) <= STATIONARITY and gap <= GAP and not unclear:
                if least and bundle.drop(blended):
                    failures = 0
                    continue
                kinked = not pinned or bundle.spread() > LEAST_JUMP
                found = residuals._replace(multipliers=multipliers, error=error)
                return found if kinked else None, None
            length = np.hypot(np.linalg.norm(left), gap * STATIONARITY / GAP)
            failures = 0 if length < LEAST_GAIN * shortest else failures
            shortest = min(length, shortest)
        if (failures := failures + 1) > PATIENCE:
            break
        move = RANDOM_SHARE * around.tangent(random.uniform(-1, 1, model.n))
        deep = pinned or (sample > 0 and not bundle.has_gradient)
        inward = random.uniform(0, 1, len(point.rows)) ** 2 + RANDOM_SHARE if deep else INWARD_SHARE
        move += around.inward(inward, RANDOM_SHARE * (-1) ** sample)
        move -= (RANDOM_SHARE if deep else 1.0) * left / (max_norm(left) + TINY)
        if (trial := model.evaluate(point.x + around.reach * move * point.size)) is None:
            continue
        f = model.objective(trial)  # outside, the rows alone have something to say
        sampled = model.differentiate(trial, f) if np.isfinite(f) else model.linearize(trial)
        if sampled is not None:
            bundle.add(sampled)
    return None, left if bundle.has_gradient else None
