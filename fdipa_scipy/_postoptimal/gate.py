"""The solver's gate to the user's code, set up at an answer instead of at a start."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._adapter.bounds import read_bounds
from .._adapter.constraints import read_constraints, read_objective
from .._engine.problem.functions import Constraint, Function, Objective
from .._engine.problem.problem import Problem
from .._engine.terms.arrays import Array, is_finite
from .._engine.terms.settings import Settings
from .basis import Basis

OBJECTIVE = -1  # The objective's number among the functions; constraints count from 0.


class ValueAndGradient:
    """Splits a `fun` that returns (f, gradient), as `jac=True` says, and runs it once per x."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun = fun
        self.latest: tuple[bytes, Any, Any] | None = None

    def value(self, x: Array, *args: Any) -> Any:
        return self._run(x, args)[1]

    def gradient(self, x: Array, *args: Any) -> Any:
        return self._run(x, args)[2]

    def _run(self, x: Array, args: tuple[Any, ...]) -> tuple[bytes, Any, Any]:
        key = x.tobytes()
        if self.latest is None or self.latest[0] != key:
            pair = self.fun(x, *args)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(
                    f"With `jac=True`, `fun` must return (f, gradient), not {pair!r:.60}."
                )
            self.latest = key, pair[0], pair[1]
        return self.latest


class Statement:
    """One problem, read from the keyword arguments of `minimize`. Reading calls no function."""

    def __init__(self, arguments: Mapping[str, Any], n: int) -> None:
        fun, jac = arguments["fun"], arguments.get("jac")
        if jac is True and callable(fun):
            both = ValueAndGradient(fun)
            fun, jac = both.value, both.gradient
        args, hess = arguments.get("args", ()), arguments.get("hess")
        self.objective = read_objective(fun, args, jac, hess, None)
        self.constraints = read_constraints(arguments.get("constraints"), n, [])
        self.lower, self.upper = read_bounds(arguments.get("bounds"), n)
        self.with_bounds = arguments.get("bounds") is not None


