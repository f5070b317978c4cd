"""The stopping test: the KKT conditions, in the problem's own units."""

from __future__ import annotations

import numpy as np

from ..step.search import Rejection
from ..terms.arrays import EPS, TINY, Array, largest
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.settings import Settings
from ..terms.state import Residuals

# The default tolerances; docs/algorithm.md explains the test.
STATIONARITY, DIFFERENCED_STATIONARITY, ABSOLUTE, GAP, EQUALITIES = 1e-7, 1e-6, 1e-8, 1e-10, 1e-9
ACCEPTABLE = 1e-6  # the error that counts as converged once no step makes progress
NOISIEST = 1e-3  # the largest that noise in the functions may excuse
LOOSE, DIFFERENCED_LOOSE = 1e-5, 1e-2  # of the gradient scale; rounding may forbid a stricter one
ORDER_ONE = 2.0  # an absolute tolerance means something only while |f| is below this

NEARBY = 0.1  # a distance, relative to the variables' sizes
FORGETTING_DISTANCE, REMEMBERED = 0.25, 0.1  # a move this long keeps this much of the scale
SHORTEST_SECANT, SHORTEST_PROBE = 1e-5, 1e-3  # distances below which a slope is mostly error
EQUALITY_SHARE = 10  # the equalities are met this much more closely than a given tolerance

SLACK_FLOOR = 8 * EPS  # of the row's scale
HELD = 1e-13  # an equality met this well, relative to its scale, is left alone


def residual_to_remove(model: Model, point: Iterate) -> Array:
    """g and h, less what is only rounding: a step must not aim closer than it can land."""
    m = model.m
    residual = np.minimum(point.rows + SLACK_FLOOR * point.row_scale, 0.0)
    if model.p:
        residual[m:] = point.h * (abs(point.h) > HELD * point.row_scale[m:])
    return residual


class Termination:
    """Measures residuals against `scale`, the size of the gradient around the current point.

    The gradient at the point itself will not do, since it vanishes at an interior minimum; nor
    will the gradient at the start, since a steep start would loosen the test.
    """

    def __init__(self, model: Model, settings: Settings, point: Iterate, scale: float) -> None:
        self.model, given = model, settings.gtol
        if given is None:
            self.relative = DIFFERENCED_STATIONARITY if point.accuracy.differenced else STATIONARITY
            self.absolute, self.equalities, self.gap = ABSOLUTE, EQUALITIES, GAP
        else:
            self.relative, self.absolute, self.equalities, self.gap = (
                given,
                given,
                given / EQUALITY_SHARE,
                given,
            )
        if settings.barrier_tol is not None:
            self.gap = settings.barrier_tol
        self.local = largest(abs(point.grad) * point.size)
        self.scale = max(scale, self.local)
        self.first_f = abs(point.f)
        self.least_gap = 0.0  # not worth aiming below
        self.last_step: tuple[Iterate, Iterate, float] | None = None

    def moved(self, old: Iterate, new: Iterate, distance: float) -> None:
        self.local = largest(abs(new.grad) * new.size)
        if not new.accuracy.sound:
            return
        self.scale = max(self.local, self.scale * REMEMBERED ** (distance / FORGETTING_DISTANCE))
        self.last_step = old, new, distance
        if self.scale < 1 and distance < NEARBY:
            self.scale = max(self.scale, self._gradient_nearby(SHORTEST_SECANT))

    def sharpened(self, point: Iterate) -> None:
        if self.last_step is not None and self.last_step[1].x is point.x:
            self.last_step = self.last_step[0], point, self.last_step[2]

    def note_rejections(self, point: Iterate, d: Array, rejected: list[Rejection]) -> None:
        """A rise of f close by shows the scale when the run starts at a minimum."""
        length = point.relative_length(d)
        for t, _, f in reversed(rejected):  # the closest: a wall farther off says nothing
            if SHORTEST_PROBE <= t * length <= FORGETTING_DISTANCE:
                self.scale = max(self.scale, (f - point.f) / (t * length))
                return

    def measure(self, point: Iterate, estimate: Array, residual: Array) -> Residuals:
        """`estimate` is lambda0 and mu0; `residual` is from `residual_to_remove`."""
        model = self.model
        multipliers = np.maximum(estimate, model.least_multipliers) if self.local else 0 * estimate
        lagrangian = abs(point.grad + point.transposed.dot(multipliers))
        stationarity = largest(lagrangian * point.size)
        if model.p:
            magnitudes, infeasibility = abs(multipliers), largest(point.equality_error)
            gap = float(magnitudes.dot(abs(residual)))
        else:
            magnitudes, infeasibility, gap = multipliers, 0.0, -float(multipliers.dot(residual))

        # Whichever is stricter counts: the problem's own scale, or an absolute one.
        scale = self.scale + TINY
        strict = max(self.local, min(scale, 1.0))
        f_scale = min(max(point.variation, strict), max(abs(point.f), 1.0, 1e-5 * point.variation))
        self.least_gap = 1e-4 * min(self.gap, GAP) * f_scale
        error = max(stationarity / strict, gap / max(point.variation, strict))
        amplification = float(magnitudes.dot(point.row_scale)) / max(point.variation, scale)
        tolerance = max(ACCEPTABLE, self.relative, min(point.accuracy.tolerable_error, NOISIEST))
        noise = min(10 * point.accuracy.gradient_noise, NOISIEST * scale)
        if not stationarity <= max(tolerance * scale, noise):
            return Residuals(multipliers, error, infeasibility, amplification)

        # In large units, rounding puts the absolute scale out of reach.
        share = DIFFERENCED_LOOSE if point.accuracy.differenced else LOOSE
        loose = share * min(scale, self._gradient_nearby(TINY)) if strict < share * scale else 0.0
        acceptable = (
            stationarity <= max(tolerance * max(strict, loose), noise)
            and gap <= max(tolerance, self.gap) * max(f_scale, loose)
            and infeasibility <= max(self.equalities, 1e-2 * tolerance)
            and amplification * EPS <= tolerance  # or the multipliers' rounding hides the gradient
            and point.accuracy.sound
            # What the floor under the slacks hides is large only where f plunges at the boundary.
            and magnitudes.dot(abs(point.rows))
            <= max(1e-3, self.gap) * max(abs(point.f), self.first_f, 1.0)
        )
        converged = (
            acceptable
            and stationarity <= self.relative * strict
            and gap <= self.gap * f_scale
            and infeasibility <= self.equalities
            and (
                abs(point.f) > ORDER_ONE
                or largest(lagrangian) <= self.absolute * max(1.0, 0.1 * largest(abs(point.grad)))
            )
        )
        return Residuals(multipliers, error, infeasibility, amplification, converged, acceptable)

    def _gradient_nearby(self, least_distance: float) -> float:
        """What the curvature along the last step says of the gradient a little way off."""
        if self.last_step is None:
            return self.scale
        old, new, distance = self.last_step
        return largest(abs(new.grad - old.grad) * new.size) * NEARBY / max(distance, least_distance)
