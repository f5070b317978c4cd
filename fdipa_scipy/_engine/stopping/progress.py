"""The record of a run's progress. Only the `Supervisor` writes to it."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from ..terms.arrays import EMPTY, EPS, Array
from ..terms.point import FEASIBLE, Iterate
from ..terms.state import Answer, Residuals

# Slow progress is judged over so many steps at first. Over fewer, BFGS often looks slow by chance.
WINDOW = 10
# On a slow tail, the error has fallen by less than this factor over this many steps.
FAST_FALL = 1e2
TAIL_STEPS = 4
# At the error floor of differences, a step changes f by less than this share, and the error by less
# than this factor.
UNCHANGED_F = 1e-9
FLOOR_FALL = 10
# Iterates this close together, relative to the spans, may lie on different sides of one kink.
CLOSE = 1e-3
# So many of them are kept, as long as their Jacobians hold at most so many entries (64 MB).
MOST_CLOSE_ITERATES = 30
MOST_CLOSE_ENTRIES = 2**23
# Above this error, f says little of progress, and a stall is put down to the equalities.
NEARLY_FEASIBLE = 1e-3


class StepRecord(NamedTuple):
    f_before: float
    stationarity_before: float
    t: float
    distance: float  # relative to the spans
    cut: bool  # the search rejected its first trial
    merit_fell: bool  # by more than rounding and noise
    rough: bool  # it was cut, and wrong differences or a jump in the gradient may be why
    misled: bool  # its differenced slopes did not give its change in f
    uphill: bool  # f rose in proportion to t where the gradient promised a fall


class Progress:
    def __init__(self, start: Iterate) -> None:
        self.start = start
        self.recent: list[StepRecord] = []  # since the last diagnosis
        self.window = WINDOW
        self.least_error, self.last_halving = math.inf, 0  # and how many steps were recent then
        self.acceptable: Answer | None = None  # the latest point that would do as an answer
        # The latest ones that a diagnosis may want: those close together, or dearly differenced.
        self.iterates: deque[Iterate] = deque(maxlen=MOST_CLOSE_ITERATES)

        # The start, or the point beyond the last saddle, and the moves since.
        self.origin, self.first_move, self.steps = start.x, 0 * start.x, 0

        self.restarts = self.futile_restarts = self.steps_since_restart = 0
        self.least_f = self.least_infeasibility = math.inf  # at any restart
        self.conflict: Array = EMPTY  # the rows that the latest restoration could not meet

        self.was_feasible = False
        self.went_uphill = False  # in some search, which suggests a wrong gradient
        self.fell_unforeseen = False  # f fell by far more than its slopes explain, as at a pole
        self.at_kink = False

    def record_step(self, step: StepRecord, old: Iterate, new: Iterate) -> None:
        self.recent.append(step)
        self.steps, self.steps_since_restart = self.steps + 1, self.steps_since_restart + 1
        if self.steps == 1:
            self.first_move = new.x - self.origin
        if step.distance < CLOSE or old.accuracy.differenced:
            self.iterates.append(old)
            if len(self.iterates) * (old.jacobian.size + len(old.x)) > MOST_CLOSE_ENTRIES:
                self.iterates.popleft()

    def record_residuals(self, point: Iterate, residuals: Residuals) -> None:
        self.was_feasible |= residuals.infeasibility <= FEASIBLE
        if (error := max(residuals.error, residuals.infeasibility)) < self.least_error / 2:
            self.least_error, self.last_halving = error, len(self.recent)
        if residuals.acceptable:
            self.acceptable = Answer(point, point.f, residuals)
        elif (before := self.acceptable) is not None:
            # A descent to some other place shows that rounding was not what held it back.
            left = point.f < before.f and point.relative_length(point.x - before.point.x) > CLOSE
            self.acceptable = None if left else before

    def record_restart(
        self, point: Iterate, infeasibility: float, futile: bool, conflict: Array
    ) -> None:
        self.conflict = conflict
        self.restarts, self.steps_since_restart = self.restarts + 1, 0
        self.futile_restarts = self.futile_restarts + 1 if futile else 0
        self.least_infeasibility = min(self.least_infeasibility, infeasibility)
        if infeasibility < NEARLY_FEASIBLE:
            self.least_f = min(self.least_f, point.f)

    def forget_steps(self) -> None:
        self.recent, self.least_error, self.last_halving = [], math.inf, 0

    def is_at_error_floor(self, f: float, stationarity: float) -> bool:
        """Whether the last step left f as it was and hardly cut the error."""
        last = self.recent[-1]
        unchanged = abs(last.f_before - f) <= UNCHANGED_F * abs(f)
        return unchanged and last.stationarity_before < FLOOR_FALL * stationarity

    def is_slow_tail(self, f: float, stationarity: float, negligible: float) -> bool:
        """Whether the last steps moved f by a negligible amount, and the error only slowly."""
        if len(self.recent) < TAIL_STEPS:
            return False
        earlier = self.recent[-TAIL_STEPS]
        slow = earlier.stationarity_before < FAST_FALL * stationarity
        # A step below the square root of the rounding leaves f as it is, settled or not.
        moved = max(step.distance for step in self.recent[-TAIL_STEPS:]) > math.sqrt(EPS)
        return slow and moved and abs(earlier.f_before - f) < negligible
