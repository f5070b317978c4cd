"""Corrects the spans that x0 left open, from the first derivatives.

Over its span, a variable should move some function about as much as the function's other terms do.
A small slope may be an accident, so no span grows beyond 1 here; the diagnosis does that.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..terms.arrays import TINY, Array, Matrix, absolute, is_dense, some, with_data
from ..terms.box import NOTHING, Box
from ..terms.point import Iterate, Linearized
from .equilibration import equilibrated_spans

SWEEPS = 3  # through rows that tie a guessed variable to one that has been placed
CANCELLED, REMAINDER = 1e-12, 0.1  # of its terms: a smaller constant is rounding, or curvature
MISFIT = 3e4  # a guess within this factor is kept: the slope at one point is weak evidence
FAR_EQUALITY = 30  # times its scale: such an h shows that the spans are too short
ROUNDS = 4  # a difference over the wrong span gives only a bound, so it is taken again


class FirstSpans:
    """Acts once on the rows alone, which phase I needs, and once with the objective."""

    def __init__(self, box: Box, curved: Array, differenced: bool) -> None:
        self.box, self.curved = box, curved
        rounds = (ROUNDS if differenced else 1) if some(box.guessed) else 0
        self._is_first = True
        self._rounds = {Linearized: rounds, Iterate: rounds}

    def correct(self, point: Linearized) -> bool:
        """True if a span changed."""
        if self._is_first and type(point) is Linearized:
            self._is_first = False
            if _equilibrate(self.box, point, self.curved) or _reach_equalities(self.box, point):
                return True
        if not (left := self._rounds[type(point)]):
            return False
        changed = _correct(self.box, point, self.curved)
        self._rounds[type(point)] = left - 1 if changed else 0
        return changed


def _equilibrate(box: Box, point: Linearized, curved: Array) -> bool:
    """Acts if a guessed variable is all but lost in each linear row that it has a term in."""
    linear = box.count + np.flatnonzero(curved[box.count :] == 0)
    if not (linear.size and some(unknown := box.guessed & (abs(box.start) < NOTHING))):
        return False
    slopes = point.jacobian[linear]
    shares = absolute(slopes).T.dot(1 / (point.row_scale + abs(point.rows) + TINY)[linear])
    if not some(unknown & (shares > 0) & (shares * point.size < 1 / MISFIT)):
        return False
    unknown &= shares > 0
    constants = abs(point.rows[linear] - slopes.dot(point.x))
    constants[constants < CANCELLED * absolute(slopes).dot(abs(point.x))] = 0.0
    box.learn(unknown, 0 * point.x, equilibrated_spans(slopes, constants, point.size, unknown))
    box.guessed = box.guessed & ~unknown
    return True


def _reach_equalities(box: Box, point: Linearized) -> bool:
    """An equality that is many spans away shows that its variables will move that far.

    Its slope at one point may be an accident, so only variables with two bounds are believed.
    """
    m = len(point.g)
    if not (point.h.size and some(far := point.equality_error > FAR_EQUALITY)):
        return False
    weights = np.zeros(len(point.rows))
    weights[m:][far] = 1 / abs(point.h[far])
    # Each variable's move, if all of a row's variables move by the same multiple of their spans.
    counts = absolute(point.transposed).dot(weights * (point.row_scale * weights))
    influence = absolute(point.transposed).dot(weights)
    span = np.minimum(point.size * influence / (counts + TINY), box.width / FAR_EQUALITY)
    longer = (span > FAR_EQUALITY * point.size) & np.isfinite(box.width)
    box.learn(longer, 0 * span, span)
    return some(longer)


def _correct(box: Box, point: Linearized, curved: Array) -> bool:
    """Each verdict is against the first guess, so that the objective can overrule the rows."""
    guessed, first = box.guessed & (abs(point.x) <= 1), box.first_unit
    if not some(guessed):
        return False
    size = np.where(guessed, np.maximum(first, abs(point.x)), point.size)
    least = np.where(np.concatenate((curved[box.count :], [1.0])), REMAINDER, CANCELLED)
    slopes, values = point.jacobian[box.count :], point.rows[box.count :]
    if has_f := isinstance(point, Iterate):
        row, values = point.grad[None], np.concatenate((values, [point.f]))
        slopes = (
            np.concatenate((slopes, row))
            if is_dense(slopes)
            else sparse.vstack((slopes, row), "csr")
        )
    magnitudes, own = absolute(slopes), point.x * guessed
    constants = abs(values - slopes.dot(own))
    constants[constants < least[: len(values)] * magnitudes.dot(abs(own))] = 0.0
    asked = _asked(magnitudes, constants, size, guessed)
    span = np.minimum(asked, 1.0)  # where nothing shows a unit, a start near zero stood for zero
    span[span < NOTHING] = 1.0
    if not has_f:
        span[asked == np.inf] = size[asked == np.inf]
    span = span.clip(abs(point.x), np.maximum(box.width, abs(point.x)))
    span = np.where((span > MISFIT * first) | (span < size / MISFIT), span, first)
    changed = guessed & (abs(np.log10(np.maximum(span, abs(point.x)) / point.size)) > 1)
    box.learn(changed, 0 * size, span)
    return some(changed)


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
        span[placed] = size.clip(1 / influence, inverses.T.dot(scale))[placed]
        if not some(open_ := open_ & ~placed):
            break
    span[open_] = np.inf
    return span
