"""Samples gradients around a kink, until a convex combination of them is stationary.

That is the stopping test of Curtis, Mitchell and Overton's BFGS-SQP. Where the last iterates do
not suffice, each new sample lies against the combination of least norm, as in a bundle method.
"""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..stopping.kkt_errors import NOISE_MARGIN
from ..stopping.symptoms import LEAST_JUMP
from ..terms.arrays import TINY, Array, max_norm
from ..terms.point import Iterate, Linearized
from ..terms.state import Residuals
from .bundle import GAP, STATIONARITY, Bundle
from .case import Case
from .neighbourhood import Neighbourhood, values_at
from .roughness import INWARD_SHARE, TEST_LENGTH

# Gradients are sampled this far off, in spans, which is near enough for them to describe the point.
SAMPLE_RADIUS = 1e-5
# They are at least this many difference steps off, since nearer ones would straddle the kink.
CLEAR_STEPS = 100
# A sample moves against the combination. Any other part of its move, at random or across the rows,
# is about this share of that: enough to reach new sides of the kink, and too little to mislead.
RANDOM_SHARE = 0.2
# A sample has failed if it leaves more than this share of the combination's norm.
SAMPLE_GAIN = 0.97
# Sampling ends after so many failures in a row, since the combination is then a true slope.
PATIENCE = 4
# It ends after so many samples in any case, since each may cost a differenced gradient.
MOST_SAMPLES = 100
# A stationary combination still leaves a decrease open: its gap, and its slope over a likely move
# of this share of the spans.
LIKELY_MOVE = 1e-2
# That decrease must be below this share of f. Where x is far below its spans, the gradient's scale
# overstates how much f varies, and would excuse too much.
MOST_GAP_PER_F = 1e-3
# An f that vanishes at the answer can never meet that. It is known by having all but fallen away,
# with at least this share of what is left explained by that decrease.
VANISHING_GAP_PER_F = 0.3
# The bundle is dense, so it is not formed for more variables than this.
MOST_VARIABLES = 500
# It is not formed either while the equalities' relative error is above this, since no answer may
# be.
MOST_INFEASIBILITY = 1e-7


class Sampled(NamedTuple):
    residuals: Residuals | None = None  # of the combination, if it is stationary
    subgradient: Array | None = None  # otherwise that combination, times the spans, if there is one


def sample_gradients(case: Case, point: Iterate, slope: float, pinned: bool) -> Sampled:
    """`slope` is the scale of the gradient.

    If active rows have `pinned` the point, the samples lie in the interior, and their gradients
    must show that there is a kink at all.
    """
    model, residuals = case.model, case.residuals
    if model.n > MOST_VARIABLES or residuals.infeasibility > MOST_INFEASIBILITY:
        return Sampled()
    clearance = CLEAR_STEPS * point.accuracy.step
    bundle = _bundle_of_iterates(case, point, slope, clearance)
    around = Neighbourhood(model, point, max(SAMPLE_RADIUS, clearance))
    subgradient = point.lagrangian_gradient(residuals.multipliers) * point.span
    random, least_norm, failures = np.random.default_rng(0), np.inf, 0
    blended = cache(partial(_blended_gradients, case, point))
    for count in range(MOST_SAMPLES):
        if bundle.has_gradient:
            subgradient, gap, multipliers = bundle.least_norm_combination()
            if _is_stationary(case, error := max_norm(subgradient), gap, slope):
                if clearance and bundle.drop(blended):
                    failures = 0
                    continue
                if pinned and not bundle.spread() > LEAST_JUMP:
                    return Sampled()
                return Sampled(residuals._replace(multipliers=multipliers, error=error))
            norm = np.hypot(np.linalg.norm(subgradient), gap * STATIONARITY / GAP)
            failures = 0 if norm < SAMPLE_GAIN * least_norm else failures
            least_norm = min(norm, least_norm)
        elif count == PATIENCE:
            # Every sample was outside, so the kink is in a row, and f's own gradient may serve.
            bundle.add(point)
            failures = 0
            continue
        if (failures := failures + 1) > PATIENCE:
            break
        interior = pinned or (count > 0 and not bundle.has_gradient)
        if (near := _sample(around, subgradient, interior, (-1) ** count, random)) is not None:
            bundle.add(near)
    return Sampled(subgradient=subgradient if bundle.has_gradient else None)


def _bundle_of_iterates(case: Case, point: Iterate, slope: float, clearance: float) -> Bundle:
    """With the gradients that the run has already paid for, at least `clearance` away."""
    bundle = Bundle(point, slope)
    # Farther off, the turning of a curved kink could cancel a slope that runs along it.
    radius = max(TEST_LENGTH, 2 * clearance)
    for near in (point, *case.progress.iterates):
        move = near.x - point.x
        if clearance <= case.point.relative_length(move) and point.relative_length(move) < radius:
            bundle.add(near)
    return bundle


def _is_stationary(case: Case, error: float, gap: float, slope: float) -> bool:
    """`error` and `gap` are those of the combination, relative to the slope."""
    f = abs(case.point.f)
    share_of_f = (gap + LIKELY_MOVE * error) * slope / (f + TINY)
    vanishes = f <= MOST_GAP_PER_F * abs(case.scales.start.f) and share_of_f > VANISHING_GAP_PER_F
    return error <= STATIONARITY and gap <= GAP and (share_of_f <= MOST_GAP_PER_F or vanishes)


def _sample(
    around: Neighbourhood,
    subgradient: Array,
    interior: bool,
    side: int,
    random: np.random.Generator,
) -> Linearized | None:
    """The derivatives at a point close by, on that `side` of the nonlinear equalities."""
    model, point = around.model, around.point
    move = RANDOM_SHARE * around.tangent(random.uniform(-1, 1, model.n))
    depth = random.uniform(0, 1, len(point.rows)) ** 2 + RANDOM_SHARE if interior else INWARD_SHARE
    move += around.inward(depth, RANDOM_SHARE * side)
    move -= (RANDOM_SHARE if interior else 1.0) * subgradient / (max_norm(subgradient) + TINY)
    if (trial := model.evaluate(point.x + around.reach * move * point.span)) is None:
        return None
    f = model.objective(trial)  # outside, the rows alone have something to say
    return model.differentiate(trial, f) if np.isfinite(f) else model.linearize(trial)


def _blended_gradients(case: Case, point: Iterate, near: Linearized) -> Array:
    """For f and each row, whether its differences at `near` may have straddled a kink.

    Each entry of such a gradient blends the two sides in its own proportion, so that it is no
    subgradient, and could cancel a slope along the kink. It then fails to predict one more step.
    """
    model, step = case.model, point.accuracy.step
    around = Neighbourhood(model, point, TEST_LENGTH, curved_equalities=False)
    move = around.tangent(np.random.default_rng(1).uniform(-1, 1, model.n))
    move += around.inward(RANDOM_SHARE)
    move *= step * near.span / (max_norm(move) + TINY)
    found = values_at(model, near.x + move)
    f = near.f + near.grad.dot(move) if isinstance(near, Iterate) else np.nan
    error = abs(found - np.append(f, near.rows + near.jacobian.dot(move)))
    scales = np.append(
        abs(near.grad).dot(near.span) if isinstance(near, Iterate) else 0.0, near.row_scale
    )
    noise = NOISE_MARGIN * np.append(point.accuracy.noise.value, near.row_rounding)
    return error > STATIONARITY * step * scales + noise
