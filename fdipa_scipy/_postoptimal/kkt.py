"""The KKT matrix of the active rows: its factors, its solves with their errors, and its defects."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._engine.linear.limits import SPARSE_FROM
from .._engine.linear.system import KKTSystem
from .._engine.terms.arrays import EPS, TINY, Array, max_norm
from .._engine.terms.box import Box
from .derivatives import Derivatives
from .extrapolation import Estimate
from .refusals import Refusals, main_entries
from .stencil import generic

DENSE_SHARE = 0.2  # A Hessian with this share of its entries is factored as a dense matrix.
REFINEMENTS = 40  # Steps of the Krylov method that undoes the factors' regularization.
SOLVED = 1e-4  # A relative residual above this shows a singular matrix.
SIGNIFICANT = 10.0  # A quantity is not zero if it is this many times its error.
LEAST_ROW_ERROR = 1e-11  # Relative: rows that are closer to dependent count as dependent.
LEAST_CURVATURE_SIZE = 1e-4  # Of the gradient: scaling by a Hessian near zero would lose dx.
ERROR_SAMPLES = 3  # Of random signs for the errors of the entries.
POWER_STEPS = 3  # Of inverse iteration.


class Factors:
    """Solves [[H, A'], [A, 0]] z = b."""

    def __init__(self, hessian: Any, rows: Any, check_inertia: bool) -> None:
        count, n = rows.shape
        self.matrix = sparse.vstack(
            [
                sparse.hstack([hessian, rows.T]),
                sparse.hstack([rows, sparse.csr_matrix((count, count))]),
            ],
            format="csr",
        )
        if n + count <= SPARSE_FROM or hessian.nnz > DENSE_SHARE * n * n:
            hessian, rows = hessian.toarray(), rows.toarray()
        free = np.full(n, np.inf)
        self.system = KKTSystem(Box(-free, free, np.zeros(n)))
        metric = np.ones(n)
        self.factored = not n or self.system.factor(
            hessian, rows, np.zeros(count), metric, convex=not check_inertia
        )

    def rough_solve(self, rhs: Array) -> Array:
        """With the regularized matrix, whose solution is long where the true one is singular."""
        return self.system.solve(rhs) if len(rhs) else rhs

    def solve(self, rhs: Array) -> tuple[Array, Array]:
        """The solution and its residual, by generalized conjugate residuals on the factors."""
        z = self.rough_solve(rhs)
        residual = rhs - self.matrix @ z
        searched: list[tuple[Array, Array]] = []
        for _ in range(REFINEMENTS):
            if not max_norm(residual) > 4 * EPS * (max_norm(rhs) + max_norm(z)):
                break
            direction = self.rough_solve(residual)
            image = self.matrix @ direction
            for earlier, earlier_image in searched:
                overlap = earlier_image @ image
                direction, image = direction - overlap * earlier, image - overlap * earlier_image
            if not (length := np.linalg.norm(image)) > 0:
                break
            searched.append((direction / length, image / length))
            better = z + (image @ residual) / length**2 * direction
            left = rhs - self.matrix @ better
            if not np.linalg.norm(left) < np.linalg.norm(residual):
                break
            z, residual = better, left
        # One plain step more makes the small entries accurate too, and not only the norm.
        better = z + self.rough_solve(residual)
        left = rhs - self.matrix @ better
        rounding = 4 * EPS * (max_norm(rhs) + max_norm(z))
        return (better, left) if max_norm(left) <= max_norm(residual) + rounding else (z, residual)


class ActiveSystem:
    """Solves H dx + J'dy = top and J dx = bottom, where J has the active rows.

    Setting it up raises if the rows are dependent or if H is flat within them.
    """

    def __init__(self, derivatives: Derivatives, active: Array, refuse: Refusals) -> None:
        self.active, self.refuse = active, refuse
        hessian, jacobian = derivatives.hessian, derivatives.jacobian
        self.n = n = hessian.value.shape[0]
        # Each row, and the Hessian, is scaled to a size of 1.
        self.row_size = np.sqrt(jacobian.value[active].power(2) @ np.ones(n))
        if not self.row_size.all():
            raise refuse.dependent(active[self.row_size == 0])
        least = LEAST_CURVATURE_SIZE * max_norm(jacobian.value[-1].data)
        self.curvature_size = max(max_norm(hessian.value.data), least) or 1.0
        scale = _diagonal(1 / self.row_size)
        self.rows, self.row_errors = (scale @ matrix[active] for matrix in jacobian)
        self.hessian, self.hessian_errors = (matrix / self.curvature_size for matrix in hessian)

        self.row_condition = self._row_condition()
        self.factors = Factors(self.hessian, self.rows, check_inertia=True)
        self.softest, self.least_curvature = self._softest_direction()
        self._perturbations = [self._perturbation(seed) for seed in range(ERROR_SAMPLES)]

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        z, _ = self.factors.solve(self._scaled(top, bottom))
        return z[: self.n], z[self.n :] * self.curvature_size / self.row_size

    def solve_with_errors(self, top: Estimate, bottom: Estimate) -> tuple[Estimate, Estimate]:
        """The errors are those of first order, K^-1 (db - dK z), for random signs in db and dK."""
        z, residual = self.factors.solve(self._scaled(top.value, bottom.value))
        rhs_error = self._scaled(top.error, bottom.error) + abs(residual)
        samples = [
            self.factors.solve(rhs_error * np.sign(generic(len(z), seed)) - change @ z)[0]
            for seed, change in enumerate(self._perturbations)
        ]
        error, n = abs(np.array(samples)).max(axis=0), self.n
        back = self.curvature_size / self.row_size
        return Estimate(z[:n], error[:n]), Estimate(z[n:] * back, error[n:] * back)

    def tangents(self) -> list[Array]:
        """Directions along the active rows: the softest, and one that moves every variable."""
        count, n = self.rows.shape
        if n - count <= 1:
            return [self.softest]
        projected, _ = self.factors.solve(
            np.concatenate((self.hessian @ generic(n), np.zeros(count)))
        )
        return [self.softest, projected[:n]]

    def _scaled(self, top: Array, bottom: Array) -> Array:
        return np.concatenate((top / self.curvature_size, bottom / self.row_size))

    def _perturbation(self, seed: int) -> Any:
        hessian, rows = (_with_signs(e, seed) for e in (self.hessian_errors, self.row_errors))
        corner = sparse.csr_matrix((rows.shape[0], rows.shape[0]))
        blocks = [sparse.hstack([hessian, rows.T]), sparse.hstack([rows, corner])]
        return sparse.vstack(blocks, format="csr")

    def _row_condition(self) -> float:
        """The length of the shortest d with J d = b. With dependent rows there is no such d."""
        count, n = self.rows.shape
        if not count:
            return 1.0
        factors = Factors(sparse.identity(n, format="csr"), self.rows, check_inertia=False)
        rhs = np.concatenate((np.zeros(n), generic(count)))
        if factors.factored and count <= n:
            z, residual = factors.solve(rhs)
            d = abs(z[:n])
            blur = self.row_errors @ d + LEAST_ROW_ERROR * (abs(self.rows) @ d)
            if max_norm(residual) < SOLVED and SIGNIFICANT * max_norm(blur) < 1:
                return max_norm(d)
        # A combination of the rows that vanishes is the main eigenvector of (J J' + small)^-1.
        gram = self.rows @ self.rows.T + np.sqrt(EPS) * sparse.identity(count)
        inverse = Factors(sparse.csr_matrix(gram), sparse.csr_matrix((0, count)), False)
        combination = generic(count)
        for _ in range(POWER_STEPS):
            combination = inverse.rough_solve(combination / max_norm(combination))
        raise self.refuse.dependent(self.active[main_entries(combination)])

    def _softest_direction(self) -> tuple[Array, float]:
        """The direction of least curvature within the active rows, and that curvature."""
        count, n = self.rows.shape
        if count == n:
            return np.zeros(n), np.inf
        direction = generic(n)
        if not self.factors.factored:
            raise self.refuse.flat(np.arange(n))
        for _ in range(POWER_STEPS):
            direction = self.factors.rough_solve(np.concatenate((direction, np.zeros(count))))[:n]
            direction = direction / (np.linalg.norm(direction) + TINY)
        curvature = direction @ (self.hessian @ direction)
        error = np.sqrt(direction**2 @ (self.hessian_errors.power(2) @ direction**2))
        error += EPS * abs(direction) @ (abs(self.hessian) @ abs(direction))
        _, residual = self.factors.solve(np.concatenate((direction, np.zeros(count))))
        shifted = self.factors.system.last_shift > 0
        if shifted or not curvature > SIGNIFICANT * error or not max_norm(residual) < SOLVED:
            raise self.refuse.flat(main_entries(direction))
        return direction, float(curvature)


def _diagonal(entries: Array) -> Any:
    steps = np.arange(len(entries) + 1)
    return sparse.csr_matrix((entries, steps[:-1], steps), (len(entries), len(entries)))


def _with_signs(errors: Any, seed: int) -> Any:
    signed = errors.tocsr(copy=True)
    signed.data *= np.random.default_rng(seed).choice([-1.0, 1.0], len(signed.data))
    return signed
