"""The one loop: Algorithm II, which is Algorithm I when there are no equalities."""

from __future__ import annotations

import numpy as np

from .curvature.approximation import Pair
from .curvature.curvature import Curvature
from .linear.limits import TooMuchFill
from .linear.system import KKTSystem
from .step.direction import Direction, deflected_direction, model_curvature
from .step.lookahead import Aim, look_ahead
from .step.merit import MERITS, Merit
from .step.multipliers import ESTIMATES, MULTIPLIER_UPDATES, Evidence, tempered
from .step.scaling import FIRST_ESTIMATES, warm_multipliers
from .step.search import SEARCHES, Step
from .step.subproblem import Subproblem
from .step.weights import WEIGHTS, restrain
from .stopping.restarts import RECOVERIES
from .stopping.scrutiny import SCRUTINIES
from .stopping.termination import Termination, residual_to_remove
from .terms.arrays import Array, largest
from .terms.model import Model
from .terms.point import Iterate
from .terms.settings import Settings
from .terms.state import Answer, Observer, Remedy, State, WarmStart
from .terms.status import Status, Verdict

NOISY_DISTANCE = 1e-4  # relative to the variables' sizes
MOST_KEPT, LEAST_KEPT = 1e-2, 1e-9  # of each slack; between these it follows the KKT error
DRIFT = 1e4  # of the size at the start: more than a poor guess of x0 explains
NEARLY_SOLVED = 1e-4  # a KKT error below which a second estimate of lambda is worth measuring


