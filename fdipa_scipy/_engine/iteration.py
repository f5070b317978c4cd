"""The one loop: Algorithm II, which is Algorithm I when there are no equalities."""

from __future__ import annotations

import numpy as np

from .linear.system import KKTSystem
from .step.direction import Direction, deflected_direction, solve_direction
from .step.lookahead import look_ahead
from .step.merit import MERITS, Merit
from .step.multipliers import MULTIPLIER_UPDATES, Evidence
from .step.rules import choose_curvature
from .step.scaling import first_estimates, warm_multipliers
from .step.search import SEARCHES, Step
from .step.weights import WEIGHTS
from .stopping.recovery import Recovery, Remedy
from .stopping.termination import Termination, residual_to_remove
from .terms.arrays import Array, largest
from .terms.model import Model
from .terms.point import Point
from .terms.settings import Settings
from .terms.state import Observer, State, WarmStart
from .terms.status import Status

NOISY_DISTANCE = 1e-4  # relative to the variables' sizes
MOST_KEPT, LEAST_KEPT = 1e-2, 1e-9  # of each slack; between these it follows the KKT error


class Iteration:
    """Runs from `state.point`, an interior point with f and its first derivatives."""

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
        self.softness = np.zeros(model.m + model.p)
        self.search = SEARCHES[settings.search](model, settings, self.system, state)
        self.weights = WEIGHTS[settings.weights](model, settings)
        self.next_lambda = MULTIPLIER_UPDATES[settings.multiplier_update]
        self.looks_ahead = settings.looks_ahead and model.m > 0
        self.recovery = Recovery(model, settings, state, observer)
        self._begin(warm)

    def run(self) -> Status:
        state, stepped = self.state, True
        while True:
            point, lam = state.point, state.multipliers[: self.model.m]

            # Step 1 (i): the descent direction, whose multipliers serve the stopping test.
            if not self._factor(point.g, lam):
                if not self.recovery.may_restart():
                    return Status.SINGULAR
                self._begin()
                continue
            residual = residual_to_remove(self.model, point)
            descent = solve_direction(self.system, point, state.multipliers, residual)
            self._measure(point, descent, residual)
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
                if remedy is Remedy.RESTART:
                    self._begin()

    def _advance(self, point: Point, lam: Array, descent: Direction, residual: Array) -> bool:
        """The rest of one iteration. False if the search finds no step."""
        system, merit, m = self.system, self.merit, self.model.m
        keep = min(MOST_KEPT, max(self.state.residuals.error, LEAST_KEPT))
        least_gap = self.termination.least_gap

        # Step 1 (ii) to (v): the penalty, the deflection and the search direction.
        if self.model.p:
            merit.update(descent.multipliers[m:], float(point.grad.dot(descent.d)), residual[m:])
        deflection = self.weights(point, lam, descent, least_gap)
        direction = deflected_direction(
            system, point, descent, deflection, merit, self.settings.alpha
        )
        if self.looks_ahead:
            direction = look_ahead(
                system, self._factor, point, lam, direction, residual, merit, keep, least_gap
            )

        # Step 2: the search.
        step = self.search(point, direction, merit, keep)
        if self.search.rejected:
            self.recovery.note_rejections(direction.slope, self.search.rejected)
            if not self.recovery.steps_since_restart:
                self.termination.note_rejections(point, direction.d, self.search.rejected)
        if step is None:
            return False

        # Step 3: the updates.
        self._update(step, Evidence(lam, step.point.g, descent, direction, deflection.centre))
        return True

    def _update(self, step: Step, seen: Evidence) -> None:
        model, state = self.model, self.state
        old, new = state.point, step.point
        estimate = (seen.descent if self.settings.as_printed else seen.direction).multipliers
        lam = self.next_lambda(seen)
        state.multipliers = np.concatenate((lam, estimate[model.m :])) if model.p else lam
        distance = largest(abs(new.x - old.x) / np.maximum(old.size, new.size))
        noisy = model.differenced and distance < NOISY_DISTANCE
        self.curvature.update(old, new, np.maximum(estimate, model.least_multipliers), noisy)
        self.system.damping = self.curvature.damping(old, seen.direction, step.share)
        self.weights.moved(old, new)
        self.termination.moved(old, new, distance)
        self.recovery.moved(step, distance)
        state.point, state.step_length = new, step.t
        state.nit += 1

    def _begin(self, warm: WarmStart | None = None) -> None:
        """The data of Algorithm II: lambda, B and c."""
        model, settings, state, point = self.model, self.settings, self.state, self.state.point
        if settings.as_printed:
            lam, self.metric = np.ones(model.m), np.ones(model.n)
        else:
            lam, self.metric = first_estimates(point)
        if warm is None:
            state.multipliers = np.concatenate((lam, np.zeros(model.p)))
        else:
            state.multipliers = warm_multipliers(warm.multipliers, lam)
        self.curvature = choose_curvature(
            model, settings, point, state.multipliers, self.metric, self.recovery.trusts_hessian
        )
        state.curvature = self.curvature
        if warm is not None:
            self.curvature.load(warm.curvature)
        if not state.nit:
            state.gradient_scale = self.curvature.gradient_nearby(point)
        self.system.damping = self.system.last_shift = 0.0
        self.merit = (MERITS[settings.equalities] if model.p else Merit)(model, point)
        self.termination = Termination(model, settings, point, state.gradient_scale)

    def _factor(self, g: Array, lam: Array) -> bool:
        point, curvature = self.state.point, self.curvature
        np.subtract(1e-200, g / lam, out=self.softness[: len(g)])
        b = curvature.matrix(point, self.state.multipliers)
        return self.system.factor(b, point.jacobian, self.softness, self.metric, curvature.convex)

    def _measure(self, point: Point, descent: Direction, residual: Array) -> None:
        state = self.state
        residuals = self.termination.measure(point, descent.multipliers, residual)
        if state.residuals.error < 1e-4 and not residuals.converged:
            # At a degenerate vertex lambda0 is one of many, and rounding may turn it negative.
            other = self.termination.measure(point, state.multipliers, residual)
            residuals = other if other.converged else residuals
        state.residuals, state.gradient_scale = residuals, self.termination.scale
        if state.point is state.best:
            state.best_residuals = residuals
