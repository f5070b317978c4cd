"""Short moves from a point that keep the equalities and stay inside the inequalities."""

from __future__ import annotations

import math

import numpy as np

from ..linear.system import KKTSystem
from ..terms.arrays import TINY, Array, largest, max_norm, row_norms
from ..terms.model import Model
from ..terms.point import Iterate, Trial

# The relative softness of a row within reach, which holds it, and of any other, which frees it.
HELD_SOFTNESS = 1e-12
IGNORED = 1e30
# The most Newton steps on the equalities with one Jacobian.
CHORD_STEPS = 8
# A move along the rows leans inward by this many times its square, for a curved row, and by this
# share of itself for any row.
CURVED_PUSH = 3.0
STRAIGHT_PUSH = 1e-6


class Neighbourhood:
    """Vectors are in spans, and no variable moves by more than `reach` of its own."""

    def __init__(
        self, model: Model, point: Iterate, reach: float, curved_equalities: bool = True
    ) -> None:
        """The nonlinear equalities are held too, unless `curved_equalities` is False."""
        self.model, self.point, self.reach = model, point, reach
        self.norms, metric = row_norms(point.jacobian, point.span), point.span**-2
        self.held = np.ones(len(point.rows), bool)
        self.held[: model.m] = point.g > -2 * reach * self.norms[: model.m]
        if not curved_equalities:
            self.held[model.m :] = model.curved[model.m :] == 0
        softness = np.where(self.held, HELD_SOFTNESS, IGNORED) * self.norms**2 + TINY
        self.system = KKTSystem(model.box)
        self.usable = self.system.factor(metric, point.jacobian, softness, metric)

    def tangent(self, vector: Array) -> Array:
        """The part of `vector` that runs along every row within reach."""
        return self._solve(vector, np.zeros(len(self.held)))

    def inward(self, shares: Array | float, across: Array | float = 0.0) -> Array:
        """The shortest move that leaves each inequality within reach by this share of its scale.

        It crosses each nonlinear equality by the share `across`.
        """
        rows, m = -shares * self.norms * self.held, self.model.m
        rows[m:] = across * self.norms[m:] * self.model.curved[m:]
        return self._solve(np.zeros(self.model.n), rows)

    def along(self, tangent: Array, length: float) -> Array:
        """The x that far along a tangent, bent inward enough to clear the curved rows."""
        move = tangent * (length / largest(abs(tangent)))
        push = CURVED_PUSH * self.model.curved * move.dot(move) + STRAIGHT_PUSH * length
        return self.point.x + (move + self.inward(push)) * self.point.span

    def _solve(self, top: Array, rows: Array) -> Array:
        span = self.point.span
        if not self.usable:
            return np.zeros(len(span))
        return self.system.solve(np.concatenate((top / span, rows)))[: len(span)] / span


def values_at(model: Model, x: Array) -> Array:
    """f and the rows; NaN where they may not be called."""
    if (trial := model.evaluate(x)) is None:
        return np.full(model.m + model.p + 1, np.nan)
    return np.append(model.objective(trial), trial.rows)


def iterate_at(model: Model, x: Array) -> Iterate | None:
    """None outside, or where anything is not finite."""
    trial = model.evaluate(x)
    if trial is None or not math.isfinite(f := model.objective(trial)):
        return None
    return model.differentiate(trial, f)


def meet_equalities(model: Model, point: Iterate) -> Iterate | None:
    """Newton steps on h alone, with the point's own Jacobian; None if the first gains nothing."""
    around, weights = (
        Neighbourhood(model, point, max_norm(point.equality_error)),
        1 / (point.row_scale[model.m :] + TINY),
    )
    best: Trial = point
    for _ in range(CHORD_STEPS):
        across = -best.h / (around.norms[model.m :] + TINY)
        trial = model.evaluate(best.x + around.inward(0.0, across) * point.span)
        if not (
            trial and trial.inside and max_norm(trial.h * weights) < max_norm(best.h * weights) / 2
        ):
            break
        best = trial
    if best is point or not math.isfinite(f := model.objective(best)):
        return None
    return model.differentiate(best, f)
