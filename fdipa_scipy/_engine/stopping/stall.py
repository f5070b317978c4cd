"""The stall test: is the run still getting anywhere?"""

from __future__ import annotations

from enum import Enum, auto
from itertools import takewhile

from ..terms.point import Iterate
from ..terms.settings import Settings
from ..terms.state import Residuals
from .kkt_errors import LEAST_F_SHARE
from .progress import Progress

# A step is idle if it neither lowers the merit nor halves the error. The run is stuck after so
# many in a row, or after fewer if it has an acceptable point. A step that was cut counts as
# several.
IDLE_STEPS = 10
IDLE_STEPS_IF_ACCEPTABLE = 2
CUT_STEP_WEIGHT = 3
# A step is short if t is below this. The run is stuck after so many in a row,
SHORT_STEP = 1e-3
SHORT_STEPS = 30
# or after fewer while the equalities are not met, which restoration can mend,
SHORT_STEPS_IF_INFEASIBLE = 5
NEEDS_RESTORATION = 1e-8
# or when forward differences are near the answer, where their error may be what is in the way.
SHORT_STEPS_IF_COARSE = 2
NEAR_THE_ANSWER = 1e-3
# Multipliers this many times the gradient show that the linearized rows conflict.
EXPLODED_MULTIPLIERS = 1e10
# An x this many times its size at the start has diverged.
DIVERGED = 1e20
# Progress is slow if a window of steps gains less than this share of f, or of its fall so far,
SLOW_GAIN = 1e-4
# and at least this share of them were rough. Smooth functions give fewer.
ROUGH_SHARE = 0.3
# So many steps that gain that little are a stall, rough or not, while the KKT error is above this.
PLATEAU_STEPS = 100
PLATEAU_ERROR = 0.1


class Occasion(Enum):
    """Why the loop asks for a diagnosis."""

    SOLVED = auto()  # the point passes the optimality test
    SLOW = auto()  # the run creeps on, as BFGS does at a kink or in noise
    STUCK = auto()  # no step makes progress


def stall(
    progress: Progress, point: Iterate, residuals: Residuals, settings: Settings
) -> Occasion | None:
    """STUCK, SLOW, or None while all is well."""
    recent = progress.recent
    if residuals.at_noise or point.longest_span > DIVERGED * progress.start.longest_span:
        return Occasion.STUCK
    if settings.restarts and residuals.multiplier_ratio > EXPLODED_MULTIPLIERS:
        just_restarted = progress.restarts and not progress.steps_since_restart
        if residuals.infeasibility > NEEDS_RESTORATION and not just_restarted:
            return Occasion.STUCK
    if not recent:
        return None
    last = recent[-1]
    if (
        last.distance < settings.xtol
        or (
            len(recent) - progress.last_halving >= PLATEAU_STEPS
            and _is_on_a_plateau(progress, point, residuals)
        )
        or (not last.merit_fell and _merit_has_stopped(progress))
        or (
            last.t < SHORT_STEP
            and settings.restarts
            and _many_short_steps(progress, point, residuals)
        )
    ):
        return Occasion.STUCK
    return (
        Occasion.SLOW
        if len(recent) >= progress.window and _is_rough_and_slow(progress, point)
        else None
    )


def _merit_has_stopped(progress: Progress) -> bool:
    since_halving = reversed(progress.recent[progress.last_halving :])
    idle = takewhile(lambda step: not step.merit_fell, since_halving)
    patience = IDLE_STEPS_IF_ACCEPTABLE if progress.acceptable else IDLE_STEPS
    return sum(CUT_STEP_WEIGHT if step.cut else 1 for step in idle) >= patience


def _many_short_steps(progress: Progress, point: Iterate, residuals: Residuals) -> bool:
    """A search that went uphill is dear, so it counts for half of the usual patience."""
    short = list(takewhile(lambda step: step.t < SHORT_STEP, reversed(progress.recent)))
    patience = SHORT_STEPS
    if point.accuracy.forward_step and residuals.error < NEAR_THE_ANSWER:
        patience = SHORT_STEPS_IF_COARSE
    elif residuals.infeasibility > NEEDS_RESTORATION:
        patience = SHORT_STEPS_IF_INFEASIBLE
    return sum(SHORT_STEPS / 2 if step.uphill else 1 for step in short) >= patience


def _is_rough_and_slow(progress: Progress, point: Iterate) -> bool:
    steps = progress.recent[-progress.window :]
    if sum(step.misled for step in steps) >= ROUGH_SHARE * len(steps):
        return True
    rough = sum(step.rough for step in steps)
    if rough < ROUGH_SHARE * len(steps):
        return False
    return rough == len(steps) or _gains_little(progress, point, len(steps))


def _is_on_a_plateau(progress: Progress, point: Iterate, residuals: Residuals) -> bool:
    return residuals.error > PLATEAU_ERROR and _gains_little(progress, point, PLATEAU_STEPS)


def _gains_little(progress: Progress, point: Iterate, steps: int) -> bool:
    fall = abs(progress.start.f - point.f)
    size_of_f = min(max(abs(point.f), LEAST_F_SHARE * fall), fall)
    return abs(progress.recent[-steps].f_before - point.f) < SLOW_GAIN * size_of_f
