"""Notices a run that never stalls, yet gets nowhere.

BFGS creeps on for long at a kink, or among the wiggles of an adaptive solver.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from ..terms.arrays import max_norm
from ..terms.point import Iterate
from ..terms.state import State
from .kinks import JUMP
from .surroundings import lagrangian_gradient

WINDOW = 10  # steps
FLAT = 1e-4  # of f, or of its fall so far if that is less: a window that gains less is flat
LEAST_F_SHARE = 1e-3  # of the fall so far: an |f| below this is an accident of its origin
SUSPECT_SHARE = 0.3  # of the steps in a flat window: smooth functions give fewer
ABRUPT = 10  # times the gradient: the most that a smooth one changes over a span


class _Step(NamedTuple):
    f_before: float
    suspect: bool  # the search cut it, and wrong differences or a kink may be why


class Creep:
    """Judges only a full window of steps."""

    def __init__(self, first_f: float) -> None:
        self.first_f, self.length = first_f, WINDOW
        self.steps: deque[_Step] = deque()

    def moved(self, state: State, new: Iterate, distance: float, cut: bool) -> None:
        suspect = cut and (new.accuracy.differenced or _turns_abruptly(state, new, distance))
        self.steps.append(_Step(state.point.f, suspect))
        if len(self.steps) > self.length:
            self.steps.popleft()

    def is_always_cut(self) -> bool:
        return len(self.steps) == self.length and all(step.suspect for step in self.steps)

    def is_futile(self, f: float) -> bool:
        if len(self.steps) < self.length:
            return False
        fall = abs(self.first_f - f)
        size_of_f = max(abs(f), LEAST_F_SHARE * fall)
        flat = abs(self.steps[0].f_before - f) < FLAT * min(size_of_f, fall)
        return flat and sum(step.suspect for step in self.steps) >= SUSPECT_SHARE * self.length

    def forget(self) -> None:
        self.steps.clear()

    def looked(self, found_cause: bool) -> None:
        """A look that finds nothing doubles the wait for the next."""
        self.length = WINDOW if found_cause else 2 * self.length
        self.forget()


def _turns_abruptly(state: State, new: Iterate, distance: float) -> bool:
    """Whether the gradient changed far more over this step than smooth functions' would."""
    old, multipliers = state.point, state.residuals.multipliers
    change = lagrangian_gradient(new, multipliers) - lagrangian_gradient(old, multipliers)
    return max_norm(change * new.size) > max(JUMP, ABRUPT * distance) * state.gradient_scale
