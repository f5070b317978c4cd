"""Step 1 of Algorithm II: the search direction."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..linear.system import KKTSystem
from ..terms.arrays import Array
from ..terms.point import Iterate
from .merit import Merit


class Direction(NamedTuple):
    d: Array
    multipliers: Array  # lambda and mu, as estimated with d
    change: Array  # of each row along d, to first order
    slope: float = math.nan  # of the merit function along d
    relief: float = 0.0  # the share of that slope which is the penalty's
    edge: float = math.inf  # the step at which a linearized inequality reaches zero
    least_gap: float = 0.0  # the duality gap that the dual residual calls for
    curvature: float = math.nan  # d'Bd, for a descent direction


class Deflection(NamedTuple):
    omega: Array  # for the inequalities, followed by the equalities if they are one-sided
    rho: float  # before the cut (3.5)
    centre: float  # the product of slack and multiplier that the step aims at


def solve_direction(
    system: KKTSystem, point: Iterate, multipliers: Array, residual: Array
) -> Direction:
    """d0, lambda0 and mu0 of (6.12), where `residual` stands for g and h.

    It is solved in the form (6.6), for the change in the multipliers, so that the right side and
    with it the rounding error vanish at the solution.
    """
    n = len(point.x)
    lagrangian_gradient = point.grad + point.transposed.dot(multipliers)
    z = system.solve(np.concatenate((lagrangian_gradient, residual)))
    d0 = -z[:n]
    estimate, change = multipliers - z[n:], point.jacobian.dot(d0)
    curvature = -float(point.grad.dot(d0) + estimate.dot(change))  # as in `model_curvature`
    return Direction(d0, estimate, change, curvature=curvature)


def deflected_direction(
    system: KKTSystem,
    point: Iterate,
    descent: Direction,
    deflection: Deflection,
    merit: Merit,
    alpha: float,
) -> Direction:
    """d = d0 + rho d1, which points inward and keeps a fraction alpha of the slope of d0."""
    relief = merit.removable  # d0 takes h to zero, by (6.9)
    slope0 = float(point.grad.dot(descent.d)) - relief
    omega, rho, _ = deflection
    if not omega.size:
        return Direction(descent.d, descent.multipliers, descent.change, slope0, relief)
    n, m = len(point.x), len(point.g)
    rhs = np.zeros(n + len(point.rows))
    rhs[n : n + len(omega)] = -omega
    penalty_slope = merit.deflect_equalities(rhs[n + m :])
    z = system.solve(rhs)  # (6.13), (6.14)
    slope1 = float(point.grad.dot(z[:n])) + penalty_slope
    if slope1 > 0 > slope0:
        rho = min(rho, (alpha - 1) * slope0 / slope1)  # (3.5)
    if rho != 1:
        z *= rho
    d = descent.d + z[:n]  # (3.7)
    multipliers = descent.multipliers + z[n:]  # (3.8)
    change = point.jacobian.dot(d)
    edge = distance_to_zero(point.g, change[:m]) if m else math.inf
    return Direction(
        d, multipliers, change, slope0 + rho * slope1, relief - rho * penalty_slope, edge
    )


def model_curvature(point: Iterate, direction: Direction) -> float:
    """d'Bd, found from (6.7) without B."""
    return -float(point.grad.dot(direction.d) + direction.multipliers.dot(direction.change))


def distance_to_zero(values: Array, changes: Array) -> float:
    """The least t > 0 at which an entry of `values + t * changes` is zero."""
    rates = changes / values
    fastest = rates.item(rates.argmin())
    return -1 / fastest if fastest < 0 else math.inf
