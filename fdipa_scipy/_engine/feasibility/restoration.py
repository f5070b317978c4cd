"""Levenberg-Marquardt on the violations, inside the bounds. It never calls the objective."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..linear.system import KKTSystem
from ..linear.violations import least_squared_violation
from ..terms.arrays import EMPTY, TINY, Array, absolute, row_norms
from ..terms.model import Model
from ..terms.point import FEASIBLE, Linearized, Trial
from ..terms.state import Observer
from .multistart import ACTIVE_SLACK, agree, are_straight, other_starts, released

# At first, each inequality aims inside by this share of its scale, so that a step can land inside.
MARGIN = 1e-3
# The margin is divided by this when a step fails, since the set may be thinner than that.
MARGIN_SHRINK = 10
# The search has stalled once the margin is below this, where differences no longer resolve it.
LEAST_MARGIN = 1e-7
# A linear equality weighs this many times as much as other rows, since one step can meet it
# exactly.
LINEAR_EQUALITY_WEIGHT = 1e3
# A guard, which is a row that no evaluation may cross, weighs enough to act as a hard constraint.
GUARD_WEIGHT = 1e5
# The first damping, relative to the spans, is small enough for a nearly full Gauss-Newton step.
DAMPING = 1e-3
# The damping never falls below this, which keeps the system regular where the rows leave x free.
LEAST_DAMPING = 1e-12
# As in Marquardt's method, the damping is divided by this after a step.
DAMPING_DECREASE = 5
# It is multiplied by this after a rejected trial. The factors differ, so that it cannot cycle.
DAMPING_INCREASE = 8
# A step has at most so many trials. By then the damping has made it too short to matter.
MOST_TRIALS = 10
# With curved rows, the search gives up after so many steps, since it is then only crawling.
MOST_STEPS = 100
# With linear rows only, so many steps have seen all there is to see.
MOST_LINEAR_STEPS = 6
# An inequality whose slack exceeds its slope times the spans has this weight, over its slack, so
# that it hardly counts until it is violated.
FLAT_ROW_WEIGHT = 1e-8
# This is added to each row's norm, so that its weight is finite even when squared.
LEAST_NORM = math.sqrt(TINY)
# A step aims to keep this share of the distance to a guard, so that the next one has room.
KEPT_SLACK = 0.1
# A step uses at most this share of that distance, so that it stays strictly inside.
GUARD_REACH = 0.95
# A step this many times its need, in the rows and in x, has overshot into far territory.
LEAP = 3
# A step is slow if it leaves more than this share of the squared violation, as Newton's would not.
SLOW = 0.5
# It has failed if it leaves more than this share, since thousands of such steps would be needed.
STALL = 1 - 1e-4
# The equalities are restored once this share of their error is left. The loop removes the rest.
RESTORED = 0.01
# A few random starts say little of a space of more variables than this, even if they agree.
MOST_SAMPLED_VARIABLES = 20


class Reduced(NamedTuple):
    point: Trial
    stalled: bool = False  # no step helps: the violation is least there, locally


def reduce_violation(
    model: Model,
    point: Trial,
    done: Callable[[Trial], bool],
    report: Callable[[Trial], None],
    patience: float = math.inf,
) -> Reduced:
    """Steps until a point is `done`, no step helps, or `patience` steps were slow."""
    system, m, guards = KKTSystem(model.box, model.pause), model.m, np.flatnonzero(model.guards)
    emphasis = np.ones(len(point.rows))
    emphasis[guards] = GUARD_WEIGHT
    emphasis[m:] += (LINEAR_EQUALITY_WEIGHT - 1) * (1 - model.curved[m:])
    margin, damping, slow_steps = MARGIN, DAMPING, 0
    for _ in range(MOST_STEPS if model.is_curved else MOST_LINEAR_STEPS):
        if slow_steps >= patience or (base := model.linearize(point)) is None:
            break
        norms = row_norms(base.jacobian, base.span) + LEAST_NORM
        weights = emphasis / norms
        # A curved row that is nearly flat here, as a square is near zero, is far steeper where it
        # is violated. Weighted by its present slope, it would veto every step but the shortest.
        flat = (norms[:m] < -point.g) & (model.curved[:m] > 0) & ~model.guards
        weights[:m][flat] = FLAT_ROW_WEIGHT / -point.g[flat]
        aim = margin * norms
        slack = -point.g[guards]
        aim[guards] = np.minimum(np.maximum(aim[guards], KEPT_SLACK * slack), slack)
        aim[m:] = 0.0
        misfit = partial(_misfit, weights=weights, guards=guards, m=m)
        excess = point.rows + aim
        before = after = misfit(excess)
        for _ in range(MOST_TRIALS):
            metric = damping / base.span**2
            d = least_squared_violation(system, metric, base.jacobian, excess, weights**-2, m)
            d = _within_guards(model, base, d)
            if before >= misfit(excess + base.jacobian.dot(d)) > STALL * before:
                damping = max(
                    damping / DAMPING_DECREASE**2, LEAST_DAMPING
                )  # not worth an evaluation
                break
            trial = model.evaluate(base.x + d)
            if trial is not None and (found := misfit(trial.rows + aim)) < before:
                point = _drawn_back(model, base, trial)
                after, damping = found, max(damping / DAMPING_DECREASE, LEAST_DAMPING)
                report(point)
                if done(point):
                    return Reduced(point)
                break
            damping *= DAMPING_INCREASE
        else:
            damping = DAMPING
        if after > STALL * before and (margin := margin / MARGIN_SHRINK) < LEAST_MARGIN:
            return Reduced(point, stalled=True)
        slow_steps += after > SLOW * before
    return Reduced(point)


def _misfit(excess: Array, weights: Array, guards: Array, m: int) -> float:
    misfit = excess * weights
    misfit[:m] = np.maximum(misfit[:m], 0.0)
    misfit[guards] = 0.0
    return float(misfit.dot(misfit))


def _drawn_back(model: Model, base: Linearized, trial: Trial) -> Trial:
    """A flat row asks for a leap. If that lands deep inside, bisection finds a nearer point."""
    d, violated = trial.x - base.x, base.g > 0
    if not (trial.inside and (trial.g < -LEAP * base.g)[violated].any()):
        return trial
    near, far = 1 / base.relative_length(d), 1.0
    while far > LEAP * near:
        t = math.sqrt(near * far)
        other = model.evaluate(base.x + t * d)
        if other is not None and other.inside:
            trial, far = other, t
        else:
            near = t
    return trial


def _within_guards(model: Model, point: Linearized, d: Array) -> Array:
    """Each variable stops short of its bounds, and then the whole step short of other guards."""
    box, x = model.box, point.x
    d = np.minimum(np.maximum(d, GUARD_REACH * (box.lower - x)), GUARD_REACH * (box.upper - x))
    used = (point.jacobian.dot(d)[: model.m] / -point.g)[model.guards]
    return d * (GUARD_REACH / used.max(initial=GUARD_REACH))


class Restoration(NamedTuple):
    point: Trial  # an interior point that meets the equalities better, or else the one given
    conflict: Array = EMPTY  # equalities that no step meets, and the inequalities in the way
    infeasible: bool = False  # the evidence suffices: the rows are linear, or other starts agree


def _curved_variables(model: Model, point: Linearized, rows: Array) -> int:
    """How many variables have a term in the nonlinear ones among these rows."""
    weights = np.bincount(rows, model.curved[rows], len(point.rows))
    return int(np.count_nonzero(absolute(point.transposed).dot(weights)))


def restore_equalities(
    model: Model, point: Linearized, start: Linearized, observer: Observer, attempt: int
) -> Restoration:
    """From `point`, and from other starts too if `attempt` restarts in a row have been futile.

    The run began at `start`.
    """
    m = model.m
    weights = 1 / np.maximum(point.row_scale[m:], abs(point.h) + TINY)
    before = float(weights.dot(abs(point.h)))

    def share(trial: Trial) -> float:
        return float(weights.dot(abs(trial.h))) / before if trial.inside else math.inf

    def restored(origin: Trial) -> Reduced:
        report = partial(observer.seek, "restore")
        return reduce_violation(model, origin, lambda p: share(p) <= RESTORED, report)

    found, stalled = restored(point)
    conflict, infeasible = EMPTY, False
    if stalled and (least := model.linearize(found)) is not None:
        # A gradient that vanishes at the answer must not make a small error look large.
        tolerance = FEASIBLE * np.maximum(least.row_scale, start.row_scale)[m:]
        if (unmet := abs(least.h) > tolerance).any():
            conflict = np.flatnonzero(
                np.append(least.g > -ACTIVE_SLACK * least.row_scale[:m], unmet)
            )
            infeasible = are_straight(model, least, conflict)
    if attempt and not infeasible and share(found) > 0.5:
        ends = [found]
        for origin in chain(released(model, found), other_starts(model, point, attempt - 1)):
            other, stalled = restored(origin)
            if share(found := min(found, other, key=share)) <= RESTORED:
                return Restoration(found)
            ends += [other] * stalled
            if conflict.size and agree(ends):
                # Searches that leave different rows unmet have sampled all those rows' variables.
                errors = np.max([abs(end.h) for end in ends], axis=0)
                rows = np.union1d(conflict, m + np.flatnonzero(errors > tolerance))
                infeasible = _curved_variables(model, start, rows) <= MOST_SAMPLED_VARIABLES
                break
    return Restoration(found if share(found) < 1 else point, conflict, infeasible)
