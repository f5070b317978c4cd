"""Levenberg-Marquardt on the violations, inside the bounds. It never calls the objective."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..linear.hinge import hinge_least_squares
from ..linear.system import KKTSystem
from ..terms.arrays import EMPTY, TINY, Array, is_finite, largest, max_norm, row_norms
from ..terms.model import Model
from ..terms.point import Linearized, Trial
from ..terms.state import Observer

MARGIN = 1e-3  # how far inside each row aims, relative to its scale; shrinks when that fails
LEAST_MARGIN, QUICK_MARGIN, MARGIN_SHRINK = 1e-7, 5e-6, 10
QUICK_SLOW_STEPS = 8  # that fail to halve the misfit
LINEAR_EQUALITY_WEIGHT, BOUND_WEIGHT = 1e3, 1e5
DAMPING, LEAST_DAMPING, LOOSEN, TIGHTEN = 1e-3, 1e-12, 5, 8  # after a step and after a failure
CURVED_EFFORT, LINEAR_EFFORT = (100, 10), (6, 2)  # steps, and tries for each
FLAT, LEAST_NORM = 1e-4, 1e-150  # of its value: the least slope by which a row is measured
KEPT_SLACK, BOUND_REACH = 0.1, 0.95  # of the distance to a bound: aimed at, and used at most
NEAR_AIM = 30  # margins: this close, the margin itself may be what cannot be met
NEAR_STALL, FAR_STALL = 0.99, 1 - 1e-4  # of the misfit is left: no progress
OTHER_STARTS, FIRST_JUMP, JUMP_GROWTH = 8, 0.1, 3
HALVINGS = 10  # of a jump that lands outside the guards
MET, BLOCKING = 1e-8, 1e-4  # of a row's scale: an equality's error, an inequality's slack
RESTORED = 0.01  # of the error in the equalities is left


def reduce_violation(
    model: Model,
    point: Trial,
    done: Callable[[Trial], bool],
    report: Callable[[Trial], None],
    quick: bool = False,
    linear_weight: float = LINEAR_EQUALITY_WEIGHT,
) -> Trial:
    """Steps until a point is `done` or no step helps, and returns that last point.

    If `quick`, it gives up once progress is slow, since the engine on min z will do better.
    """
    system, m, guards = KKTSystem(model.box, model.pause), model.m, np.flatnonzero(model.guards)
    emphasis = np.ones(len(point.rows))
    emphasis[guards] = BOUND_WEIGHT
    emphasis[m:] += (linear_weight - 1) * (1 - model.curved[m:])
    margin, damping, slow_steps = MARGIN, DAMPING, 0
    least_margin, patience = (QUICK_MARGIN, QUICK_SLOW_STEPS) if quick else (LEAST_MARGIN, math.inf)
    # With linear rows only, the first steps have seen all there is to see.
    steps, tries = CURVED_EFFORT if model.is_curved else LINEAR_EFFORT
    for _ in range(steps):
        if margin < least_margin or slow_steps >= patience:
            break
        if (base := model.linearize(point)) is None:
            break
        norms = row_norms(base.jacobian, base.size)
        # A flat row is measured by its value, or it would outweigh all others.
        norms = np.maximum(norms, FLAT * abs(point.rows)) + LEAST_NORM
        weights = emphasis / norms
        aim = margin * norms
        aim[guards] = np.clip(aim[guards], -KEPT_SLACK * point.g[guards], -point.g[guards])
        aim[m:] = 0.0
        before = after = _misfit(point, aim, weights, guards)
        for _ in range(tries):
            metric = damping / base.size**2
            d = hinge_least_squares(system, metric, base.jacobian, point.rows + aim, weights**-2, m)
            trial = model.evaluate(base.x + _within_guards(model, base, d))
            if trial is not None and (after := _misfit(trial, aim, weights, guards)) < before:
                point, damping = trial, max(damping / LOOSEN, LEAST_DAMPING)
                report(point)
                if done(point):
                    return point
                break
            damping *= TIGHTEN
        else:
            after, damping = before, DAMPING
        near = after < (NEAR_AIM * margin) ** 2 * len(aim)
        if after > (NEAR_STALL if near else FAR_STALL) * before:
            margin /= MARGIN_SHRINK
        slow_steps += after > 0.5 * before
    return point


def _misfit(point: Trial, aim: Array, weights: Array, guards: Array) -> float:
    misfit = (point.rows + aim) * weights
    m = len(point.g)
    misfit[:m] = np.maximum(misfit[:m], 0.0)
    misfit[guards] = 0.0
    return float(misfit.dot(misfit))


def _within_guards(model: Model, point: Linearized, d: Array) -> Array:
    """Each variable stops short of its bounds, and then the whole step short of other guards."""
    box, x = model.box, point.x
    d = np.minimum(np.maximum(d, BOUND_REACH * (box.lower - x)), BOUND_REACH * (box.upper - x))
    used = (point.jacobian.dot(d)[: model.m] / -point.g)[model.guards]
    return d * (BOUND_REACH / used.max(initial=BOUND_REACH))


def other_starts(model: Model, point: Trial) -> Iterator[Trial]:
    """Seeded points ever farther off, for when a local search has failed."""
    random, x = np.random.default_rng(0), point.x
    for attempt in range(OTHER_STARTS):
        jump = (
            FIRST_JUMP * JUMP_GROWTH**attempt * model.box.size(x) * random.standard_normal(len(x))
        )
        for _ in range(HALVINGS):
            start = model.evaluate(model.box.move_inside(x + jump))
            if start is not None and is_finite(start.rows):
                yield start
                break
            jump *= -0.5


def restore_equalities(model: Model, point: Linearized, observer: Observer, roam: bool) -> Trial:
    """An interior point that meets the equalities better, or else the point itself."""
    weights = 1 / np.maximum(point.row_scale[model.m :], abs(point.h) + TINY)
    before = float(weights.dot(abs(point.h)))

    def share(trial: Trial) -> float:
        return float(weights.dot(abs(trial.h))) / before if trial.inside else math.inf

    def restored(start: Trial) -> Trial:
        return reduce_violation(
            model, start, lambda p: share(p) <= RESTORED, lambda p: observer.seek("restore", p)
        )

    found = restored(point)
    if roam and share(found) > 0.5 and model.curved.any():
        for start in other_starts(model, point):
            found = min(found, restored(start), key=share)
            if share(found) <= RESTORED:
                break
    return found if share(found) < 1 else point


def unmet_equalities(model: Model, point: Linearized) -> Array:
    """The equalities that no move from here can meet, and the inequalities that are in the way."""
    found = model.linearize(reduce_violation(model, point, lambda p: False, lambda p: None))
    if found is None:
        return EMPTY
    errors = found.equality_error
    blocking = found.g > -BLOCKING * found.row_scale[: model.m]
    if max_norm(errors) <= MET and (not model.m or largest(found.g) < 0):
        return EMPTY
    errors = np.maximum(errors, point.equality_error)
    return np.concatenate((model.m + np.flatnonzero(errors > MET), np.flatnonzero(blocking)))
