"""The limits on the constraints' values: as the user stated them, and as phase I amended them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..terms.arrays import Array, every, some
from .functions import Constraint

# An inequality that a tie dropped as redundant may be violated at the answer by this share of its
# scale, since the equalities that imply it hold only to a tolerance. More disproves the tie.
REDUNDANT_VIOLATION = 1e-6


class Tie(NamedTuple):
    """Inequalities that can only hold with equality, which are also called implicit equalities.

    In each group, sum(weight_i g_i(x)) = 0 for every x, so no g_i can be negative if none is
    positive.
    """

    rows: Array
    weights: Array  # of each row in the sum of its group
    group: Array  # the number of each row's group
    kept: Array  # whether each row becomes an equality; the others are then redundant


class GuardLimits(NamedTuple):
    """The limits of a constraint's guards. They are infinite for its other rows.

    A guard is an inequality outside which no later function may be called.
    """

    lower: Array
    upper: Array

    def admits(self, values: Array) -> Array:
        """Whether each value is strictly inside its limits."""
        return (self.lower < values) & (values < self.upper)


class Limits:
    """lower <= value <= upper, with an entry for each value of each constraint in turn."""

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        self.constraints = constraints
        self.starts = list(accumulate((c.count for c in constraints), initial=0))
        self.slices = [slice(*ends) for ends in pairwise(self.starts)]
        count = self.starts[-1]
        self.lower, self.upper, self.curved = np.empty((3, count))
        for constraint, part in zip(constraints, self.slices, strict=True):
            constraint.check_limits()
            self.lower[part], self.upper[part] = constraint.lower, constraint.upper
            self.curved[part] = not constraint.linear
        self.guarding = np.zeros(count, bool)  # whether each entry is a guard that is in force
        self.loosened = False
        self.tolerance = np.full(count, np.inf)  # of the violation, for entries that a tie dropped
        # These name entries, not rows, and their weights have signs. Variable j is entry j - n.
        self.ties: list[Tie] = []

    def inherit(self, earlier: Limits) -> None:
        """Takes over the amendments to the limits of the earlier tiers, and enforces their guards.

        Phase I has met those guards by now.
        """
        self.loosened, self.ties = earlier.loosened, earlier.ties
        if not earlier.starts[-1]:
            return
        moved = np.arange(earlier.starts[-1])
        for constraint, old, new in zip(self.constraints, earlier.slices, self.slices, strict=True):
            if old.stop > old.start:
                moved[old] += new.start - old.start
                self.guarding[new] = constraint.guard
        self.lower[moved], self.upper[moved] = earlier.lower, earlier.upper
        self.tolerance[moved] = earlier.tolerance
        self.guarding &= self.lower < self.upper
        for tie in self.ties:
            tie.rows[tie.rows >= 0] = moved[tie.rows[tie.rows >= 0]]

    def guard_limits(self) -> dict[int, GuardLimits]:
        """The limits of each constraint that has guards in force, by the constraint's number."""
        if not some(self.guarding):
            return {}
        lower = np.where(self.guarding, self.lower, -np.inf)
        upper = np.where(self.guarding, self.upper, np.inf)
        slices = enumerate(self.slices)
        return {k: GuardLimits(lower[s], upper[s]) for k, s in slices if some(self.guarding[s])}

    def loosen(self, entries: Array, side: Array, amounts: Array) -> None:
        """Moves limits outward. `side` is -1 for a lower limit and 1 for an upper one."""
        self.lower[entries[side < 0]] -= amounts[side < 0]
        self.upper[entries[side > 0]] += amounts[side > 0]
        self.loosened = True

    def tie(self, tie: Tie, entries: Array, side: Array, scale: Array) -> None:
        """Makes equalities of the tie's kept rows, and drops its other rows as redundant."""
        kept, implied = entries[tie.kept], ~tie.kept & (entries >= 0)
        limit = np.where(side[tie.kept] > 0, self.upper[kept], self.lower[kept])
        self.lower[entries[implied & (side < 0)]] = -np.inf
        self.upper[entries[implied & (side > 0)]] = np.inf
        self.lower[kept] = self.upper[kept] = limit
        self.tolerance[entries[implied]] = REDUNDANT_VIOLATION * scale[implied]
        self.ties.append(tie._replace(rows=entries, weights=side * tie.weights))

    def ties_hold(self, values: Sequence[Array], scales: Array) -> bool:
        """Whether, for these values, the dropped inequalities hold and each group sums to zero.

        A tie is found from a few points, which is no proof that it holds everywhere. `scales` has
        the scale of each entry that is still a row.
        """
        stated, found = Limits(self.constraints), np.concatenate(values)
        for entries, weights, group, _ in self.ties:
            if some(entries < 0):  # a tie of bounds has fixed the variables that give it a scale
                continue
            limits = np.where(weights > 0, stated.upper[entries], stated.lower[entries])
            sums = np.bincount(group, weights * (found[entries] - limits) * (weights != 0))
            terms = np.bincount(group, abs(weights) * (scales + abs(found))[entries])
            if some(abs(sums) > REDUNDANT_VIOLATION * terms):
                return False
        return every(np.maximum(stated.lower - found, found - stated.upper) <= self.tolerance)

    def restore_signs(self, multipliers: Array) -> None:
        """Gives the multipliers of tied inequalities their proper signs, in place.

        Adding a multiple of a group's weights leaves the gradient of the Lagrangian as it is, so
        the least multiple that mends the signs is added. `multipliers` has one number for each
        entry, and then one for each variable.
        """
        for entries, weights, group, _ in reversed(self.ties):
            needed = np.zeros(group.max() + 1)
            np.fmax.at(needed, group, np.where(weights, -multipliers[entries] / weights, 0.0))
            np.add.at(multipliers, entries, needed[group] * weights)
            multipliers[entries[multipliers[entries] * weights < 0]] = 0.0  # by rounding
