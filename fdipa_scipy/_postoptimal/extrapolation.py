"""Richardson's extrapolation of difference quotients to a step of zero, with Ridders' error."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine.terms.arrays import Array

FEWEST_LEVELS = 3  # Two quotients may agree by chance.
MOST_LEVELS = 12  # Of halved steps that gave finite quotients.
MOST_HALVINGS = 30  # In all, with those whose points were not inside.
HIGHEST_ORDER = 6  # Of the powers of the step that are eliminated.
NOISE_GAIN = 2.0  # Extrapolation amplifies the noise of the shortest step about this much.


class Estimate(NamedTuple):
    value: Array
    error: Array


class Quotients(NamedTuple):
    """Difference quotients, the noise in each, and the size against which each is judged."""

    value: Array
    noise: Array
    size: Array


def extrapolate(
    quotients: Callable[[float], Quotients | None], start: float, goal: float, even: bool = False
) -> Estimate | None:
    """The limit of `quotients(t)` as t goes to 0, from t = start, start / 2, and so on.

    The error of a quotient is a power series in t, or in t^2 if it is `even`. Each entry takes
    the extrapolation whose error is least. Halving ends when every error is below `goal` times its
    size, or below the noise that the next level would bring. None if no level is finite.
    """
    best: Estimate | None = None
    previous: list[Array] = []
    levels = 0
    for halvings in range(MOST_HALVINGS):
        level = quotients(start / 2**halvings)
        if level is None or not np.isfinite(level.value).all():
            if levels >= FEWEST_LEVELS:
                break
            best, previous, levels = None, [], 0
            continue
        levels += 1
        previous, newest = _next_row(level, previous, 4 if even else 2)
        best = newest if best is None else _better(best, newest)
        enough = np.maximum(goal * level.size, 2 * NOISE_GAIN * level.noise)
        if levels == MOST_LEVELS or (levels >= FEWEST_LEVELS and np.all(best.error <= enough)):
            break
    return best if levels >= FEWEST_LEVELS else None


def _next_row(level: Quotients, previous: list[Array], ratio: int) -> tuple[list[Array], Estimate]:
    """The next row of Neville's table, and the best estimate in it."""
    row, value, error = [level.value], level.value, np.full(level.value.shape, np.inf)
    for order, coarser in enumerate(previous[:HIGHEST_ORDER], start=1):
        row.append(row[-1] + (row[-1] - coarser) / (ratio**order - 1))
        change = abs(row[-1] - coarser)
        value, error = np.where(change < error, row[-1], value), np.minimum(change, error)
    return row, Estimate(value, error + NOISE_GAIN * level.noise)


def _better(old: Estimate, new: Estimate) -> Estimate:
    """An earlier estimate is no more accurate than a shorter step shows it to be."""
    old_error = np.maximum(old.error, abs(old.value - new.value) - new.error)
    keep = old_error < new.error
    return Estimate(np.where(keep, old.value, new.value), np.minimum(old_error, new.error))
