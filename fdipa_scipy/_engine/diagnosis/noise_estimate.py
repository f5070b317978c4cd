"""Measures the functions' noise by a table of differences along a line (Moré and Wild, 2011)."""

from __future__ import annotations

import math

import numpy as np

from ..terms.arrays import TINY, Array, largest
from ..terms.point import Noise
from .case import Case
from .neighbourhood import Neighbourhood

# The points in a table, and the lowest order of differences at which the smooth part is gone.
POINTS = 7
ORDER = 3
# Their spacing, in spans, for the noise of rounding and printed digits.
FINE_SPACING = 1e-6
# A second difference below this share of their range is zero beside the spikes of kinks.
KINK_LEVEL = 0.2
# The line leans inward by this share of its length, so that curved rows do not close over it.
INWARD_SHARE = 0.5
# A table whose values are this many times f, and the noise, has climbed the wall of a valley.
WALL_HEIGHT = 100
# A row's noise counts with its multiplier, up to this many times the objective's own variation.
MOST_ROW_WEIGHT = 10


def estimate_noise(case: Case, spacing: float, offset: int) -> Noise | None:
    """From points this far apart in spans, the first `offset` off. None if one is outside."""
    model, point, multipliers = case.model, case.point, case.residuals.multipliers
    around = Neighbourhood(model, point, (offset + POINTS) * spacing)
    random = np.random.default_rng(0).uniform(0.5, 1, model.n)
    direction = around.tangent(random) + around.inward(INWARD_SHARE)
    if not (length := largest(abs(direction))) > 0:
        return None
    step, values, gradients = direction * point.span * (spacing / length), [], []
    for k in range(offset, offset + POINTS):
        trial = model.evaluate(point.x + k * step)
        if trial is None or not math.isfinite(f := model.objective(trial)):
            return None
        values.append(np.append(f, trial.rows))
        if not point.accuracy.differenced and (near := model.differentiate(trial, f)) is not None:
            gradients.append(near.lagrangian_gradient(multipliers))
    scatter = _scatter(np.array(values))
    if spacing > FINE_SPACING and not case.scales.noise.coarse:
        scatter[_crosses_kinks(np.array(values))] = 0.0
    rows = scatter[1:] * model.curved
    # Up the wall of a steep valley, f and its rounding are far larger than at the point.
    height = np.mean([abs(value[0]) for value in values])
    if height > WALL_HEIGHT * (abs(point.f) + WALL_HEIGHT * scatter[0]):
        if offset > POINTS:
            return estimate_noise(case, spacing / offset, 1)
        if spacing > FINE_SPACING:
            return None
    complete = len(gradients) == POINTS
    gradient = largest(_scatter(np.array(gradients)) * point.span) if complete else 0.0
    # Far from an answer the multipliers may be wild.
    most = MOST_ROW_WEIGHT * point.variation / (point.row_scale + TINY)
    weights = np.minimum(abs(multipliers), most)
    return Noise(scatter.item(0) + float(weights.dot(rows)), gradient, rows, True)


def _crosses_kinks(table: Array) -> Array:
    """For each column, whether its second differences are spikes of one sign on a level of zero.

    That is how the kinks of abs or max show. A jump gives a spike of each sign.
    """
    bends = np.diff(table, 2, axis=0)
    least, most = bends.min(axis=0), bends.max(axis=0)
    return np.minimum(abs(least), abs(most)) < KINK_LEVEL * (most - least)


def _scatter(table: Array) -> Array:
    """The standard deviation of each column's noise; 0 where the column is smooth."""
    lower, higher = np.diff(table, ORDER, axis=0), np.diff(table, ORDER + 1, axis=0)
    first = np.sqrt(np.mean(lower**2, axis=0) / math.comb(2 * ORDER, ORDER))
    second = np.sqrt(np.mean(higher**2, axis=0) / math.comb(2 * ORDER + 2, ORDER + 1))
    swings = (lower.min(axis=0) < 0) & (lower.max(axis=0) > 0)
    return np.where(swings, np.maximum(first, second), 0.0)
