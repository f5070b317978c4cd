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

# The run goes back only if phase I moved less than this share of the variables' sizes.
PUSHED = 0.05
# A row is active at x0 if its linearization leaves less than this share of its slack there.
TOUCHED = 0.5
# The active rows must balance all but this share of the gradient.
BORNE = 0.1
# An x0 that is farther from the boundary than this share of the way back is no answer.
OFF = 0.01
# The way back leaves this share of each slack.
KEPT = 1e-8
# This many points are tried. The second knows the curvature of the rows.
TRIES = 2


def back_at_the_boundary(model: Model, point: Iterate, x0: Array) -> Trial | None:
    """An interior point much closer to x0 than `point`, if that promises to be worth a gradient."""
    back, m = x0 - point.x, model.m
    if not (m and point.grad.dot(back) < 0 and point.relative_length(back) < PUSHED):
        return None
    touched = np.ones(len(point.rows), bool)
    touched[:m] = point.g + point.jacobian.dot(back)[:m] > TOUCHED * point.g
    descent = -point.grad * point.size**2
    left = project(model, point, descent, touched, np.zeros(len(touched)))
    if not np.linalg.norm(left / point.size) < BORNE * np.linalg.norm(descent / point.size):
        return None
    aim = np.append((1 - 2 * KEPT) * point.g, point.h)
    wanted, back = back, project(model, point, back, touched, aim)
    if point.relative_length(back - wanted) > OFF * point.relative_length(wanted):
        return None
    change = point.jacobian.dot(back)[:m]
    for _ in range(TRIES):
        share = min(1.0, (1 - KEPT) * distance_to_zero(point.g, change))
        trial = model.evaluate(point.x + (back := share * back))
        if trial is None or trial.inside:
            return trial
        change = trial.g - point.g
    return None
