"""Step 1 of Algorithm II: the search direction."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .arrays import Array
from .linear.system import KKTSystem
from .point import Point

if TYPE_CHECKING:
    from .rules.merit import Merit
    from .rules.weights import Deflection


class Direction(NamedTuple):
    d: Array
    multipliers: Array  # lambda and mu, as estimated with d
    change: Array  # of each row along d, to first order
    slope: float  # along d: of f for d0, of the merit function for the final direction
    reach: float = 1.0


def descent_direction(
    system: KKTSystem, point: Point, multipliers: Array, residual: Array
) -> Direction:
    """d0, lambda0 and mu0 of (6.12), where `residual` stands for g and h.

    It is solved in the form (6.6), for the change in the multipliers, so that the right side and
    with it the rounding error vanish at the solution.
    """
    n = len(point.x)
    lagrangian_gradient = point.grad + point.transposed.dot(multipliers)
    z = -system.solve(np.concatenate((lagrangian_gradient, residual)))
    d0 = z[:n]
    return Direction(d0, multipliers + z[n:], point.jacobian.dot(d0), float(point.grad.dot(d0)))


def deflected_direction(
    system: KKTSystem,
    point: Point,
    descent: Direction,
    deflection: Deflection,
    merit: Merit,
    alpha: float,
) -> Direction:
    """d = d0 + rho d1, which points inward and keeps a fraction alpha of the slope of d0."""
    slope0 = merit.slope(point, descent)
    omega, rho = deflection.omega, deflection.rho
    if not omega.size:
        return descent._replace(slope=slope0)
    n = len(point.x)
    rhs = np.zeros(n + len(point.rows))
    rhs[n : n + len(omega)] = -omega
    equality_slope = merit.deflect_equalities(rhs[n + len(point.g) :])
    z = system.solve(rhs)  # (6.13), (6.14)
    slope1 = float(point.grad.dot(z[:n])) + equality_slope
    if slope1 > 0 > slope0:
        rho = min(rho, (alpha - 1) * slope0 / slope1)  # (3.5)
    z *= rho
    d = descent.d + z[:n]  # (3.7)
    multipliers = descent.multipliers + z[n:]  # (3.8)
    return Direction(d, multipliers, point.jacobian.dot(d), slope0 + rho * slope1)
