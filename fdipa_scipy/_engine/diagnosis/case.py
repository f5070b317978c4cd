"""What a check is given, and what it returns."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from ..curvature.memory import SecantMemory
from ..scales.scales import Scales
from ..scales.spans import Spans
from ..stopping.progress import NEARLY_FEASIBLE, Progress
from ..stopping.stall import Occasion
from ..terms.arrays import Array
from ..terms.model import Model
from ..terms.point import Iterate, Noise
from ..terms.state import Observer, Residuals
from ..terms.status import Verdict

# For each check, by name: f wherever it has spent evaluations. A check reads its entry so as not
# to repeat itself, and writes to no other.
Log = defaultdict[str, list[float]]


class Case(NamedTuple):
    """A check may call the model's functions, but changes nothing here except its own log."""

    occasion: Occasion
    model: Model
    point: Iterate
    residuals: Residuals
    scales: Scales
    progress: Progress
    memory: SecantMemory
    convex: bool  # the user's Hessian has shown itself convex along the active rows
    observer: Observer
    log: Log
    bias: float = 0.0  # what the error of forward differences costs in f, by the quadratic model

    @property
    def gradient_scale(self) -> float:
        return self.scales.gradient_scale(self.point)

    def capped_gradient(self, point: Iterate) -> float:
        """The gradient around a point, which counts only up to max(|f|, 1)."""
        return min(self.scales.gradient_scale(point), max(abs(point.f), 1.0))

    @property
    def is_noisy(self) -> bool:
        return self.scales.is_noisy(self.point)

    @property
    def nearly_feasible(self) -> bool:
        return self.residuals.infeasibility < NEARLY_FEASIBLE


class Restart(NamedTuple):
    """A restart for want of any other remedy. Only so many are allowed."""

    futile: bool  # nothing was gained since the one before
    conflict: Array  # the rows that restoration could not meet


class Finding(NamedTuple):
    """What the loop should do. If that turns out to change nothing, the next check is tried."""

    spans: Spans | None = None  # to use from now on
    noise: Noise | None = None  # to allow for from now on, with second-order differences
    at_kink: bool | None = None  # to note, for the later checks and for the message
    point: Iterate | None = None  # to go on from, or to end at
    beyond_saddle: bool = False  # that point is a new start
    reinitialize: bool = False  # to begin again with new multipliers, B and penalty weights
    restart: Restart | None = None  # if that counts against the limit on restarts
    verdict: Verdict | None = None  # to end with
    residuals: Residuals | None = None  # of the verdict's point, if they are not the present ones
