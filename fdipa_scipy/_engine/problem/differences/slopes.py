"""Evaluates a function on a stencil, and turns the values into slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ...terms.arrays import Array, Sparse, every, some, with_data
from .colouring import Colouring
from .placement import ONE_SIDED, Stencil

# Points, one to a row -> the values at each, one to a row; NaN where it may not be called.
Probe: TypeAlias = Callable[[Array], Array]

RETRIES = 60  # halvings, after which a step is lost in rounding
BATCH_ENTRIES, LEAST_BATCH = 1_000_000, 16


class Slopes(NamedTuple):
    """`changes` and `bends` have a row for each axis and a column for each value."""

    changes: Array  # over each step, to first order
    bends: Array | None  # the quadratic term over each step, at second order
    lengths: Array
    share: float  # of its length that a step kept which had to be taken again

    @property
    def matrix(self) -> Array:
        return self.changes.T / self.lengths


def dense_slopes(probe: Probe, x: Array, values: Array, stencil: Stencil) -> Slopes:
    sampler, n = _Sampler(probe, x, values, stencil), len(x)
    changes, bends = np.empty((2, n, len(values)))
    for batch in _batches(n, n + len(values)):
        steps = np.zeros((batch.stop - batch.start, n))
        steps.ravel()[batch.start :: n + 1] = stencil.lengths[batch]
        ratio = None if stencil.ratio is None else stencil.ratio[batch].copy()
        leaning = None if stencil.blocked is None else stencil.blocked[batch]
        changes[batch], bends[batch] = sampler(steps, ratio, leaning)
    if stencil.lean is not None and (blocked := stencil.blocked) is not None:
        # The lean is a sum of the steps, so its own change follows without a further point.
        shares = stencil.lean / stencil.lengths
        changes[blocked] -= shares.dot(changes) / (1 + shares[blocked].sum())
        bends[blocked] /= (1 + stencil.stretch) ** 2  # most of such a bend belongs to the lean
    return Slopes(changes, None if stencil.ratio is None else bends, stencil.lengths, sampler.share)


def coloured_slopes(
    probe: Probe, x: Array, values: Array, stencil: Stencil, colouring: Colouring
) -> Sparse:
    sampler, entries = _Sampler(probe, x, values, stencil), np.zeros(len(colouring.row))
    along_lean: Array | float = 0.0
    if stencil.lean is not None and stencil.lean.any():
        ratio = None if stencil.ratio is None else np.array([ONE_SIDED])
        along_lean, _ = sampler(np.array([stencil.lean]), ratio, None)
    for batch in _batches(colouring.count, len(x) + len(values)):
        members = colouring.colours == np.arange(batch.start, batch.stop)[:, None]
        ratio = None if stencil.ratio is None else np.where(members, stencil.ratio, -np.inf).max(1)
        leaning = None if stencil.blocked is None else (members & stencil.blocked).any(axis=1)
        changes, _ = sampler(members * stencil.lengths, ratio, leaning)
        if leaning is not None:
            changes[leaning] -= along_lean
        colour = colouring.colours[colouring.axis] - batch.start
        own = np.flatnonzero((colour >= 0) & (colour < len(members)))
        entries[own] = changes[colour[own], colouring.row[own]]
    return with_data(colouring.pattern, entries / stencil.lengths[colouring.axis])


class _Sampler:
    def __init__(self, probe: Probe, x: Array, values: Array, stencil: Stencil) -> None:
        self.probe, self.x, self.values = probe, x, values
        self.defined = np.isfinite(values)  # a row without limits may be anything
        self.lean, self.share = stencil.lean, 1.0

    def __call__(
        self, steps: Array, ratio: Array | None, leaning: Array | None
    ) -> tuple[Array, Array | float]:
        """The linear and the quadratic term along each row of `steps`."""
        if leaning is not None:
            steps[leaning] += self.lean
        far, kept = self._far(steps, ratio)
        linear, quadratic = (far, 0.0) if ratio is None else self._parabola(steps, ratio, far)
        return linear if kept is None else linear / kept, quadratic

    def _far(self, steps: Array, ratio: Array | None) -> tuple[Array, Array | None]:
        """Where the plan was wrong or the function is NaN, it turns round and halves the step."""
        far = self._change(steps)
        if every(np.isfinite(far)):
            return far, None
        kept = np.ones(len(steps))
        for _ in range(RETRIES):
            missing = ~np.isfinite(far).all(axis=1)
            moves = (self.x - steps[missing] / 2 != self.x).any(axis=1)
            if not (moves.size and every(moves)):
                break
            kept[missing] /= -2
            steps[missing] /= -2
            far[missing] = self._change(steps[missing])
        if ratio is not None:
            ratio[kept != 1] = ONE_SIDED
        self.share = min(self.share, abs(kept).min())
        return far, kept[:, None]

    def _parabola(self, steps: Array, ratio: Array, far: Array) -> tuple[Array, Array]:
        """The one through (0, 0), (ratio, near) and (1, far)."""
        near = self._change(steps * ratio[:, None])
        if some(missing := ~np.isfinite(near).all(axis=1) & (ratio < 0)):
            ratio[missing] = ONE_SIDED
            near[missing] = self._change(ONE_SIDED * steps[missing])
        r = ratio[:, None]
        linear = np.where(np.isfinite(near), (near - r * r * far) / (r * (1 - r)), far)
        return linear, far - linear

    def _change(self, steps: Array) -> Array:
        change = self.probe(self.x + steps) - self.values
        return change if every(self.defined) else np.where(self.defined, change, 0.0)


def _batches(count: int, width: int) -> Iterator[slice]:
    """Splits `count` points so that no matrix of points or of values grows large."""
    size = max(BATCH_ENTRIES // width, LEAST_BATCH)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
