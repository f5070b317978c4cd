"""Notices that the iteration is stuck, and decides what to do about it."""

from __future__ import annotations

import math

from .arrays import EPS, largest
from .model import Model
from .point import Point
from .restoration import restore_equalities, unmet_equalities
from .rules.search import Rejection, Step
from .settings import Settings
from .state import Observer, Residuals, State
from .status import Status

SHORT_STEP = 1e-3
RESTARTS = 20
FAR, TOO_FAR = 1e9, 1e20  # of the size at the start
SHARP = 1e-6
IDLE = 2
EXPLOSION = 1e10


class Recovery:
    def __init__(self, model: Model, settings: Settings, state: State, observer: Observer) -> None:
        self.model, self.settings, self.state, self.observer = model, settings, state, observer
        self.start_size = state.point.extent
        self.short_steps = self.idle_steps = self.restarts = self.futile_restarts = 0
        self.least_error = math.inf
        self.decreased = True
        self.last_restart: tuple[float, float] | None = None
        self.acceptable: tuple[Point, Residuals] | None = None
        self.below_xtol = False
        self.sharpened = False
        self.steps_since_restart = 0

    def moved(self, step: Step) -> None:
        self.short_steps = self.short_steps + 1 if step.t < SHORT_STEP else 0
        self.steps_since_restart += 1
        self.decreased = step.significant
        if self.settings.xtol:
            moved = largest(abs(step.point.x - self.state.point.x) / step.point.size)
            self.below_xtol = moved < self.settings.xtol

    def note_rejections(self, slope: float, rejected: list[Rejection]) -> None:
        """A rise in proportion to t, where the slope promised a fall, is a wrong gradient's mark."""
        rates = [rise / t for t, rise, _ in rejected if rise > 1e3 * EPS * abs(self.state.point.f)]
        steady = [a for a, b in zip(rates, rates[1:], strict=False) if abs(a - b) < 0.01 * abs(a)]
        if len(steady) >= 2 and steady[-1] > -1e-3 * slope:
            self.state.doubts_gradient = True

    def is_stuck(self) -> bool:
        state, residuals = self.state, self.state.residuals
        error = max(residuals.error, residuals.infeasibility)
        if residuals.acceptable and (self.acceptable is None or error < self.acceptable[1].error):
            self.acceptable = state.point, residuals
        improved = error < 0.5 * self.least_error
        if improved:
            self.least_error = error
        self.idle_steps = 0 if improved or self.decreased else self.idle_steps + 1
        if state.point.extent > TOO_FAR * self.start_size or self.below_xtol:
            return True
        if self.idle_steps >= (IDLE if self.acceptable else 10):
            return True
        if self.settings.as_printed:
            return False
        # Multipliers that explode show that the linearized constraints cannot be met.
        exploded = residuals.amplification > EXPLOSION and residuals.infeasibility > 1e-8
        if exploded and (self.steps_since_restart or not self.restarts):
            return True
        if self.short_steps >= 2 and residuals.error < 1e-3 and not self.sharpened:
            return True
        return self.short_steps >= (5 if residuals.infeasibility > 1e-8 else 30)

    def may_restart(self) -> bool:
        """After a singular system: not twice at one point."""
        allowed = self.steps_since_restart > 0 and not self.settings.as_printed
        self.steps_since_restart = 0
        return allowed

    def remedy(self) -> Status | bool:
        """How the run ends; or True to restart lambda and B, or False to go on as it is."""
        model, state = self.model, self.state
        point, residuals = state.point, state.residuals
        self.short_steps = self.idle_steps = 0
        self.least_error, self.decreased, self.below_xtol = math.inf, True, False
        if point.extent > FAR * self.start_size and point.f < 0 and residuals.infeasibility < 1e-6:
            return Status.UNBOUNDED
        if not self.sharpened:
            self.sharpened = True
            if not residuals.acceptable:
                if model.sharpen():
                    self._differentiate_again()
                return False
            if model.sharpen():
                self._differentiate_again()
                return False
        if self.acceptable is not None:
            state.point, state.residuals = self.acceptable
            return Status.CONVERGED
        if self.settings.as_printed or self.restarts >= RESTARTS:
            return self._failure()
        self.restarts += 1
        self.steps_since_restart = 0
        now = point.f, residuals.infeasibility
        if self.last_restart is not None and not self._progressed(self.last_restart, now):
            self.futile_restarts += 1
            if model.sharpen():
                self._differentiate_again()
            elif self.futile_restarts >= 2:
                return self._failure()
        self.last_restart = now
        if residuals.infeasibility > 1e-8:
            restored = restore_equalities(model, point, self.observer, self.futile_restarts > 0)
            if restored is not point and math.isfinite(model.objective(restored)) and model.differentiate(restored):
                state.point = state.best = restored
        return True

    def _progressed(self, before: tuple[float, float], now: tuple[float, float]) -> bool:
        fell = before[0] - now[0] > 1e-9 * (abs(now[0]) + self.state.gradient_scale)
        return now[1] < 0.9 * before[1] or (fell and now[1] < 1e-3)

    def _differentiate_again(self) -> None:
        point = self.state.point
        before = dict(vars(point))
        point.jacobian = None
        if not self.model.differentiate(point):
            vars(point).update(before)

    def _failure(self) -> Status:
        if self.state.residuals.infeasibility > 1e-6 and not self.settings.as_printed:
            self.state.conflict = unmet_equalities(self.model, self.state.point)
            if self.state.conflict.size:
                return Status.INFEASIBLE
        return Status.STALLED
