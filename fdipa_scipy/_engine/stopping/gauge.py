"""Learns the noise and the spans where a run stops, since wrong ones may be what stopped it.

A check that learns something tells the model, and its remedy is the point with new derivatives.
"""

from __future__ import annotations

import math

import numpy as np

from ..terms.arrays import EPS, largest
from ..terms.model import Model
from ..terms.point import Iterate, Noise
from ..terms.state import Remedy, State
from .noise import POINTS, measure_noise
from .surroundings import lagrangian_gradient

# Spacings of the noise's table: for rounding, and for the jumps of an adaptive solver.
FINE, COARSE = 1e-6, (1e-3, 1e-2)
OFFSET = 100  # spacings between the point and the fine table, which a kink there would spoil
DIFFERENT = 4  # a factor, in the noise or in f, that makes a measurement news
HARMLESS = 1e-12  # of f or its gradient: noise that is only rounding
SHORTER, AUDITS = 30, 8  # of a step, to show its truncation error; and how often in a run
COVERED = 1e-5  # of |f|: a bend over one step that may bias the answer
FAR_OFF = 1e3  # an |x| above this may be only an offset
EXPLORED = 1e2  # times its travel: the span of such a variable


class Gauge:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.noise, self.measured_at = Noise(), math.nan  # and f there
        self.coarse: list[float] = []  # the spacings still to try
        self.wiggles = False  # one of them has shown noise
        self.audits = AUDITS

    def is_noisy(self, state: State) -> bool:
        return self._matters(state, self.noise)

    def second_order(self, state: State) -> Remedy | None:
        return self._adopt(state, self.noise)

    def fine_noise(self, state: State) -> Remedy | None:
        """Noise often follows |f|, so it is measured again once that has changed."""
        f = abs(state.point.f)
        if f / DIFFERENT <= self.measured_at <= DIFFERENT * f:
            return None
        self.measured_at, self.coarse, self.wiggles = f, list(COARSE), False
        found = measure_noise(self.model, state, FINE, OFFSET)
        if found is None:
            return None
        if state.point.accuracy.forward_step and not self._matters(state, found):
            return None
        lower = self.is_noisy(state) and found.value < self.noise.value / DIFFERENT
        return self._adopt(state, found) if lower or self._is_larger(state, found) else None

    def coarse_noise(self, state: State) -> Remedy | None:
        """Only that of the values: an equality can still be met closely between the wiggles."""
        while self.coarse:
            if value := self._wiggles(state, self.coarse.pop(0)):
                self.wiggles = True
                return self._adopt(state, self.noise._replace(value=value, measured=True))
        return None

    def _wiggles(self, state: State, spacing: float) -> float:
        """Noise beyond the known, or 0. In two places: a steep edge looks rough, but soon fades."""
        values = []
        for offset in (1, POINTS):
            if (found := measure_noise(self.model, state, spacing, offset)) is None:
                break
            if not self._is_larger(state, Noise(found.value)):
                return 0.0
            values.append(found.value)
        return min(values, default=0.0)

    def steps_look_long(self, point: Iterate, magnitude: float) -> bool:
        curvature, step = point.accuracy.curvature, point.accuracy.step
        return (
            curvature is not None
            and largest(curvature * (step * point.size) ** 2) > COVERED * magnitude
        )

    def truncation(self, state: State) -> Remedy | None:
        """Shortens the spans whose differences change, beyond their noise, with a shorter step."""
        point, box, multipliers = state.point, self.model.box, state.residuals.multipliers
        # Among wiggles a shorter step follows one of them, which would pass for truncation.
        if self.wiggles or not (point.accuracy.step and self.audits):
            return None
        self.audits -= 1
        everything = np.ones(self.model.n, bool)
        box.learn(everything, point.x, point.size / SHORTER)
        shorter = self.model.again(point)
        change = lagrangian_gradient(shorter, multipliers) - lagrangian_gradient(point, multipliers)
        error = abs(change) * point.size
        slope = largest(abs(lagrangian_gradient(point, multipliers)) * point.size)
        truncated = error > max(
            DIFFERENT * SHORTER * point.accuracy.noise.gradient, slope / DIFFERENT
        )
        box.learn(~truncated, point.x, point.size)
        return Remedy(self.model.again(point)) if truncated.any() else None

    def narrow(self, point: Iterate) -> Remedy | None:
        """A variable that hardly moves, far from zero, is a date or a position: |x| is no span."""
        if point.extent < FAR_OFF:
            return None
        box = self.model.box
        span = np.maximum(EXPLORED * abs(point.x - box.start), 1.0)
        offset = np.minimum(point.size, abs(point.x)) > np.maximum(DIFFERENT * span, FAR_OFF)
        if not offset.any():
            return None
        box.learn(offset, point.x, span)
        if self.noise.measured:  # over the wrong span, and so far away
            self.noise, self.measured_at = Noise(measured=True), math.nan
            self.model.sharpen(self.noise, math.inf)
            return Remedy(self.model.again(point))
        return Remedy(self.model.with_new_spans(point))

    def _adopt(self, state: State, found: Noise) -> Remedy | None:
        self.noise = found
        if not self.model.sharpen(found, state.gradient_scale or math.inf):
            return None
        return Remedy(self.model.again(state.point))

    def _matters(self, state: State, noise: Noise) -> bool:
        return noise.value > HARMLESS * max(min(state.gradient_scale, 1.0), abs(state.point.f))

    def _is_larger(self, state: State, found: Noise) -> bool:
        assumed = state.point.accuracy.noise
        rounding = EPS * max(abs(state.point.f), min(state.gradient_scale, 1.0))
        pairs = (found.value, assumed.value), (found.gradient, assumed.gradient)
        return any(new > DIFFERENT * max(old, rounding) for new, old in pairs)
