"""Detects a constraint that is served from what the objective's last call left in a cache.

Constraints are called first, so such a one returns the values of an earlier point. So does a guard
that is served from an unmarked constraint's cache. Every call made here is at a point that has been
visited, and an honest constraint pays one or two for a whole run.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..terms.arrays import Array, every, some
from ..terms.model import Model
from ..terms.point import Linearized, Trial
from .functions import CACHE_ADVICE, GUARD_ADVICE, Constraint, Objective
from .rows import Rows

# An experiment must show the cache this many times running. Noise that takes only two values then
# passes for a cache once in 8,000 times.
ROUNDS = 3
# The objective's effect on a constraint must be this many times the scatter of repeated calls, so
# that noise and drift are not taken for a cache.
ABOVE_SCATTER = 10.0
# The effect must also be this share of the change that a move of x brings. An iterative solver that
# starts from its last state remembers less than that, and is no cache.
LEAST_EFFECT = 1e-3
# An effect below this share of the constraint's largest value is rounding.
ROUNDING = 1e-9


class CacheWatch:
    """Watches the constraints' values during a run, and raises an error if one is stale.

    The argument `spend` of its methods checks that the limits allow so many more calls of f.
    """

    def __init__(self, objective: Objective, rows: Rows) -> None:
        self.objective, self.rows = objective, rows
        # By each constraint's position: the rows that have not been seen to follow x.
        self.doubts = {
            k: np.ones(c.count, bool) for k, c in enumerate(rows.constraints) if c.may_be_stale
        }
        self.latest: tuple[Array, Sequence[Array], int] | None = None  # x, values and nfev
        self.compared = False  # two points, with no call of the objective between them
        self.evaluated: list[tuple[Array, Trial]] = []  # the objective's first two points

    def saw(self, x: Array, values: Sequence[Array]) -> None:
        """Notes the constraints' values at x, and clears the rows that have followed x.

        A cache cannot change until the objective is called, so a row that did change is honest.
        """
        if not self.doubts:
            return
        other, earlier, calls = self.latest or (x, values, -1)
        self.latest = x, values, self.objective.nfev
        if calls == self.objective.nfev and some(x != other):
            self.compared = True
            for k in list(self.doubts):
                self._narrow_doubts(k, _same(values[k], earlier[k]))

    def after_objective(self, x: Array, point: Trial, spend: Callable[[int], None]) -> None:
        """At the objective's second point, calls each constraint again to see if it has changed."""
        if len(self.evaluated) == 2 or (self.evaluated and every(x == self.evaluated[0][0])):
            return
        self.evaluated.append((x, point))
        if len(self.evaluated) < 2:
            return
        other, earlier = self.evaluated[0]
        for k, constraint in enumerate(self.rows.constraints):
            if not constraint.may_be_stale:
                continue
            spend(0)
            after = constraint.value(x)
            if every(_same(after, point.source[k])):
                self._narrow_doubts(k, _same(after, earlier.source[k]))
                continue
            self._narrow_doubts(k, False)
            floor = ROUNDING * np.nan_to_num(abs(after)).max()
            if not _repeats(constraint, x, after):
                continue
            if _follows(constraint, partial(self._call_objective, spend), x, other, floor):
                raise _error(constraint)
            unmarked = partial(self._call_unmarked, k)
            if constraint.overtakes and _follows(constraint, unmarked, x, other, floor):
                raise ValueError(
                    f"`{constraint.name}` changes at one and the same x when another constraint "
                    f"is called. Since it {GUARD_ADVICE}"
                )

    def before_verdict(self, model: Model, x: Array, point: Trial) -> None:
        """Asks again for the rows that are still in doubt, as all are if x0 seems optimal."""
        for k, constraint in enumerate(self.rows.constraints):
            if not constraint.may_be_stale:
                continue
            unasked = np.full(constraint.count, len(self.evaluated) == 1)
            if not (self.evaluated and some(doubted := unasked | self.doubts.get(k, False))):
                continue
            before, after = point.source[k], constraint.value(x)
            excess = abs(after - before) - LEAST_EFFECT * np.maximum(abs(before), abs(after))
            if some(excess[doubted] > 0) and all(
                _repeats(constraint, x, after) for _ in range(ROUNDS)
            ):
                fresh = model.evaluate(point.x)
                scale = self._scale(None if fresh is None else model.linearize(fresh), k)
                if (doubted & (excess > LEAST_EFFECT * scale)).any():
                    raise _error(constraint)

    def unmoved_rows(self, point: Trial) -> Array:
        """The rows that are not met at the point, and that no move of x has changed."""
        source = np.zeros(self.rows.starts[-1], bool)
        for k, doubted in self.doubts.items():
            source[self.rows.slices[k]] = doubted & self.compared
        unmet = np.concatenate((~(point.g < 0), point.h != 0))
        return np.flatnonzero(source[self.rows.index] & unmet)

    def _narrow_doubts(self, k: int, doubtful: Array | bool) -> None:
        """Keeps in doubt only those rows of constraint k that are still `doubtful`."""
        if k in self.doubts and some(doubted := self.doubts.pop(k) & doubtful):
            self.doubts[k] = doubted

    def _call_objective(self, spend: Callable[[int], None], x: Array) -> None:
        spend(1)
        self.objective.value(x)

    def _call_unmarked(self, before: int, x: Array) -> None:
        for constraint in self.rows.constraints[:before]:
            if not constraint.has_guards:
                constraint.value(x)

    def _scale(self, point: Linearized | None, k: int) -> Array | float:
        """The scale of each value of constraint k, or zero where it is not known."""
        if point is None:
            return 0.0
        source = np.zeros(self.rows.starts[-1])
        source[self.rows.index] = point.row_scale
        return source[self.rows.slices[k]]


def _follows(
    constraint: Constraint, fill: Callable[[Array], None], x: Array, other: Array, floor: float
) -> bool:
    """Whether the values at x follow the calls of `fill` to the other point and back."""
    away: list[Array] = []
    here = [constraint.value(x)]
    for _ in range(ROUNDS):
        for place, found in ((other, away), (x, here)):
            fill(place)
            found += [constraint.value(x), constraint.value(x)]
        effect = abs(np.mean(here, axis=0) - np.mean(away, axis=0))
        shown = effect > ABOVE_SCATTER * (np.ptp(here, axis=0) + np.ptp(away, axis=0)) + floor
        if not shown.any():
            return False
    return bool((shown & (effect > LEAST_EFFECT * abs(constraint.value(other) - here[0]))).any())


def _same(first: Array, second: Array) -> Array:
    """Whether each pair of entries is equal, or both are NaN."""
    return (first == second) | ((first != first) & (second != second))


def _repeats(constraint: Constraint, x: Array, values: Array) -> bool:
    """Whether another call at x gives the same values, as a cache does and noise does not."""
    return every(_same(constraint.value(x), values))


def _error(constraint: Constraint) -> ValueError:
    return ValueError(
        f"`{constraint.name}` changes at one and the same x when the objective is called. "
        f"Since it {CACHE_ADVICE}"
    )
