"""Notices that the iteration is stuck, and decides what to do about it."""

from __future__ import annotations

import math
from itertools import pairwise

from ..step.search import Rejection, Step
from ..terms.arrays import EPS
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.settings import Settings
from ..terms.state import Observer, Remedy, State
from ..terms.status import Cause, Status, Verdict
from .scrutiny import Credulity

SHORT_STEP = 1e-3  # as t
DOUBTFUL_SEARCH = 15  # counts as this many short steps: it is dear, so do not wait for many
IDLE, IDLE_ACCEPTABLE = 10, 2  # steps without a fall in the merit or a halving of the error
CUT_IDLE = 3  # such a step counts as this many if the search had to cut it
LEFT_BEHIND = 1e-3  # a distance, relative to the variables' sizes
FEASIBLE = 1e-6  # a relative error of the equalities
FAR, TOO_FAR = 1e9, 1e20  # of the size at the start: unbounded if stuck there, and in any case
RESTARTS_WITH_HESSIAN = 3
# A wrong gradient shows as rises above rounding, at rates that agree and are not negligible.
ROUNDING, AGREEMENT, NEGLIGIBLE = 1e3 * EPS, 0.01, 1e-3


class Recovery:
    """What every variant needs: better differences, and the verdict."""

    short_steps: int
    idle_steps: int
    least_error: float

    def __init__(
        self, model: Model, settings: Settings, scrutiny: Credulity, observer: Observer
    ) -> None:
        self.model, self.settings, self.observer = model, settings, observer
        self.scrutiny, self.start = scrutiny, scrutiny.termination.scale.start
        self.acceptable: Remedy | None = None  # to end at the latest such point
        self.cause: Cause | None = None
        self.restarts = self.futile_restarts = self.steps_since_restart = 0
        self._forget_steps()

    def moved(self, step: Step, distance: float) -> None:
        self.short_steps = self.short_steps + 1 if step.t < SHORT_STEP else 0
        self.steps_since_restart += 1
        self.merit_fell = step.significant
        self.idle_weight = 1 if step.share == 1 else CUT_IDLE
        self.below_xtol = distance < self.settings.xtol

    def note_rejections(self, f: float, slope: float, rejected: list[Rejection]) -> None:
        """A rise in proportion to t, where the slope promised a fall, marks a wrong gradient."""
        rates = [rise / t for t, rise, _ in rejected if rise > ROUNDING * abs(f)]
        steady = [a for a, b in pairwise(rates) if abs(a - b) < AGREEMENT * abs(a)]
        if len(steady) >= 2 and steady[-1] > -NEGLIGIBLE * slope:
            self.cause = Cause.GRADIENT
            self.short_steps += DOUBTFUL_SEARCH

    def is_stuck(self, state: State) -> bool:
        point, residuals = state.point, state.residuals
        if residuals.acceptable:
            self.acceptable = Remedy(point, verdict=Verdict(Status.CONVERGED), residuals=residuals)
        elif self.acceptable is not None and _has_left(self.acceptable.point, point):
            self.acceptable = None
        error = max(residuals.error, residuals.infeasibility)
        if halved := error < 0.5 * self.least_error:
            self.least_error = error
        self.idle_steps = 0 if halved or self.merit_fell else self.idle_steps + self.idle_weight
        return (
            self.idle_steps >= (IDLE_ACCEPTABLE if self.acceptable else IDLE)
            or residuals.final
            or self.below_xtol
            or point.extent > TOO_FAR * self.start.extent
        )

    @property
    def trusts_hessian(self) -> bool:
        """Restarts that keep coming suggest a Hessian that is wrong or too ill-conditioned."""
        return self.restarts < RESTARTS_WITH_HESSIAN and not self.futile_restarts

    def may_restart(self) -> bool:
        """After a singular system."""
        return False

    def remedy(self, state: State) -> Remedy:
        """In turn: better differences, an acceptable point, the last resort."""
        point = state.point
        self._forget_steps()
        ran_off = point.extent > FAR * self.start.extent and point.f < self.start.f
        if ran_off and state.residuals.infeasibility < FEASIBLE and self.acceptable is None:
            return Remedy(point, verdict=Verdict(Status.UNBOUNDED))
        if (remedy := self.scrutiny.after_stall(state, self.acceptable is not None)) is not None:
            self.acceptable = None
            return remedy
        return self.acceptable or self._last_resort(state)

    def _last_resort(self, state: State) -> Remedy:
        cause = self.scrutiny.cause(state) or self.cause
        return Remedy(state.point, verdict=Verdict(Status.STALLED, cause=cause))

    def _forget_steps(self) -> None:
        self.short_steps = self.idle_steps = self.idle_weight = 0
        self.least_error, self.merit_fell, self.below_xtol = math.inf, True, False


def _has_left(before: Iterate, point: Iterate) -> bool:
    """A descent to some other place shows that rounding was not what held `before` back."""
    return point.f < before.f and before.relative_length(point.x - before.x) > LEFT_BEHIND
