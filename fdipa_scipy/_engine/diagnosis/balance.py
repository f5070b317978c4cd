"""Finds slopes that have passed the optimality test only because their spans are too short.

Entry r_j of the Lagrangian's gradient is balanced if it is small beside the terms of which it is
the sum, or if the decrease r_j^2 / (2 H_jj) that it promises is negligible. No span enters either.
"""

from __future__ import annotations

import math

import numpy as np

from ..curvature.memory import secant_curvature
from ..scales.spans import Spans
from ..stopping.kkt_errors import LEAST_F_SHARE, NOISE_MARGIN
from ..terms.arrays import TINY, Array, absolute, some
from .case import Case

# A slope is balanced if it is this share of its terms, or this share of what it was at the start.
BALANCED_SHARE = 1e-3
FALLEN_SHARE = 1e-6
# A decrease below this share of f is negligible.
NEGLIGIBLE_DECREASE = 1e-7
# A span grows by a factor between these. A variable that needs less was not hidden.
LEAST_WIDENING = 30
MOST_WIDENING = 1e3


class Balance:
    def __init__(self, case: Case) -> None:
        self.case, point, scales = case, case.point, case.scales
        multipliers = case.residuals.multipliers
        self.slopes = abs(point.lagrangian_gradient(multipliers))
        self.curvature = np.zeros_like(point.x)
        rows, weights = absolute(point.transposed), abs(multipliers)
        self.terms = abs(point.grad) + rows.dot(weights)
        # A slope that only negligible multipliers make is their own error, and is exempt.
        weights[weights * point.row_scale < BALANCED_SHARE * case.gradient_scale] = 0.0
        self.terms[abs(point.grad) + rows.dot(weights) < self.slopes / 2] = np.inf
        # After a steep start every slope has fallen, by about the square root of f's own fall.
        steepness = math.sqrt(max(abs(scales.start.f) / (scales.magnitude(point) + TINY), 1.0))
        self.limits = np.maximum(
            BALANCED_SHARE * self.terms, FALLEN_SHARE / steepness * abs(scales.start.grad)
        )
        self.limits = np.maximum(self.limits, point.accuracy.noise.gradient / point.span)
        if some(self.slopes > self.limits):
            self.curvature = case.memory.axis_curvature(point, multipliers)
            if point.accuracy.curvature is not None:
                self.include_curvature(point.accuracy.curvature)

    def include_curvature(self, diagonal: Array) -> None:
        self.curvature = np.maximum(self.curvature, diagonal)

    def include_secant(self, step: Array, change: Array) -> None:
        self.include_curvature(secant_curvature(step, change, self.case.point))

    def unbalanced(self) -> Array:
        if not some(suspect := self.slopes > self.limits):
            return suspect
        point, around = self.case.point, self.case.gradient_scale
        size_of_f = min(max(abs(point.f), LEAST_F_SHARE * min(around, 1.0)), around)
        negligible = max(NEGLIGIBLE_DECREASE * size_of_f, NOISE_MARGIN * point.accuracy.noise.value)
        return suspect & (self.slopes**2 > 2 * negligible * self.curvature)

    def longer_spans(self) -> Spans | None:
        """Long enough for each unbalanced slope, or its curvature, to count in full."""
        case, current = self.case, self.case.point.span
        if not some(unbalanced := self.unbalanced() & ~case.scales.shortened):
            return None
        around = case.gradient_scale
        span = np.minimum(around / self.terms, np.sqrt(around / self.curvature))
        span = np.minimum(span, np.minimum(MOST_WIDENING * current, case.model.box.width))
        short = unbalanced & (span > LEAST_WIDENING * current)
        return Spans(short, span) if some(short) else None
