"""Least squares in which an inequality counts only while it is violated."""

from __future__ import annotations

import numpy as np

from ..terms.arrays import Array, Matrix, every
from .system import KKTSystem

# The set of violated rows is guessed at most this many times.
ROUNDS = 8
# A row may leave that set only in this many first rounds.
FREE_ROUNDS = 3
# An inactive row's softness is multiplied by this, so that it keeps its place in the pattern.
IGNORED = 1e40


def least_squared_violation(
    system: KKTSystem, metric: Array, jacobian: Matrix, excess: Array, softness: Array, m: int
) -> Array:
    """Approximately the d that minimizes sum(metric d^2) + sum(r^2 / softness).

    r is `excess + jacobian @ d`, or its positive part in the first m rows.
    """
    n = len(metric)
    active, d = excess > 0, np.zeros(n)
    active[m:] = True
    for round_ in range(ROUNDS):
        if not system.factor(
            metric, jacobian, np.where(active, softness, IGNORED * softness), metric
        ):
            break
        z = system.solve(np.concatenate((np.zeros(n), -excess * active)))
        d = z[:n]
        # Later rounds only add rows, which rules out cycling.
        kept = z[n:] > 0 if round_ < FREE_ROUNDS else True
        wanted = np.where(active, kept, excess + jacobian.dot(d) > 0)
        wanted[m:] = True
        if every(wanted == active):
            break
        active = wanted
    return d
