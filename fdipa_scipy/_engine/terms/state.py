"""What a run knows between iterations, and what it leaves behind."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Protocol

from .arrays import EMPTY, Array
from .point import Point


class Residuals(NamedTuple):
    """How far a point is from the KKT conditions."""

    multipliers: Array = EMPTY  # lambda0, made nonnegative, and mu0
    error: float = math.inf  # stationarity and complementarity, relative
    infeasibility: float = math.inf  # of the equalities, relative
    amplification: float = 0.0  # of the gradient, by the multipliers
    converged: bool = False
    acceptable: bool = False  # converged, if rounding turns out to forbid more


class State:
    best: Point | None = None  # the interior point of least merit
    residuals: Residuals = Residuals()
    best_residuals: Residuals = Residuals()
    multipliers: Array = EMPTY  # lambda, which is positive, and mu
    nit: int = 0
    step_length: float = math.nan
    gradient_scale: float = 0.0
    curvature: Any = None  # the rule for B

    # For the message.
    conflict: Array = EMPTY  # rows that could not be met together
    doubts_gradient: bool = False

    def __init__(self, point: Point) -> None:
        self.point = point


class WarmStart(NamedTuple):
    multipliers: Array
    curvature: dict[str, Any]


class Observer(Protocol):
    def iterate(self, state: State) -> None:
        """Called at the first interior point and once after each step. It may raise `Stop`."""

    def seek(self, phase: str, point: Point) -> None:
        """Called after each step of phase I or of a restoration; f is not known there."""
