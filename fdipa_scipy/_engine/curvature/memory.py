"""The recent steps of a run, with the change that each made in the gradient and the Jacobian."""

from __future__ import annotations

import numpy as np

from ..linear.assembly import coordinates
from ..terms.arrays import EMPTY, TINY, Array, Matrix, is_dense
from ..terms.point import Iterate

# Older pairs are dropped once the memory holds this many numbers, which is 64 MB.
MOST_NUMBERS = 2**23
# Room is made for so many more pairs at a time, unless they are large.
SPARE_ROWS = 16
# A slope has changed only if it moved by this many times its own error.
ERROR_MARGIN = 30
# Steps within this many spans of a point show the curvature there.
CLOSE_STEPS = 1.0

_NO_INDEX = np.zeros(0, np.intp)


class SecantMemory:
    """Secant pairs for f and for each row, the newest first.

    Only those entries of the Jacobian are kept that have been seen to change. A variable whose
    slope in a row is constant is not in that row's Hessian, so this pattern is the problem's
    nonlinear structure. It only grows. Entry k is at (`row[k]`, `column[k]`), sorted by column.
    """

    def __init__(self, n: int, rows: int) -> None:
        self.n, self.rows = n, rows
        self.row = self.column = _NO_INDEX
        self.steps = self.gradient_changes = np.zeros((0, n))
        self.jacobian_changes = np.zeros((0, 0))
        self.curved_in_objective = np.zeros(n, bool)  # the same for the entries of the gradient
        self._table, self._newest = self.steps, 0  # which holds all three, and its newest row
        self._layout: object = None  # of the Jacobians that `_position` is for
        self._position = _NO_INDEX  # of each entry, among a Jacobian's stored numbers

    def add(self, old: Iterate, new: Iterate, depth: int) -> None:
        """Keeps the step from `old` to `new`, and at most `depth` pairs in all."""
        change, n = EMPTY, self.n
        if new.jacobian is not old.jacobian or self.row.size:
            change = self._jacobian_change(old, new)
        width = 2 * n + len(change)
        older = min(max(min(depth, MOST_NUMBERS // width), 1) - 1, len(self.steps))
        # The table fills from its end, so that the older pairs are moved only once in many steps.
        if not self._newest or self._table.shape[1] != width:
            kept = self.steps[:older], self.gradient_changes[:older], self.jacobian_changes[:older]
            self._newest = min(SPARE_ROWS, MOST_NUMBERS // (SPARE_ROWS * width) + 1)
            self._table = np.empty((self._newest + older, width))
            np.concatenate(kept, 1, out=self._table[self._newest :])
        self._newest -= 1
        pairs = self._table[self._newest : self._newest + older + 1]
        self.steps, self.gradient_changes = pairs[:, :n], pairs[:, n : 2 * n]
        self.jacobian_changes = pairs[:, 2 * n :]
        np.subtract(new.x, old.x, self.steps[0])
        np.subtract(new.grad, old.grad, self.gradient_changes[0])
        self.jacobian_changes[0] = change

    def forget_pairs(self) -> None:
        """The structure is kept."""
        self.steps = self.gradient_changes = self.steps[:0]
        self.jacobian_changes = self.jacobian_changes[:0]

    def note_objective_structure(self, old: Iterate, new: Iterate) -> None:
        """Adds the entries of the gradient that the newest pair changed."""
        error = ERROR_MARGIN * max(old.slope_error, new.slope_error)
        self.curved_in_objective |= abs(self.gradient_changes[0]) * new.span > error

    def lagrangian_changes(self, multipliers: Array, count: int) -> Array:
        """y = change in (grad f + J' multipliers), for the newest `count` pairs, one to a row."""
        changes = self.gradient_changes[:count]
        return changes + self.row_changes(multipliers, count) if self.row.size else changes

    def row_changes(self, multipliers: Array, count: int) -> Array:
        """The rows' share of `lagrangian_changes`."""
        weighted = self.jacobian_changes[:count] * multipliers[self.row]
        sums = np.add.reduceat(weighted, self._column_starts, 1) if self.row.size else weighted
        if sums.shape[1] == self.n:
            return sums
        spread = np.zeros((len(sums), self.n))
        spread[:, self.column[self._column_starts] if self.row.size else _NO_INDEX] = sums
        return spread

    def axis_curvature(self, point: Iterate, multipliers: Array) -> Array:
        """A lower bound on each H_jj near the point, from the pairs of the steps close to it."""
        distances = np.cumsum(abs(self.steps / point.span).max(1))
        count = int(np.count_nonzero(distances < CLOSE_STEPS))
        changes = self.lagrangian_changes(multipliers, count)
        return secant_curvature(self.steps[:count], changes, point).max(0, initial=0.0)

    def include(self, row: Array, column: Array) -> None:
        """Adds entries to the pattern. They did not change in the pairs so far."""
        before = self.column * self.rows + self.row
        keys = np.sort(np.concatenate((before, column.astype(np.int64) * self.rows + row)))
        keys = keys[np.concatenate(([True], keys[1:] != keys[:-1]))[: len(keys)]]
        if len(keys) == len(before):
            return
        changes = np.zeros((len(self.steps), len(keys)))
        changes[:, np.searchsorted(keys, before)] = self.jacobian_changes
        self.jacobian_changes, self._layout = changes, None
        self.column, self.row = np.divmod(keys, self.rows)
        first = np.ones(len(keys), bool)
        first[1:] = self.column[1:] != self.column[:-1]
        self._column_starts = first.nonzero()[0]

    def _jacobian_change(self, old: Iterate, new: Iterate) -> Array:
        """On the pattern, which first takes in the entries that have begun to change."""
        matrix, numbers = _difference(new.jacobian, old.jacobian)
        change = self._on_pattern(matrix, numbers)
        if np.count_nonzero(numbers) == np.count_nonzero(change):
            return change
        outside = numbers != 0
        outside[self._position[change != 0]] = False
        position = outside.nonzero()[0]
        if is_dense(matrix):
            row, column = np.divmod(position, self.n)
        else:
            row, column = (index[position] for index in coordinates(matrix))
        error = ERROR_MARGIN * np.maximum(old.row_slope_error, new.row_slope_error)
        real = abs(numbers[position]) * new.span[column] > error[row]
        if not np.count_nonzero(real):
            return change
        self.include(row[real], column[real])
        return self._on_pattern(matrix, numbers)

    def _on_pattern(self, matrix: Matrix, numbers: Array) -> Array:
        """`numbers` are laid out as the stored entries of `matrix`."""
        if is_dense(matrix):
            if self._layout is not np.ndarray:
                self._layout, self._position = np.ndarray, self.row * self.n + self.column
            return numbers[self._position]
        if not numbers.size:
            return np.zeros(len(self.row))
        if self._layout is not matrix.indices:
            row, column = coordinates(matrix)
            stored, wanted = row.astype(np.int64) * self.n + column, self.row * self.n + self.column
            order = stored.argsort(kind="stable")
            found = np.minimum(np.searchsorted(stored[order], wanted), len(stored) - 1)
            self._layout, self._position = matrix.indices, order[found]
            self._is_stored = stored[self._position] == wanted
        return numbers.take(self._position) * self._is_stored


def secant_curvature(steps: Array, changes: Array, point: Iterate) -> Array:
    """For a convex function, (H s)_j^2 <= H_jj s'H s, so each pair gives H_jj >= y_j^2 / s'y."""
    error = ERROR_MARGIN * point.accuracy.noise.gradient / point.span
    certain = np.maximum(abs(changes) - error, 0.0)
    return certain * certain / (abs(steps * changes).sum(-1, keepdims=True) + TINY)


def _difference(new: Matrix, old: Matrix) -> tuple[Matrix, Array]:
    """A matrix with the layout of new - old, and the stored numbers of that difference."""
    if is_dense(new):
        return new, (new - old).ravel()
    assert not is_dense(old)
    if new.indices is old.indices:
        return new, new.data - old.data
    difference = new - old
    return difference, difference.data
