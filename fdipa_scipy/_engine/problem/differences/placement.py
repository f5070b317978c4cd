"""Where the difference points go: forward, else backward, and where both leave the set, inward."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...linear.system import KKTSystem
from ...terms.arrays import (
    Array,
    Matrix,
    absolute,
    dense,
    every,
    is_dense,
    largest,
    row_norms,
    some,
)
from ...terms.model import Model
from ...terms.point import Linearized
from .inward import inward_move

CENTRAL, ONE_SIDED = -1.0, 0.5  # where the second point lies along the step
USABLE_SLACK = 0.9  # the share of a slack that a step may use
NEAR = 4  # steps: a row farther off is not in the way
BULGE = 2  # a curved row's curvature, relative to its scale
LONGEST_LEAN = 10  # steps


class Stencil(NamedTuple):
    """Axis j steps by `lengths[j]`, plus `lean` if it is `blocked`."""

    lengths: Array
    ratio: Array | None = None  # CENTRAL or ONE_SIDED for each axis, at second order
    blocked: Array | None = None
    lean: Array | None = None
    share: float = 1.0  # of its length that a blocked step kept
    stretch: float = 0.0  # the lean's length, in steps

    def stays_inside(self, point: Linearized) -> bool:
        """By the linearized rows."""
        reach = point.relative_length(
            abs(self.lengths) + (0 if self.lean is None else abs(self.lean))
        )
        near = (point.g > -reach * point.row_scale[: len(point.g)]).nonzero()[0]
        if not near.size:
            return True
        if not is_dense(rows := point.jacobian[near]):
            return False  # not worth finding out
        change = rows * self.lengths
        if self.lean is not None:
            change += rows.dot(self.lean)[:, None] * self.blocked
        if self.ratio is not None:
            change = np.maximum(change, change * self.ratio)
        return every(change.max(axis=1) < -point.g[near])


class Placer:
    def __init__(self, model: Model) -> None:
        self.model, self.system = model, KKTSystem(model.box)

    def __call__(
        self, point: Linearized, fence: Array, lengths: Array, second_order: bool, grouped: bool
    ) -> Stencil:
        """Inside the inequalities of `fence`. If `grouped`, many axes step at once."""
        x, model, relative = point.x, self.model, point.relative_length(lengths)
        ratio = np.full(len(x), CENTRAL) if second_order else None
        near = (fence & (point.g > -NEAR * relative * point.row_scale[: model.m])).nonzero()[0]
        if not near.size:
            return Stencil((x + lengths) - x, ratio)
        up, down = _slack_used(point.jacobian[near], -point.g[near])
        # A curved row can close over a step that runs along it.
        closing = largest(model.curved[near] * point.row_scale[near] / -point.g[near])
        usable = USABLE_SLACK - BULGE * relative**2 * closing
        if grouped and near[-1] >= model.box.count:
            usable = -1.0  # a general row adds up the steps of a group
        if ratio is not None:
            both = np.maximum(up, down) * lengths < usable
            ratio[~both] = ONE_SIDED
            lengths = np.where(both, lengths, 2 * lengths)
        forward = up * lengths < usable
        backward = ~forward & (down * lengths < usable)
        lengths, blocked = np.where(backward, -lengths, lengths), ~(forward | backward)
        if not some(blocked):
            return Stencil((x + lengths) - x, ratio)

        steps = abs(lengths) * blocked
        jacobian = point.jacobian
        room = absolute(jacobian).dot(steps) if grouped else row_norms(jacobian, steps)
        lean = inward_move(model, self.system, point, fence, room, point.relative_length(steps))
        # In a sharp corner the move is long; shorter steps balance its truncation error.
        stretch, share = point.relative_length(lean) / point.relative_length(lengths), 1.0
        if stretch > LONGEST_LEAN:
            share = (LONGEST_LEAN / stretch) ** (2 / 3 if second_order else 1 / 2)
            lengths, lean = np.where(blocked, share * lengths, lengths), share * lean
        lengths = np.where(blocked & (lean < 0), -lengths, lengths)  # never against the lean
        return Stencil((x + lengths) - x, ratio, blocked, (x + lean) - x, share, stretch)


def _slack_used(rows: Matrix, slack: Array) -> tuple[Array, Array]:
    """The largest share of a slack that a unit step up each axis uses, and a step down."""
    if is_dense(rows):
        use = rows / slack[:, None]
        return use.max(axis=0, initial=0.0), -use.min(axis=0, initial=0.0)
    use = sparse.diags(1 / slack) @ rows
    up, down = dense(use.max(axis=0)).ravel(), -dense(use.min(axis=0)).ravel()
    return np.maximum(up, 0.0), np.maximum(down, 0.0)
