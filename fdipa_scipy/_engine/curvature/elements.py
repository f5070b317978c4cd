"""A small dense Hessian for each function of few nonlinear variables, fitted to its secant pairs.

This is the partitioned updating of Griewank and Toint (1982), who call such functions elements.
Each Hessian is fitted to many pairs at once, as by Fowkes, Gould and Scott (2024).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..terms.arrays import TINY, Array, Matrix, Sparse, is_finite, with_data

# Elements are padded to one of these widths, so that a few batches of NumPy calls fit them all.
WIDTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 20, 24, 32, 40])
# The least weight of the old Hessian in a fit. It decides along directions that no step has taken.
LEAST_RIDGE = 1e-8
# Its weight grows by this much of the squared relative asymmetry of S'Y, which no Hessian explains.
RIDGE_PER_ASYMMETRY = 0.1
# An element's own variables may hardly have moved. Its step counts as at least this share of the
# typical one, or rounding would pass for curvature.
LEAST_STEP_SHARE = 1e-3


class Entries(NamedTuple):
    """The upper triangles of several Hessians, as lists of their entries."""

    function: Array
    first: Array  # the two variables
    second: Array
    value: Array

    def at(self, function: Array, first: Array, second: Array) -> Array:
        """The values at these places, and zero where there is none."""
        if not (len(self.value) and len(function)):
            return np.zeros(len(function))
        base = np.int64(max(first.max(), second.max(), self.second.max()) + 1)
        stored = (self.function * base + self.first) * base + self.second
        wanted = (function * base + np.minimum(first, second)) * base + np.maximum(first, second)
        order = stored.argsort(kind="stable")
        found = order[np.minimum(np.searchsorted(stored[order], wanted), len(stored) - 1)]
        return np.where(stored[found] == wanted, self.value[found], 0.0)


class _Batch:
    """Elements of one padded width. Padding is a variable, numbered n, that never moves."""

    def __init__(self, functions: Array, columns: Array, entries: Array) -> None:
        self.functions, self.columns, self.entries = functions, columns, entries
        # Elements on the same variables have the same steps, and so share one decomposition.
        numbers: dict[tuple[int, ...], int] = {}
        keys = map(tuple, columns.tolist())
        self.support_of = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        self.supports = np.array(list(numbers))
        self.hessians = np.zeros((*columns.shape, columns.shape[1]))

    def fit(
        self, steps: Array, typical: Array, offsets: Array, changes: Array, metric: Array
    ) -> None:
        """The least symmetric change D with (H + D) S = Y, in the sense of least squares.

        With R = Y - H S it solves (S S') D + D (S S') + ridge D = R S' + S R'. Each pair is divided
        by its length and by its distance from here, so that near pairs count the most.
        """
        s, offset = steps[self.supports], offsets[self.supports]
        length = np.sqrt(np.einsum("ijk,ijk->ik", s, s))
        distance = np.sqrt(np.einsum("ijk,ijk->ik", offset, offset)) + length / 2 + TINY
        length = np.maximum(length, LEAST_STEP_SHARE * typical + TINY)
        weight = (distance.min(1, keepdims=True) / distance / length)[:, None]
        s *= weight
        values, vectors = np.linalg.eigh(s @ s.swapaxes(1, 2))
        divisor = abs(values[:, :, None] + values[:, None])

        own, scale = self.support_of, metric[self.columns][:, :, None]
        s, vectors, both = s[own], vectors[own], scale * scale.swapaxes(1, 2)
        y = changes[self.entries] * (weight[own] / scale)
        products = s.swapaxes(1, 2) @ y
        asymmetry = _squared_norms(products - products.swapaxes(1, 2))
        ridge = LEAST_RIDGE + RIDGE_PER_ASYMMETRY * asymmetry / (_squared_norms(products) + TINY)

        # In the eigenvectors of S S', the equation decouples entry by entry.
        back, misfit = vectors.swapaxes(1, 2), y - (self.hessians / both) @ s
        half = (back @ misfit) @ (back @ s).swapaxes(1, 2) / (divisor[own] + ridge[:, None, None])
        half = (vectors @ half @ back) * both
        half[~np.isfinite(ridge)] = 0.0
        self.hessians += half + half.swapaxes(1, 2)


def _squared_norms(matrices: Array) -> Array:
    return np.einsum("ijk,ijk->i", matrices, matrices)


class Elements:
    """Entry k says that function `function[k]` is nonlinear in variable `column[k]`."""

    def __init__(self, function: Array, column: Array, chosen: Array, n: int) -> None:
        """Only the entries that are `chosen` belong to elements."""
        self.n, self.count, self.size = n, len(function), 0
        self.batches: list[_Batch] = []
        if not (entries := np.flatnonzero(chosen)).size:
            return
        entries = entries[np.lexsort((column[entries], function[entries]))]
        functions, starts, widths = np.unique(
            function[entries], return_index=True, return_counts=True
        )
        padded, column = WIDTHS[np.searchsorted(WIDTHS, widths)], np.append(column, n)
        for width in sorted(set(padded.tolist())):
            own, place = padded == width, np.arange(width)
            index = np.minimum(starts[own, None] + place, len(entries) - 1)
            table = np.where(place < widths[own, None], entries[index], self.count)
            self.batches.append(_Batch(functions[own], column[table], table))
        self.size = sum(batch.hessians.size for batch in self.batches)

    def fit(self, steps: Array, changes: Array, metric: Array) -> None:
        """The pairs are rows, the newest first. Lengths are measured as |metric * step|."""
        if not self.batches:
            return
        pairs = len(steps)
        scaled = np.zeros((self.n + 1, pairs))
        scaled[:-1] = (steps * metric).T
        offsets = scaled.cumsum(1) - scaled / 2  # from each step's middle to the newest point
        padded = np.zeros((self.count + 1, pairs))
        padded[:-1] = changes.T
        metric = np.concatenate((metric, (1.0,)))
        if not (is_finite(scaled) and is_finite(padded)):
            return
        typical = np.sqrt(np.einsum("jk,jk->k", scaled, scaled) / len(scaled))
        for batch in self.batches:
            batch.fit(scaled, typical, offsets, padded, metric)

    def times(self, step: Array) -> Array:
        """The change in each entry's slope that the Hessians predict for a step."""
        step, changes = np.concatenate((step, (0.0,))), np.zeros(self.count + 1)
        for batch in self.batches:
            changes[batch.entries] = np.einsum("ijk,ik->ij", batch.hessians, step[batch.columns])
        return changes[:-1]

    def weighted_sum(self, weights: Array, diagonal: Array, dense: bool) -> Matrix:
        """diag(diagonal) + the sum of each function's Hessian times its weight; dense, or CSR."""
        parts = [(b.hessians * weights[b.functions, None, None]).ravel() for b in self.batches]
        terms, n = np.concatenate((diagonal, *parts)), self.n
        if dense:
            return np.bincount(self._places, terms, n * n)[: n * n].reshape(n, n)
        pattern, targets = self._sparse_layout
        return with_data(pattern, np.bincount(targets, terms)[: pattern.nnz])

    def entries(self) -> Entries:
        function, first, second = self._indices()
        values = np.concatenate([[], *(batch.hessians.ravel() for batch in self.batches)])
        kept = (first <= second) & (second < self.n)
        return Entries(function[kept], first[kept], second[kept], values[kept])

    def assign(self, given: Entries) -> None:
        """Takes over these entries, as far as the elements have places for them."""
        if not len(given.value):
            return
        values, start = given.at(*self._indices()), 0
        for batch in self.batches:
            batch.hessians.ravel()[:] = values[start : (start := start + batch.hessians.size)]

    def _indices(self) -> tuple[Array, Array, Array]:
        """The function and the two variables of each entry of each Hessian, padding included."""
        tables = [
            np.broadcast_arrays(
                b.functions[:, None, None], b.columns[:, :, None], b.columns[:, None]
            )
            for b in self.batches
        ]
        none = np.zeros(0, np.int64)
        function, first, second = (
            np.concatenate([none, *(table[k].ravel() for table in tables)]) for k in range(3)
        )
        return function, first, second

    @cached_property
    def _places(self) -> Array:
        """Where in a flat n by n matrix each term of the sum belongs. Padding lies past its end."""
        n, (_, first, second) = self.n, self._indices()
        places = np.where(np.maximum(first, second) == n, n * n, first * n + second)
        return np.concatenate((np.arange(n, dtype=np.int64) * (n + 1), places))

    @cached_property
    def _sparse_layout(self) -> tuple[Sparse, Array]:
        """The pattern of the sum, and the stored entry to which each term is added."""
        n, (keys, targets) = self.n, np.unique(self._places, return_inverse=True)
        keys = keys[keys < n * n]
        indptr = np.searchsorted(keys, np.arange(n + 1, dtype=np.int64) * n)
        return sparse.csr_matrix((np.zeros(len(keys)), keys % n, indptr), (n, n)), targets
