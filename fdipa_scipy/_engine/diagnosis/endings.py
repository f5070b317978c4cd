"""Checks that end a stuck run, and call no function."""

from __future__ import annotations

from ..stopping.kkt_errors import ORDER_ONE
from ..stopping.stall import NEAR_THE_ANSWER
from ..terms.point import FEASIBLE, Iterate
from ..terms.settings import CHEAP_DIFFERENCES
from ..terms.status import Cause, Status, Verdict
from .case import Case, Finding

# A run that is stuck with x this many times its first size, and f lower, is unbounded.
UNBOUNDED_GROWTH = 1e9


def unbounded(case: Case) -> Finding | None:
    point, start = case.point, case.progress.start
    ran_off = point.longest_span > UNBOUNDED_GROWTH * start.longest_span and point.f < start.f
    # An answer may lie that far off, if x0 did not show the units. The slope has vanished there.
    falling = case.residuals.error > NEAR_THE_ANSWER and case.progress.acceptable is None
    if ran_off and falling and case.residuals.infeasibility < FEASIBLE:
        return Finding(verdict=Verdict(Status.UNBOUNDED))
    return None


def acceptable_unless_differences_can_improve(case: Case) -> Finding | None:
    """An acceptable point ends the run at once, unless better differences may still improve it.

    They are worth it only where they are cheap, and for an f of order one, to which an absolute
    tolerance applies.
    """
    point = case.point
    dear = point.user_grad is None and len(point.x) > CHEAP_DIFFERENCES
    needs_no_more = case.residuals.acceptable and (dear or abs(point.f) > ORDER_ONE)
    return acceptable(case) if needs_no_more or not point.accuracy.forward_step else None


def acceptable(case: Case) -> Finding | None:
    if (answer := case.progress.acceptable) is None:
        return None
    assert isinstance(answer.point, Iterate)
    return Finding(
        point=answer.point, residuals=answer.residuals, verdict=Verdict(Status.CONVERGED)
    )


def stalled(case: Case) -> Finding:
    """The last word, with the most likely cause."""
    causes = {
        Cause.NOISE: case.is_noisy,
        Cause.KINK: case.progress.at_kink,
        Cause.GRADIENT: case.progress.went_uphill,
    }
    cause = next((cause for cause, seen in causes.items() if seen), None)
    return Finding(verdict=Verdict(Status.STALLED, cause=cause))
