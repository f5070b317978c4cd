"""Checks of the constraints: equalities to restore, and rows for which no multipliers exist."""

from __future__ import annotations

import math

import numpy as np

from ..feasibility.multistart import other_starts
from ..feasibility.restoration import restore_equalities
from ..stopping.kkt_errors import DEPENDENT_MULTIPLIERS, NOISE_MARGIN
from ..stopping.stall import NEAR_THE_ANSWER, NEEDS_RESTORATION
from ..terms.arrays import EMPTY, Array
from ..terms.point import Iterate
from ..terms.status import Cause, Status, Verdict
from .case import Case, Finding, Restart
from .spans import FAR_FROM_ZERO

# A run restarts at most so often, and gives up after so many restarts in a row that gained nothing.
MOST_RESTARTS = 20
MOST_FUTILE_RESTARTS = 2
# Without any feasible point there is nothing to return, so it tries this many times as often.
INFEASIBLE_PATIENCE = 2
# A restart has gained if f fell by this share of itself, or at most this share of |h| is left.
FALL_BETWEEN_RESTARTS = 1e-6
MOST_INFEASIBILITY_LEFT = 0.9
# An equality's gradient has vanished if it explains less than this share of its change over a jump.
FLAT_SHARE = 1e-4


def equality_flat_from_the_start(case: Case) -> Finding | None:
    """No remedy gives an equality the gradient that it has lacked all along."""
    stalls = case.log["flat equalities"]
    stalls.append(case.point.f)
    if len(stalls) > 1 or case.residuals.error <= NEAR_THE_ANSWER or case.progress.acceptable:
        return None
    flat = _flat_equalities(case, case.progress.start)
    return Finding(verdict=Verdict(Status.STALLED, flat, Cause.FLAT)) if flat.size else None


def restore_and_restart(case: Case) -> Finding | None:
    """Meets the equalities without calling f, and begins afresh; or finds that they conflict."""
    model, point, progress = case.model, case.point, case.progress
    futile = not _has_gained(case)
    futile_count = progress.futile_restarts + 1 if futile else 0
    patience = MOST_FUTILE_RESTARTS * (1 if progress.was_feasible else INFEASIBLE_PATIENCE)
    if futile_count >= patience or progress.restarts >= MOST_RESTARTS:
        return None
    if case.residuals.infeasibility <= NEEDS_RESTORATION:
        return Finding(reinitialize=True, restart=Restart(futile, progress.conflict))
    found, conflict, infeasible = restore_equalities(
        model, point, progress.start, case.observer, futile_count
    )
    if infeasible and model.is_curved and not progress.was_feasible:  # phase I judges linear rows
        return Finding(verdict=Verdict(Status.INFEASIBLE, conflict))
    restored = None
    if found is not point and math.isfinite(f := model.objective(found)):
        restored = model.differentiate(found, f)
    return Finding(point=restored, reinitialize=True, restart=Restart(futile, conflict))


def degenerate_rows(case: Case) -> Finding | None:
    """Names the rows that are in the way, once restarts have failed."""
    progress, residuals = case.progress, case.residuals
    if progress.conflict.size and not progress.was_feasible:
        return Finding(verdict=Verdict(Status.STALLED, progress.conflict))
    if not case.nearly_feasible:
        return None
    if (flat := _flat_equalities(case)).size:
        return Finding(verdict=Verdict(Status.STALLED, flat, Cause.FLAT))
    if residuals.multiplier_ratio > DEPENDENT_MULTIPLIERS:
        terms = abs(residuals.multipliers) * case.point.row_scale
        rows = np.flatnonzero(terms > terms.sum() / math.sqrt(DEPENDENT_MULTIPLIERS))
        return Finding(verdict=Verdict(Status.STALLED, rows, Cause.DEPENDENT))
    return None


def _has_gained(case: Case) -> bool:
    """Against the best at any restart, since the latest alone would allow a cycle."""
    point, progress = case.point, case.progress
    least = max(
        FALL_BETWEEN_RESTARTS * (abs(point.f) + min(case.gradient_scale, 1.0)),
        NOISE_MARGIN * case.scales.noise.value,
    )
    fell = case.nearly_feasible and progress.least_f - point.f > least
    return (
        fell
        or case.residuals.infeasibility < MOST_INFEASIBILITY_LEFT * progress.least_infeasibility
    )


def _flat_equalities(case: Case, *others: Iterate) -> Array:
    """Those that hold with no slope at the point and at the `others`, as a square does."""
    model, m, point = case.model, case.model.m, case.point
    # Over a span that may be only an offset, any curved row changes far more than its slope.
    if point.longest_span > FAR_FROM_ZERO or not model.curved[m:].any():
        return EMPTY
    if (far := next(other_starts(model, point), None)) is None:
        return EMPTY
    seen = np.max([abs(p.h) + p.row_scale[m:] for p in (point, *others)], axis=0)
    return m + np.flatnonzero(seen < FLAT_SHARE * abs(far.h - point.h))