class Iteration:
    """Owns the `State` of a run from `start`."""

    def __init__(
        self, model: Model, settings: Settings, start: Iterate, observer: Observer
    ) -> None:
        self.model, self.settings, self.observer = model, settings, observer
        self.state, self.system = State(start), KKTSystem(model.box, model.pause)
        self.state.curvature = self.curvature = Curvature(model, settings)
        self.search = SEARCHES[settings.search](model, settings, self.system, self.curvature)
        self.weights = WEIGHTS[settings.weights](model, settings)
        self.next_lambda = MULTIPLIER_UPDATES[settings.multiplier_update]
        self.estimate = ESTIMATES[settings.estimate]
        self.termination = Termination(model, settings, start)
        self.scrutiny = SCRUTINIES[settings.scrutiny](model, self.termination)
        self.recovery = RECOVERIES[settings.recovery](model, settings, self.scrutiny, observer)
        self.looks_ahead = settings.looks_ahead and model.m > 0
        self.tempers = settings.looks_ahead and bool(model.curved[model.m :].any())

    def run(self, warm: WarmStart | None = None) -> Verdict:
        state, stepped = self.state, True
        self._begin(warm)
        while True:
            point, lam = state.point, state.multipliers[: self.model.m]

            # Step 1 (i): the descent direction, whose multipliers serve the stopping test.
            subproblem = self._subproblem(point)
            try:
                factored = subproblem.factor(point.g, lam)
            except TooMuchFill:  # the learned Hessians may link the variables too widely
                if not self.curvature.give_up_structure():
                    raise
                self.system.forget_patterns()
                continue
            if not factored:
                if not self.recovery.may_restart():
                    return Verdict(Status.SINGULAR)
                self._begin()
                continue
            descent = subproblem.descent(state.multipliers)
            self._measure(point, descent, subproblem.residual)
            if stepped:
                self.observer.iterate(state)
            if state.residuals.converged:
                remedy = Remedy(point, verdict=Verdict(Status.CONVERGED))
            elif state.nit >= self.settings.maxiter:
                return Verdict(Status.MAXITER)
            elif self.recovery.is_stuck(state):
                remedy = self.recovery.remedy(state)
            elif (found := self.scrutiny.while_slow(state)) is not None:
                remedy = found
            elif stepped := self._advance(subproblem, lam, descent):
                continue
            else:
                remedy = self.recovery.remedy(state)
            if (verdict := self._apply(remedy)) is not None:
                return verdict
            stepped = False

    def count_start_as_step(self) -> None:
        """As in SciPy, finding x0 optimal is one iteration."""
        self.state.nit, self.state.step_length = 1, 0.0
        self.observer.iterate(self.state)

    def _advance(self, subproblem: Subproblem, lam: Array, descent: Direction) -> bool:
        """The rest of one iteration. False if the search finds no step."""
        point, merit, m = subproblem.point, self.merit, self.model.m
        keep = min(MOST_KEPT, max(self.state.residuals.error, LEAST_KEPT))
        drifting = self.looks_ahead and point.extent > DRIFT * self.recovery.start.extent
        aim = Aim(keep, self.termination.least_gap, drifting)

        if self.tempers and not self.curvature.b.convex:
            subproblem, descent = self._revised(subproblem, lam, descent)

        # Step 1 (ii) to (v): the penalty, the deflection and the search direction.
        if self.model.p:
            merit.update(descent.multipliers[m:], subproblem.residual[m:])
        deflection = self.weights(point, lam, descent, aim.least_gap)
        if drifting:
            restrain(deflection.omega, point)
        direction = deflected_direction(
            self.system, point, descent, deflection, merit, self.settings.alpha
        )
        if self.looks_ahead:
            direction = look_ahead(subproblem, lam, direction, merit, aim)

        # Step 2: the search.
        new = None
        for step in self.search(point, direction, merit, keep):
            if (new := self._differentiate(step)) is not None:
                break
        if rejected := self.search.rejected:
            self.recovery.note_rejections(point.f, direction.slope, rejected)
            if not self.recovery.steps_since_restart:
                self.termination.scale.note_rejections(point, direction.d, rejected)
        if new is None:
            return False

        # Step 3: the updates.
        self._update(step, new, Evidence(lam, new.g, descent, direction, deflection.centre))
        return True

    def _revised(
        self, subproblem: Subproblem, lam: Array, descent: Direction
    ) -> tuple[Subproblem, Direction]:
        """Step 1 (i) again, if the Hessian had the wrong mu. That costs no new point."""
        point, before = subproblem.point, self.state.multipliers
        estimate = tempered(self.system, point, descent.multipliers, before)
        if self.curvature.b.revise(point, np.concatenate((lam, estimate[len(lam) :]))):
            if (revised := self._subproblem(point)).factor(point.g, lam):
                return revised, revised.descent(before)
            subproblem.factor(point.g, lam)
        return subproblem, descent

    def _differentiate(self, step: Step) -> Iterate | None:
        """The trial is kept first, so that a limit met in its derivatives does not lose it."""
        state, merit, best = self.state, self.merit, self.state.best
        if better := merit.value(step.trial, step.f) <= merit.value(best.point, best.f):
            state.best = Answer(step.trial, step.f)
        point = state.point
        dear = point.user_grad is None and point.accuracy.differenced
        if (
            dear
            and state.residuals.stationary
            and self.termination.keeps_slopes(point, step.trial.x)
        ):
            new: Iterate | None = self.model.carry(point, step.trial, step.f)
        else:
            new = self.model.differentiate(step.trial, step.f)
        if better:
            state.best = best if new is None else Answer(new, new.f)
        return new

    def _update(self, step: Step, new: Iterate, seen: Evidence) -> None:
        model, state, old = self.model, self.state, self.state.point
        estimate, lam = self.estimate(seen), self.next_lambda(seen)
        if self.tempers:
            estimate = tempered(self.system, old, estimate, state.multipliers)
        state.multipliers = np.concatenate((lam, estimate[model.m :])) if model.p else lam
        distance = largest(abs(new.x - old.x) / np.maximum(old.size, new.size))
        noisy = new.accuracy.differenced and distance < NOISY_DISTANCE
        if new.grad is not old.grad:
            pair = Pair(old, new, np.maximum(estimate, model.least_multipliers), noisy)
            self.curvature.update(pair, self.system.shift > 0)
        self.system.damping = 0.0
        if not self.curvature.b.convex:
            d = seen.direction.d
            along = min(model_curvature(old, seen.direction), -float(old.grad.dot(d)))
            self.system.damping = self.curvature.b.damping(d, along, step.share)
        self.weights.moved(old, new)
        self.termination.moved(old, new, distance)
        self.recovery.moved(step, distance)
        self.scrutiny.moved(state, new, distance, step.share < 1)
        state.point, state.step_length = new, step.t
        state.nit += 1

    def _apply(self, remedy: Remedy) -> Verdict | None:
        state, point = self.state, remedy.point
        if remedy.residuals is not None:
            state.residuals = remedy.residuals
        elif point.x is not state.point.x:  # the equalities were restored
            state.best = Answer(point, point.f)
        elif state.best.point is state.point:
            state.best = state.best._replace(point=point)
        state.point = point
        if remedy.restart:
            self._begin()
        if (verdict := remedy.verdict) is None or verdict.status or verdict.cause:
            return verdict
        # The rows' curvature was in B only if a step had given them multipliers.
        known = self.curvature.b.exact and self.recovery.steps_since_restart >= self.model.is_curved
        doubt = self.scrutiny.before_success(state, known and not self.system.last_shift)
        if doubt is not None:
            self.recovery.acceptable = None
            return self._apply(doubt)
        # Within the noise, a lower point is as stationary as this one.
        best = state.best
        lower = best.f < point.f and best.residuals.infeasibility <= state.residuals.infeasibility
        if state.residuals.final and lower and isinstance(best.point, Iterate):
            state.point = best.point
        return verdict

    def _begin(self, warm: WarmStart | None = None) -> None:
        """The data of Algorithm II: lambda, B and c."""
        model, settings, state, point = self.model, self.settings, self.state, self.state.point
        lam, diagonal = FIRST_ESTIMATES[settings.scaling](point)
        if warm is None:
            state.multipliers = np.concatenate((lam, np.zeros(model.p)))
        else:
            state.multipliers = warm_multipliers(warm.multipliers, lam)
        self.curvature.begin(point, state.multipliers, diagonal, self.recovery.trusts_hessian)
        if warm is not None:
            self.curvature.load(warm.curvature, point)
        if not state.nit:
            self.termination.scale.include(self.curvature.b.gradient_nearby(point) / point.size)
        self.system.damping = self.system.last_shift = 0.0
        self.merit = (MERITS[settings.equalities] if model.p else Merit)(model, point)

    def _subproblem(self, point: Iterate) -> Subproblem:
        residual, rule = residual_to_remove(self.model, point), self.curvature.b
        b = rule.matrix(point, self.state.multipliers)
        return Subproblem(self.system, point, residual, b, rule)

    def _measure(self, point: Iterate, descent: Direction, residual: Array) -> None:
        state = self.state
        residuals = self.termination.measure(point, descent.multipliers, residual)
        if state.residuals.error < NEARLY_SOLVED and not residuals.converged:
            # At a degenerate vertex lambda0 is one of many, and rounding may turn it negative.
            other = self.termination.measure(point, state.multipliers, residual)
            residuals = other if other.converged else residuals
        state.residuals, state.gradient_scale = residuals, self.termination.scale(point)
        if state.best.point is point:
            state.best = state.answer
