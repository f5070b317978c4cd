"""The stopping test: the KKT conditions, in the problem's own units."""

from __future__ import annotations

import numpy as np

from .arrays import EPS, TINY, Array, largest
from .model import Model
from .point import Point
from .rules.search import Rejection
from .settings import Settings
from .state import Residuals

ACCEPTABLE = 1e-6  # the error that counts as converged once no step makes progress
FORGETTING_DISTANCE = 0.25  # moving this far, relative to size, forgets 90% of the gradient scale
NEARBY = 0.1
SLACK_FLOOR = 8 * EPS  # of the row's scale
HELD = 1e-13  # an equality met this well, relative to its scale, is left alone
GAP = 0.01
REL = 10
FREL=100
BIG=2
ABS = 1
LEAST = 1e-6


def residual_to_remove(model: Model, point: Point) -> Array:
    """g and h, less what is only rounding: a step must not aim closer than it can land."""
    m = model.m
    residual = np.minimum(point.rows + SLACK_FLOOR * point.row_scale, 0.0)
    if model.p:
        residual[m:] = point.h * (abs(point.h) > HELD * point.row_scale[m:])
    return residual


def equality_error(model: Model, point: Point) -> Array:
    """|h|, relative to the scale of each row."""
    return abs(point.h) / (point.row_scale[model.m :] + TINY)


class Termination:
    """Measures residuals against `scale`, the size of the gradient around the current point.

    The gradient at the point itself will not do, since it vanishes at an interior minimum; nor
    will the gradient at the start, since a steep start would loosen the test.
    """

    def __init__(self, model: Model, settings: Settings, point: Point, scale: float) -> None:
        self.model, self.gtol, self.gap_tol = model, settings.gtol, settings.barrier_tol
        self.local = largest(abs(point.grad) * point.size)
        self.scale = max(scale, self.local)
        self.least_gap = 0.0
        self.last_step: tuple[Point, Point, float] | None = None

    def moved(self, old: Point, new: Point) -> None:
        distance = largest(abs(new.x - old.x) / np.maximum(old.size, new.size))
        self.local = largest(abs(new.grad) * new.size)
        self.scale = max(self.local, self.scale * 0.1 ** (distance / FORGETTING_DISTANCE))
        self.last_step = old, new, distance
        if self.scale < 1 and distance < NEARBY:
            self.scale = max(self.scale, self._gradient_nearby(1e-5))

    def _gradient_nearby(self, least_distance: float) -> float:
        """What the curvature along the last step says of the gradient a little way off."""
        if self.last_step is None:
            return self.scale
        old, new, distance = self.last_step
        return largest(abs(new.grad - old.grad) * new.size) * NEARBY / max(distance, least_distance)

    def note_rejections(self, point: Point, d: Array, rejected: list[Rejection]) -> None:
        """A rise of f close by shows the scale when the run starts at a minimum."""
        length = largest(abs(d) / point.size)
        for t, _, f in rejected:
            if 1e-3 <= t * length <= FORGETTING_DISTANCE:
                self.scale = max(self.scale, (f - point.f) / (t * length))
                return

    def measure(self, point: Point, estimate: Array, residual: Array) -> Residuals:
        model = self.model
        multipliers = np.maximum(estimate, model.least_multipliers) if self.local else 0 * estimate
        lagrangian = abs(point.grad + point.transposed.dot(multipliers))
        stationarity = largest(lagrangian * point.size)
        if model.p:
            magnitudes, infeasibility = abs(multipliers), largest(equality_error(model, point))
            gap = float(magnitudes.dot(abs(residual)))
        else:
            magnitudes, infeasibility, gap = multipliers, 0.0, -float(multipliers.dot(residual))

        # Whichever is stricter: the problem's own scale or an absolute one.
        scale = self.scale + TINY
        strict = max(self.local, min(scale, 1.0))
        f_scale = min(max(point.variation, strict), max(abs(point.f), 1.0))
        self.least_gap = LEAST * self.gap_tol * f_scale
        error = max(stationarity / strict, gap / f_scale)
        # Multipliers far larger than the gradient cancel, and hide it in their rounding.
        amplification = float(magnitudes.dot(point.row_scale)) / max(point.variation, scale)
        if stationarity > 1e-2 * scale and self.gtol < 1e-3:
            return Residuals(multipliers, error, infeasibility, amplification)
        tolerance = max(ACCEPTABLE, 10 * self.gtol, model.tolerable_error)
        # An absolute test may be out of reach in large units.
        loose = 1e-2 * min(scale, self._gradient_nearby(TINY)) if strict < 1e-2 * scale else 0.0
        acceptable = (
            stationarity <= tolerance * max(strict, loose)
            and gap <= max(tolerance, self.gap_tol) * max(f_scale, loose)
            and infeasibility <= max(self.gtol, 1e-2 * tolerance)
            and amplification * EPS <= tolerance
            and model.gradient_is_sound
        )
        converged = (
            acceptable
            and stationarity <= (FREL if model.differenced else REL) * self.gtol * strict
            and gap <= GAP * self.gap_tol * f_scale
            and infeasibility <= 0.1 * self.gtol
            and (
                largest(lagrangian) <= ABS * self.gtol * max(1.0, 0.1 * largest(abs(point.grad)))
                or abs(point.f) > BIG
            )
        )
        return Residuals(multipliers, error, infeasibility, amplification, converged, acceptable)
