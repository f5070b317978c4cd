"""Returns to a start on the boundary, if the gradient just inside shows it to be near the answer.

Phase I moves such a start well inside, since the functions may be singular on the boundary. From
there the iteration would spoil the other variables too, and need many steps to mend them.
"""

from __future__ import annotations

import numpy as np

from ..feasibility.multistart import project
from ..step.direction import distance_to_zero
from ..terms.arrays import Array
from ..terms.model import Model
from ..terms.point import Iterate, Trial

# The run goes back only if phase I moved x by less than this share of its spans. After a longer
# move, the derivatives inside say little about x0.
LONGEST_RETURN = 0.05
# A row counts as active at x0 if its linearization leaves it less than this share of the slack that
# it has inside. The rows that phase I moved away from have none, and the others nearly all.
ACTIVE_SLACK = 0.5
# The active rows' multipliers must balance all but this share of the gradient. The rest allows for
# the change in the gradient over phase I's move.
MOST_UNBALANCED = 0.1
# An x0 that lies outside by more than this share of the way back is taken for a guess. Another
# solver's answer lies outside only by that solver's tolerance.
FARTHEST_OUTSIDE = 0.01
# The way back leaves this share of each slack: so little that an answer passes the optimality test
# at once, and yet more than rounding.
SLACK_LEFT = 1e-8
# This many points are tried. If the first is outside, it shows the rows' curvature to the second.
TRIES = 2


def back_at_the_boundary(model: Model, point: Iterate, x0: Array) -> Trial | None:
    """An interior point much closer to x0 than `point`, if x0 seems to be near a KKT point."""
    back, m = x0 - point.x, model.m
    if not (m and point.grad.dot(back) < 0 and point.relative_length(back) < LONGEST_RETURN):
        return None
    active = np.ones(len(point.rows), bool)
    active[:m] = point.g + point.jacobian.dot(back)[:m] > ACTIVE_SLACK * point.g
    descent = -point.grad * point.span**2
    projected = project(model, point, descent, active, np.zeros(len(active)))
    unbalanced = np.linalg.norm(projected / point.span)
    if not unbalanced < MOST_UNBALANCED * np.linalg.norm(descent / point.span):
        return None
    # The way back ends at the projection of x0 onto the equalities and just inside the active rows.
    aim = np.append((1 - 2 * SLACK_LEFT) * point.g, point.h)
    to_x0, back = back, project(model, point, back, active, aim)
    if point.relative_length(back - to_x0) > FARTHEST_OUTSIDE * point.relative_length(to_x0):
        return None
    change = point.jacobian.dot(back)[:m]
    for _ in range(TRIES):
        share = min(1.0, (1 - SLACK_LEFT) * distance_to_zero(point.g, change))
        trial = model.evaluate(point.x + (back := share * back))
        if trial is None or trial.inside:
            return trial
        change = trial.g - point.g
    return None
