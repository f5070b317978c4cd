"""Stacks the bounds and the constraints into the rows g < 0 and h = 0, and maps them back."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..linear.assembly import Assembly, Placement
from ..linear.limits import SPARSE_FROM, refuse_dense_jacobian
from ..terms.arrays import EMPTY, Array, Matrix, dense, is_dense
from ..terms.box import Box
from .limits import Limits
from .sparsity import Compressor, are_mostly_zero

# With fewer general rows than this share of the variables, a large Jacobian is stored as sparse
# even if those rows are full. It then consists mostly of the bounds, which have one entry each.
FEW_ROWS = 0.25
# A dense Jacobian that is mostly zero is stored as sparse from this many variables plus rows on.
# Below that, the overhead of sparse matrices outweighs what they save.
COMPRESS_FROM = 150


class Rows:
    """Row i is `sign[i] * source[index[i]] - offset[i]`.

    The source is the free variables followed by the values of each constraint in turn.
    """

    def __init__(self, box: Box, limits: Limits, free: Array, total: int) -> None:
        self.n = n = len(free)
        self.constraints, self.free, self.total = limits.constraints, free, total
        self.starts = [n + start for start in limits.starts]
        self.slices = [slice(*ends) for ends in pairwise(self.starts)]
        lower, upper = limits.lower, limits.upper
        ranged = lower < upper
        low = (ranged & (lower > -np.inf)).nonzero()[0]
        high = (ranged & (upper < np.inf)).nonzero()[0]
        equal = (~ranged).nonzero()[0]
        general = np.concatenate((low, high, equal))
        self.index = np.concatenate((box.index, n + general))
        self.entries = np.concatenate((free[box.index] - total, general))  # as `Limits` counts
        self.sign = np.concatenate(
            (box.sign, np.full(len(low), -1.0), np.ones(len(high) + len(equal)))
        )
        self.offset = np.concatenate((box.offset, -lower[low], upper[high], upper[equal]))
        self.curved = np.concatenate((np.zeros(box.count), limits.curved[general]))
        self.bounds, self.p = box.count, len(equal)
        self.m = len(self.index) - self.p
        self._stack: _DenseStack | _SparseStack | None = None
        self.compressed = False  # the storage is sparse only because the Jacobian is mostly zero

    def values(self, x: Array, user_values: Sequence[Array]) -> Array:
        """The rows at x, from the values of the user's constraints there."""
        source = np.concatenate((x, *user_values)) if user_values else x
        return source[self.index] * self.sign - self.offset

    def inside(self, points: Array, user_values: Sequence[Array]) -> Array:
        """Which of several points, one to a row, meet every inequality strictly."""
        source, m = np.concatenate((points, *user_values), axis=1), self.m
        g = source[:, self.index[:m]] * self.sign[:m] - self.offset[:m]
        return np.logical_and.reduce(g < 0, axis=1)

    def jacobian(self, user_jacobians: Sequence[Matrix]) -> Matrix:
        """The rows' Jacobian over the free variables. The first call chooses dense or sparse."""
        if self._stack is None:
            if self._suits_sparse_storage(user_jacobians):
                self._stack = _SparseStack(self)
            else:
                refuse_dense_jacobian(len(self.index), self.n, int(self.curved.sum()))
                self._stack = _DenseStack(self)
        return self._stack(user_jacobians)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self._stack, _SparseStack)

    def _suits_sparse_storage(self, parts: Sequence[Matrix]) -> bool:
        n, general = self.n, len(self.index) - self.bounds
        large, all_dense = n + general > SPARSE_FROM, all(map(is_dense, parts))
        if (2 * n > SPARSE_FROM and general < FEW_ROWS * n) or (large and not all_dense):
            return True
        # In a corner, differences leave rounding errors where the zeros should be.
        differenced = any(c.differenced and c.sparsity is None for c in self.constraints)
        self.compressed = n + general > COMPRESS_FROM and not differenced and are_mostly_zero(parts)
        return self.compressed

    def unstack(self, multipliers: Array) -> Array:
        """The rows' multipliers as one signed multiplier for each entry of the source."""
        if not len(self.index):
            return np.zeros(self.starts[-1])
        return np.bincount(self.index, self.sign * multipliers, self.starts[-1])

    def describe(self, row: int) -> str:
        """The name of a row in a message, by the user's own numbering."""
        source = int(self.index[row])
        if source < self.n:
            side = "upper" if self.sign[row] > 0 else "lower"
            return f"the {side} bound of x[{self.free[source]}]"
        k = int(np.searchsorted(self.starts, source, side="right")) - 1
        name = f"`{self.constraints[k].name}`"
        return f"{name}, row {source - self.starts[k]}" if self.constraints[k].count > 1 else name


class _DenseStack:
    """Stacks the constraints' Jacobians into an array, and keeps it while they stay the same."""

    def __init__(self, rows: Rows) -> None:
        self.slices, self.index, self.sign = rows.slices, rows.index, rows.sign[:, None]
        self.source = np.eye(rows.starts[-1], rows.n)
        self.columns, self.fixed = rows.free, rows.n < rows.total
        self.parts: Sequence[Matrix] = [EMPTY] * len(rows.slices)
        self.matrix = EMPTY

    def __call__(self, parts: Sequence[Matrix]) -> Matrix:
        changed = self.matrix is EMPTY
        for place, part, before in zip(self.slices, parts, self.parts, strict=True):
            if part is not before or type(part) is not np.ndarray:
                self.source[place] = dense(part[:, self.columns] if self.fixed else part)
                changed = True
        if changed:
            self.parts, self.matrix = parts, self.source.take(self.index, 0) * self.sign
        return self.matrix


class _SparseStack:
    """Stacks the constraints' Jacobians into a sparse matrix, only once if all are linear."""

    def __init__(self, rows: Rows) -> None:
        self.starts, self.linear = rows.starts, all(c.linear for c in rows.constraints)
        self.identity = sparse.identity(rows.n, format="csr")
        self.column = np.full(rows.total, -1)
        self.column[rows.free] = np.arange(rows.n)
        # A source row has up to two stacked rows: its lower side, and its upper side or equality.
        self.sides = np.full((2, rows.starts[-1]), -1)
        self.sides[(rows.sign > 0).astype(int), rows.index] = np.arange(len(rows.index))
        self.assembly = Assembly((len(rows.index), rows.n))
        self.compressors = [Compressor(rows.free) for _ in rows.constraints]
        self.constant: Matrix | None = None

    def _place(self, part: int, row: Array, column: Array) -> Placement:
        """Where the entries of a part go in the stacked matrix. Part 0 is the identity."""
        if part:
            row, column = row + self.starts[part - 1], self.column[column]
        target = self.sides[:, row]
        side, entry = np.nonzero((target >= 0) & (column >= 0))
        return Placement(entry, target[side, entry], column[entry], 2.0 * side - 1.0)

    def __call__(self, parts: Sequence[Matrix]) -> Matrix:
        if self.constant is not None:
            return self.constant
        stored = [compress(part) for compress, part in zip(self.compressors, parts, strict=True)]
        matrix = self.assembly([self.identity, *stored], self._place)
        if self.linear:
            self.constant = matrix
        return matrix
