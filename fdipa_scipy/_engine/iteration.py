"""The one loop: Algorithm II, which is Algorithm I when there are no equalities."""

from __future__ import annotations

import math

import numpy as np

from . import lookahead
from .arrays import TINY, largest
from .direction import Direction, deflected_direction, descent_direction
from .linear.system import KKTSystem
from .model import Model
from .point import Point
from .recovery import Recovery
from .rules.curvature import Identity, choose_curvature
from .rules.merit import MERITS, Merit
from .rules.multipliers import MULTIPLIER_UPDATES, Evidence, scaled_start
from .rules.search import SEARCHES, Step
from .rules.weights import WEIGHTS
from .settings import Settings
from .state import Observer, Residuals, State, WarmStart
from .status import Status
from .termination import Termination, residual_to_remove

DAMP = 0.0
SKIP=0
DALL=0
DFAC=0.25
DDEC=0.1
MIX = 0.0
B0 = 0.3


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
        self.recovery = Recovery(model, settings, state, observer)
        self.softness = np.zeros(model.m + model.p)
        self._begin(warm)

    def run(self) -> Status:
        state, m, stepped = self.state, self.model.m, True
        while True:
            point, lam = state.point, state.multipliers[:m]
            if not self._factor(point):
                if not self.recovery.steps_since_restart or self.settings.as_printed:
                    return Status.SINGULAR
                self.recovery.steps_since_restart = 0
                self._begin()
                continue
            residual = residual_to_remove(self.model, point)
            descent = descent_direction(self.system, point, state.multipliers, residual)

            self._record(self.termination.measure(point, descent.multipliers, residual))
            if stepped:
                self.observer.iterate(state)
            if state.residuals.converged:
                return Status.CONVERGED
            if state.nit >= self.settings.maxiter:
                return Status.MAXITER

            step = None
            if not self.recovery.is_stuck():
                self.merit.update(point, descent, residual[m:])
                deflection = self.weights(point, lam, descent, self.termination.least_gap)
                direction = deflected_direction(
                    self.system, point, descent, deflection, self.merit, self.settings.alpha
                )
                if m and lookahead.ROUNDS_L:
                    direction = lookahead.look_ahead(self, point, descent, direction, residual, self.termination.least_gap)
                step = self.search(point, direction, self.merit, state.residuals.error)
                self._review(point, direction, step)

            if stepped := step is not None:
                assert step is not None
                self._update(step, Evidence(lam, step.point.g, descent, direction, deflection.centre))
            elif isinstance(remedy := self.recovery.remedy(), Status):
                return remedy
            elif remedy:
                self._begin()

    def _begin(self, warm: WarmStart | None = None) -> None:
        """The data of Algorithm II: lambda, B and c."""
        model, state, point = self.model, self.state, self.state.point
        if self.settings.as_printed:
            lam, self.metric = np.ones(model.m), np.ones(model.n)
        else:
            length = point.size**MIX * math.sqrt(point.size.dot(point.size) / model.n) ** (1 - MIX)
            slope = point.grad * length
            scale = math.sqrt(slope.dot(slope)) or 1.0
            lam, self.metric = scaled_start(point, scale, length), B0 * scale / length**2
        self.system.least_shift = self.system.last_shift = 0.0
        state.multipliers = np.concatenate((lam, np.zeros(model.p)))
        if warm is not None:
            state.multipliers = warm.multipliers.copy()
        self.curvature = state.curvature = choose_curvature(
            model, self.settings, point, state.multipliers, self.metric
        )
        if warm is not None:
            self.curvature.load(warm.curvature)
            state.gradient_scale = warm.gradient_scale
        elif not self.curvature.convex:
            diagonal = self.curvature.matrix(point, state.multipliers)
            diagonal = diagonal if diagonal.ndim == 1 else diagonal.diagonal()
            state.gradient_scale = 0.01 * largest(abs(diagonal) * point.size**2)
        self.merit = (MERITS[self.settings.equalities] if model.p else Merit)(model, point)
        self.termination = Termination(model, self.settings, point, state.gradient_scale)

    def _factor(self, point: Point) -> bool:
        multipliers, m = self.state.multipliers, self.model.m
        self.softness[:m] = np.maximum(-point.g / multipliers[:m], TINY)
        b = self.curvature.matrix(point, multipliers)
        return self.system.factor(b, point.jacobian, self.softness, self.metric, self.curvature.convex)

    def _record(self, residuals: Residuals) -> None:
        state = self.state
        state.residuals, state.gradient_scale = residuals, self.termination.scale
        if state.point is state.best:
            state.best_residuals = residuals

    def _accept(self, trial: Point) -> bool:
        """Keeps the trial first, so that a limit met in its derivatives does not lose it."""
        state = self.state
        before = state.best, state.best_residuals
        if state.best is state.point or self.merit.value(trial) <= self.merit.value(state.best):
            state.best, state.best_residuals = trial, Residuals()
        if self.model.differentiate(trial):
            return True
        state.best, state.best_residuals = before
        return False

    def _review(self, point: Point, direction: Direction, step: Step | None) -> None:
        if self.search.rejected:
            if self.state.nit == 0:
                self.termination.note_rejections(point, direction.d, self.search.rejected)
            self.recovery.note_rejections(direction.slope, self.search.rejected)

    def _update(self, step: Step, seen: Evidence) -> None:
        """Step 3."""
        state, m = self.state, self.model.m
        old, new = state.point, step.point
        estimate = (seen.descent if self.settings.as_printed else seen.direction).multipliers
        if DAMP and (not self.curvature.convex or DALL):
            d = seen.direction.d
            share = step.t / self.search.first
            if share < DAMP:
                curv = -float(old.grad.dot(d) + seen.direction.multipliers.dot(seen.direction.change))
                curv = min(curv, -float(old.grad.dot(d)))
                self.system.least_shift = max(self.system.least_shift, DFAC * curv / share / float(self.metric.dot(d * d)))
            else:
                self.system.least_shift *= DDEC if share == 1 else 1.0
        state.multipliers = np.concatenate((self.next_multipliers(seen), estimate[m:]))
        self.curvature.update(old, new, np.concatenate((np.maximum(estimate[:m], 0.0), estimate[m:])))
        self.weights.moved(old, new)
        self.termination.moved(old, new)
        self.recovery.moved(step)
        state.point, state.step_length = new, step.t
        state.nit += 1
