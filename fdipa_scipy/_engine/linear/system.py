"""The matrix of (6.12) and (6.13), whatever its storage."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..terms.arrays import Array, Matrix, is_dense
from ..terms.box import Box
from .blocks import Blocks, Factorization
from .dense import DenseFactorization
from .elimination import CondensedRows, FoldedBounds
from .limits import DENSE_ORDER_LIMIT, TooMuchFill
from .lowrank import LowRank, LowRankUpdate
from .sparse import SparseFactorization

# Up to this order, eliminating rows costs more in calls than it saves.
UNFOLDED_UP_TO = 60
# A shift is a multiple of the metric. This is the first that a run tries.
FIRST_SHIFT = 1e-6
# No smaller shift is tried, but for zero.
SMALLEST_SHIFT = 1e-10
# A matrix that needs a larger shift counts as singular.
LARGEST_SHIFT = 1e20
# A shift that is too small is multiplied by this.
GROWTH = 8
# The first shift to try is the last one divided by this.
DECAY = 3
# After a shift has proved too small, zero is tried again only once it has fallen this often.
FALLS_BEFORE_ZERO = 2


class KKTSystem:
    """Solves

        [ B        J'       ] [ d ]   [ top    ]
        [ J  -diag(softness)] [ y ] = [ bottom ]

    This is the paper's matrix with each inequality's row divided by its multiplier, so the
    softness is -g / lambda for inequalities and 0 for equalities. B is a dense or sparse matrix,
    a vector (a diagonal) or a `LowRank`.
    """

    def __init__(self, box: Box, pause: Callable[[], None] | None = None) -> None:
        """`pause` may end the run, when one B is about to be factored once more."""
        self.box, self.n, self.pause = box, len(box.lower), pause
        self.no_shift = np.zeros(self.n)
        self.shift = self.last_shift = self.damping = 0.0
        self.has_low_rank = False
        self._falls_to_wait = 0  # of the shift, before zero is worth a factorization
        self._b: object = None  # the last one factored
        self._shifted: Matrix | None = None  # the last Hessian that needed a shift
        self._unshifted: tuple[Factorization, Blocks] | None = None  # the last, if it had no shift
        self._cores: dict[bool, Factorization] = {}  # they keep their patterns and buffers

    def factor(
        self,
        b: Matrix | LowRank,
        jacobian: Matrix,
        softness: Array,
        metric: Array,
        convex: bool = True,
        shift_shape: Array | None = None,
    ) -> bool:
        """Unless B is known to be `convex`, adds a multiple of a diagonal until d0 is descent.

        That diagonal is `shift_shape`, or else `metric`. The multiple is kept as `shift`.
        """
        if self.pause and b is self._b:
            self.pause()
        # Looking ahead changes only the softness. If that needs no shift, all else is at hand.
        if (last := self._unshifted) and b is self._b and jacobian is last[1].jacobian:
            core, (hessian, diagonal, _, _, known) = last
            same = known is metric and not self.damping
            if same and core.factor(
                Blocks(hessian, diagonal, jacobian, softness, metric), not convex
            ):
                return True
        self._unshifted = None
        self._b, self.shift_shape = b, metric if shift_shape is None else shift_shape
        low_rank, b = (b, b.diagonal) if isinstance(b, LowRank) else (None, b)
        hessian, diagonal = (None, b) if b.ndim == 1 and is_dense(b) else (b, self.no_shift)
        if low_rank is not None:
            hessian = low_rank.base
        if self.damping:
            diagonal = diagonal + self.damping * metric
        blocks = Blocks(hessian, diagonal, jacobian, softness, metric)
        self.has_low_rank = low_rank is not None
        try:
            return self._shift_and_factor(blocks, low_rank, convex)
        except TooMuchFill:
            if self.n + np.count_nonzero(softness == 0) > DENSE_ORDER_LIMIT:
                raise
            self._cores[False] = CondensedRows(self.box.count)
        return self._shift_and_factor(blocks, low_rank, convex)

    def forget_patterns(self) -> None:
        """A sparse pattern only grows, unless this is called."""
        self._cores, self._unshifted = {}, None

    def _shift_and_factor(self, blocks: Blocks, low_rank: LowRank | None, convex: bool) -> bool:
        hessian, diagonal, jacobian, _, _ = blocks
        factorization = self._factorization(hessian, jacobian, low_rank)
        self.solve = factorization.solve
        last = self.last_shift
        first = max(last / DECAY, SMALLEST_SHIFT) if last else FIRST_SHIFT
        # A Hessian that needed a shift will need one in the next round of looking ahead too.
        repeated = hessian is not None and hessian is self._shifted
        shift = first if repeated or (last and self._falls_to_wait and not convex) else 0.0
        while shift <= LARGEST_SHIFT:
            shifted = blocks
            if shift:
                shifted = blocks._replace(diagonal=diagonal + shift * self.shift_shape)
            if factorization.factor(shifted, not convex):
                self.shift = shift
                if shift:
                    self.last_shift, self._shifted = shift, hessian
                elif not self.damping:
                    self._unshifted = factorization, blocks
                if not repeated:
                    waiting = max(self._falls_to_wait - 1, 0) if shift else 0
                    self._falls_to_wait = FALLS_BEFORE_ZERO if shift > first else waiting
                return True
            # The last shift comes before a larger one, since any excess shortens the step.
            shift = last if 0 < shift < last else GROWTH * shift or first
            if self.pause:
                self.pause()
        return False

    def _factorization(
        self, hessian: Matrix | None, jacobian: Matrix, low_rank: LowRank | None
    ) -> Factorization:
        rows, bounds, dense_rows = jacobian.shape[0], self.box.count, is_dense(jacobian)
        dense = dense_rows or is_dense(hessian)
        unfolded = dense_rows and self.n + rows <= UNFOLDED_UP_TO
        if dense not in self._cores:
            if unfolded:
                self._cores[dense] = DenseFactorization()
            elif dense:
                self._cores[dense] = CondensedRows(bounds)
            else:
                self._cores[dense] = SparseFactorization(self.n, rows, bounds)
        chosen = self._cores[dense]
        if low_rank is not None:
            chosen = LowRankUpdate(low_rank, chosen)
        return FoldedBounds(self.box, chosen) if bounds and not unfolded else chosen
