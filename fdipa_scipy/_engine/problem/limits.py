"""The limits on the constraints' values: as the user stated them, and as phase I amended them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..terms.arrays import Array, every, some
from .functions import Constraint

IMPLIED = 1e-6  # of its scale: a row broken by more is not implied by the equalities


class Tie(NamedTuple):
    """Inequalities that can only hold with equality: each group's weighted sum is always zero."""

    rows: Array
    weights: Array
    group: Array
    kept: Array  # whether it becomes an equality; the kept ones imply the others


class Fence(NamedTuple):
    """The limits of a constraint's guards; infinite for its other rows."""

    lower: Array
    upper: Array

    def admits(self, values: Array) -> Array:
        return (self.lower < values) & (values < self.upper)


class Limits:
    """lower <= value <= upper, with an entry for each value of each constraint in turn."""

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        self.constraints = constraints
        self.starts = list(accumulate((c.count for c in constraints), initial=0))
        self.spans = [slice(*ends) for ends in pairwise(self.starts)]
        count = self.starts[-1]
        self.lower, self.upper, self.curved = np.empty((3, count))
        for constraint, span in zip(constraints, self.spans, strict=True):
            constraint.check_limits()
            self.lower[span], self.upper[span] = constraint.lower, constraint.upper
            self.curved[span] = not constraint.linear
        self.guarding, self.loosened = np.zeros(count, bool), False
        self.leeway = np.full(count, np.inf)  # how far an inequality taken as implied may be broken
        self.ties: list[Tie] = []  # by entry, with signed weights; a variable counts from the end

    def inherit(self, earlier: Limits) -> None:
        """Takes over from limits on fewer constraints. Their guards hold by now, and take force."""
        self.loosened, self.ties = earlier.loosened, earlier.ties
        if not earlier.starts[-1]:
            return
        moved = np.arange(earlier.starts[-1])
        for constraint, old, new in zip(self.constraints, earlier.spans, self.spans, strict=True):
            if old.stop > old.start:
                moved[old] += new.start - old.start
                self.guarding[new] = constraint.guard
        self.lower[moved], self.upper[moved] = earlier.lower, earlier.upper
        self.leeway[moved] = earlier.leeway
        self.guarding &= self.lower < self.upper
        for tie in self.ties:
            tie.rows[tie.rows >= 0] = moved[tie.rows[tie.rows >= 0]]

    def fences(self) -> dict[int, Fence]:
        """For each constraint that has guards in force, by its number."""
        if not some(self.guarding):
            return {}
        lower = np.where(self.guarding, self.lower, -np.inf)
        upper = np.where(self.guarding, self.upper, np.inf)
        spans = enumerate(self.spans)
        return {k: Fence(lower[s], upper[s]) for k, s in spans if some(self.guarding[s])}

    def loosen(self, entries: Array, side: Array, amounts: Array) -> None:
        """`side` is -1 for a lower limit and 1 for an upper one."""
        self.lower[entries[side < 0]] -= amounts[side < 0]
        self.upper[entries[side > 0]] += amounts[side > 0]
        self.loosened = True

    def tie(self, tie: Tie, entries: Array, side: Array, scale: Array) -> None:
        kept, implied = entries[tie.kept], ~tie.kept & (entries >= 0)
        limit = np.where(side[tie.kept] > 0, self.upper[kept], self.lower[kept])
        self.lower[entries[implied & (side < 0)]] = -np.inf
        self.upper[entries[implied & (side > 0)]] = np.inf
        self.lower[kept] = self.upper[kept] = limit
        self.leeway[entries[implied]] = IMPLIED * scale[implied]
        self.ties.append(tie._replace(rows=entries, weights=side * tie.weights))

    def implies_the_rest(self, values: Sequence[Array]) -> bool:
        """Whether the inequalities that ties took as implied do hold: two points are no proof."""
        stated, found = Limits(self.constraints), np.concatenate(values)
        return every(np.maximum(stated.lower - found, found - stated.upper) <= self.leeway)

    def restore_signs(self, multipliers: Array) -> None:
        """Adds what each tie leaves open, until its inequalities' multipliers have their signs.

        There is one for each entry, and then one for each variable.
        """
        for entries, weights, group, _ in reversed(self.ties):
            needed = np.zeros(group.max() + 1)
            np.fmax.at(needed, group, np.where(weights, -multipliers[entries] / weights, 0.0))
            np.add.at(multipliers, entries, needed[group] * weights)
            multipliers[entries[multipliers[entries] * weights < 0]] = 0.0  # by rounding
