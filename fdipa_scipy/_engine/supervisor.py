"""Watches the loop: tests each point, keeps the records, and acts on the diagnosis."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable

from .curvature.curvature import Curvature
from .diagnosis.case import Case, Finding, Log
from .diagnosis.checks import checks_for
from .scales.scales import Scales
from .scales.spans import Spans, lengthened_first_spans, shortened_spans
from .step.direction import Direction
from .step.search import Rejection, Step
from .step.subproblem import Subproblem
from .stopping import symptoms
from .stopping.kkt_errors import MOST_NOISY_ERROR, NOISE_MARGIN, KKTErrors, rows_beyond_rounding
from .stopping.multipliers import least_squares_multipliers
from .stopping.optimality import judge, keeps_gradient
from .stopping.progress import WINDOW, Progress, StepRecord
from .stopping.stall import NEEDS_RESTORATION, Occasion
from .stopping.tolerances import choose_targets
from .terms.arrays import Array
from .terms.model import Model
from .terms.point import Iterate
from .terms.settings import Settings
from .terms.state import Answer, Observer, Residuals, State
from .terms.status import Status, Verdict

# After a step longer than this, forward differences will do again. That is tried so often in a run.
LONG_DISTANCE = 1e-2
RETURNS_TO_FORWARD = 2
# Below this KKT error, a second estimate of lambda is worth the time of testing it.
NEARLY_SOLVED = 1e-4
# After this many restarts, the Hessian is suspected of being wrong or too ill-conditioned.
RESTARTS_WITH_HESSIAN = 3


class Supervisor:
    """The only writer of the scales and the record of progress. The loop shares the state."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        state: State,
        curvature: Curvature,
        observer: Observer,
    ) -> None:
        self.model, self.settings, self.state = model, settings, state
        self.curvature, self.observer = curvature, observer
        self.scales, self.progress = Scales(state.point), Progress(state.point)
        self.targets = choose_targets(settings, state.point)
        self.log: Log = defaultdict(list)
        self.returns_to_forward = RETURNS_TO_FORWARD * settings.diagnosis

    @property
    def trusts_hessian(self) -> bool:
        return self.progress.restarts < RESTARTS_WITH_HESSIAN and not self.progress.futile_restarts

    def correct_first_spans(self) -> None:
        if not self.settings.diagnosis:
            return
        if spans := lengthened_first_spans(self.state.point, self.model.box):
            self._set_spans(spans, differences_anew=False)
        while self._shorten_spans():
            pass

    def keeps_gradient(self, x: Array) -> bool:
        """Whether a last short step to x is not worth a new differenced gradient."""
        point = self.state.point
        dear = (
            self.state.residuals.stationary
            and point.user_grad is None
            and point.accuracy.differenced
        )
        return dear and keeps_gradient(point, x, self.model, self.scales, self.targets)

    def claim_restart(self) -> bool:
        """Grants one after a singular system, but not twice at one point."""
        allowed, self.progress.steps_since_restart = self.progress.steps_since_restart > 0, 0
        return allowed and self.settings.restarts

    def test_optimality(self, point: Iterate, descent: Direction, residual: Array) -> None:
        model, state, scales, progress = self.model, self.state, self.scales, self.progress
        scales.record_second_differences(point)
        decrease = descent.curvature / 2
        errors = KKTErrors(model, point, scales, descent.multipliers, residual)
        residuals = judge(errors, decrease, self.targets, progress)
        if not residuals.converged and (estimate := self._other_multipliers(residuals)) is not None:
            errors = KKTErrors(model, point, scales, estimate, residual)
            other = judge(errors, decrease, self.targets, progress)
            residuals = other if other.converged else residuals
        state.residuals = residuals
        progress.record_residuals(point, residuals)
        if state.best.point is point:
            state.best = state.answer

    def _other_multipliers(self, residuals: Residuals) -> Array | None:
        """A second estimate, where it may pass the test although lambda0 has failed."""
        recent, state = self.progress.recent, self.state
        # Where f is level, d0 may stay long, and lambda0 then has the error B d0.
        level = (
            recent and not recent[-1].merit_fell and residuals.infeasibility <= NEEDS_RESTORATION
        )
        if level and (best := least_squares_multipliers(state.point)) is not None:
            return best
        # At a degenerate vertex lambda0 is one of many, and rounding may turn it negative.
        return state.multipliers if state.residuals.error < NEARLY_SOLVED and self.model.m else None

    def _look_for_an_acceptable_point(self) -> None:
        """Tests a stuck point again with the multipliers that suit it best. That calls nothing.

        Once a simulation's jumps are known, earlier iterates may turn out to have been within them.
        Their short differences vanish in any ripple, so the long ones here must nearly vanish too.
        """
        model, state, noise = self.model, self.state, self.scales.noise
        if state.residuals.acceptable:
            return
        candidates = [state.point]
        if noise.coarse and state.residuals.error <= MOST_NOISY_ERROR:
            highest = state.best.f + NOISE_MARGIN * noise.value
            earlier = reversed(self.progress.iterates)
            candidates += [point.with_noise(noise.value) for point in earlier if point.f < highest]
        for point in candidates:
            if (multipliers := least_squares_multipliers(point)) is None:
                return
            residual = rows_beyond_rounding(model, point)
            errors = KKTErrors(model, point, self.scales, multipliers, residual)
            if (residuals := judge(errors, math.inf, self.targets, self.progress)).acceptable:
                self.progress.acceptable = Answer(point, point.f, residuals)
                state.residuals = residuals if point is state.point else state.residuals
                return

    def record_rejections(self, direction: Direction, rejected: list[Rejection]) -> bool:
        """Takes in the failed trials of a search. True if they suggest a wrong gradient."""
        point, progress = self.state.point, self.progress
        uphill = symptoms.went_uphill(point.f, direction.slope, rejected)
        progress.went_uphill |= uphill
        if not progress.steps_since_restart:
            self.scales.record_rises(point, direction.d, [(r.t, r.f) for r in rejected])
        return uphill

    def record_step(self, step: Step, old: Iterate, distance: float, uphill: bool) -> None:
        scales, progress = self.scales, self.progress
        new, residuals, cut = self.state.point, self.state.residuals, step.share < 1
        differenced = new.accuracy.differenced
        rough = cut and (
            differenced
            or symptoms.gradient_jumped(
                old, new, residuals.multipliers, distance, scales.gradient_scale(old)
            )
        )
        misled = differenced and symptoms.slopes_misled(old, new, distance)
        record = StepRecord(
            f_before=old.f,
            stationarity_before=residuals.stationarity,
            t=step.t,
            distance=distance,
            cut=cut,
            merit_fell=step.significant,
            rough=rough,
            misled=misled,
            uphill=uphill,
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
        self.scales.record_new_spans(point.span, self.state.point, anew)

    def _replace_point(self, point: Iterate) -> None:
        """By the same x with other derivatives, or by a point that a check has found."""
        state = self.state
        if point.x is not state.point.x:
            state.best = Answer(point, point.f)
        elif state.best.point is state.point:
            state.best = state.best._replace(point=point)
        state.point = point

    def diagnose(
        self, occasion: Occasion, subproblem: Subproblem, begin: Callable[[], None]
    ) -> Verdict | None:
        """Acts on the first finding that helps. None if the run goes on.

        `subproblem` is this iteration's. `begin` resets lambda, B and the penalty weights.
        """
        state, progress = self.state, self.progress
        if occasion is Occasion.STUCK and self.settings.diagnosis:
            self._look_for_an_acceptable_point()
        # The rows' curvature was in B only if a step had given them multipliers.
        has_multipliers = bool(progress.recent) or not self.model.is_curved
        convex = self.curvature.b.exact and has_multipliers and not subproblem.system.last_shift
        bias = subproblem.cost_of_forward_differences()
        case = Case(
            occasion, self.model, state.point, state.residuals, self.scales, progress,
            self.curvature.memory, convex, self.observer, self.log, bias,
        )  # fmt: skip
        if occasion is not Occasion.SOLVED:
            progress.forget_steps()
        for check in checks_for(occasion, self.settings):
            if (finding := check(case)) is None:
                continue
            if finding.verdict is not None:
                if finding.point is not None and finding.residuals is not None:
                    state.point, state.residuals = finding.point, finding.residuals
                # At a kink the second-order checks mean nothing, so that success is final.
                if finding.verdict.status != Status.CONVERGED or finding.verdict.cause:
                    return finding.verdict
                # An acceptable point gets the same checks as one that has converged.
                return self.diagnose(Occasion.SOLVED, subproblem, begin)
            if self._act(finding):
                if finding.reinitialize:
                    progress.forget_steps()
                    begin()
                if finding.restart is None and occasion is not Occasion.SLOW:
                    progress.acceptable = None
                progress.window = WINDOW
                return None
        if occasion is Occasion.SLOW:  # a look that finds nothing doubles the wait for the next
            progress.window = WINDOW if progress.at_kink else 2 * progress.window
            return None
        # Only a solved run gets here, since the last check ends every stuck one.
        # Within the noise, a lower point is as stationary as this one.
        best = state.best
        lower = (
            best.f < state.point.f and best.residuals.infeasibility <= state.residuals.infeasibility
        )
        if state.residuals.at_noise and lower and isinstance(best.point, Iterate):
            state.point = best.point
        return Verdict(Status.CONVERGED)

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
            sharpened = model.sharpen(finding.noise, scales.gradient_scale(state.point) or math.inf)
        if finding.spans is not None:
            self._set_spans(finding.spans, differences_anew=True)
        elif sharpened:
            self._replace_point(model.again(state.point))
        if finding.point is not None:
            self._replace_point(finding.point)
            if finding.beyond_saddle:
                progress.origin, progress.steps = finding.point.x, 0
        return (
            sharpened
            or finding.reinitialize
            or finding.spans is not None
            or finding.point is not None
        )
