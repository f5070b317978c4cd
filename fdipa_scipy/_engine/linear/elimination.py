"""Smaller systems with the same solution: rows with softness fold into the top left block."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..terms.arrays import EMPTY, Array, Matrix, dense, is_dense
from ..terms.box import Box
from .blocks import Blocks, Factorization
from .dense import DenseFactorization
from .limits import refuse_dense_system

STIFF = 1e6  # folding a row this much stiffer than the variables would cost as many digits
DENSIFIED, KEPT = 4, 2  # rows for each variable: written out at most, and left unfolded at most


class FoldedBounds:
    """Moves the bounds onto the diagonal. `inner` gets the whole Jacobian and skips their rows."""

    def __init__(self, box: Box, inner: Factorization) -> None:
        self.box, self.inner, self.n = box, inner, len(box.lower)
        self.stiffness = EMPTY

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        hessian, diagonal, jacobian, softness, metric = blocks
        count = self.box.count
        self.stiffness = np.reciprocal(softness[:count])
        diagonal = diagonal + np.bincount(self.box.index, self.stiffness, self.n)
        folded = Blocks(hessian, diagonal, jacobian, softness[count:], metric)
        return self.inner.factor(folded, check_inertia)

    def solve(self, rhs: Array) -> Array:
        box, n = self.box, self.n
        own = rhs[n : n + box.count]
        reduced = np.concatenate((rhs[:n], rhs[n + box.count :]))
        reduced[:n] += np.bincount(box.index, box.sign * self.stiffness * own, n)
        z = self.inner.solve(reduced)
        multipliers = self.stiffness * (box.sign * z[box.index] - own)
        return np.concatenate((z[:n], multipliers, z[n:]))


class CondensedRows:
    """A dense factorization with cost linear in the rows: only stiff ones stay in the matrix."""

    def __init__(self, skip: int) -> None:
        self.skip, self.inner = skip, DenseFactorization()
        self.jacobian: Matrix = EMPTY
        self.stiffness = self.kept = EMPTY

    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        hessian, diagonal, jacobian, softness, metric = blocks
        n = len(diagonal)
        refuse_dense_system(n)
        jacobian = jacobian[self.skip :]
        if not is_dense(jacobian) and jacobian.shape[0] <= DENSIFIED * n:
            jacobian = jacobian.toarray()
        own = diagonal if hessian is None else diagonal + hessian.diagonal()
        squares = jacobian * jacobian if is_dense(jacobian) else jacobian.power(2)
        relative = softness / squares.dot(np.reciprocal(abs(own) + metric))
        relative[softness == 0] = 0.0
        kept = (relative < 1 / STIFF).nonzero()[0]
        room = KEPT * n + np.count_nonzero(softness == 0)
        if len(kept) > room:
            kept = kept[np.argsort(relative[kept], kind="stable")[:room]]
        self.jacobian, self.kept = jacobian, kept
        if len(kept) < len(softness):
            folded = softness.copy()
            folded[kept] = np.inf
            self.stiffness = np.reciprocal(folded)
            root = np.sqrt(self.stiffness)
            rows = jacobian * root[:, None] if is_dense(jacobian) else sparse.diags(root) @ jacobian
            gram = dense(rows.T @ rows)
            hessian = gram if hessian is None else gram + dense(hessian)
            jacobian, softness = jacobian[kept], softness[kept]
        condensed = Blocks(hessian, diagonal, dense(jacobian), softness, metric)
        return self.inner.factor(condensed, check_inertia)

    def solve(self, rhs: Array) -> Array:
        rows, n = self.jacobian.shape
        if len(self.kept) == rows:
            return self.inner.solve(rhs)
        own = rhs[n:]
        top = rhs[:n] + self.jacobian.T.dot(self.stiffness * own)
        z = self.inner.solve(np.concatenate((top, own[self.kept])))
        multipliers = self.stiffness * (self.jacobian.dot(z[:n]) - own)
        multipliers[self.kept] = z[n:]
        return np.concatenate((z[:n], multipliers))
