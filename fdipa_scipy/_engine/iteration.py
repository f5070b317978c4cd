"""The one loop: Algorithm II, which is Algorithm I when there are no equalities."""

from __future__ import annotations

import numpy as np

from .curvature.approximation import Pair
from .curvature.curvature import Curvature
from .curvature.newton import DEEP_CUT
from .linear.limits import TooMuchFill
from .linear.system import KKTSystem
from .step.direction import Direction, deflected_direction, model_curvature
from .step.lookahead import BoundaryTarget, look_ahead
from .step.merit import MERITS, Merit
from .step.multipliers import ESTIMATES, MULTIPLIER_UPDATES, StepMultipliers, limited_multipliers
from .step.scaling import FIRST_ESTIMATES, warm_multipliers
from .step.search import SEARCHES, Step
from .step.subproblem import Subproblem
from .step.weights import WEIGHTS, limit_centring
from .stopping.kkt_errors import rows_beyond_rounding
from .stopping.stall import Occasion, stall
from .supervisor import Supervisor
from .terms.arrays import Array, largest
from .terms.model import Model
from .terms.point import Iterate
from .terms.settings import Settings
from .terms.state import Answer, Observer, State, WarmStart
from .terms.status import Status, Verdict

# In a step shorter than this, relative to the spans, the error of differences shows.
NOISY_DISTANCE = 1e-6
# A step leaves a share of each slack that follows the KKT error, but is at most this.
MOST_KEPT = 1e-2
# Among curved inequalities it is at most this. With less, an early iterate clings to the boundary,
# and creeps along it.
MOST_KEPT_IF_CURVED = 2e-2
# An x this many times its first size is drifting: a poor guess of x0 does not explain that.
DRIFT = 1e4


