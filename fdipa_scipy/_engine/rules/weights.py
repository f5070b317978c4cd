"""Rules for omega, which says how far each row pushes the direction inward, and the cap on rho."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import EMPTY, Array, row_norms
from ..direction import Direction
from ..model import Model
from ..point import Point
from ..settings import Settings

CURVATURE_SHARE = 0.01
POWER = 3


class Deflection(NamedTuple):
    omega: Array  # for the inequalities, followed by the equalities if they are one-sided
    rho: float  # before the cut (3.5)
    centre: float  # the product of slack and multiplier that the step aims at


class Constant:
    """omega = 1, and rho = phi |d0|^2 as in (3.6)."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.m, self.phi = model.m, settings.phi
        one_sided = settings.equalities == "one-sided"
        self.omega = np.ones(model.m + model.p * one_sided)
        self.curved = model.curved[: len(self.omega)]

    def __call__(self, point: Point, lam: Array, descent: Direction, least: float) -> Deflection:
        """`least` is a duality gap too small to be worth aiming below."""
        rho = self.phi * float(descent.d.dot(descent.d))
        gap = max(rho * float(lam.dot(self.omega[: self.m])), _curvature_gap(descent), least)
        return Deflection(self.omega, rho, gap / max(self.m, 1))

    def moved(self, old: Point, new: Point) -> None:
        pass


class Curvature(Constant):
    """omega_i follows the curvature k_i of row i, so that the rows allow like steps in (4.8)."""

    def __init__(self, model: Model, settings: Settings) -> None:
        super().__init__(model, settings)
        self.omega = self.curved.copy()

    def moved(self, old: Point, new: Point) -> None:
        step = new.x - old.x
        turn = row_norms(new.jacobian - old.jacobian, np.ones(len(step)))[: len(self.omega)]
        # Falls by at most half: one step sees the curvature along that step only.
        self.omega = np.maximum(turn / np.sqrt(step.dot(step)), 0.5 * self.omega) * self.curved


class Corrector(Constant):
    """Mehrotra's corrector, with d0 as the predictor. These weights may be negative."""

    def __init__(self, model: Model, settings: Settings) -> None:
        super().__init__(model, settings)
        self.signed = settings.search == "arc"  # a straight line needs every row to push inward

    def __call__(self, point: Point, lam: Array, descent: Direction, least: float) -> Deflection:
        m, omega, centre = self.m, EMPTY, 0.0
        if m:
            g = point.g
            dg, dlam = descent.change[:m], descent.multipliers[:m] - lam
            block = max(1.0, -_smallest(dg / g))
            dg = dg / block
            dlam /= max(1.0, -_smallest(dlam / lam))
            gap = -float(lam.dot(g))
            sigma = min(-float((lam + dlam).dot(g + dg)) / gap, 1.0) if gap else 0.0
            centre = max(sigma**POWER * gap, _curvature_gap(descent), least) / m
            second_order = dg * dlam
            omega = (centre + (second_order if self.signed else np.maximum(second_order, 0))) / lam
        if len(self.omega) > m:
            omega = np.concatenate((omega, self.omega[m:] * descent.d.dot(descent.d)))
        return Deflection(omega, self.phi, centre)


def _smallest(values: Array) -> float:
    return values.item(values.argmin())


def _curvature_gap(descent: Direction) -> float:
    """A share of d0'B d0, found from (6.7): the paper's deflection of order |d0|^2."""
    return -CURVATURE_SHARE * (descent.slope + float(descent.multipliers.dot(descent.change)))


WEIGHTS: dict[str, type[Constant]] = {
    "corrector": Corrector,
    "constant": Constant,
    "curvature": Curvature,
}
