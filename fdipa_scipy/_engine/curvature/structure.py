"""Reads from the secant pairs which functions have few nonlinear variables, or are separable."""

from __future__ import annotations

import math

import numpy as np

from ..terms.arrays import TINY, Array
from .memory import SecantMemory

# A function gets a dense Hessian of its own if it is nonlinear in at most this many variables,
WIDEST_ELEMENT = 40
# and in at most this share of them all. Wider ones are learned faster by BFGS.
ELEMENT_SHARE = 0.4
# So many variables are always few enough, since a handful of steps spans them.
ALWAYS_NARROW = 10
# Partitioning pays if the elements hold at least this share of the slopes that change.
LEAST_NARROW_SHARE = 1 / 3
# A function is separable if its mismatch, below, is under this share of what a coupling would give.
SEPARABLE_MISMATCH = 0.3


def widest_element(n: int) -> float:
    return min(WIDEST_ELEMENT, max(ELEMENT_SHARE * n, ALWAYS_NARROW))


def suits_partitioning(memory: SecantMemory, multipliers: Array, metric: Array) -> bool:
    """Whether most of the curvature is in narrow functions, or the Lagrangian is separable."""
    widths = np.append(np.bincount(memory.row), np.count_nonzero(memory.curved_in_objective))
    if widths[widths <= widest_element(memory.n)].sum() >= LEAST_NARROW_SHARE * widths.sum():
        return True
    if len(memory.steps) < 2:
        return False
    everything = np.zeros(memory.n, np.intp)
    changes, steps = memory.lagrangian_changes(multipliers, 2), memory.steps[:2]
    return not are_coupled(everything, steps, changes, angle_sine(steps, metric), 1)[0]


def are_coupled(function: Array, steps: Array, changes: Array, sine: float, count: int) -> Array:
    """Whether two secant pairs show that each function's Hessian is not diagonal.

    A diagonal one has y_j = H_jj s_j in both pairs, so that y1_j s2_j = y2_j s1_j. Parallel steps
    satisfy that for any Hessian, so the mismatch is held against the sine of their angle.
    """
    first, second = changes[0] * steps[1], changes[1] * steps[0]
    mismatch = np.bincount(function, abs(first - second), count)
    terms = np.bincount(function, abs(first) + abs(second), count)
    return mismatch > SEPARABLE_MISMATCH * sine * terms


def angle_sine(steps: Array, metric: Array) -> float:
    """Of the angle between the first two steps."""
    (first, both), (_, second) = (steps[:2] * metric).dot(steps[:2].T)
    return math.sqrt(max(1 - both * both / (first * second + TINY), 0.0))
