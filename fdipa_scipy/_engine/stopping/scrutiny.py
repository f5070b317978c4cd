"""Spends a few evaluations where a run stops, to find out whether it was right to."""

from __future__ import annotations

import math
from collections import deque

from ..terms.arrays import max_norm
from ..terms.model import Model
from ..terms.point import Iterate, Noise
from ..terms.state import Remedy, State
from ..terms.status import Cause, Status, Verdict
from .challenge import Challenge
from .gauge import FAR_OFF, Gauge
from .kinks import Kinks, turns_abruptly
from .surroundings import meet_equalities
from .termination import ORDER_ONE, Termination

WINDOW = 10  # steps
FLAT, CUT = 1e-4, 0.3  # a window is futile if f falls by less, and this share of it is suspect
LEAST_F_SHARE = 1e-3  # of the fall so far: an |f| below this is an accident of its origin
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
    def __init__(self, model: Model, termination: Termination) -> None:
        super().__init__(model, termination)
        self.gauge, self.kinks = Gauge(model), Kinks(model)
        self.challenge = Challenge(model, termination)
        self.window: deque[tuple[float, bool]] = deque(maxlen=WINDOW)  # f; if the step was suspect
        self.at_kink, self.tested_at = False, math.inf  # f at the last look
        self.stalled_at, self.returns = math.inf, RETURNS

    def moved(self, state: State, new: Iterate, distance: float, cut: bool) -> None:
        old = state.point
        suspect = cut and (new.accuracy.differenced or turns_abruptly(state, new, distance))
        self.window.append((old.f, suspect))
        if (
            distance > STRIDE
            and self.returns
            and new.accuracy.step
            and not self.gauge.is_noisy(state)
        ):
            self.returns -= self.model.coarsen()
        self.challenge.moved(new)
        self.kinks.moved(old, distance)

    def while_slow(self, state: State) -> Remedy | None:
        """BFGS creeps on for long at a kink, or among the wiggles of an adaptive solver."""
        window, f = self.window, state.point.f
        if state.residuals.stationary and self.gauge.is_noisy(state):
            return self._polish(state)
        if len(window) != window.maxlen or state.residuals.infeasibility > UNMET:
            return None
        suspect = sum(cut for _, cut in window) / len(window)
        if suspect == 1 and (narrowed := self.gauge.narrow(state.point)) is not None:
            window.clear()
            return Remedy(narrowed, restart=True)
        fall = abs(self.termination.scale.start.f - f)
        flat = abs(window[0][0] - f) < FLAT * min(max(abs(f), LEAST_F_SHARE * fall), fall)
        if not flat or suspect < CUT:
            return None
        remedy = self._roughness(state, stalled=False)
        self.window = deque(maxlen=WINDOW if self.at_kink or remedy else 2 * len(window))
        return remedy

    def cause(self, state: State) -> Cause | None:
        return Cause.NOISE if self.gauge.is_noisy(state) else Cause.KINK if self.at_kink else None

    def after_stall(self, state: State, acceptable: bool) -> Remedy | None:
        """In turn: the spans, noise or a kink, then the order and the length of the differences."""
        point, residuals, gauge = state.point, state.residuals, self.gauge
        forward, met = point.accuracy.forward_step, residuals.infeasibility < UNMET
        self.window.clear()
        in_vain = abs(point.f - self.stalled_at) <= IN_VAIN * state.gradient_scale
        self.stalled_at = point.f
        if acceptable and (not forward or (residuals.acceptable and abs(point.f) > ORDER_ONE)):
            return None
        if point.extent > FAR_OFF and gauge.fine_noise(state):  # before it passes for an offset
            return Remedy(self.model.again(point))
        if state.nit and (narrowed := gauge.narrow(point)):
            return Remedy(narrowed)
        if forward and residuals.error < FORWARD_LIMIT and gauge.to_second_order(state):
            return Remedy(self.model.again(point))
        if (forward or met) and (remedy := self._roughness(state, stalled=True)) is not None:
            return remedy
        if self.at_kink:
            return None
        if forward and gauge.to_second_order(state):
            return Remedy(self.model.again(point))
        if met and (gauge.truncation(state) or (in_vain and gauge.coarse_noise(state))):
            return Remedy(self.model.again(point))
        return None

    def _roughness(self, state: State, stalled: bool) -> Remedy | None:
        point, gauge = state.point, self.gauge
        if gauge.fine_noise(state):
            return Remedy(self.model.again(point))
        if gauge.is_noisy(state):
            return (
                Remedy(self.model.again(point))
                if gauge.coarse_noise(state)
                else self._polish(state)
            )
        if abs(point.f - self.tested_at) <= PROGRESS * state.gradient_scale:
            return None
        self.tested_at = point.f
        self.at_kink = state.residuals.infeasibility < UNMET and self.kinks.is_here(state)
        if self.at_kink and (found := self.kinks.stationary(state)) is not None:
            if found.infeasibility > MET and (met := meet_equalities(self.model, point)):
                point, found = met, found._replace(infeasibility=max_norm(met.equality_error))
            return Remedy(point, False, Verdict(Status.CONVERGED, cause=Cause.KINK), found)
        if (self.at_kink or (not stalled and point.accuracy.differenced)) and gauge.coarse_noise(
            state
        ):
            return Remedy(self.model.again(point))
        return None

    def _polish(self, state: State) -> Remedy | None:
        """Steps that follow noise keep upsetting the equalities, so they are met by themselves."""
        if state.residuals.acceptable or state.residuals.infeasibility < MET:
            return None
        met = meet_equalities(self.model, state.point)
        return None if met is None else Remedy(met)

    def before_success(self, state: State, convex: bool) -> Remedy | None:
        point = state.point
        if self.gauge.is_noisy(state) and self.gauge.fine_noise(state):  # if f has changed since
            return Remedy(self.model.again(point))
        if (narrowed := self.gauge.narrow(point)) is not None:
            return Remedy(narrowed)
        if self.gauge.steps_look_long(
            point, self.termination.magnitude(point)
        ) and self.gauge.truncation(state):
            return Remedy(self.model.again(point))
        return self.challenge(point, state.residuals.multipliers, convex)


SCRUTINIES: dict[str, type[Credulity]] = {"full": Scrutiny, "none": Credulity}
