"""Looks elsewhere when a local search has failed: other starts, and what they show."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..linear.system import KKTSystem
from ..linear.violations import IGNORED, least_squared_violation
from ..terms.arrays import TINY, Array, every, is_finite
from ..terms.model import Model
from ..terms.point import Linearized, Trial

# At most this many other starts are tried, since each costs a whole search.
OTHER_STARTS = 8
# The first lies this far away, in spans, which is enough to break a symmetry.
FIRST_JUMP = 0.3
# Each jump is this many times as long as the last, so that a few of them cover several decades.
JUMP_GROWTH = 2.5
# No point farther off than this, in spans, is asked of the user's constraints on a mere guess.
FARTHEST_JUMP = FIRST_JUMP * JUMP_GROWTH**OTHER_STARTS
# A jump that lands where the constraints have no value is halved at most this often, after which
# it would be no other start.
HALVINGS = 10
# A row that is held has this relative softness, which is not zero since such rows may be dependent.
FIRM = 1e-10
# An inequality is active if its slack is below this share of its scale. Searches stop a little
# short.
ACTIVE_SLACK = 1e-4
# Once this many searches have ended at one violation, another is unlikely to find less.
AGREEING = 5
# Violations that differ by less than this share count as one, since searches end only roughly.
SAME_END = 0.02
# Slopes that differ by less than this share are equal. It is well above the error of differences.
LIKENESS = 1e-5


def other_starts(model: Model, point: Trial, seed: int = 0) -> Iterator[Trial]:
    """Seeded points ever farther off, to one side and then the other, inside the guards."""
    random, x = np.random.default_rng(seed), point.x
    for attempt in range(OTHER_STARTS):
        if attempt % 2 == 0:
            direction = random.standard_normal(len(x))
            direction /= np.sqrt(np.mean(direction**2))
        jump = FIRST_JUMP * (-JUMP_GROWTH) ** attempt * model.box.span(x) * direction
        if model.guards[model.box.count :].any() and (here := model.linearize(point)) is not None:
            # Few random jumps would fit into a corner, so it is turned to leave half of each slack.
            jump = project(model, here, jump, np.pad(model.guards, (0, model.p)), point.rows / 2)
        for halvings in range(HALVINGS):
            start = model.evaluate(model.box.move_inside(x + jump / 2**halvings))
            if start is not None and is_finite(start.rows):
                yield start
                break


def project(model: Model, point: Linearized, move: Array, held: Array, rows: Array) -> Array:
    """The nearest move after which the linearized rows that are `held` are met, from `rows`."""
    softness = np.where(held, FIRM, IGNORED) * (point.row_scale**2 + TINY)
    excess, system = rows + point.jacobian.dot(move), KKTSystem(model.box)
    return move + least_squared_violation(
        system, point.span**-2, point.jacobian, excess, softness, model.m
    )


def released(model: Model, point: Trial) -> Iterator[Trial]:
    """The point with each variable that a bound holds put midway between its bounds."""
    box, x = model.box, point.x
    held = np.minimum(x - box.lower, box.upper - x) < ACTIVE_SLACK * box.span(x)
    if (held := held & np.isfinite(box.width)).any():
        start = model.evaluate(np.where(held, box.lower + box.width / 2, x))
        if start is not None and is_finite(start.rows):
            yield start


def agree(ends: Sequence[Trial], enough: int = AGREEING) -> bool:
    """Whether `enough` searches ended at the least violation for that to be the least there is."""
    violations = np.array([np.maximum(p.g, 0.0).sum() + abs(p.h).sum() for p in ends])
    return int(np.sum(violations <= (1 + SAME_END) * violations.min())) >= enough


def are_straight(model: Model, point: Linearized, rows: Array) -> bool:
    """Whether the rows are linear: by their form, or else as far as the other starts show."""
    if not model.curved[rows].any():
        return True
    straight = False
    for other in other_starts(model, point):
        move = other.x - point.x
        error = abs(other.rows - point.rows - point.jacobian.dot(move))[rows]
        straight = every(error <= LIKENESS * point.relative_length(move) * point.row_scale[rows])
        if not straight:
            break
    return straight
