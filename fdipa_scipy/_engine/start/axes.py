"""Moves one variable at a time against the violations. No choice of spans can hinder that."""

from __future__ import annotations

import numpy as np

from ..feasibility.multistart import FARTHEST_JUMP
from ..terms.arrays import TINY, every
from ..terms.model import Model
from ..terms.point import Linearized, Trial

# At most this many variables are tried, since each costs an evaluation.
MOST_AXES = 30


def coordinate_step(model: Model, point: Linearized) -> Trial | None:
    """A point at which every violation has at least halved, by twice Newton's step on one axis.

    The flattest variables go first, since a search is least likely to have moved them. A step is
    evaluated only if the linearized rows promise that much.
    """
    violated, aim = point.g > 0, np.maximum(point.g, 0.0) / 2
    spans = np.maximum(point.span, 1.0)  # a small start may be no unit
    weights = np.append(violated / (abs(point.g) + TINY), np.zeros(model.p))
    slopes = point.transposed.dot(weights)  # of the sum of the relative violations
    effects = abs(slopes) * spans
    within_reach = np.flatnonzero(effects * FARTHEST_JUMP > 1)
    for axis in within_reach[np.argsort(effects[within_reach])][:MOST_AXES]:
        direction = -np.sign(slopes[axis]) * np.eye(1, model.n, axis)[0]
        change = point.jacobian.dot(direction)[: model.m]
        length = min(2 * (point.g / -change)[violated].max(), FARTHEST_JUMP * spans[axis])
        if every(point.g + length * change < aim):
            trial = model.evaluate(point.x + length * direction)
            if trial is not None and every(trial.g < aim):
                return trial
    return None
