"""Reads the start and every form of `bounds`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._engine.linear.limits import VECTOR_BYTES, refuse_beyond_memory
from .._engine.problem.values import as_floats, to_numpy
from .._engine.terms.arrays import Array, every, is_finite

NO_LIMIT = 1e100  # a limit beyond this, such as the largest float, stands for infinity


def read_point(x: Any, name: str) -> Array:
    try:
        point = np.atleast_1d(as_floats(x))
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must hold real numbers.") from None
    if point.ndim != 1 or not point.size:
        raise ValueError(f"`{name}` must be a vector with an entry, not shape {point.shape}.")
    refuse_beyond_memory(VECTOR_BYTES * point.size, f"vectors as long as `{name}`", "")
    if not is_finite(point):
        bad = np.flatnonzero(~np.isfinite(point))[0]
        raise ValueError(f"`{name}` must be finite, but {name}[{bad}] is {point[bad]}.")
    return point


def read_limits(lower: Any, upper: Any, name: str) -> tuple[Array, Array]:
    """Two vectors of one length, in which None and NaN have become infinities."""
    try:
        low, high = as_floats(lower).ravel(), as_floats(upper).ravel()
        if low.size != high.size:
            low, high = (side.copy() for side in np.broadcast_arrays(low, high))
    except (TypeError, ValueError):
        raise ValueError(
            f"The lower and upper limits of `{name}` must be numbers, or vectors of one length."
        ) from None
    low[~(low > -NO_LIMIT)] = -np.inf
    high[~(high < NO_LIMIT)] = np.inf
    if not every(ordered := (low <= high) & (low < np.inf) & (high > -np.inf)):
        bad = ordered.argmin()
        cause = (
            "An upper bound is less than the corresponding lower bound."
            if low[bad] > high[bad]
            else "A lower bound of +inf or an upper bound of -inf cannot be met."
        )
        raise ValueError(f"{cause} In `{name}`, entry {bad} is ({low[bad]}, {high[bad]}).")
    return low, high


def read_row_limits(lower: Any, upper: Any, name: str) -> tuple[Array, Array]:
    """As `read_limits`, but NaN on both sides is an error: it is an equality's missing target."""
    low, high = read_limits(lower, upper, name)
    if ((low == -np.inf) & (high == np.inf)).any():
        given = [to_numpy(side).ravel() for side in (lower, upper)]
        lost = (given[0] != given[0]) & (given[1] != given[1])  # None equals itself
        if lost.any():
            raise ValueError(
                f"In `{name}`, entry {lost.argmax()} has NaN for a limit on both sides. "
                "For a row that is meant to be free, give -inf and inf."
            )
    return low, high


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    lower, upper = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _unzip(bounds)
    lower, upper = read_limits(lower, upper, "bounds")
    if lower.size == n:
        return lower, upper
    if lower.size != 1:
        raise ValueError(
            "The number of bounds is not compatible with the length of `x0`. "
            f"`bounds` has {lower.size} entries for {n} variables."
        )
    return lower.repeat(n), upper.repeat(n)


def _unzip(pairs: Any) -> tuple[list[float], list[float]]:
    try:
        ends = [(_number(low), _number(high)) for low, high in pairs]
    except (TypeError, ValueError):
        raise ValueError("`bounds` must be a `Bounds` or a sequence of (min, max) pairs.") from None
    return [low for low, _ in ends], [high for _, high in ends]


def _number(end: Any) -> float:
    return end if type(end) in (float, int) else as_floats(end).item()
