"""Rules for omega, which says how far each row pushes the direction inward, and the cap on rho."""

from __future__ import annotations

import numpy as np

from ..terms.arrays import EMPTY, Array, row_norms
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.settings import Settings
from .direction import Deflection, Direction, distance_to_zero

# The gap stays above this share of d0'B d0, which is the paper's order |d0|^2.
CURVATURE_SHARE = 0.01
# While x drifts, no slack is asked to grow by more than this share.
MOST_PUSH = 0.1
# A row's curvature keeps at least this share, since a step sees it along that step only.
DECAY = 0.5


class Constant:
    """omega = 1, and rho = phi |d0|^2 as in (3.6)."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.m, self.phi = model.m, settings.phi
        one_sided = settings.equalities == "one-sided"
        self.omega = np.ones(model.m + model.p * one_sided)
        self.curved = model.curved[: len(self.omega)]

    def __call__(
        self, point: Iterate, lam: Array, descent: Direction, least_gap: float
    ) -> Deflection:
        """`least_gap` is a duality gap too small to be worth aiming below."""
        rho = self.phi * float(descent.d.dot(descent.d))
        gap = max(CURVATURE_SHARE * descent.curvature, least_gap)
        return Deflection(self.omega, rho, gap / max(self.m, 1))

    def moved(self, old: Iterate, new: Iterate) -> None:
        pass


class Curvature(Constant):
    """omega_i follows the curvature k_i of row i, so that the rows allow like steps in (4.8)."""

    def __init__(self, model: Model, settings: Settings) -> None:
        super().__init__(model, settings)
        self.omega = self.curved.copy()

    def moved(self, old: Iterate, new: Iterate) -> None:
        step = new.x - old.x
        turn = row_norms(new.jacobian - old.jacobian, np.ones(len(step)))[: len(self.omega)]
        self.omega = np.maximum(turn / np.sqrt(step.dot(step)), DECAY * self.omega) * self.curved


class Corrector(Constant):
    """Mehrotra's corrector, with d0 as the predictor, and rho = phi."""

    def __init__(self, model: Model, settings: Settings) -> None:
        super().__init__(model, settings)
        self.signed = settings.search == "arc"  # a straight line needs every row to push inward

    def __call__(
        self, point: Iterate, lam: Array, descent: Direction, least_gap: float
    ) -> Deflection:
        m, omega, centre = self.m, EMPTY, 0.0
        if m:
            dg, dlam = descent.change[:m], descent.multipliers[:m] - lam
            least_gap = max(least_gap, descent.least_gap)
            omega, centre = corrector(point.g, lam, dg, dlam, descent.curvature, least_gap)
            if not self.signed:
                omega = np.maximum(omega, centre / lam)
        if len(self.omega) > m:
            omega = np.concatenate((omega, self.omega[m:] * descent.d.dot(descent.d)))
        return Deflection(omega, self.phi, centre)


def corrector(
    g: Array, lam: Array, dg: Array, dlam: Array, curvature: float, least_gap: float
) -> tuple[Array, float]:
    """Weights that centre the next point and cancel the predictor's second-order error.

    They may be negative. The second value is the product of slack and multiplier aimed at.
    """
    primal, dual = min(1.0, distance_to_zero(g, dg)), min(1.0, distance_to_zero(lam, dlam))
    dg = dg if primal == 1 else primal * dg
    dlam = dlam if dual == 1 else dual * dlam
    gap = -float(lam.dot(g))
    sigma = min(-float((lam + dlam).dot(g + dg)) / gap, 1.0) if gap else 0.0
    centre = max(sigma * sigma * sigma * gap, CURVATURE_SHARE * curvature, least_gap) / len(g)
    return (centre + dg * dlam) / lam, centre


def limit_centring(omega: Array, point: Iterate) -> None:
    """No row pushes by more than a share of its slack or its scale.

    Where f is level, centring alone would carry x off, and the cuts of t would halt the rest.
    """
    m = len(point.g)
    omega[:m] = np.minimum(omega[:m], MOST_PUSH * np.maximum(-point.g, point.row_scale[:m]))


WEIGHTS: dict[str, type[Constant]] = {
    "corrector": Corrector,
    "constant": Constant,
    "curvature": Curvature,
}
