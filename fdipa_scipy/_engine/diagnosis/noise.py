"""Checks for noise in the functions, and for the error of forward differences."""

from __future__ import annotations

from itertools import product

import numpy as np

from ..step.search import MOST_NOISE
from ..stopping.kkt_errors import LEAST_F_SHARE
from ..stopping.progress import CLOSE
from ..stopping.stall import Occasion
from ..stopping.symptoms import gradient_jumped
from ..terms.arrays import EPS
from ..terms.point import Noise
from .case import Case, Finding
from .neighbourhood import meet_equalities
from .noise_estimate import FINE_SPACING, POINTS, estimate_noise

# A KKT error below this is explained by forward differences, even of exact values.
FORWARD_ERROR = 1e-4
# Their bias may cost this share of f, as much as the optimality test leaves to further steps.
MOST_BIAS = 1e-7
# The spacings of the points that measure the jumps of an adaptive solver, in spans.
COARSE_SPACINGS = 1e-3, 1e-2
# The fine table starts this many spacings from the point, since a kink there would spoil it.
FINE_OFFSET = 100
# Two measurements differ only if they are this factor apart.
DIFFERENT = 4
# A fall below this share of the gradient, between two stalls, shows that the remedy failed.
FALL_BETWEEN_STALLS = 1e-6
# Equalities that hold to this relative error need no more.
MET = 1e-9


def forward_differences_near_the_answer(case: Case) -> Finding | None:
    """They are the likely cause, unless the gradient has jumped close by, as at a kink."""
    point, multipliers = case.point, case.residuals.multipliers
    if not (point.accuracy.forward_step and case.residuals.error < FORWARD_ERROR):
        return None
    scale = case.gradient_scale
    for near in case.progress.iterates:
        distance = point.relative_length(near.x - point.x)
        if distance < CLOSE and gradient_jumped(near, point, multipliers, distance, scale):
            return None
    return forward_differences(case)


def biased_forward_differences(case: Case) -> Finding | None:
    """In a narrow valley they vanish well away from the answer, so their zero proves nothing."""
    size_of_f = max(abs(case.point.f), LEAST_F_SHARE * case.scales.magnitude(case.point))
    return forward_differences(case) if case.bias > MOST_BIAS * size_of_f else None


def forward_differences(case: Case) -> Finding | None:
    """Goes to second order, as any finding of noise does. At a kink that would blend two slopes."""
    if case.point.accuracy.forward_step and not case.progress.at_kink:
        return Finding(noise=case.scales.noise)  # no new noise, only the higher order
    return None


def fine_noise(case: Case) -> Finding | None:
    """Noise often follows |f|, so it is measured again once that has changed."""
    point, known, places = case.point, case.scales.noise, case.log[_epoch(case)]
    forward, size_of_f = point.accuracy.forward_step, abs(point.f)
    if case.occasion is Occasion.SOLVED:
        due = case.is_noisy
    else:
        due = case.nearly_feasible or (case.occasion is Occasion.STUCK and bool(forward))
    unchanged = bool(places) and size_of_f / DIFFERENT <= places[-1] <= DIFFERENT * size_of_f
    if not due or unchanged:
        return None
    places.append(size_of_f)
    found = estimate_noise(case, FINE_SPACING, FINE_OFFSET)
    if found is None or (forward and not case.scales.exceeds_rounding(found, point)):
        return None
    lower = case.is_noisy and found.value < known.value / DIFFERENT
    return Finding(noise=found) if lower or _is_larger(case, found) else None


def more_noise_than_known(case: Case) -> Finding | None:
    """The run allows for some noise and still makes no progress, so there may be more."""
    return _noise_over_long_spacings(case) if case.is_noisy and case.nearly_feasible else None


def simulation_jumps(case: Case) -> Finding | None:
    """The jumps of an adaptive solver in the user's model are missed by a fine table."""
    stalls, f = case.log["stalls"], case.point.f
    if case.occasion is Occasion.STUCK:
        repeated = bool(stalls) and abs(f - stalls[-1]) <= FALL_BETWEEN_STALLS * case.gradient_scale
        stalls.append(f)
    else:
        repeated = case.point.accuracy.differenced
    return (
        _noise_over_long_spacings(case)
        if case.nearly_feasible and (repeated or case.progress.at_kink)
        else None
    )


def jump_as_noise(case: Case, jump: float) -> Finding | None:
    """A jump at the point is a solver's noise if it is slight, or if there is another close by."""
    if jump <= MOST_NOISE * case.scales.magnitude(case.point):
        return _coarse_noise(case, jump)
    for spacing, offset in product(COARSE_SPACINGS[::-1], (1, POINTS)):
        found = estimate_noise(case, spacing, offset)
        if found is not None and _is_larger(case, Noise(found.value)):
            return _coarse_noise(case, found.value)
    return None


def _coarse_noise(case: Case, value: float) -> Finding:
    return Finding(noise=case.scales.noise._replace(value=value, measured=True, coarse=True))


def equalities_upset_by_noise(case: Case) -> Finding | None:
    """Steps that follow noise keep upsetting the equalities, so they are met by themselves."""
    residuals = case.residuals
    if (
        not (case.is_noisy and case.nearly_feasible)
        or residuals.acceptable
        or residuals.infeasibility < MET
    ):
        return None
    met = meet_equalities(case.model, case.point)
    return None if met is None else Finding(point=met)


def _epoch(case: Case) -> str:
    """The key of the log of measurements. It changes when an origin moves, which outdates them."""
    origin = case.model.box.origin
    return f"noise with {0 if origin is None else np.count_nonzero(origin)} origins"


def _noise_over_long_spacings(case: Case) -> Finding | None:
    """Each spacing is tried once for each fine measurement.

    Only the noise of the values is taken, since an equality can be met closely between wiggles.
    """
    tried = case.log[f"wiggles {len(case.log[_epoch(case)])} of {_epoch(case)}"]
    while len(tried) < len(COARSE_SPACINGS):
        tried.append(case.point.f)
        if value := _noise_in_two_places(case, COARSE_SPACINGS[len(tried) - 1]):
            return _coarse_noise(case, value)
    return None


def _noise_in_two_places(case: Case, spacing: float) -> float:
    """Noise beyond the known, or 0. A steep edge looks rough in one place, but soon fades."""
    values = []
    for offset in (1, POINTS):
        if (found := estimate_noise(case, spacing, offset)) is None:
            break
        if not _is_larger(case, Noise(found.value)):
            return 0.0
        values.append(found.value)
    return min(values, default=0.0)


def _is_larger(case: Case, found: Noise) -> bool:
    """Than the noise that the point's derivatives assume, and than rounding."""
    assumed = case.point.accuracy.noise
    rounding = EPS * max(abs(case.point.f), min(case.gradient_scale, 1.0))
    pairs = (found.value, assumed.value), (found.gradient, assumed.gradient)
    return any(new > DIFFERENT * max(old, rounding) for new, old in pairs)
