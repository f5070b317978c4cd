"""Places the difference points strictly inside the inequalities.

A step along an axis goes forward, or else backward. In a corner both may leave the set. The axis is
then blocked, and its step is added to one short move into the interior, which all such axes share.
"""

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

# A central difference has its second point at this multiple of the step.
CENTRAL = -1.0
# A one-sided difference of second order has it at this multiple.
ONE_SIDED = 0.5
# A step may use this share of a slack. The rest allows for the error of the linearized rows.
USABLE_SLACK = 0.9
# Only the rows within this many steps are examined. Even a one-sided step, which is doubled, uses
# at most half of the slack of a row that is farther off.
NEAR = 4
# A curved row's second-order term is taken to be this many times scale * (step / span)^2. It can
# use up the slack over a step along the boundary, although the slope there is zero.
ASSUMED_CURVATURE = 2
# The steps are shortened if the inward move is longer than this many of them. Its truncation error
# would otherwise outweigh their rounding error.
LONGEST_INWARD_MOVE = 10


class Stencil(NamedTuple):
    """The difference points: x + lengths[j] e_j for axis j, plus `inward` if it is `blocked`."""

    lengths: Array
    ratio: Array | None = None  # CENTRAL or ONE_SIDED for each axis, at second order
    blocked: Array | None = None  # whether each axis needs the inward move
    inward: Array | None = None  # that move
    share: float = 1.0  # of its length that a blocked step kept
    inward_steps: float = 0.0  # the length of the inward move, in steps

    def stays_inside(self, point: Linearized) -> bool:
        """Whether the linearized inequalities hold at every point of the stencil."""
        reach = point.relative_length(
            abs(self.lengths) + (0 if self.inward is None else abs(self.inward))
        )
        near = (point.g > -reach * point.row_scale[: len(point.g)]).nonzero()[0]
        if not near.size:
            return True
        if not is_dense(rows := point.jacobian[near]):
            return False  # not worth finding out
        change = rows * self.lengths
        if self.inward is not None:
            change += rows.dot(self.inward)[:, None] * self.blocked
        if self.ratio is not None:
            change = np.maximum(change, change * self.ratio)
        return every(change.max(axis=1) < -point.g[near])


class Placer:
    """Makes the stencils of one model, and keeps the linear system of their inward moves."""

    def __init__(self, model: Model) -> None:
        self.model, self.system = model, KKTSystem(model.box)

    def __call__(
        self, point: Linearized, enforced: Array, lengths: Array, second_order: bool, grouped: bool
    ) -> Stencil:
        """A stencil of about these `lengths` that stays inside the `enforced` inequalities.

        If `grouped`, the axes of one colour will step at once, as for a sparse Jacobian.
        """
        x, model, relative = point.x, self.model, point.relative_length(lengths)
        ratio = np.full(len(x), CENTRAL) if second_order else None
        near = (enforced & (point.g > -NEAR * relative * point.row_scale[: model.m])).nonzero()[0]
        if not near.size:
            return Stencil((x + lengths) - x, ratio)
        up, down = _slack_used(point.jacobian[near], -point.g[near])
        scale_per_slack = largest(model.curved[near] * point.row_scale[near] / -point.g[near])
        usable = USABLE_SLACK - ASSUMED_CURVATURE * relative**2 * scale_per_slack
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
        needed = absolute(jacobian).dot(steps) if grouped else row_norms(jacobian, steps)
        inward = inward_move(
            model, self.system, point, enforced, needed, point.relative_length(steps)
        )
        # In a sharp corner the move is long; shorter steps balance its truncation error.
        inward_steps, share = point.relative_length(inward) / point.relative_length(lengths), 1.0
        if inward_steps > LONGEST_INWARD_MOVE:
            share = (LONGEST_INWARD_MOVE / inward_steps) ** (2 / 3 if second_order else 1 / 2)
            lengths, inward = np.where(blocked, share * lengths, lengths), share * inward
        # A step against the inward move could cancel it, and leave no difference to take.
        lengths = np.where(blocked & (inward < 0), -lengths, lengths)
        return Stencil((x + lengths) - x, ratio, blocked, (x + inward) - x, share, inward_steps)


def _slack_used(rows: Matrix, slack: Array) -> tuple[Array, Array]:
    """The largest share of a slack that a unit step up each axis uses, and a step down."""
    if is_dense(rows):
        use = rows / slack[:, None]
        return use.max(axis=0, initial=0.0), -use.min(axis=0, initial=0.0)
    use = sparse.diags(1 / slack) @ rows
    up, down = dense(use.max(axis=0)).ravel(), -dense(use.min(axis=0)).ravel()
    return np.maximum(up, 0.0), np.maximum(down, 0.0)
