"""Chooses lambda and omega again, on the quadratic model, before a step costs an evaluation.

When the direction runs into a row, or would leave a wide duality gap, its lambda was a poor guess.
Each round moves along the direction on the linearized rows, takes the ratio of slack to multiplier
found there, and repeats the two solves. No function is called.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..terms.arrays import Array, max_norm
from .direction import Direction, distance_to_zero, model_curvature, solve_direction
from .merit import Merit
from .subproblem import Subproblem
from .weights import corrector, limit_centring

# Looking ahead takes at most this many more factorizations.
ROUNDS = 3
# With a low-rank B it takes this many, since each costs a dozen solves.
LOW_RANK_ROUNDS = 1
# If no row and no multiplier cuts the step below this share, lambda was good.
UNBLOCKED = 0.9
# A gap below this share of d'Bd is not what limits the step.
GAP_SHARE = 0.05
# A gap within this factor of the least gap needs no further round.
NEGLIGIBLE_GAP = 10
# A gap within this factor of what the dual residual calls for needs no further round.
NEAR_LEAST_GAP = 2
# The model says nothing beyond this many times the longest span.
FAR = 10
# A move that removes less than this share of h is no better than the first direction.
HEADWAY = 0.1


class BoundaryTarget(NamedTuple):
    """How close to the boundary a step should go."""

    keep: float  # the share of each slack to leave
    least_gap: float  # a duality gap too small to be worth aiming below
    drifting: bool = False  # x has grown so much that the rows should not push it further


def look_ahead(
    subproblem: Subproblem, lam: Array, first: Direction, merit: Merit, aim: BoundaryTarget
) -> Direction:
    """A better direction than `first`, or `first`. The system is left factored to match."""
    point, residual, (keep, least_gap, _) = subproblem.point, subproblem.residual, aim
    m, start = len(lam), lam
    g, d, remaining, target = point.g, first.d, 1.0, first
    rounds = LOW_RANK_ROUNDS if subproblem.system.has_low_rank else ROUNDS
    unimprovable = max(NEGLIGIBLE_GAP * least_gap, NEAR_LEAST_GAP * subproblem.least_gap)
    for round_ in range(rounds + 1):
        dg = target.change[:m] + (point.g - g) if round_ else target.change[:m]
        dlam = target.multipliers[:m] - lam
        primal = min(1.0, (1 - keep) * (distance_to_zero(g, dg) if round_ else first.edge))
        dual = min(1.0, (1 - keep) * distance_to_zero(lam, dlam))
        g = g + (dg if primal == 1 else primal * dg)
        lam = lam + (dlam if dual == 1 else dual * dlam)
        curvature = model_curvature(point, target)
        small_gap = max(GAP_SHARE * curvature, unimprovable)
        settled = min(primal, dual) > UNBLOCKED and -lam.dot(g) <= small_gap
        if not round_ and (settled or curvature < 0):
            return first
        if primal == 1:
            d = target.d
        elif round_:
            d = d + primal * (target.d - d)
        else:
            d = primal * d
        remaining *= 1 - primal
        multipliers = np.concatenate((lam, target.multipliers[m:])) if point.h.size else lam
        if settled or curvature < 0 or round_ == rounds or max_norm(d) > FAR * point.longest_span:
            break
        if not subproblem.factor(g, lam):
            remaining = 1.0
            break
        target = _direction_from(subproblem, g, multipliers, aim)

    # The move so far is the direction, if it descends and makes headway on h.
    before, slope = merit.c, float(point.grad.dot(d))
    progress = 1 - remaining
    if progress > HEADWAY or (progress > 0 and not merit.removable):
        merit.update(multipliers[m:], residual[m:])
        relief = progress * merit.removable
        if slope < relief:
            change = point.jacobian.dot(d)
            edge = distance_to_zero(point.g, change[:m])
            return Direction(d, multipliers, change, slope - relief, relief, edge)
    merit.restore(before, residual[m:])
    subproblem.factor(point.g, start)
    return first


def _direction_from(
    subproblem: Subproblem, g: Array, multipliers: Array, aim: BoundaryTarget
) -> Direction:
    """The two solves, as seen from linearized rows g. The direction still starts at the point."""
    point = subproblem.point
    m, n = len(g), len(point.x)
    predictor = solve_direction(subproblem.system, point, multipliers, subproblem.residual)
    lam = multipliers[:m]
    dg, dlam = predictor.change[:m] + (point.g - g), predictor.multipliers[:m] - lam
    rhs = np.zeros(n + len(point.rows))
    least_gap = max(aim.least_gap, subproblem.least_gap)
    rhs[n : n + m], _ = corrector(g, lam, dg, dlam, predictor.curvature, least_gap)
    if aim.drifting:
        limit_centring(rhs[n:], point)
    z = subproblem.system.solve(rhs)
    d = predictor.d - z[:n]
    return Direction(d, predictor.multipliers - z[n:], point.jacobian.dot(d))
