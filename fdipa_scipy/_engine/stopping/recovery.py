"""Notices that the iteration is stuck, and decides what to do about it."""

from __future__ import annotations

import math
from enum import Enum, auto
from itertools import pairwise

from ..step.search import Rejection, Step
from ..terms.arrays import EPS
from ..terms.model import Model
from ..terms.point import Point
from ..terms.settings import Settings
from ..terms.state import Observer, Residuals, State
from ..terms.status import Status
from .restoration import restore_equalities, unmet_equalities

SHORT_STEP = 1e-3
LEFT_BEHIND = 1e-3  # a distance, relative to the variables' sizes
UNMET = 1e-8  # a relative error of the equalities
EXPLOSION = 1e10  # multipliers this much larger than the gradient: the linearized rows conflict
FAR, TOO_FAR = 1e9, 1e20  # of the size at the start: unbounded if stuck there, and in any case
RESTARTS, FUTILE_RESTARTS = 20, 2


class Remedy(Enum):
    GO_ON = auto()
    RESTART = auto()  # with fresh lambda, B and c


class Recovery:
    short_steps: int
    idle_steps: int  # without a fall in the merit or in the error
    least_error: float

    def __init__(self, model: Model, settings: Settings, state: State, observer: Observer) -> None:
        self.model, self.settings, self.state, self.observer = model, settings, state, observer
        self.start = state.point
        self.acceptable: tuple[Point, Residuals] | None = None  # the latest such point
        self.may_sharpen = model.differenced
        self.restarts = self.futile_restarts = self.steps_since_restart = 0
        self.at_last_restart: tuple[float, float] | None = None  # f and the infeasibility
        self._forget_steps()

    def moved(self, step: Step, distance: float) -> None:
        self.short_steps = self.short_steps + 1 if step.t < SHORT_STEP else 0
        self.steps_since_restart += 1
        self.merit_fell = step.significant
        self.below_xtol = distance < self.settings.xtol

    def note_rejections(self, slope: float, rejected: list[Rejection]) -> None:
        """A rise in proportion to t, where the slope promised a fall, marks a wrong gradient."""
        rates = [rise / t for t, rise, _ in rejected if rise > 1e3 * EPS * abs(self.state.point.f)]
        steady = [a for a, b in pairwise(rates) if abs(a - b) < 0.01 * abs(a)]
        if len(steady) >= 2 and steady[-1] > -1e-3 * slope:
            self.state.doubts_gradient = True
            self.short_steps += 10  # such a search is dear, so do not wait for many

    def is_stuck(self) -> bool:
        point, residuals = self.state.point, self.state.residuals
        if residuals.acceptable:
            self.acceptable = point, residuals
        elif self.acceptable is not None and _has_left(self.acceptable[0], point):
            self.acceptable = None
        error = max(residuals.error, residuals.infeasibility)
        if halved := error < 0.5 * self.least_error:
            self.least_error = error
        self.idle_steps = 0 if halved or self.merit_fell else self.idle_steps + 1
        if self.idle_steps >= (2 if self.acceptable else 10) or self.below_xtol:
            return True
        if point.extent > TOO_FAR * self.start.extent:
            return True
        if self.settings.as_printed:
            return False
        if residuals.infeasibility > UNMET:
            exploded = residuals.amplification > EXPLOSION
            if self.short_steps >= 5 or (
                exploded and (self.steps_since_restart or not self.restarts)
            ):
                return True
        return self.short_steps >= (2 if self.may_sharpen and residuals.error < 1e-3 else 30)

    @property
    def trusts_hessian(self) -> bool:
        """Restarts that keep coming suggest a Hessian that is wrong or too ill-conditioned."""
        return self.restarts < 3 and not self.futile_restarts

    def may_restart(self) -> bool:
        """After a singular system: yes, but not twice at one point."""
        allowed = self.steps_since_restart > 0 and not self.settings.as_printed
        self.steps_since_restart = 0
        return allowed

    def remedy(self) -> Status | Remedy:
        """In turn: better differences, an acceptable point, restoration and restart, the end."""
        state = self.state
        point, infeasibility = state.point, state.residuals.infeasibility
        self._forget_steps()
        ran_off = point.extent > FAR * self.start.extent and point.f < self.start.f
        if ran_off and infeasibility < 1e-6 and self.acceptable is None:
            return Status.UNBOUNDED
        if self.may_sharpen:
            self.may_sharpen = False
            if self._sharpen():
                return Remedy.GO_ON
        if self.acceptable is not None:
            state.point, state.residuals = self.acceptable
            return Status.CONVERGED
        if self.settings.as_printed or self.restarts >= RESTARTS:
            return self._failure()
        if self._progressed(point.f, infeasibility):
            self.futile_restarts = 0
        else:
            self.futile_restarts += 1
            if not self._sharpen() and self.futile_restarts >= FUTILE_RESTARTS:
                return self._failure()
        self.restarts, self.steps_since_restart = self.restarts + 1, 0
        self.at_last_restart = point.f, infeasibility
        if infeasibility > UNMET:
            self._restore(point)
        return Remedy.RESTART

    def _forget_steps(self) -> None:
        self.short_steps = self.idle_steps = 0
        self.least_error, self.merit_fell, self.below_xtol = math.inf, True, False

    def _progressed(self, f: float, infeasibility: float) -> bool:
        if self.at_last_restart is None:
            return True
        f_before, infeasibility_before = self.at_last_restart
        fell = f_before - f > 1e-6 * (abs(f) + self.state.gradient_scale)
        return infeasibility < 0.9 * infeasibility_before or (fell and infeasibility < 1e-3)

    def _sharpen(self) -> bool:
        if not self.model.sharpen():
            return False
        point = self.state.point
        before, point.jacobian = dict(vars(point)), None
        finite = False
        try:
            finite = self.model.differentiate(point)
        finally:  # a limit may end the run here, and the result needs the derivatives
            if not finite:
                vars(point).update(before)
        return True

    def _restore(self, point: Point) -> None:
        model = self.model
        found = restore_equalities(model, point, self.observer, roam=self.futile_restarts > 0)
        if (
            found is not point
            and math.isfinite(model.objective(found))
            and model.differentiate(found)
        ):
            self.state.point = self.state.best = found

    def _failure(self) -> Status:
        # Phase I has already decided whether linear rows conflict.
        unmet = self.state.residuals.infeasibility > 1e-6
        if unmet and self.model.is_curved and not self.settings.as_printed:
            self.state.conflict = unmet_equalities(self.model, self.state.point)
            if self.state.conflict.size:
                return Status.INFEASIBLE
        return Status.STALLED


def _has_left(before: Point, point: Point) -> bool:
    """A descent to some other place shows that rounding was not what held `before` back."""
    return point.f < before.f and before.relative_length(point.x - before.x) > LEFT_BEHIND
