"""Evaluates a function on a stencil, and turns the values into slopes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from ...terms.arrays import Array, Sparse, every, some, with_data
from .colouring import Colouring
from .placement import ONE_SIDED, Stencil

# A function from points, one to a row, to its values at each. They are NaN where it may not be
# called.
Probe: TypeAlias = Callable[[Array], Array]

# A step to where the function has no value is halved at most this often. It is lost in rounding by
# then, except at x = 0, where the halving would go on for a thousand calls.
MOST_HALVINGS = 60
# Points are evaluated in batches of at most this many entries, to bound the memory.
BATCH_ENTRIES = 1_000_000
# A batch has at least this many points, so that a pool of workers is kept busy.
LEAST_BATCH = 16


class Slopes(NamedTuple):
    """A function's changes over a stencil, with a row for each axis and a column for each value."""

    linear: Array  # the first-order term of the change over each step
    quadratic: Array | None  # the second-order term, if the stencil is of that order
    lengths: Array
    share: float  # the least share of its length that a step kept, where one had to be halved

    @property
    def matrix(self) -> Array:
        """The Jacobian."""
        return self.linear.T / self.lengths


def dense_slopes(probe: Probe, x: Array, values: Array, stencil: Stencil) -> Slopes:
    """The slopes at x along each axis in turn. `values` are those of the function at x."""
    sampler, n = _Sampler(probe, x, values, stencil), len(x)
    linear, quadratic = np.empty((2, n, len(values)))
    for batch in _batches(n, n + len(values)):
        steps = np.zeros((batch.stop - batch.start, n))
        steps.ravel()[batch.start :: n + 1] = stencil.lengths[batch]
        ratio = None if stencil.ratio is None else stencil.ratio[batch].copy()
        blocked = None if stencil.blocked is None else stencil.blocked[batch]
        linear[batch], quadratic[batch] = sampler(steps, ratio, blocked)
    if stencil.inward is not None and (blocked := stencil.blocked) is not None:
        # The inward move is a sum of the steps, so its own change needs no further point.
        shares = stencil.inward / stencil.lengths
        linear[blocked] -= shares.dot(linear) / (1 + shares[blocked].sum())
        # Most of a blocked step's second-order term belongs to the inward move.
        quadratic[blocked] /= (1 + stencil.inward_steps) ** 2
    return Slopes(
        linear, None if stencil.ratio is None else quadratic, stencil.lengths, sampler.share
    )


def coloured_slopes(
    probe: Probe, x: Array, values: Array, stencil: Stencil, colouring: Colouring
) -> Sparse:
    """A sparse Jacobian at x, from one step for all the axes of each colour."""
    sampler, entries = _Sampler(probe, x, values, stencil), np.zeros(len(colouring.row))
    along_inward: Array | float = 0.0
    if stencil.inward is not None and stencil.inward.any():
        ratio = None if stencil.ratio is None else np.array([ONE_SIDED])
        along_inward, _ = sampler(np.array([stencil.inward]), ratio, None)
    for batch in _batches(colouring.count, len(x) + len(values)):
        members = colouring.colours == np.arange(batch.start, batch.stop)[:, None]
        ratio = None if stencil.ratio is None else np.where(members, stencil.ratio, -np.inf).max(1)
        blocked = None if stencil.blocked is None else (members & stencil.blocked).any(axis=1)
        linear, _ = sampler(members * stencil.lengths, ratio, blocked)
        if blocked is not None:
            linear[blocked] -= along_inward
        colour = colouring.colours[colouring.axis] - batch.start
        own = np.flatnonzero((colour >= 0) & (colour < len(members)))
        entries[own] = linear[colour[own], colouring.row[own]]
    return with_data(colouring.pattern, entries / stencil.lengths[colouring.axis])


class _Sampler:
    """Takes a function's changes over steps from x, and shortens the steps that fail."""

    def __init__(self, probe: Probe, x: Array, values: Array, stencil: Stencil) -> None:
        self.probe, self.x, self.values = probe, x, values
        self.defined = np.isfinite(values)  # a row without limits may be anything
        self.inward, self.share = stencil.inward, 1.0

    def __call__(
        self, steps: Array, ratio: Array | None, blocked: Array | None
    ) -> tuple[Array, Array | float]:
        """The linear and the quadratic term along each row of `steps`."""
        if blocked is not None:
            steps[blocked] += self.inward
        far, kept = self._far(steps, ratio)
        linear, quadratic = (far, 0.0) if ratio is None else self._parabola(steps, ratio, far)
        return linear if kept is None else linear / kept, quadratic

    def _far(self, steps: Array, ratio: Array | None) -> tuple[Array, Array | None]:
        """The change over each step, and the signed share of each that was kept, if any failed.

        A step fails where the plan was wrong or the function is NaN. It is then reversed and
        halved.
        """
        far = self._change(steps)
        if every(np.isfinite(far)):
            return far, None
        kept = np.ones(len(steps))
        for _ in range(MOST_HALVINGS):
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
        """The two terms of the parabola through (0, 0), (ratio, near) and (1, far)."""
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
