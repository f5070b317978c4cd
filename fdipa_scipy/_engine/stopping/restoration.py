"""Levenberg-Marquardt on the violations, inside the bounds. It never calls the objective."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..linear.hinge import hinge_least_squares
from ..linear.system import KKTSystem
from ..terms.arrays import EMPTY, TINY, Array, largest, max_norm, row_norms
from ..terms.model import Model
from ..terms.point import Point
from ..terms.state import Observer
from .termination import equality_error

MARGIN = 1e-3  # how far inside each row aims, relative to its scale; shrinks when that fails
LEAST_MARGIN, QUICK_MARGIN = 1e-7, 5e-6
QUICK_SLOW_STEPS = 8  # that fail to halve the misfit
LINEAR_EQUALITY_WEIGHT, BOUND_WEIGHT = 1e3, 1e5
DAMPING = 1e-3
OTHER_STARTS = 8
RESTORED = 0.01  # of the error in the equalities is left


def reduce_violation(
    model: Model,
    point: Point,
    done: Callable[[Point], bool],
    report: Callable[[Point], None],
    quick: bool = False,
    linear_weight: float = LINEAR_EQUALITY_WEIGHT,
) -> Point:
    """Steps until a point is `done` or no step helps, and returns that last point.

    If `quick`, it gives up once progress is slow, since the engine on min z will do better.
    """
    system, m, bounds = KKTSystem(model.box), model.m, model.box.count
    emphasis = np.ones(len(point.rows))
    emphasis[:bounds] = BOUND_WEIGHT
    emphasis[m:] += (linear_weight - 1) * (1 - model.curved[m:])
    margin, damping, slow_steps = MARGIN, DAMPING, 0
    least_margin, patience = (QUICK_MARGIN, QUICK_SLOW_STEPS) if quick else (LEAST_MARGIN, math.inf)
    # With linear rows only, the first steps have seen all there is to see.
    steps, tries = (100, 10) if model.is_curved else (6, 2)
    for _ in range(steps):
        if margin < least_margin or slow_steps >= patience or not model.linearize(point):
            break
        norms = row_norms(point.jacobian, point.size)
        # A flat row is measured by its value, or it would outweigh all others.
        norms = np.maximum(norms, 1e-4 * abs(point.rows)) + 1e-150
        weights = emphasis / norms
        aim = margin * norms
        aim[:bounds] = np.clip(aim[:bounds], -0.1 * point.g[:bounds], -point.g[:bounds])
        aim[m:] = 0.0
        before = after = _misfit(point, aim, weights, bounds)
        for _ in range(tries):
            metric = damping / point.size**2
            d = hinge_least_squares(
                system, metric, point.jacobian, point.rows + aim, weights**-2, m
            )
            trial = model.evaluate(_within_bounds(model, point.x, d))
            if trial is not None and (after := _misfit(trial, aim, weights, bounds)) < before:
                point, damping = trial, max(damping / 5, 1e-12)
                report(point)
                if done(point):
                    return point
                break
            damping *= 8
        else:
            after, damping = before, DAMPING
        if after > (0.99 if after < (30 * margin) ** 2 * len(aim) else 1 - 1e-4) * before:
            margin /= 10
        slow_steps += after > 0.5 * before
    return point


def _misfit(point: Point, aim: Array, weights: Array, bounds: int) -> float:
    misfit = (point.rows + aim) * weights
    m = len(point.g)
    misfit[:m] = np.maximum(misfit[:m], 0.0)
    return float(misfit[bounds:].dot(misfit[bounds:]))


def _within_bounds(model: Model, x: Array, d: Array) -> Array:
    lowest, highest = 0.95 * (model.box.lower - x), 0.95 * (model.box.upper - x)
    return x + np.minimum(np.maximum(d, lowest), highest)


def other_starts(model: Model, x: Array) -> Iterator[Array]:
    """Seeded points ever farther from x, for when a local search has failed."""
    random = np.random.default_rng(0)
    for attempt in range(OTHER_STARTS):
        jump = 0.1 * 3**attempt * model.box.size(x) * random.standard_normal(len(x))
        yield model.box.move_inside(x + jump)


def restore_equalities(model: Model, point: Point, observer: Observer, roam: bool) -> Point:
    """An interior point that meets the equalities better, or else the point itself."""
    weights = 1 / np.maximum(point.row_scale[model.m :], abs(point.h) + TINY)
    before = float(weights.dot(abs(point.h)))

    def share(trial: Point) -> float:
        return float(weights.dot(abs(trial.h))) / before if trial.inside else math.inf

    def restored(start: Point) -> Point:
        return reduce_violation(
            model, start, lambda p: share(p) <= RESTORED, lambda p: observer.seek("restore", p)
        )

    found = restored(point)
    if roam and share(found) > 0.5 and model.curved.any():
        for x in other_starts(model, point.x):
            if (start := model.evaluate(x)) is not None:
                found = min(found, restored(start), key=share)
                if share(found) <= RESTORED:
                    break
    return found if share(found) < 1 else point


def unmet_equalities(model: Model, point: Point) -> Array:
    """The equalities that no move from here can meet, and the inequalities that are in the way."""
    found = reduce_violation(model, point, lambda p: False, lambda p: None)
    if not model.linearize(found):
        return EMPTY
    errors = equality_error(model, found)
    blocking = found.g > -1e-4 * found.row_scale[: model.m]
    if max_norm(errors) <= 1e-8 and (not model.m or largest(found.g) < 0):
        return EMPTY
    errors = np.maximum(errors, equality_error(model, point))
    return np.concatenate((model.m + np.flatnonzero(errors > 1e-8), np.flatnonzero(blocking)))
