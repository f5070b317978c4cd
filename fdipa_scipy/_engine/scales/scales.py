"""What the run has measured of the problem's scales. Only the `Supervisor` updates it."""

from __future__ import annotations

import numpy as np

from ..terms.arrays import EMPTY, TINY, Array, largest, some
from ..terms.point import Iterate, Noise

# Distances are relative to the spans. The gradient "around" a point is that this far from it.
NEARBY = 0.1
# A move of this length leaves this share of the slopes that were seen before it.
FORGETTING_DISTANCE = 0.25
REMEMBERED_SHARE = 0.1
# Over a shorter step, a change of slope is mostly error and is not extrapolated in full.
SHORTEST_SECANT = 1e-5
# The same holds for a rise of f, which is of second order in the step.
SHORTEST_PROBE = 1e-3
# Several stiff variables may be the walls of one valley, along whose floor f still falls. Their
# short spans would hide that slope, so their residuals must be this many times smaller.
VALLEY_STRICTNESS = 30.0
# Noise below this share of f, or of its gradient, is only rounding.
HARMLESS_NOISE = 1e-12


class Scales:
    """The size of the gradient around the current point, the size of f, and the measured noise.

    The gradient at the point itself is no scale, since it vanishes at an interior minimum. Nor is
    the gradient at the start, since a steep start would loosen every test.
    """

    def __init__(self, start: Iterate) -> None:
        self.start = start
        self._least_magnitude = min(max(abs(start.f), start.variation), 1.0)
        # Both are kept for each variable, so that they outlive a change of its span.
        self.slopes_seen = self.slopes_nearby = abs(start.grad)
        self.last_step: tuple[Iterate, Iterate, float] | None = None  # its ends and its length
        # The last one that was longer than a difference step.
        self.resolved_step: tuple[Iterate, Iterate, float] | None = None
        self._latest_scale = EMPTY, EMPTY, 0.0  # `gradient_scale`, after what it was found from
        self.noise = Noise()
        self.shortened = np.zeros(len(start.x), bool)  # the variables whose spans were cut
        self.strictness: Array | None = None  # a factor on each residual in the optimality test

    def gradient_scale(self, point: Iterate) -> float:
        """How much f changes around the point when a variable moves by its span."""
        slopes, span, value = self._latest_scale
        if slopes is not self.slopes_nearby or span is not point.span:
            value = largest(self.slopes_nearby * point.span)
            self._latest_scale = self.slopes_nearby, point.span, value
        return value

    def largest_slope_effect(self, point: Iterate) -> float:
        """The same from the slopes that were seen, without those that were inferred."""
        if self.slopes_seen is self.slopes_nearby:
            return self.gradient_scale(point)
        return largest(self.slopes_seen * point.span)

    def magnitude(self, point: Iterate) -> float:
        """|f|. Where that vanishes, the most that f has been or varied, but no more than 1."""
        return max(abs(point.f), self._least_magnitude)

    def gradient_change(self, point: Iterate) -> float:
        """How much the gradient changes over the spans, judged by the last step."""
        if self.resolved_step is None:
            return 0.0
        old, new, distance = self.resolved_step
        return largest(abs(new.grad - old.grad) * point.span) / (distance + TINY)

    def exceeds_rounding(self, noise: Noise, point: Iterate) -> bool:
        return noise.value > HARMLESS_NOISE * max(
            min(self.gradient_scale(point), 1.0), abs(point.f)
        )

    def is_noisy(self, point: Iterate) -> bool:
        return self.noise.measured and self.exceeds_rounding(self.noise, point)

    def include(self, slopes: Array) -> None:
        """Takes in slopes that are known to occur close by."""
        self.slopes_nearby = np.maximum(self.slopes_nearby, slopes)

    def record_step(self, old: Iterate, new: Iterate, distance: float) -> None:
        kept, slopes = REMEMBERED_SHARE ** (distance / FORGETTING_DISTANCE), new.abs_grad
        seen, nearby = self.slopes_seen, self.slopes_nearby
        self.slopes_seen = np.maximum(slopes, kept * seen)
        self.slopes_nearby = (
            self.slopes_seen if nearby is seen else np.maximum(slopes, kept * nearby)
        )
        self.last_step = old, new, distance
        if distance > new.accuracy.step:
            self.resolved_step = self.last_step
        if self._least_magnitude < 1:
            self._least_magnitude = min(max(self._least_magnitude, abs(new.f), new.variation), 1.0)
        if distance < NEARBY and self.gradient_scale(new) < max(1.0, abs(new.f)):
            self.include(extrapolated(new.grad - old.grad, distance))

    def record_noise(self, noise: Noise, point: Iterate) -> None:
        """Slopes that were differenced across noise are no scale. They count up to |f| at most."""
        self.noise = noise
        if point.accuracy.differenced and self.is_noisy(point):
            most = self.magnitude(point) / point.span
            self.slopes_seen = np.minimum(self.slopes_seen, most)
            self.slopes_nearby = np.minimum(self.slopes_nearby, most)

    def record_new_spans(self, before: Array, point: Iterate, differenced_anew: bool) -> None:
        """`before` holds the spans that the point had."""
        shortened = point.span < before
        self.shortened = self.shortened | shortened
        if np.count_nonzero(stiff := self.shortened & (abs(point.x) <= point.span)) > 1:
            self.strictness = np.where(stiff, VALLEY_STRICTNESS, 1.0)
        if differenced_anew:  # differences over a wrong span were mostly error, in a corner for all
            self.slopes_seen = abs(point.grad) if some(shortened) else self.slopes_seen
            self.last_step = self.resolved_step = None

    def record_second_differences(self, point: Iterate) -> None:
        if point.accuracy.curvature is not None:
            self.include(NEARBY * point.accuracy.curvature * point.span)

    def record_rises(self, point: Iterate, d: Array, trials: list[tuple[float, float]]) -> None:
        """When the run starts at a minimum, only the rejected trials (t, f) show the scale."""
        length = point.relative_length(d)
        for t, f in reversed(trials):  # the closest counts: a wall farther off says nothing
            if SHORTEST_PROBE <= t * length <= FORGETTING_DISTANCE:
                self.include((f - point.f) / (t * length) * abs(d) / (length * point.span**2))
                return


def extrapolated(change: Array, distance: float) -> Array:
    """What a change of the gradient over this distance says of its size a little way off."""
    return abs(change) * (NEARBY / max(distance, SHORTEST_SECANT))
