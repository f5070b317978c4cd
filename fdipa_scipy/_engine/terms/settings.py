"""The engine's settings. The adapter has checked them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from .arrays import Array

# With more variables than this, a differenced gradient is too dear to spend on digits that no
# longer change f.
CHEAP_DIFFERENCES = 5

Receiver: TypeAlias = Callable[[int, Any], None]


class Mapper(Protocol):
    def __call__(self, function: Any, points: Sequence[Array], receive: Receiver) -> None:
        """Passes on each index and value as it comes. Raises `Stop` when the time is up."""

    def takes(self, function: Any) -> bool:
        """Whether a constraint goes to the workers too."""


@dataclass(frozen=True)
class Settings:
    maxiter: int = 1000
    maxfev: float = math.inf
    maxtime: float = math.inf
    gtol: float | None = None
    barrier_tol: float | None = None
    xtol: float = 0.0

    multiplier_update: str = "centered"
    hessian: str = "auto"
    weights: str = "corrector"
    search: str = "arc"
    equalities: str = "two-sided"
    alpha: float = 0.7
    eta: float = 1e-4
    phi: float = 1.0
    nu: float = 0.5

    # Rules that only `variant="paper"` changes.
    scaling: str = "units"  # of the first lambda and B, and of B's updates
    estimate: str = "deflected"  # the direction whose multipliers teach B and become mu
    restarts: bool = True  # of lambda, B and the penalty weights, when the run is stuck
    look_ahead: bool = True
    diagnosis: bool = True  # of spans, noise, kinks and saddles, when the run stops

    finite_diff: str = "2-point"
    absolute_step: Array | None = None
    relative_step: Array | None = None
    workers: Mapper | None = None

    @property
    def looks_ahead(self) -> bool:
        """Looking ahead chooses lambda and omega anew, so it would override any other rule."""
        rules = self.multiplier_update, self.weights, self.search, self.equalities
        return self.look_ahead and rules == ("centered", "corrector", "arc", "two-sided")
