"""Corrects the spans, for which x0 is only a hint, from the slopes and curvatures of the run.

A variable's span is how far it moves before the functions change character. With T the size of
the terms of f, a slope g and a curvature H along the variable give the measured span

    max(T / |g|, sqrt(T / H)),

the longer of two estimates of the move that changes f by T. Both must be short before a span is
cut: a kink has a huge H and a bounded slope, and a costly variable at its bound has a huge slope
and no curvature.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..terms.arrays import TINY, Array, absolute, some
from ..terms.box import Box
from ..terms.point import Iterate
from .scales import Scales

# The span to use is this many times the measured one, which leaves room for the error of that.
SPAN_MARGIN = 10.0
# A span is cut to it once it is this many times longer still.
TOO_LONG = 30.0
# A difference step that changes f by this share of T is too long, whatever noise f may have.
COARSE_DIFFERENCE = 1e-3
# A secant pair counts if the trapezoid rule gives the change in f to this share of s'y.
SECANT_MISMATCH = 0.5
# A span that would grow by less than this factor is as good a guess as the new one.
LEAST_FIRST_GROWTH = 3.0
# One point is weak evidence, so a span grows by at most this factor on it.
MOST_FIRST_GROWTH = 1e4


class Spans(NamedTuple):
    """New spans for the variables that are `chosen`."""

    chosen: Array
    span: Array


def shortened_spans(point: Iterate, box: Box, scales: Scales) -> Spans | None:
    """Those that the last step, or the point's own differences, show to be too long."""
    if not scales.largest_slope_effect(point) > TOO_LONG * SPAN_MARGIN * scales.magnitude(point):
        return None
    terms = size_of_terms(point, box, scales)
    curvature = _secant_curvature(point, scales)
    step, bends = point.accuracy.step * point.span, point.accuracy.curvature
    if bends is not None:
        curvature = np.maximum(curvature, bends * (bends * step**2 > COARSE_DIFFERENCE * terms))
    measured = measured_spans(terms, scales.slopes_seen, curvature)
    if point.accuracy.forward_step:
        # The slope may be all truncation error, H h / 2, which gives a curvature too.
        coarse = abs(point.grad) * step > COARSE_DIFFERENCE * terms
        measured[coarse] = np.minimum(measured, np.sqrt(terms * step / (abs(point.grad) + TINY)))[
            coarse
        ]
    return too_long(point, measured) if terms > 0 else None


def measured_spans(terms: float, slopes: Array, curvature: Array) -> Array:
    return np.maximum(terms / (slopes + TINY), np.sqrt(terms / (curvature + TINY)))


def too_long(point: Iterate, measured: Array) -> Spans | None:
    """No span falls below |x| here: the walls of a steep valley would pass for a far origin."""
    span = np.maximum(SPAN_MARGIN * measured, abs(point.x))
    chosen = point.span > TOO_LONG * span
    return Spans(chosen, span) if some(chosen) else None


def lengthened_first_spans(point: Iterate, box: Box) -> Spans | None:
    """For the small entries of x0 that have less than an average variable's influence."""
    # A very small entry with no bounds around it is likely meant, as a capacitance in farads is.
    ceiling = np.minimum(box.width, 1.0)
    if not some(small := (point.span < ceiling) & (~box.guessed | np.isfinite(box.width))):
        return None
    influence = abs(point.grad) * (len(point.x) / (point.variation + TINY))
    influence += influence_on_rows(point, box)
    growth = np.minimum(1 / (influence * point.span + TINY), MOST_FIRST_GROWTH)
    chosen = small & (growth > LEAST_FIRST_GROWTH) & (point.variation > 0)
    return Spans(chosen, np.minimum(growth * point.span, ceiling)) if some(chosen) else None


def influence_on_rows(point: Iterate, box: Box) -> Array:
    """The share of its own terms by which a unit move of each variable changes a row, summed."""
    weights = 1 / (point.row_scale + abs(point.rows) + TINY)
    weights[: box.count] = 0.0
    return absolute(point.transposed).dot(weights)


def size_of_terms(point: Iterate, box: Box, scales: Scales) -> float:
    """T: the larger of |f| and the sum of |slope * x|. It does not depend on the spans."""
    terms = float(abs(point.grad).dot(box.distance(point.x)))
    return max(scales.magnitude(point), terms)


def _secant_curvature(point: Iterate, scales: Scales) -> Array:
    """A lower bound on each H_jj. For a convex f, (H s)_j^2 <= H_jj s'H s."""
    if scales.last_step is not None:
        old, new, _ = scales.last_step
        step, change = new.x - old.x, new.grad - old.grad
        along, mean_slope = float(step.dot(change)), float(step.dot(old.grad + new.grad)) / 2
        if abs(new.f - old.f - mean_slope) < SECANT_MISMATCH * along:
            return change * change / along
    return np.zeros(len(point.x))
