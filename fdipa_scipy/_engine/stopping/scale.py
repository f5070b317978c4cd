"""How large the gradient is around the current point: what the stopping test measures against.

The gradient at the point itself will not do, since it vanishes at an interior minimum; nor will
the gradient at the start, since a steep start would loosen the test.
"""

from __future__ import annotations

import numpy as np

from ..step.search import Rejection
from ..terms.arrays import TINY, Array, largest
from ..terms.point import Iterate

# Distances are relative to the spans.
NEARBY = 0.1
FORGETTING_DISTANCE, REMEMBERED = 0.25, 0.1  # a move this long keeps this much of the scale
SHORTEST_SECANT, SHORTEST_PROBE = 1e-5, 1e-3  # below these, a change of slope is mostly error


class GradientScale:
    def __init__(self, start: Iterate) -> None:
        self.start = start
        self.each = abs(start.grad)  # for each variable, so that it outlives a change of span
        self.last_step: tuple[Iterate, Iterate, float] | None = None

    def __call__(self, point: Iterate) -> float:
        return largest(self.each * point.size)

    def include(self, slopes: Array) -> None:
        self.each = np.maximum(self.each, slopes)

    def moved(self, old: Iterate, new: Iterate, distance: float) -> None:
        kept = REMEMBERED ** (distance / FORGETTING_DISTANCE)
        self.each, self.last_step = (
            np.maximum(abs(new.grad), kept * self.each),
            (old, new, distance),
        )
        if distance < NEARBY and self(new) < max(1.0, abs(new.f)):
            self.include(nearby(new.grad - old.grad, distance))

    def curvature(self, point: Iterate) -> float:
        """How much the gradient changes over the spans, by the last step."""
        if self.last_step is None:
            return 0.0
        old, new, distance = self.last_step
        change = largest(abs(new.grad - old.grad) * point.size)
        return change / max(distance, point.accuracy.step, TINY)

    def note_rejections(self, point: Iterate, d: Array, rejected: list[Rejection]) -> None:
        """A rise of f close by shows the scale when the run starts at a minimum."""
        length = point.relative_length(d)
        for t, _, f in reversed(rejected):  # the closest: a wall farther off says nothing
            if SHORTEST_PROBE <= t * length <= FORGETTING_DISTANCE:
                self.include((f - point.f) / (t * length) * abs(d) / (length * point.size**2))
                return


def nearby(change: Array, distance: float) -> Array:
    """What a change of the gradient over this distance says of its size a little way off."""
    return abs(change) * (NEARBY / max(distance, SHORTEST_SECANT))