class Gate(Problem):
    """Gives the rows g and h, with the objective as one more row at the end.

    A function is not called where the inside promise forbids it, and its rows are NaN there.
    With a `basis`, points and derivatives are in its variables, and only `full` gives the user's x.
    The bounds of the variables that it mixes are then one more constraint, after the user's.
    """

    def __init__(
        self, statement: Statement, x: Array, settings: Settings, basis: Basis | None = None
    ) -> None:
        """Admits the constraints tier by tier. Some stay `waiting` if x is outside a guard."""
        self.basis, self.stated = basis, len(statement.constraints)
        lower, upper, constraints = statement.lower, statement.upper, statement.constraints
        if basis is not None:
            lower, upper, rows = basis.bounds(lower, upper)
            constraints = [*constraints, rows]
        super().__init__(statement.objective, constraints, lower, upper, x, settings)
        while self.waiting and self._guards_hold_at_start():
            self.admit(self.start)

    def _guards_hold_at_start(self) -> bool:
        return all(
            np.all(~c.guard | (c.lower == c.upper) | ((c.lower < value) & (value < c.upper)))
            for c, value in zip(self.constraints, self.start.source, strict=True)
        )

    def with_fixed(self, x: Array) -> Array:
        """The point with the fixed variables put back, but still in the basis."""
        return super().full(x)

    def full(self, x: Array) -> Array:
        return super().full(x) if self.basis is None else self.basis.points(super().full(x))

    def in_users_variables(self, moves: Array) -> Array:
        """Each column is a change of every variable."""
        return moves if self.basis is None else self.basis.matrix @ moves

    def part(self, number: int) -> Objective | Constraint:
        return self.function if number == OBJECTIVE else self.constraints[number]

    def values(self, points: Array, parts: Collection[int]) -> Array:
        """The rows at each point. Only those of the bounds and of `parts` have a meaning."""
        found = [
            self._differences.values(c, points) if k in parts else np.zeros((len(points), c.count))
            for k, c in enumerate(self.constraints)
        ]
        rows = np.concatenate((points, *found), axis=1)[:, self.rows.index]
        f = np.zeros((len(points), 1))
        if OBJECTIVE in parts:
            f = self._differences.values(self.function, points)
        return np.concatenate((rows * self.rows.sign - self.rows.offset, f), axis=1)

    def is_inside(self, x: Array) -> bool:
        if not self.box.contains(x):
            return False
        found = [self._inequality_values(c, x[None]) for c in self.constraints]
        return bool(self.rows.inside(x[None], found)[0])

    def stated_jacobian(self, x: Array, parts: Collection[int]) -> Any:
        """The rows' gradients, zero for functions not in `parts`. None if x is not inside."""
        if not self.is_inside(x):
            return None
        full = self.full(x)
        blocks = [
            sparse.csr_matrix(self._jacobian(k, full) if k in parts else (count, self.total))
            for k, count in [*enumerate(c.count for c in self.constraints), (OBJECTIVE, 1)]
        ]
        variables = sparse.identity(self.total, format="csr")[self.free]
        source = sparse.vstack([variables, *blocks], format="csr")[:, self.free]
        chosen = source[np.append(self.rows.index, source.shape[0] - 1)]
        matrix = sparse.csr_matrix(sparse.diags(np.append(self.rows.sign, 1.0)) @ chosen)
        return matrix if is_finite(matrix) else None

    def stated_gradient(self, x: Array, weights: Array, parts: Collection[int]) -> Array:
        """The terms of `parts` in the Lagrangian's gradient, the fixed variables included."""
        if parts and not self.is_inside(x):
            return np.full(self.total, np.nan)
        gradient, full = np.zeros(self.total), self.full(x)
        for k, own in self._weights_of(parts, weights):
            gradient += self._jacobian(k, full).T.dot(own)
        return gradient

    def stated_hessian(self, x: Array, weights: Array, parts: Collection[int]) -> Any:
        """The terms of `parts` in the Lagrangian's Hessian, at an x that is inside."""
        total, full = sparse.csr_matrix((self.total, self.total)), self.full(x)
        for k, own in self._weights_of(parts, weights):
            matrix: Any = (
                self.function.hessian(full)
                if k == OBJECTIVE
                else self.constraints[k].hessian(full, own)
            )
            if isinstance(matrix, LinearOperator):  # Written out by columns, it stays sparse.
                axes = (np.eye(1, self.total, j)[0] for j in range(self.total))
                matrix = sparse.vstack([sparse.csr_matrix(matrix.matvec(e)) for e in axes])
            total = total + sparse.csr_matrix(matrix)
        return total[self.free][:, self.free]

    def _weights_of(self, parts: Collection[int], weights: Array) -> list[tuple[int, Array]]:
        """The weights of each function's own values, for the functions that have any."""
        signed = self.rows.unstack(weights[:-1])
        own = ((k, weights[-1:] if k == OBJECTIVE else signed[self.rows.slices[k]]) for k in parts)
        return [(k, values) for k, values in own if values.any()]

    def _jacobian(self, number: int, full: Array) -> Any:
        if number == OBJECTIVE:
            jacobian: Any = self.function.gradient(full)[None]
        else:
            constraint = self.constraints[number]
            jacobian = constraint.matrix if constraint.linear else constraint.jacobian(full)
        return jacobian if self.basis is None else jacobian @ self.basis.matrix

    def _values(self, function: Function, points: Array) -> Array:
        """As in a solve, only a function that is differenced goes to the workers."""
        if not function.differenced:
            return function.values(self.full(points), None)
        values = super()._values(function, points)
        if self.settings.workers is not None:
            # Before NumPy 2, a thread that sets the default `errstate` cancels the others' too.
            np.seterr(**np.geterr())
        return values