class Iteration:
    """A run from `start`. Only it and its `Supervisor` write to the state."""

    def __init__(
        self, model: Model, settings: Settings, start: Iterate, observer: Observer
    ) -> None:
        self.model, self.settings, self.observer = model, settings, observer
        self.state, self.system = State(start), KKTSystem(model.box, model.pause)
        self.state.curvature = self.curvature = Curvature(model, settings)
        self.supervisor = Supervisor(model, settings, self.state, self.curvature, observer)
        self.search = SEARCHES[settings.search](model, settings, self.system, self.curvature)
        self.weights = WEIGHTS[settings.weights](model, settings)
        self.next_lambda = MULTIPLIER_UPDATES[settings.multiplier_update]
        self.estimate = ESTIMATES[settings.estimate]
        self.most_kept = MOST_KEPT_IF_CURVED if model.curved[: model.m].any() else MOST_KEPT
        self.looks_ahead = settings.looks_ahead and model.m > 0
        self.limits_multipliers = settings.looks_ahead and bool(model.curved[model.m :].any())

    def run(self, warm: WarmStart | None = None) -> Verdict:
        state, supervisor, stepped = self.state, self.supervisor, True
        supervisor.correct_first_spans()
        self._begin(warm)
        while True:
            point, lam = state.point, state.multipliers[: self.model.m]

            # Step 1 (i): the descent direction, whose multipliers serve the optimality test.
            subproblem = self._subproblem(point)
            if not self._factor(subproblem, lam):
                replaced_by_bfgs = self.curvature.b.convex and not subproblem.convex
                if replaced_by_bfgs:
                    continue
                if not supervisor.claim_restart():
                    return Verdict(Status.SINGULAR)
                self._begin()
                continue
            descent = subproblem.descent(state.multipliers)
            supervisor.test_optimality(point, descent, subproblem.residual)
            if stepped:
                self.observer.iterate(state)

            # The rest of the iteration, unless there is an occasion for a diagnosis.
            if state.residuals.converged:
                occasion: Occasion | None = Occasion.SOLVED
            elif state.nit >= self.settings.maxiter:
                return Verdict(Status.MAXITER)
            else:
                occasion = stall(supervisor.progress, point, state.residuals, self.settings)
            stepped = occasion is None and self._advance(subproblem, lam, descent)
            if stepped:
                continue
            # A search that finds no step means being stuck, too.
            if verdict := supervisor.diagnose(occasion or Occasion.STUCK, subproblem, self._begin):
                return verdict

    def count_start_as_step(self) -> None:
        """As in SciPy, finding x0 optimal is one iteration."""
        self.state.nit, self.state.step_length = 1, 0.0
        self.observer.iterate(self.state)

    def _begin(self, warm: WarmStart | None = None) -> None:
        """The data of Algorithm II: lambda, B and the penalty weights."""
        model, settings, state, point = self.model, self.settings, self.state, self.state.point
        lam, diagonal = FIRST_ESTIMATES[settings.scaling](point)
        if warm is None:
            state.multipliers = np.concatenate((lam, np.zeros(model.p)))
        else:
            state.multipliers = warm_multipliers(warm.multipliers, lam)
        self.curvature.begin(point, state.multipliers, diagonal, self.supervisor.trusts_hessian)
        if warm is not None:
            self.curvature.load(warm.curvature, point)
        if not state.nit and self.curvature.b.exact:
            self.supervisor.scales.include(self.curvature.b.gradient_nearby(point) / point.span)
        self.system.damping = self.system.last_shift = 0.0
        self.merit = (MERITS[settings.equalities] if model.p else Merit)(model, point)

    def _subproblem(self, point: Iterate) -> Subproblem:
        residual, rule = rows_beyond_rounding(self.model, point), self.curvature.b
        b = rule.matrix(point, self.state.multipliers)
        return Subproblem(self.system, point, residual, b, rule)

    def _factor(self, subproblem: Subproblem, lam: Array) -> bool:
        try:
            return subproblem.factor(subproblem.point.g, lam)
        except TooMuchFill:  # learned Hessians may link the variables too widely
            if not self.curvature.give_up_structure():
                raise
            self.system.forget_patterns()
            return False

    def _advance(self, subproblem: Subproblem, lam: Array, descent: Direction) -> bool:
        """The rest of one iteration. False if the search finds no step."""
        point, merit, m = subproblem.point, self.merit, self.model.m
        residuals, supervisor = self.state.residuals, self.supervisor
        keep = min(self.most_kept, residuals.error)
        drifting = (
            self.looks_ahead and point.longest_span > DRIFT * supervisor.progress.start.longest_span
        )
        aim = BoundaryTarget(keep, residuals.least_gap, drifting)

        if self.limits_multipliers and not self.curvature.b.convex:
            subproblem, descent = self._revised(subproblem, lam, descent)

        # Step 1 (ii) to (v): the penalty, the deflection and the search direction.
        if self.model.p:
            merit.update(descent.multipliers[m:], subproblem.residual[m:])
        deflection = self.weights(point, lam, descent, aim.least_gap)
        if drifting:
            limit_centring(deflection.omega, point)
        direction = deflected_direction(
            self.system, point, descent, deflection, merit, self.settings.alpha
        )
        if self.looks_ahead:
            direction = look_ahead(subproblem, lam, direction, merit, aim)

        # Step 2: the search.
        new, best = None, self.state.best
        if point.accuracy.noise.measured:
            self.search.risen = merit.value(point, point.f) - merit.value(best.point, best.f)
        for step in self.search(point, direction, merit, keep):
            if (new := self._differentiate(step)) is not None:
                break
        rejected = self.search.rejected
        uphill = bool(rejected) and supervisor.record_rejections(direction, rejected)
        if new is None:
            return False

        # Step 3: the updates.
        distance = largest(abs(new.x - point.x) / np.maximum(point.span, new.span))
        self._update(
            step, new, distance, StepMultipliers(lam, new.g, descent, direction, deflection.centre)
        )
        supervisor.record_step(step, point, distance, uphill)
        return True

    def _revised(
        self, subproblem: Subproblem, lam: Array, descent: Direction
    ) -> tuple[Subproblem, Direction]:
        """Step 1 (i) again, if the Hessian had the wrong mu. That costs no new point."""
        point, before = subproblem.point, self.state.multipliers
        estimate = limited_multipliers(self.system, point, descent.multipliers, before)
        if self.curvature.b.revise(point, np.concatenate((lam, estimate[len(lam) :]))):
            if (revised := self._subproblem(point)).factor(point.g, lam):
                return revised, revised.descent(before)
            subproblem.factor(point.g, lam)
        return subproblem, descent

    def _differentiate(self, step: Step) -> Iterate | None:
        """The trial is kept first, so that a limit met in its derivatives does not lose it."""
        model, state, merit, best = self.model, self.state, self.merit, self.state.best
        fell_from_best = step.significant and best.point is state.point  # which saves comparing
        if better := fell_from_best or merit.value(step.trial, step.f) <= merit.value(
            best.point, best.f
        ):
            state.best = Answer(step.trial, step.f)
        if self.supervisor.keeps_gradient(step.trial.x):
            new: Iterate | None = model.carry(state.point, step.trial, step.f)
        else:
            new = model.differentiate(step.trial, step.f)
        if better:
            state.best = best if new is None else Answer(new, new.f)
        return new

    def _update(self, step: Step, new: Iterate, distance: float, seen: StepMultipliers) -> None:
        """The next lambda, mu, B and x."""
        model, state, old, system = self.model, self.state, self.state.point, self.system
        estimate, lam = self.estimate(seen), self.next_lambda(seen)
        if self.limits_multipliers:
            estimate = limited_multipliers(system, old, estimate, state.multipliers)
        state.multipliers = np.concatenate((lam, estimate[model.m :])) if model.p else lam
        if new.grad is not old.grad:
            noisy = new.accuracy.differenced and distance < NOISY_DISTANCE
            pair = Pair(old, new, np.maximum(estimate, model.least_multipliers), noisy)
            self.curvature.update(pair, system.shift > 0 or step.share < DEEP_CUT)
        system.damping = 0.0
        if not self.curvature.b.convex:
            d = seen.direction.d
            along = min(model_curvature(old, seen.direction), -float(old.grad.dot(d)))
            system.damping = self.curvature.b.damping(d, along, step.share)
        self.weights.moved(old, new)
        state.point, state.step_length = new, step.t
        state.nit += 1
