"""What the loop needs of the matrix B of section 5. The base class keeps B at its first value."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..linear.lowrank import LowRank
from ..terms.arrays import EMPTY, Array, Matrix
from ..terms.point import Iterate
from .memory import SecantMemory


class Pair(NamedTuple):
    """One step. Unless it is `noisy`, it is also the newest secant pair of the memory."""

    old: Iterate
    new: Iterate
    multipliers: Array  # those of the Lagrangian whose Hessian is wanted
    noisy: bool  # the step is so short that the error of the differences shows in it


class Approximation:
    """B = diag(diagonal) throughout, which gives the first-order method."""

    convex = True  # B is positive definite, so its inertia needs no check
    exact = False  # B is the user's Hessian, so its inertia tells a minimum from a saddle
    depth = 1  # the secant pairs that it wants remembered

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal
        self.metric = diagonal  # a typical curvature of each variable, to scale the linear system
        self.shift_shape: Array | None = None  # the diagonal to shift B by, if not the metric
        self.misfit = EMPTY  # y - B s for the last step, with the B from before that step

    def matrix(self, point: Iterate, multipliers: Array) -> Matrix | LowRank:
        return self.diagonal

    def revise(self, point: Iterate, multipliers: Array) -> bool:
        """May form B again, with multipliers found at the point itself. Says whether it did."""
        return False

    def update(self, memory: SecantMemory, pair: Pair) -> None:
        """Learns from a step."""

    def damping(self, d: Array, curvature: float, share: float) -> float:
        """The multiple of the metric to add to B, after a step along d was cut to `share`.

        `curvature` is d'Bd.
        """
        return 0.0

    def gradient_nearby(self, point: Iterate) -> float:
        """What B knows of the gradient's size around the point, for the stopping test."""
        return 0.0

    def save(self, brief: bool) -> dict[str, Any]:
        """Plain data for a warm start. If `brief`, it leaves out what would be large."""
        return {}

    def load(self, saved: dict[str, Any]) -> None:
        """Takes what `save` returned, and ignores what it cannot use."""
