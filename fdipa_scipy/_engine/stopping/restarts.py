"""The default recovery: restores the equalities and starts afresh, or says that they conflict."""

from __future__ import annotations

import math

import numpy as np

from ..feasibility.multistart import other_starts
from ..feasibility.restoration import restore_equalities
from ..terms.arrays import EMPTY, Array
from ..terms.point import Iterate
from ..terms.state import Remedy, State
from ..terms.status import Cause, Status, Verdict
from .gauge import FAR_OFF
from .recovery import FEASIBLE, Recovery

# The short steps in a row that mean being stuck.
CRAWL, CRAWL_UNMET, CRAWL_COARSE = 30, 5, 2  # in general, off the equalities, and for differences
CLOSE = 1e-3  # a KKT error at which the differences' error may be what is in the way
UNMET, NEARLY_FEASIBLE = 1e-8, 1e-3  # relative errors of the equalities
EXPLOSION = 1e10  # multipliers this much larger than the gradient: the linearized rows conflict
OPPOSED = 1e6  # and this much: the rows pull against each other, and not against f
FLAT = 1e-4  # of a row's change over a jump: a slope that explains less has vanished
RESTARTS, FUTILE_RESTARTS = 20, 2
LEAST_FALL, LEAST_GAIN = 1e-6, 0.9  # between restarts: of f, and what is left of the infeasibility


class Restarting(Recovery):
    """Also gives up on a crawl, restores the equalities and starts afresh."""

    least_f = least_infeasibility = math.inf  # at a restart; the latest alone would allow a cycle
    conflict = EMPTY  # the rows that the latest restoration could not meet
    was_feasible = has_stalled = False

    def is_stuck(self, state: State) -> bool:
        self.was_feasible |= state.residuals.infeasibility <= FEASIBLE
        if super().is_stuck(state):
            return True
        residuals = state.residuals
        if residuals.infeasibility > UNMET:
            exploded = residuals.amplification > EXPLOSION
            if self.short_steps >= CRAWL_UNMET or (
                exploded and (self.steps_since_restart or not self.restarts)
            ):
                return True
        coarse = state.point.accuracy.forward_step and residuals.error < CLOSE
        return self.short_steps >= (CRAWL_COARSE if coarse else CRAWL)

    def may_restart(self) -> bool:
        """Yes, but not twice at one point."""
        allowed, self.steps_since_restart = self.steps_since_restart > 0, 0
        return allowed

    def remedy(self, state: State) -> Remedy:
        """No remedy gives an equality the gradient that it has lacked since the start."""
        first, self.has_stalled = not self.has_stalled, True
        far = state.residuals.error > CLOSE and self.acceptable is None
        if first and far and (flat := self._flat_equalities(state.point, self.start)).size:
            return Remedy(state.point, verdict=Verdict(Status.STALLED, flat, Cause.FLAT))
        return super().remedy(state)

    def _flat_equalities(self, *points: Iterate) -> Array:
        """Those that hold at each point, with no slope there, as a square does."""
        model, m, point = self.model, self.model.m, points[0]
        # Over a span that may be only an offset, any curved row changes far more than its slope.
        if point.extent > FAR_OFF or not model.curved[m:].any():
            return EMPTY
        if (other := next(other_starts(model, point), None)) is None:
            return EMPTY
        seen = np.max([abs(p.h) + p.row_scale[m:] for p in points], axis=0)
        return m + np.flatnonzero(seen < FLAT * abs(other.h - point.h))

    def _last_resort(self, state: State) -> Remedy:
        point, infeasibility = state.point, state.residuals.infeasibility
        if self.restarts >= RESTARTS:
            return self._give_up(state)
        if self._progressed(state):
            self.futile_restarts = 0
        else:
            self.futile_restarts += 1
            if self.futile_restarts >= FUTILE_RESTARTS:
                return self._give_up(state)
        self.restarts, self.steps_since_restart = self.restarts + 1, 0
        self.least_infeasibility = min(self.least_infeasibility, infeasibility)
        if infeasibility < NEARLY_FEASIBLE:
            self.least_f = min(self.least_f, point.f)
        return self._restore(state, point) if infeasibility > UNMET else Remedy(point, restart=True)

    def _progressed(self, state: State) -> bool:
        f, infeasibility = state.point.f, state.residuals.infeasibility
        fell = self.least_f - f > LEAST_FALL * (abs(f) + state.gradient_scale)
        gained = infeasibility < LEAST_GAIN * self.least_infeasibility
        return gained or (fell and infeasibility < NEARLY_FEASIBLE)

    def _restore(self, state: State, point: Iterate) -> Remedy:
        model, roam = self.model, self.futile_restarts > 0
        found, self.conflict, certain = restore_equalities(
            model, point, self.start, self.observer, roam
        )
        if certain and model.is_curved and not self.was_feasible:  # phase I judges linear rows
            return Remedy(state.point, verdict=Verdict(Status.INFEASIBLE, self.conflict))
        if found is not point and math.isfinite(f := model.objective(found)):
            point = model.differentiate(found, f) or point
        return Remedy(point, restart=True)

    def _give_up(self, state: State) -> Remedy:
        if self.conflict.size and not self.was_feasible:
            return Remedy(state.point, verdict=Verdict(Status.STALLED, self.conflict))
        met = state.residuals.infeasibility < NEARLY_FEASIBLE
        if met and (flat := self._flat_equalities(state.point)).size:
            return Remedy(state.point, verdict=Verdict(Status.STALLED, flat, Cause.FLAT))
        if met and state.residuals.amplification > OPPOSED:
            pulls = abs(state.residuals.multipliers) * state.point.row_scale
            rows = np.flatnonzero(pulls > pulls.sum() / math.sqrt(OPPOSED))
            return Remedy(state.point, verdict=Verdict(Status.STALLED, rows, Cause.DEPENDENT))
        return super()._last_resort(state)


RECOVERIES: dict[str, type[Recovery]] = {"restart": Restarting, "none": Recovery}
