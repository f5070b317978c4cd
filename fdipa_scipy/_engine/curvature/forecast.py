"""Predicts how the rows curve along a step, from the Jacobians that are already paid for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..terms.arrays import EMPTY, TINY, Array
from .memory import SecantMemory

# Of a row's mean squared move. A variable that moved less says little of its own curvature.
RIDGE = 0.1


class SecondOrderTerms(NamedTuple):
    """What each row adds to its linearization over the step d. Over t d it is t^2 times this."""

    expected: Array
    error: Array  # the size of the error to be feared in that


class Forecast:
    """A Hessian for each row, over the variables whose slopes in that row have changed.

    It is a diagonal, which is all there is to a separable row, plus the term of rank two that
    explains the rest of the last change. Each array has one entry for each changed slope, so
    sparse rows cost little and linear rows nothing. Variables are measured by their sizes.
    """

    def __init__(self) -> None:
        self.row = self.column = self.diagonal = EMPTY

    def update(self, memory: SecantMemory, span: Array) -> None:
        """Learns from the memory's newest pair."""
        row, column, change = memory.row, memory.column, memory.jacobian_changes[0]
        if row is not self.row:
            self.row, self.column, self.diagonal = row, column, np.zeros(len(row))
            self.count = memory.rows
            self.ridge = RIDGE / np.bincount(row)[row]
        self.span = span[column]
        self.step = step = memory.steps[0][column] / self.span
        change, squares = change * self.span, step * step
        self.length = self._sums(squares) + TINY  # squared
        # Each variable takes the curvature that it shows; what is left along the step is shared.
        unexplained = (change - self.diagonal * step) * step
        own = unexplained / (squares + self.ridge * self.length[row])
        self.diagonal += own + (self._sums(unexplained - own * squares) / self.length)[row]
        self.coupling = change - self.diagonal * step
        self.magnitude = np.sqrt(self._sums(change * change) / self.length)

    def along(self, d: Array) -> SecondOrderTerms | None:
        """None while no row has been seen to curve."""
        if not self.row.size:
            return None
        move = d[self.column] / self.span
        overlap = self._sums(move * self.step)
        share = overlap / self.length  # of the last step in this one
        expected = self._sums((0.5 * self.diagonal * move + share[self.row] * self.coupling) * move)
        unseen = self._sums(move * move) - share * overlap
        return SecondOrderTerms(expected, 0.5 * self.magnitude * unseen)

    def _sums(self, entries: Array) -> Array:
        return np.bincount(self.row, entries, self.count)
