"""Corrects the spans that x0 left open, from the first derivatives.

A variable that starts at or near zero shows no unit, so its span is only `guessed`.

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

# A function's constant term counts as zero if it is below this share of the terms that were taken
# off to find it. What is left is then only rounding or curvature, and shows no unit.
NEGLIGIBLE_CONSTANT = 0.1
# A guessed span is kept unless it is off by more than this factor, since the slope at one point is
# weak evidence.
TOLERATED_FACTOR = 3e4
# An equality whose |h| is this many times its scale shows that the spans are too short. A step
# moves a few spans at most, so it would take many steps to get there.
FAR_EQUALITY = 30
# With differences, the spans are corrected at most this many times. A difference over a span that
# is far too long is itself wrong, so the first correction may fall short.
ROUNDS = 2


class FirstSpans:
    """Corrects the box's spans twice: from the rows, for phase I, and then with the objective."""

    def __init__(self, box: Box, curved: Array, differenced: bool) -> None:
        self.box, self.curved = box, curved
        rounds = (ROUNDS if differenced else 1) if some(box.guessed) else 0
        self._is_first = True
        self._rounds = {Linearized: rounds, Iterate: rounds}  # that are left, without f and with it

    def correct(self, point: Linearized) -> bool:
        """Corrects the spans from the derivatives at the point. True if one changed."""
        if self._is_first and type(point) is Linearized:
            self._is_first = False
            if _equilibrate(self.box, point, self.curved) or _lengthen_for_equalities(
                self.box, point
            ):
                return True
        if not (left := self._rounds[type(point)]):
            return False
        changed = _correct_guesses(self.box, point)
        self._rounds[type(point)] = left - 1 if changed else 0
        return changed


def _equilibrate(box: Box, point: Linearized, curved: Array) -> bool:
    """Takes the spans of the variables that start at zero from the linear rows' coefficients.

    It acts, and returns True, only if one of them has a negligible share in each row that has it.
    """
    linear = box.count + np.flatnonzero(curved[box.count :] == 0)
    if not (linear.size and some(unknown := box.guessed & (abs(box.start) < NOTHING))):
        return False
    slopes = point.jacobian[linear]
    shares = absolute(slopes).T.dot(1 / (point.row_scale + abs(point.rows) + TINY)[linear])
    if not some(unknown & (shares > 0) & (shares * point.span < 1 / TOLERATED_FACTOR)):
        return False
    unknown &= shares > 0
    constants = abs(point.rows[linear] - slopes.dot(point.x))
    constants[constants < NEGLIGIBLE_CONSTANT * absolute(slopes).dot(abs(point.x))] = 0.0
    box.learn(unknown, 0 * point.x, equilibrated_spans(slopes, constants, point.span, unknown))
    box.guessed = box.guessed & ~unknown
    return True


def _lengthen_for_equalities(box: Box, point: Linearized) -> bool:
    """Lengthens the spans of the variables in equalities that are many spans away. True if any.

    Those variables will have to move that far. But a small slope at one point may be an accident,
    so only variables with two bounds are lengthened, to at most a small share of their width.
    """
    m = len(point.g)
    if not (point.h.size and some(far := point.equality_error > FAR_EQUALITY)):
        return False
    weights = np.zeros(len(point.rows))
    weights[m:][far] = 1 / abs(point.h[far])
    # Each variable's move, if all of a row's variables move by the same multiple of their spans.
    counts = absolute(point.transposed).dot(weights * (point.row_scale * weights))
    influence = absolute(point.transposed).dot(weights)
    span = np.minimum(point.span * influence / (counts + TINY), box.width / FAR_EQUALITY)
    longer = (span > FAR_EQUALITY * point.span) & np.isfinite(box.width)
    box.learn(longer, 0 * span, span)
    return some(longer)


def _correct_guesses(box: Box, point: Linearized) -> bool:
    """Replaces the guessed spans that the slopes show to be far off. True if any changed.

    Each span is judged against the first guess, so that the objective can overrule the rows.
    """
    guessed, first = box.guessed & (abs(point.x) <= 1), box.first_unit
    if not some(guessed):
        return False
    current = np.where(guessed, np.maximum(first, abs(point.x)), point.span)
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
    constants[constants < NEGLIGIBLE_CONSTANT * magnitudes.dot(abs(own))] = 0.0
    suggested = _suggested_spans(magnitudes, constants, current, guessed)
    span = np.minimum(
        suggested, 1.0
    )  # where nothing shows a unit, a start near zero stood for zero
    span[span < NOTHING] = 1.0
    if not has_f:
        span[suggested == np.inf] = current[suggested == np.inf]
    span = span.clip(abs(point.x), np.maximum(box.width, abs(point.x)))
    span = np.where(
        (span > TOLERATED_FACTOR * first) | (span < current / TOLERATED_FACTOR), span, first
    )
    # A change of less than a decade is not worth new derivatives.
    changed = guessed & (abs(np.log10(np.maximum(span, abs(point.x)) / point.span)) > 1)
    box.learn(changed, 0 * current, span)
    return some(changed)


def _suggested_spans(magnitudes: Matrix, constants: Array, current: Array, guessed: Array) -> Array:
    """The span nearest to `current` that some function suggests; inf if none has the variable.

    Function i suggests scale_i / |a_ij| for variable j, where scale_i is the sum of its constant
    and its terms |a_ik| span_k. The first pass counts only the terms whose spans are known. The
    second counts all, and so compares the variables that are left with each other.
    """
    entries = magnitudes if is_dense(magnitudes) else magnitudes.data
    inverse = (entries > 0) / (entries + TINY)
    inverses = inverse if is_dense(magnitudes) else with_data(magnitudes, inverse)
    span, unknown = current.copy(), guessed.copy()
    for counts_all in (False, True):
        scale = constants + magnitudes.dot(span if counts_all else span * ~unknown)
        influence = magnitudes.T.dot((scale > 0) / (scale + TINY))
        found = unknown & (influence > 0)
        span[found] = current.clip(1 / influence, inverses.T.dot(scale))[found]
        if not some(unknown := unknown & ~found):
            break
    span[unknown] = np.inf
    return span
