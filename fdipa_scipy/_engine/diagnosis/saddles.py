"""The second-order check of a point that passes the optimality test.

A symmetric start may have led to a saddle, or a span that is too short may have hidden a slope.
Both are looked for only where the run itself has not seen enough, so that mostly this is free.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..terms.arrays import TINY, Array, Matrix, largest, some
from ..terms.point import Iterate
from .balance import Balance
from .case import Case, Finding
from .curvature_probe import curvature_from_values
from .lanczos import LEAST_NEW_SHARE, negative_curvature
from .neighbourhood import Neighbourhood, iterate_at

# A gradient is probed this far off, in spans. Under noise the probe is longer, so that the gradient
# changes by this many times its error, but at most this long.
PROBE_LENGTH = 1e-3
PROBE_PER_NOISE = 30
LONGEST_PROBE = 0.1
# A probe that leaves a set far smaller than the spans is shortened by these factors in turn.
RETREATS = 1e-2 ** np.arange(5)
# The step away from a saddle, in spans.
ESCAPE_LENGTH = 3e-2
# The most probes: of a given gradient, of a differenced one, and at a start that looks symmetric.
PROBES = 3
DIFFERENCED_PROBES = 2
PROBES_AT_START = 8
# The most products with the user's Hessian, which are free.
HESSIAN_PRODUCTS = 30
# Two variables moved in step if their proportions agree to this accuracy.
TIED = 1e-6
# If leaving a saddle gained less than this share of the gradient, it was none.
FALL_BEYOND_A_SADDLE = 1e-8
# The check is made at most so often in a run.
MOST_ROUNDS = 12


def saddle_or_unbalanced_slope(case: Case) -> Finding | None:
    """One check, since the probes for a saddle also show what each slope is to be held against."""
    model, point, multipliers = case.model, case.point, case.residuals.multipliers
    rounds, saddles = case.log["second order"], case.log["saddles"]
    if len(rounds) == MOST_ROUNDS:
        return None
    rounds.append(point.f)
    balance = Balance(case)
    unbalanced = balance.unbalanced()
    if case.convex and not some(unbalanced):
        return None
    if (hessian := model.hessian(point, multipliers)) is not None:
        balance.include_curvature(abs(hessian.diagonal()))
        suspect, group = np.full(model.n, not case.convex), np.arange(model.n)
    else:
        confined, group = _moved_in_step(case)
        suspect = unbalanced | confined
    if some(suspect) and (
        not saddles or point.f < saddles[-1] - FALL_BEYOND_A_SADDLE * case.gradient_scale
    ):
        first = np.random.default_rng(len(rounds)).standard_normal(model.n) * suspect
        first = _against_symmetry(case, first, group)
        if (lower := _beyond_a_saddle(case, hessian, first, balance)) is not None:
            saddles.append(point.f)
            return Finding(point=lower, beyond_saddle=True, reinitialize=True)
    return None if (spans := balance.longer_spans()) is None else Finding(spans, reinitialize=True)


def _moved_in_step(case: Case) -> tuple[Array, Array]:
    """The variables that never moved, or only in proportion to another, as symmetry makes them.

    The second array numbers the groups that moved together.
    """
    point, progress = case.point, case.progress
    move = point.x - progress.origin
    confined = abs(move) <= TIED * point.span
    ratio = np.where(confined, np.nan, progress.first_move / move)
    ratio = ratio[order := ratio.argsort()]
    # Among many variables, some ratios would agree by chance.
    accuracy = TIED / max(1.0, len(move) / HESSIAN_PRODUCTS)
    tied = ratio[1:] - ratio[:-1] <= accuracy * abs(ratio[1:])
    confined[order[1:][tied]] = confined[order[:-1][tied]] = True
    group = np.empty(len(move), np.intp)
    group[order] = np.append(0, np.cumsum(~tied))
    return confined, group


def _against_symmetry(case: Case, vector: Array, group: Array) -> Array:
    """Removes each group's common move, along which the run has already searched."""
    together = np.bincount(group)[group] > 1
    move = together * (case.point.x - case.progress.origin) / case.point.span
    share = np.bincount(group, vector * move) / (np.bincount(group, move * move) + TINY)
    return vector - share[group] * move if case.progress.steps > 1 else vector


def _beyond_a_saddle(
    case: Case, hessian: Matrix | None, first: Array, balance: Balance
) -> Iterate | None:
    """A lower point, if there is negative curvature. What probes show is added to `balance`."""
    model, point, multipliers = case.model, case.point, case.residuals.multipliers
    noise, span = point.accuracy.noise.gradient / (case.gradient_scale + TINY), point.span
    around = Neighbourhood(
        model, point, min(max(PROBE_LENGTH, PROBE_PER_NOISE * noise), LONGEST_PROBE)
    )
    here = point.lagrangian_gradient(multipliers)

    def by_hessian(vector: Array) -> Array | None:
        assert hessian is not None
        return hessian.dot(vector * span) * span

    def by_probe(vector: Array) -> Array | None:
        for length in around.reach * RETREATS:
            if (near := iterate_at(model, around.along(vector, length))) is not None:
                change = near.lagrangian_gradient(multipliers) - here
                balance.include_secant(near.x - point.x, change)
                return change * span * (largest(abs(vector)) / length)
        return None

    times: Callable[[Array], Array | None] = by_probe if hessian is None else by_hessian
    products = _probes(case) if hessian is None else HESSIAN_PRODUCTS
    # For a few variables, values give all their curvature for less than one differenced gradient.
    count = np.count_nonzero(first)
    few = point.user_grad is None and count * (count + 1) <= 2 * model.n and count < model.n
    if hessian is None and few and not some(balance.unbalanced()):
        times = curvature_from_values(around, multipliers, np.flatnonzero(first)) or times
    seen = _direction_travelled(case, around)
    direction = negative_curvature(
        around.tangent, times, first, seen, products, case.gradient_scale
    )
    return None if direction is None else _escape(case, around, direction)


def _probes(case: Case) -> int:
    """A start that is already the answer gets more than one only if it looks symmetric."""
    if case.progress.steps > 1:
        return DIFFERENCED_PROBES if case.point.accuracy.differenced else PROBES
    ordered = np.sort(np.append(abs(case.progress.origin), 0.0))
    return PROBES_AT_START if (np.diff(ordered) == 0).any() else 1


def _direction_travelled(case: Case, around: Neighbourhood) -> list[Array]:
    """The run has descended to a minimum along it, so the first probe need not go there."""
    if case.progress.steps <= 1:
        return []
    move = (case.point.x - case.progress.origin) / case.point.span
    length = np.linalg.norm(tangent := around.tangent(move))
    return [tangent / length] if length > LEAST_NEW_SHARE * np.linalg.norm(move) else []


def _escape(case: Case, around: Neighbourhood, direction: Array) -> Iterate | None:
    """A point along the direction at which the Lagrangian is lower."""
    model, point = case.model, case.point
    for length in (ESCAPE_LENGTH, -ESCAPE_LENGTH, *around.reach * RETREATS):
        trial = model.evaluate(around.along(np.sign(length) * direction, abs(length)))
        if trial is not None and math.isfinite(f := model.objective(trial)):
            fall = point.f - f + float(case.residuals.multipliers.dot(point.rows - trial.rows))
            if fall > point.accuracy.noise.value and (lower := model.differentiate(trial, f)):
                return lower
    return None
