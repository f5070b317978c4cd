"""The one loop: Algorithm II, which is Algorithm I when there are no equalities."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from .curvature.approximation import Pair
from .curvature.curvature import Curvature
from .curvature.newton import DEEP_CUT
from .diagnosis.case import Case, Finding, Log
from .diagnosis.checks import checks_for
from .linear.limits import TooMuchFill
from .linear.system import KKTSystem
from .scales.scales import Scales
from .scales.spans import Spans, lengthened_first_spans, shortened_spans
from .step.direction import Direction, deflected_direction, model_curvature
from .step.lookahead import Aim, look_ahead
from .step.merit import MERITS, Merit
from .step.multipliers import ESTIMATES, MULTIPLIER_UPDATES, Evidence, tempered
from .step.scaling import FIRST_ESTIMATES, warm_multipliers
from .step.search import SEARCHES, Step
from .step.subproblem import Subproblem
from .step.weights import WEIGHTS, restrain
from .stopping import symptoms
from .stopping.optimality import KKTErrors, judge, keeps_gradient, residual_to_remove
from .stopping.progress import WINDOW, Progress, StepRecord
from .stopping.stall import Occasion, stall
from .stopping.tolerances import choose_targets
from .terms.arrays import Array, largest
from .terms.model import Model
from .terms.point import Iterate
from .terms.settings import Settings
from .terms.state import Answer, Observer, State, WarmStart
from .terms.status import Status, Verdict

# In a step shorter than this, relative to the spans, the error of differences shows.
NOISY_DISTANCE = 1e-6
# After a step longer than this, forward differences will do again. That is tried so often in a run.
LONG_DISTANCE = 1e-2
RETURNS_TO_FORWARD = 2
# A step leaves a share of each slack that follows the KKT error, between these limits.
MOST_KEPT = 1e-2
LEAST_KEPT = 1e-9
# An x this many times its first size is drifting: a poor guess of x0 does not explain that.
DRIFT = 1e4
# Below this KKT error, a second estimate of lambda is worth testing.
NEARLY_SOLVED = 1e-4
# After this many restarts, the Hessian is suspected of being wrong or too ill-conditioned.
RESTARTS_WITH_HESSIAN = 3


class Iteration:
    """A run from `start`. It is the only writer of the state, the scales and the progress."""

    def __init__(
        self, model: Model, settings: Settings, start: Iterate, observer: Observer
    ) -> None:
        self.model, self.settings, self.observer = model, settings, observer
        self.state, self.system = State(start), KKTSystem(model.box, model.pause)
        self.scales, self.progress = Scales(start), Progress(start)
        self.targets = choose_targets(settings, start)
        self.state.curvature = self.curvature = Curvature(model, settings)
        self.search = SEARCHES[settings.search](model, settings, self.system, self.curvature)
        self.weights = WEIGHTS[settings.weights](model, settings)
        self.next_lambda = MULTIPLIER_UPDATES[settings.multiplier_update]
        self.estimate = ESTIMATES[settings.estimate]
        self.looks_ahead = settings.looks_ahead and model.m > 0
        self.limits_multipliers = settings.looks_ahead and bool(model.curved[model.m :].any())
        self.log: Log = defaultdict(list)
        self.returns_to_forward = RETURNS_TO_FORWARD * settings.diagnosis

    def run(self, warm: WarmStart | None = None) -> Verdict:
        state, stepped = self.state, True
        if self.settings.diagnosis:
            if spans := lengthened_first_spans(state.point, self.model.box):
                self._set_spans(spans, differences_anew=False)
            while self._shorten_spans():
                pass
        self._begin(warm)
        while True:
            point, lam = state.point, state.multipliers[: self.model.m]

            # Step 1 (i): the descent direction, whose multipliers serve the optimality test.
            subproblem = self._subproblem(point)
            if not self._factor(subproblem, lam):
                if not self._may_begin_again():
                    return Verdict(Status.SINGULAR)
                self._begin()
                continue
            descent = subproblem.descent(state.multipliers)
            self._test_optimality(point, descent, subproblem.residual)
            if stepped:
                self.observer.iterate(state)

            # The rest of the iteration, unless there is an occasion for a diagnosis.
            if state.residuals.converged:
                occasion: Occasion | None = Occasion.SOLVED
            elif state.nit >= self.settings.maxiter:
                return Verdict(Status.MAXITER)
            else:
                occasion = stall(self.progress, point, state.residuals, self.settings)
            if stepped := occasion is None and self._advance(subproblem, lam, descent):
                continue
            if (verdict := self._diagnose(occasion or Occasion.STUCK)) is not None:
                return verdict

    def count_start_as_step(self) -> None:
        """As in SciPy, finding x0 optimal is one iteration."""
        self.state.nit, self.state.step_length = 1, 0.0
        self.observer.iterate(self.state)

    # The steps of Algorithm II.

    def _begin(self, warm: WarmStart | None = None) -> None:
        """The data of Algorithm II: lambda, B and c."""
        model, settings, state, point = self.model, self.settings, self.state, self.state.point
        lam, diagonal = FIRST_ESTIMATES[settings.scaling](point)
        if warm is None:
            state.multipliers = np.concatenate((lam, np.zeros(model.p)))
        else:
            state.multipliers = warm_multipliers(warm.multipliers, lam)
        trusted = (
            self.progress.restarts < RESTARTS_WITH_HESSIAN and not self.progress.futile_restarts
        )
        self.curvature.begin(point, state.multipliers, diagonal, trusted)
        if warm is not None:
            self.curvature.load(warm.curvature, point)
        if not state.nit and self.curvature.b.exact:
            self.scales.include(self.curvature.b.gradient_nearby(point) / point.size)
        self.system.damping = self.system.last_shift = 0.0
        self.merit = (MERITS[settings.equalities] if model.p else Merit)(model, point)

    def _subproblem(self, point: Iterate) -> Subproblem:
        residual, rule = residual_to_remove(self.model, point), self.curvature.b
        b = rule.matrix(point, self.state.multipliers)
        return Subproblem(self.system, point, residual, b, rule)

    def _factor(self, subproblem: Subproblem, lam: Array) -> bool:
        try:
            return subproblem.factor(subproblem.point.g, lam)
        except TooMuchFill:  # learned Hessians may link the variables too widely
            if not self.curvature.give_up_structure():
                raise
            self.system.forget_patterns()
            self.progress.steps_since_restart += 1
            return False

    def _may_begin_again(self) -> bool:
        """After a singular system, but not twice at one point."""
        allowed, self.progress.steps_since_restart = self.progress.steps_since_restart > 0, 0
        return allowed and self.settings.restarts

    def _test_optimality(self, point: Iterate, descent: Direction, residual: Array) -> None:
        model, state, scales, progress = self.model, self.state, self.scales, self.progress
        scales.record_second_differences(point)
        decrease = model_curvature(point, descent) / 2
        errors = KKTErrors(model, point, scales, descent.multipliers, residual)
        residuals = judge(errors, decrease, self.targets, progress)
        if state.residuals.error < NEARLY_SOLVED and not residuals.converged and model.m:
            # At a degenerate vertex lambda0 is one of many, and rounding may turn it negative.
            errors = KKTErrors(model, point, scales, state.multipliers, residual)
            other = judge(errors, decrease, self.targets, progress)
            residuals = other if other.converged else residuals
        state.residuals = residuals
        progress.record_residuals(point, residuals)
        if state.best.point is point:
            state.best = state.answer

    def _advance(self, subproblem: Subproblem, lam: Array, descent: Direction) -> bool:
        """The rest of one iteration. False if the search finds no step."""
        point, merit, m = subproblem.point, self.merit, self.model.m
        residuals, progress = self.state.residuals, self.progress
        keep = min(MOST_KEPT, max(residuals.error, LEAST_KEPT))
        drifting = self.looks_ahead and point.extent > DRIFT * progress.start.extent
        aim = Aim(keep, residuals.least_gap, drifting)

        if self.limits_multipliers and not self.curvature.b.convex:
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
        uphill = False
        if rejected := self.search.rejected:
            uphill = symptoms.went_uphill(point.f, direction.slope, rejected)
            progress.went_uphill |= uphill
            if not progress.steps_since_restart:
                self.scales.record_rises(point, direction.d, [(r.t, r.f) for r in rejected])
        if new is None:
            return False

        # Step 3: the updates.
        distance = largest(abs(new.x - point.x) / np.maximum(point.size, new.size))
        self._update(
            step, new, distance, Evidence(lam, new.g, descent, direction, deflection.centre)
        )
        self._record(step, point, distance, uphill)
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
        model, state, merit, best = self.model, self.state, self.merit, self.state.best
        if better := merit.value(step.trial, step.f) <= merit.value(best.point, best.f):
            state.best = Answer(step.trial, step.f)
        point = state.point
        dear = state.residuals.stationary and point.user_grad is None and point.accuracy.differenced
        if dear and keeps_gradient(point, step.trial.x, model, self.scales, self.targets):
            new: Iterate | None = model.carry(point, step.trial, step.f)
        else:
            new = model.differentiate(step.trial, step.f)
        if better:
            state.best = best if new is None else Answer(new, new.f)
        return new

    def _update(self, step: Step, new: Iterate, distance: float, seen: Evidence) -> None:
        """The next lambda, mu, B and x."""
        model, state, old, system = self.model, self.state, self.state.point, self.system
        estimate, lam = self.estimate(seen), self.next_lambda(seen)
        if self.limits_multipliers:
            estimate = tempered(system, old, estimate, state.multipliers)
        state.multipliers = np.concatenate((lam, estimate[model.m :])) if model.p else lam
        if new.grad is not old.grad:
            noisy = new.accuracy.differenced and distance < NOISY_DISTANCE
            pair = Pair(old, new, np.maximum(estimate, model.least_multipliers), noisy)
            self.curvature.update(pair, shifted=system.shift > 0 or step.share < DEEP_CUT)
        system.damping = 0.0
        if not self.curvature.b.convex:
            d = seen.direction.d
            along = min(model_curvature(old, seen.direction), -float(old.grad.dot(d)))
            system.damping = self.curvature.b.damping(d, along, step.share)
        self.weights.moved(old, new)
        state.point, state.step_length = new, step.t
        state.nit += 1

    # The scales and the record of progress.

    def _record(self, step: Step, old: Iterate, distance: float, uphill: bool) -> None:
        scales, progress = self.scales, self.progress
        new, residuals, cut = self.state.point, self.state.residuals, step.share < 1
        differenced = new.accuracy.differenced
        rough = cut and (
            differenced
            or symptoms.gradient_jumped(
                old, new, residuals.multipliers, distance, scales.gradient(old)
            )
        )
        misled = differenced and symptoms.slopes_misled(old, new, distance)
        record = StepRecord(
            old.f,
            residuals.stationarity,
            step.t,
            distance,
            cut,
            step.significant,
            rough,
            misled,
            uphill,
        )
        progress.record_step(record, old, new)
        if new.grad is old.grad:
            return
        scales.record_step(old, new, distance)
        if differenced:
            if (plunged := symptoms.fell_unforeseen(old, new, progress.start.f)) is not None:
                progress.fell_unforeseen = plunged
            if distance > LONG_DISTANCE and self.returns_to_forward and not scales.is_noisy(new):
                self.returns_to_forward -= self.model.coarsen()
        if self.settings.diagnosis:
            self.model.box.follow(new.x)
            self._shorten_spans()

    def _shorten_spans(self) -> bool:
        if spans := shortened_spans(self.state.point, self.model.box, self.scales):
            self._set_spans(spans, differences_anew=True)
        return spans is not None

    def _set_spans(self, spans: Spans, differences_anew: bool) -> None:
        model, point = self.model, self.state.point
        model.box.learn(spans.chosen, point.x, spans.span)
        anew = differences_anew and point.accuracy.differenced
        self._replace_point(model.again(point) if anew else model.with_new_spans(point))
        self.scales.record_new_spans(point.size, self.state.point, anew)

    def _replace_point(self, point: Iterate) -> None:
        """By the same x with other derivatives, or by a point that a check has found."""
        state = self.state
        if point.x is not state.point.x:
            state.best = Answer(point, point.f)
        elif state.best.point is state.point:
            state.best = state.best._replace(point=point)
        state.point = point

    # The diagnosis.

    def _diagnose(self, occasion: Occasion) -> Verdict | None:
        """Acts on the first finding that helps. None if the run goes on."""
        state, progress = self.state, self.progress
        # The rows' curvature was in B only if a step had given them multipliers.
        convex = self.curvature.b.exact and progress.steps_since_restart >= self.model.is_curved
        case = Case(
            occasion, self.model, state.point, state.residuals, self.scales, progress,
            self.curvature.memory, convex and not self.system.last_shift, self.observer, self.log,
        )  # fmt: skip
        if occasion is not Occasion.SOLVED:
            progress.forget_steps()
        for check in checks_for(occasion, self.settings):
            if (finding := check(case)) is None:
                continue
            if finding.verdict is not None:
                return self._end(finding, finding.verdict)
            if self._act(finding):
                if finding.restart is None and occasion is not Occasion.SLOW:
                    progress.acceptable = None
                progress.window = WINDOW
                return None
        if occasion is Occasion.SLOW:  # a look that finds nothing doubles the wait for the next
            progress.window = WINDOW if progress.at_kink else 2 * progress.window
            return None
        # Within the noise, a lower point is as stationary as this one.
        best = state.best
        lower = (
            best.f < state.point.f and best.residuals.infeasibility <= state.residuals.infeasibility
        )
        if state.residuals.at_noise and lower and isinstance(best.point, Iterate):
            state.point = best.point
        return Verdict(Status.CONVERGED)

    def _end(self, finding: Finding, verdict: Verdict) -> Verdict | None:
        """An acceptable point gets the same checks as one that has converged."""
        if finding.point is not None and finding.residuals is not None:
            self.state.point, self.state.residuals = finding.point, finding.residuals
        plain_success = verdict.status == Status.CONVERGED and verdict.cause is None
        return self._diagnose(Occasion.SOLVED) if plain_success else verdict

    def _act(self, finding: Finding) -> bool:
        """False if the finding has changed nothing that would make the next step differ."""
        model, state, scales, progress = self.model, self.state, self.scales, self.progress
        if finding.at_kink is not None:
            progress.at_kink = finding.at_kink
        if (restart := finding.restart) is not None:
            progress.record_restart(
                state.point, state.residuals.infeasibility, restart.futile, restart.conflict
            )
        sharpened = False
        if finding.noise is not None:
            scales.record_noise(finding.noise, state.point)
            sharpened = model.sharpen(finding.noise, scales.gradient(state.point) or math.inf)
        if finding.spans is not None:
            self._set_spans(finding.spans, differences_anew=True)
        elif sharpened:
            self._replace_point(model.again(state.point))
        if finding.point is not None:
            self._replace_point(finding.point)
            if finding.beyond_saddle:
                progress.origin, progress.steps = finding.point.x, 0
        if finding.fresh:
            self._begin()
        return sharpened or finding.fresh or finding.spans is not None or finding.point is not None
