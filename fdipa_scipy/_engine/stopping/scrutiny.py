"""Spends a few evaluations where a run stops, to find out whether it was right to."""

from __future__ import annotations

import math

from ..terms.arrays import max_norm
from ..terms.model import Model
from ..terms.point import Iterate, Noise
from ..terms.state import Remedy, State
from ..terms.status import Cause, Status, Verdict
from .challenge import Challenge
from .creep import Creep
from .gauge import FAR_OFF, Gauge
from .kinks import Kinks
from .surroundings import meet_equalities
from .termination import ORDER_ONE, Termination

PROGRESS = 1e-9  # of the gradient: a fall of f after which a kink is worth another look
IN_VAIN = 1e-6  # of the gradient: a smaller fall between two stalls shows that the remedy failed
STRIDE, RETURNS = 1e-2, 2  # after so long a step, forward differences will do again; so often
FORWARD_LIMIT = 1e-4  # a KKT error that forward differences explain, even of exact values
MET, UNMET = 1e-9, 1e-3  # relative errors of the equalities; past UNMET a stall has other causes


class Credulity:
    """Takes every stop at its word, once the differences are of second order."""

    def __init__(self, model: Model, termination: Termination) -> None:
        self.model, self.termination = model, termination

    def moved(self, state: State, new: Iterate, distance: float, cut: bool) -> None:
        pass

    def while_slow(self, state: State) -> Remedy | None:
        """None unless the run creeps on in vain."""
        return None

    def cause(self, state: State) -> Cause | None:
        """Of a stall."""
        return None

    def after_stall(self, state: State, acceptable: bool) -> Remedy | None:
        """None if there is nothing more to learn."""
        if state.point.accuracy.forward_step and self.model.sharpen(Noise(), math.inf):
            return Remedy(self.model.again(state.point))
        return None

    def before_success(self, state: State, convex: bool) -> Remedy | None:
        """None if the point stands. `convex` says that the exact Hessian has shown itself so."""
        return None


class Scrutiny(Credulity):
    """Each question is a list of checks, of which the first to find something gives the remedy."""

    def __init__(self, model: Model, termination: Termination) -> None:
        super().__init__(model, termination)
        self.creep = Creep(termination.scale.start.f)
        self.gauge, self.kinks = Gauge(model), Kinks(model)
        self.challenge = Challenge(model, termination)
        self.at_kink = False
        self.tested_at = self.stalled_at = math.inf  # f at the last look for a kink, and stall
        self.returns = RETURNS

    def moved(self, state: State, new: Iterate, distance: float, cut: bool) -> None:
        self.creep.moved(state, new, distance, cut)
        self.challenge.moved(new)
        self.kinks.moved(state.point, distance)
        if (
            distance > STRIDE
            and self.returns
            and new.accuracy.step
            and not self.gauge.is_noisy(state)
        ):
            self.returns -= self.model.coarsen()

    def cause(self, state: State) -> Cause | None:
        if self.gauge.is_noisy(state):
            return Cause.NOISE
        return Cause.KINK if self.at_kink else None

    def while_slow(self, state: State) -> Remedy | None:
        point, gauge = state.point, self.gauge
        if state.residuals.stationary and gauge.is_noisy(state):
            return self._polish(state)
        if state.residuals.infeasibility > UNMET:
            return None
        if self.creep.is_always_cut() and (remedy := gauge.narrow(point)):
            self.creep.forget()
            return remedy._replace(restart=True)
        if not self.creep.is_futile(point.f):
            return None
        remedy = self._roughness(state)
        if remedy is None and point.accuracy.differenced:
            remedy = gauge.coarse_noise(state)
        self.creep.looked(found_cause=self.at_kink or remedy is not None)
        return remedy

    def after_stall(self, state: State, acceptable: bool) -> Remedy | None:
        """In turn: the spans, noise or a kink, then the order and the length of the differences."""
        point, residuals, gauge = state.point, state.residuals, self.gauge
        forward, met = point.accuracy.forward_step, residuals.infeasibility < UNMET
        self.creep.forget()
        in_vain = abs(point.f - self.stalled_at) <= IN_VAIN * state.gradient_scale
        self.stalled_at = point.f
        if acceptable and (not forward or (residuals.acceptable and abs(point.f) > ORDER_ONE)):
            return None
        if point.extent > FAR_OFF and (remedy := gauge.fine_noise(state)):
            return remedy
        if state.nit and (remedy := gauge.narrow(point)):
            return remedy
        if forward and residuals.error < FORWARD_LIMIT and (remedy := gauge.second_order(state)):
            return remedy
        if (forward or met) and (remedy := self._roughness(state)):
            return remedy
        if self.at_kink:
            return None
        if forward and (remedy := gauge.second_order(state)):
            return remedy
        if not met:
            return None
        return gauge.truncation(state) or (gauge.coarse_noise(state) if in_vain else None)

    def before_success(self, state: State, convex: bool) -> Remedy | None:
        point, gauge = state.point, self.gauge
        if gauge.is_noisy(state) and (remedy := gauge.fine_noise(state)):  # f may have changed
            return remedy
        if remedy := gauge.narrow(point):
            return remedy
        long_steps = gauge.steps_look_long(point, self.termination.magnitude(point))
        if long_steps and (remedy := gauge.truncation(state)):
            return remedy
        return self.challenge(point, state.residuals.multipliers, convex)

    def _roughness(self, state: State) -> Remedy | None:
        """Noise is ruled out first, since it would pass for a kink."""
        gauge = self.gauge
        if remedy := gauge.fine_noise(state):
            return remedy
        if gauge.is_noisy(state):
            return gauge.coarse_noise(state) or self._polish(state)
        if abs(state.point.f - self.tested_at) <= PROGRESS * state.gradient_scale:
            return None
        self.tested_at = state.point.f
        self.at_kink = state.residuals.infeasibility < UNMET and self.kinks.is_here(state)
        if not self.at_kink:
            return None
        return self._end_at_kink(state) or gauge.coarse_noise(state)

    def _end_at_kink(self, state: State) -> Remedy | None:
        point, found = state.point, self.kinks.stationary(state)
        if found is None:
            return None
        if found.infeasibility > MET and (met := meet_equalities(self.model, point)):
            point, found = met, found._replace(infeasibility=max_norm(met.equality_error))
        return Remedy(point, verdict=Verdict(Status.CONVERGED, cause=Cause.KINK), residuals=found)

    def _polish(self, state: State) -> Remedy | None:
        """Steps that follow noise keep upsetting the equalities, so they are met by themselves."""
        if state.residuals.acceptable or state.residuals.infeasibility < MET:
            return None
        met = meet_equalities(self.model, state.point)
        return None if met is None else Remedy(met)


SCRUTINIES: dict[str, type[Credulity]] = {"full": Scrutiny, "none": Credulity}
