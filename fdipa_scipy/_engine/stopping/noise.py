"""Measures the functions' noise by a table of differences along a line (Moré and Wild, 2011)."""

from __future__ import annotations

import math

import numpy as np

from ..terms.arrays import TINY, Array, largest
from ..terms.model import Model
from ..terms.point import Noise
from ..terms.state import State
from .surroundings import Surroundings, lagrangian_gradient

POINTS, ORDER = 7, 3  # the lowest order at which the smooth part is gone
LEVEL = 4  # noise gives estimates within this factor at successive orders; a smooth curve does not
INWARD = 0.5  # of the line's length, so that curved rows do not close over it
HIGHER = 100  # than f at the point, and than the noise
MOST_PULL = 10  # of the objective's own


def measure_noise(model: Model, state: State, spacing: float, offset: int) -> Noise | None:
    """From points this far apart in spans, the first `offset` off. None if one is outside."""
    point, multipliers = state.point, state.residuals.multipliers
    around = Surroundings(model, point, (offset + POINTS) * spacing)
    wish = np.random.default_rng(0).uniform(INWARD, 1, model.n)
    direction = around.tangent(wish) + around.inward(INWARD)
    if not (length := largest(abs(direction))) > 0:
        return None
    step, values, gradients = direction * point.size * (spacing / length), [], []
    for k in range(offset, offset + POINTS):
        trial = model.evaluate(point.x + k * step)
        if trial is None or not math.isfinite(f := model.objective(trial)):
            return None
        values.append(np.append(f, trial.rows))
        if not point.accuracy.differenced and (near := model.differentiate(trial, f)) is not None:
            gradients.append(lagrangian_gradient(near, multipliers))
    scatter = _scatter(np.array(values))
    rows = scatter[1:] * model.curved
    # Up the wall of a steep valley, f and its rounding are far larger than at the point.
    height = np.mean([abs(value[0]) for value in values])
    if offset > POINTS and height > HIGHER * (abs(point.f) + HIGHER * scatter[0]):
        return measure_noise(model, state, spacing / offset, 1)
    complete = len(gradients) == POINTS
    gradient = largest(_scatter(np.array(gradients)) * point.size) if complete else 0.0
    # Far from an answer the multipliers may be wild.
    weights = np.minimum(abs(multipliers), MOST_PULL * point.variation / (point.row_scale + TINY))
    return Noise(scatter.item(0) + float(weights.dot(rows)), gradient, rows, True)


def _scatter(table: Array) -> Array:
    """The standard deviation of each column's noise; 0 where the column is smooth."""
    lower, higher = np.diff(table, ORDER, axis=0), np.diff(table, ORDER + 1, axis=0)
    first = np.sqrt(np.mean(lower**2, axis=0) / math.comb(2 * ORDER, ORDER))
    second = np.sqrt(np.mean(higher**2, axis=0) / math.comb(2 * ORDER + 2, ORDER + 1))
    swings = (lower.min(axis=0) < 0) & (lower.max(axis=0) > 0)
    return np.where(swings & (first < LEVEL * second), np.maximum(first, second), 0.0)
