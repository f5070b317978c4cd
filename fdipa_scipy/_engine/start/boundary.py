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

PUSHED = 0.05  # of the variables' sizes: phase I moved no more than this
TOUCHED = 0.5  # of its slack: a row with less at x0, as linearized here, is on the boundary
BORNE = 0.1  # of the gradient: no more is left once the rows that x0 touches bear what they can
OFF = 0.01  # of the way back: an x0 farther from the boundary is no answer
KEPT = 1e-8  # of each slack
TRIES = 2  # the second one knows the curvature of the rows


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
