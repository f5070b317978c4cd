"""Measures how much the functions scatter around a smooth course."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._engine.terms.arrays import Array
from .family import Family
from .stencil import OFF_CENTRE, Stencil, exact_steps, generic

# Where the samples lie along a line, in spacings. They are uneven, since even ones can fall in
# step with the rounding or with a wiggle, and then look smooth.
POSITIONS = np.array([-16, -13, -9, -4, 0, 3, 8, 10, 15])
DEGREE = 4  # Of the polynomial that stands for the smooth course.
SPACING = 2.0**-10  # Of a step: so short that the polynomial misses nothing smooth.
LINES = 4  # Along so many lines the noise is sampled, where it matters.

Function = Callable[[Array, Array], Array]


def scatter(
    family: Family, stencil: Stencil, function: Function, harmless: Array | float = math.inf
) -> Array:
    """The standard deviation of each entry of `function(x, q)` about a smooth course.

    One line has four degrees of freedom, and gives less than a third of the true value once in 50
    times. Noise would then pass for a kink or for curvature, so more lines are taken unless it is
    `harmless`.
    """
    first = _scatter_on_a_line(family, stencil, function, 0)
    if np.all(first <= harmless):
        return first
    others = [_scatter_on_a_line(family, stencil, function, seed) for seed in range(1, LINES)]
    return np.sqrt(np.mean(np.square([first, *others]), axis=0))


def _scatter_on_a_line(family: Family, stencil: Stencil, function: Function, seed: int) -> Array:
    """The line passes by the answer, since a kink there would pass for noise."""
    n, aside = family.n, OFF_CENTRE * stencil.reach * stencil.h * generic(family.n, seed + LINES)
    centre = stencil.centre(stencil.reach) + aside
    at = np.concatenate((centre, family.p))
    direction = generic(len(at), seed)
    lengths = exact_steps(stencil.reach * stencil.steps * abs(direction), at)
    points = at + np.outer(POSITIONS, SPACING * lengths * np.sign(direction))
    values = np.array([function(point[:n], point[n:]) for point in points])
    changes = np.nan_to_num(values - values[len(values) // 2])
    basis, _ = np.linalg.qr(np.vander(POSITIONS / POSITIONS.max(), DEGREE + 1))
    residuals = changes - basis @ (basis.T @ changes)
    deviation = np.linalg.norm(residuals, axis=0) / math.sqrt(len(POSITIONS) - DEGREE - 1)
    return np.where(np.isfinite(values).all(axis=0), deviation, 0.0)


def rounding(family: Family, values: Array) -> Array:
    """The least noise of each row: the spacing of the numbers that its function returns."""
    precision = np.full(family.count, np.finfo(float).eps)
    for k in family.parts:
        precision[family.rows_of([k])] = family.gate.part(k).precision
    offset = np.append(family.gate.rows.offset, 0.0)
    return precision / 2 * (abs(values + offset) + abs(values))
