"""What a run knows between iterations, and what it leaves behind."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

from .arrays import EMPTY, Array
from .point import Iterate, Trial


class Residuals(NamedTuple):
    """How far a point is from the KKT conditions."""

    multipliers: Array = EMPTY  # lambda0, made nonnegative, and mu0
    error: float = math.inf  # stationarity and complementarity, relative
    infeasibility: float = math.inf  # of the equalities, relative
    multiplier_ratio: float = 0.0  # of the rows' terms in grad L to the gradient of f
    least_gap: float = 0.0  # a duality gap too small to be worth aiming below
    stationarity: float = math.inf  # the largest entry of grad L, times its span
    stationary: bool = False  # at most the slacks and the equalities are left
    converged: bool = False
    acceptable: bool = False  # converged, if rounding turns out to forbid more
    at_noise: bool = False  # the measured noise does forbid more


class Answer(NamedTuple):
    """A point that a run could return, with as much as is known there."""

    point: Trial
    f: float = math.nan
    residuals: Residuals = Residuals()


class Learned(Protocol):
    """The rule for B, as a warm start sees it."""

    def save(self, brief: bool) -> dict[str, Any]: ...


class State:
    """Only `Iteration` and its `Supervisor` write to it. Other parts return what they found."""

    def __init__(self, point: Iterate) -> None:
        self.point, self.residuals = point, Residuals()
        self.best = Answer(point, point.f)  # the interior point of least merit
        self.multipliers = EMPTY  # lambda, which is positive, and mu
        self.curvature: Learned | None = None
        self.nit, self.step_length = 0, math.nan

    @property
    def answer(self) -> Answer:
        return Answer(self.point, self.point.f, self.residuals)


class WarmStart(NamedTuple):
    multipliers: Array
    curvature: dict[str, Any]


class Observer(Protocol):
    def iterate(self, state: State) -> None:
        """Called at the first interior point and once after each step. It may raise `Stop`."""

    def seek(self, phase: str, trial: Trial) -> None:
        """Called after each step of phase I or of a restoration; f is not known there."""
