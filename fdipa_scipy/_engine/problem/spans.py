"""Corrects the spans that x0 left open, from the first derivatives.

Over its span, a variable should move some function about as much as the function's other terms do.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..terms.arrays import TINY, Array, Matrix, absolute, is_dense, with_data
from ..terms.box import WIDE, Box
from ..terms.point import Iterate, Linearized

SWEEPS = 3  # through rows that tie a guessed variable to one that has been placed
CANCELLED = 1e-6  # of its terms: a constant this small is error
MISFIT = 3e4  # a guess within this factor is kept: the slope at one point is weak evidence
LONGEST, LONGEST_DIFFERENCED = 1e13, 1e6  # a slope that asks for a longer span is only error
ROUNDS = 4  # a difference over the wrong span gives only a bound, so it is taken again


class FirstSpans:
    """Acts once on the rows alone, which phase I needs, and once with the objective."""

    def __init__(self, box: Box, differenced: bool) -> None:
        self.box, self.longest = box, LONGEST_DIFFERENCED if differenced else LONGEST
        rounds = (ROUNDS if differenced else 1) if box.guessed.any() else 0
        self._rounds = {Linearized: rounds, Iterate: rounds}

    def correct(self, point: Linearized) -> bool:
        """True if a span changed."""
        if not (left := self._rounds[type(point)]):
            return False
        changed = _correct(self.box, point, self.longest)
        self._rounds[type(point)] = left - 1 if changed else 0
        return changed


def _correct(box: Box, point: Linearized, longest: float) -> bool:
    """Each verdict is against the first guess, so that the objective can overrule the rows."""
    guessed, first = box.guessed & (abs(point.x) <= 1), box.first_unit
    size = np.where(guessed, np.maximum(first, abs(point.x)), point.size)
    if not guessed.any():
        return False
    slopes, values = point.jacobian[box.count :], point.rows[box.count :]
    if has_f := isinstance(point, Iterate):
        row, values = point.grad[None], np.append(values, point.f)
        slopes = (
            np.vstack((slopes, row)) if is_dense(slopes) else sparse.vstack((slopes, row), "csr")
        )
    magnitudes, own = absolute(slopes), point.x * guessed
    constants = abs(values - slopes.dot(own))
    constants[constants < CANCELLED * magnitudes.dot(abs(own))] = 0.0
    asked = _asked(magnitudes, constants, size, guessed)
    if has_f and (asked > WIDE).any():  # f may hold any constant
        constants[-1] = 0.0
        without = _asked(magnitudes, constants, size, guessed)
        asked = np.where(asked > WIDE, np.maximum(without, 1.0), asked)
    # Where nothing shows a unit, a start near zero stood for zero.
    span = np.where((asked > WIDE) & (asked < longest), asked, np.minimum(asked, 1.0))
    if not has_f:
        span[asked == np.inf] = size[asked == np.inf]
    span = np.clip(span, abs(point.x), np.maximum(box.width, abs(point.x)))
    span = np.where((span > MISFIT * size) | (span < size / MISFIT), span, first)
    changed = guessed & (abs(np.log10(np.maximum(span, abs(point.x)) / point.size)) > 1)
    box.learn(changed, 0 * size, span)
    return bool(changed.any())


def _asked(magnitudes: Matrix, constants: Array, size: Array, guessed: Array) -> Array:
    """The span nearest to `size` that some row asks for; inf if no row depends on the variable."""
    entries = magnitudes if is_dense(magnitudes) else magnitudes.data
    inverse = (entries > 0) / (entries + TINY)
    inverses = inverse if is_dense(magnitudes) else with_data(magnitudes, inverse)
    span, open_ = size.copy(), guessed.copy()
    for sweep in range(SWEEPS + 1):
        # In the end, variables that nothing has placed are held against each other.
        scale = constants + magnitudes.dot(span if sweep == SWEEPS else span * ~open_)
        influence = magnitudes.T.dot((scale > 0) / (scale + TINY))
        placed = open_ & (influence > 0)
        span[placed] = np.clip(size, 1 / influence, inverses.T.dot(scale))[placed]
        if not (open_ := open_ & ~placed).any():
            break
    span[open_] = np.inf
    return span
