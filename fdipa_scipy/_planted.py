"""Builds a problem around a chosen KKT point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ._engine.terms.arrays import Array

KINDS = ("lp", "qp", "qcqp", "nonconvex")
ROLES = ("inactive", "active", "weak", "duplicate")


@dataclass(frozen=True)
class PlantedProblem:
    """A problem with a known KKT point.

    Attributes
    ----------
    kind : str
        'lp', 'qp', 'qcqp' or 'nonconvex'.
    x0 : ndarray
        A start, which may be infeasible.
    solution : ndarray
        The planted point: the one minimum for 'qp' and 'qcqp', and one of them for 'lp'.
    fun, jac, hess : callable
        The objective, which is zero at `solution`, and its derivatives.
    bounds : Bounds
    constraints : list
        One `LinearConstraint` or `NonlinearConstraint` for each row, with its derivatives.
    """

    kind: str
    x0: Array
    solution: Array
    fun: Callable[[Array], float] = field(repr=False)
    jac: Callable[[Array], Array] = field(repr=False)
    hess: Callable[[Array], Array] = field(repr=False)
    bounds: Bounds = field(repr=False)
    constraints: list[Any] = field(repr=False)

    def arguments(self, derivatives: int = 1) -> dict[str, Any]:
        """The keywords for `minimize`, with derivatives up to order 0, 1 or 2."""
        if derivatives not in (0, 1, 2):
            raise ValueError(f"`derivatives` must be 0, 1 or 2, not {derivatives!r}.")
        names = ("jac", "hess")[:derivatives]
        constraints = [
            NonlinearConstraint(c.fun, c.lb, c.ub, **{name: getattr(c, name) for name in names})
            if isinstance(c, NonlinearConstraint)
            else c
            for c in self.constraints
        ]
        given = {name: getattr(self, name) for name in ("fun", "bounds", *names)}
        return {**given, "x0": self.x0.copy(), "constraints": constraints}


@dataclass
class _Smooth:
    """slope'z + z'Qz / 2 + ripple (cos(wave'z) - 1), with z = x - centre."""

    centre: Array
    slope: Array
    quadratic: Array
    wave: Array
    ripple: float

    def value(self, x: Array) -> float:
        z = x - self.centre
        ripple = -2 * self.ripple * np.sin(self.wave @ z / 2) ** 2
        return float(self.slope @ z + z @ self.quadratic @ z / 2 + ripple)

    def gradient(self, x: Array) -> Array:
        z = x - self.centre
        return self.slope + self.quadratic @ z - self.ripple * np.sin(self.wave @ z) * self.wave

    def hessian(self, x: Array) -> Array:
        bend = self.ripple * np.cos(self.wave @ (x - self.centre))
        return self.quadratic - bend * np.outer(self.wave, self.wave)

    def constraint(self, lower: float, upper: float) -> Any:
        if not (self.ripple or self.quadratic.any()):
            offset = self.slope @ self.centre
            return LinearConstraint(self.slope[None], lower + offset, upper + offset)
        return NonlinearConstraint(
            self.value, lower, upper, self.gradient, lambda x, v: v[0] * self.hessian(x)
        )


def plant(
    kind: str,
    bound_roles: Sequence[str],
    row_roles: Sequence[str],
    equalities: int,
    distance: float,
    seed: int,
) -> PlantedProblem:
    """There is one variable for each of `bound_roles`. The start is `distance` from the inside."""
    random, n = np.random.default_rng(seed), len(bound_roles)
    solution = random.uniform(-2, 2, n)
    inward = random.choice([-1, 1], n) * random.uniform(0.5, 1, n)  # leaves every active row
    inward /= np.linalg.norm(inward)

    def smooth(slope: Array, convexity: float, ripple: float) -> _Smooth:
        root = random.standard_normal((n, n)) / np.sqrt(n)
        quadratic = convexity * (root @ root.T + 0.5 * np.eye(n))
        return _Smooth(
            solution, slope, quadratic, random.standard_normal(n), ripple * (kind == "nonconvex")
        )

    def tangent() -> Array:
        vector = random.standard_normal(n)
        return vector - inward * (inward @ vector)

    def multiplier(role: str) -> float:
        return random.uniform(0.5, 2) if role in ("active", "duplicate") else 0.0

    reach = random.uniform(1, 4, (2, n))
    if kind in ("qp", "qcqp"):  # the others need a box to be bounded
        reach[random.random((2, n)) < 0.5] = np.inf
    gradient = np.zeros(n)
    for j, role in enumerate(bound_roles):
        if role != "inactive":
            reach[int(inward[j] < 0), j] = 0.0
            gradient[j] = np.sign(inward[j]) * multiplier(role)

    constraints: list[Any] = []
    row = None
    for role in row_roles:
        if role != "duplicate" or row is None:
            row = smooth(tangent() - random.uniform(0.5, 1.5) * inward, 0.3 * (kind == "qcqp"), 0.3)
        constraints.append(
            row.constraint(-np.inf, random.uniform(0.2, 2) if role == "inactive" else 0.0)
        )
        gradient -= multiplier(role) * row.slope
    for _ in range(min(equalities, n - 1)):
        row = smooth(tangent(), 0.0, 0.1)
        constraints.append(row.constraint(0.0, 0.0))
        gradient -= random.uniform(-2, 2) * row.slope

    objective = smooth(gradient, {"lp": 0.0, "nonconvex": 0.2}.get(kind, 1.0), 1.0)
    x0 = solution + 0.1 * inward + distance * random.standard_normal(n)
    bounds = Bounds(solution - reach[0], solution + reach[1])
    if distance == 1:
        x0 = np.clip(x0, bounds.lb, bounds.ub)
    return PlantedProblem(
        kind,
        x0,
        solution,
        objective.value,
        objective.gradient,
        objective.hessian,
        bounds,
        constraints,
    )
