"""The one loop: Algorithm II, which is Algorithm I when there are no equalities."""

from __future__ import annotations

import math

import numpy as np

from .arrays import Array, largest
from .direction import Direction, deflected_direction, model_curvature, solve_direction
from .linear.system import KKTSystem
from .lookahead import look_ahead
from .model import Model
from .point import Point
from .recovery import Recovery
from .rules.curvature import Identity, choose_curvature
from .rules.merit import MERITS, Merit
from .rules.multipliers import MULTIPLIER_UPDATES, Evidence, scaled_start, warm_start
from .rules.search import SEARCHES, Step
from .rules.weights import WEIGHTS
from .settings import Settings
from .state import Observer, Residuals, State, WarmStart
from .status import Status
from .termination import Termination, residual_to_remove

FIRST_CURVATURE = 0.3  # the first step is about three times the size of x, unless a row stops it
MOST_KEPT, LEAST_KEPT = 1e-2, 1e-9  # of each slack; between these it follows the KKT error
DAMP = 0.2
SPREAD = 3.0
DALL = 0
DDEC = 0.1
DFAC = 0.25


class Iteration:
    """Runs from `state.point`, an interior point with f and its first derivatives."""

    curvature: Identity
    merit: Merit

    def __init__(
        self,
        model: Model,
        settings: Settings,
        state: State,
        observer: Observer,
        warm: WarmStart | None = None,
    ) -> None:
        self.model, self.settings, self.state, self.observer = model, settings, state, observer
        self.system = KKTSystem(model.box)
        self.search = SEARCHES[settings.search](model, settings, self.system, self._accept)
        self.weights = WEIGHTS[settings.weights](model, settings)
        self.next_multipliers = MULTIPLIER_UPDATES[settings.multiplier_update]
        self.looks_ahead = settings.looks_ahead and model.m > 0
        self.recovery = Recovery(model, settings, state, observer)
        self.softness = np.zeros(model.m + model.p)
        self._begin(warm)

    def run(self) -> Status:
        state, system, m, stepped = self.state, self.system, self.model.m, True
        while True:
            point, lam = state.point, state.multipliers[:m]
            if not self._factor(point.g, lam):
                if not self.recovery.may_restart():
                    return Status.SINGULAR
                self._begin()
                continue
            residual = residual_to_remove(self.model, point)
            descent = solve_direction(system, point, state.multipliers, residual)  # step 1 (i)

            self._record(self.termination.measure(point, descent.multipliers, residual))
            if stepped:
                self.observer.iterate(state)
            if state.residuals.converged:
                return Status.CONVERGED
            if state.nit >= self.settings.maxiter:
                return Status.MAXITER

            stepped = not self.recovery.is_stuck() and self._advance(point, lam, descent, residual)
            if not stepped:
                remedy = self.recovery.remedy()
                if isinstance(remedy, Status):
                    return remedy
                if remedy:
                    self._begin()

    def _advance(self, point: Point, lam: Array, descent: Direction, residual: Array) -> bool:
        """Steps 1 (ii) to 3. False if the search finds no step."""
        system, merit, m = self.system, self.merit, self.model.m
        keep = min(MOST_KEPT, max(self.state.residuals.error, LEAST_KEPT))
        least_gap = self.termination.least_gap

        if self.model.p:
            merit.update(descent.multipliers[m:], float(point.grad.dot(descent.d)), residual[m:])
        deflection = self.weights(point, lam, descent, least_gap)
        direction = deflected_direction(system, point, descent, deflection, merit, self.settings.alpha)
        if self.looks_ahead:
            direction = look_ahead(system, self._factor, point, lam, direction, residual, merit, keep, least_gap)

        step = self.search(point, direction, merit, keep)
        if self.search.rejected:
            self._review(point, direction, step)
        if step is not None:
            self._update(step, Evidence(lam, step.point.g, descent, direction, deflection.centre))
        return step is not None

    def _update(self, step: Step, seen: Evidence) -> None:
        """Step 3."""
        state, m = self.state, self.model.m
        old, new = state.point, step.point
        estimate = (seen.descent if self.settings.as_printed else seen.direction).multipliers
        lam = self.next_multipliers(seen)
        state.multipliers = np.concatenate((lam, estimate[m:])) if self.model.p else lam
        self.curvature.update(old, new, np.maximum(estimate, self.model.least_multipliers))
        if not self.settings.as_printed and (DALL or not self.curvature.convex):
            self._damp(old, seen.direction, step.share)
        self.weights.moved(old, new)
        self.termination.moved(old, new)
        self.recovery.moved(step)
        state.point, state.step_length = new, step.t
        state.nit += 1

    def _damp(self, point: Point, direction: Direction, share: float) -> None:
        """After a step that had to be cut, adds enough to B that the next one would not be."""
        if share == 1:
            self.system.damping *= DDEC
        elif share < DAMP:
            d = direction.d
            curvature = min(model_curvature(point, direction), -float(point.grad.dot(d)))
            wanted = DFAC * curvature / (share * self.metric.dot(d * d))
            self.system.damping = max(self.system.damping, float(wanted))

    def _begin(self, warm: WarmStart | None = None) -> None:
        """The data of Algorithm II: lambda, B and c."""
        model, state, point = self.model, self.state, self.state.point
        if self.settings.as_printed:
            lam, self.metric = np.ones(model.m), np.ones(model.n)
        else:
            size = point.size
            mean = math.exp(np.log(size).sum() / model.n)
            length = np.minimum(np.maximum(mean, size / SPREAD), size * SPREAD)
            slope = length * point.grad
            scale = math.sqrt(slope.dot(slope)) or 1.0
            lam = scaled_start(point, scale, length)
            self.metric = FIRST_CURVATURE * scale / (length * length)
        state.multipliers = np.concatenate((lam, np.zeros(model.p)))
        if warm is not None:
            state.multipliers = warm_start(warm.multipliers, lam)
        self.system.damping = self.system.last_shift = 0.0
        self.curvature = state.curvature = choose_curvature(
            model, self.settings, point, state.multipliers, self.metric
        )
        if warm is not None:
            self.curvature.load(warm.curvature)
            state.gradient_scale = warm.gradient_scale
        elif not self.curvature.convex and not state.nit:
            b = self.curvature.matrix(point, state.multipliers)
            state.gradient_scale = 0.01 * largest(abs(b if b.ndim == 1 else b.diagonal()) * point.size**2)
        self.merit = (MERITS[self.settings.equalities] if model.p else Merit)(model, point)
        self.termination = Termination(model, self.settings, point, state.gradient_scale)

    def _factor(self, g: Array, lam: Array) -> bool:
        state = self.state
        np.subtract(1e-200, g / lam, out=self.softness[: len(g)])
        b = self.curvature.matrix(state.point, state.multipliers)
        return self.system.factor(b, state.point.jacobian, self.softness, self.metric, self.curvature.convex)

    def _record(self, residuals: Residuals) -> None:
        state = self.state
        state.residuals, state.gradient_scale = residuals, self.termination.scale
        if state.point is state.best:
            state.best_residuals = residuals

    def _accept(self, trial: Point) -> bool:
        """Keeps the trial first, so that a limit met in its derivatives does not lose it."""
        state = self.state
        before = state.best, state.best_residuals
        assert state.best is not None
        if state.best is state.point or self.merit.value(trial) <= self.merit.value(state.best):
            state.best, state.best_residuals = trial, Residuals()
        if self.model.differentiate(trial):
            return True
        state.best, state.best_residuals = before
        return False

    def _review(self, point: Point, direction: Direction, step: Step | None) -> None:
        if self.state.nit == 0:
            self.termination.note_rejections(point, direction.d, self.search.rejected)
        self.recovery.note_rejections(direction.slope, self.search.rejected)
