"""Topology optimization: SIMP with a density filter, on unit squares."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.spatial import KDTree

from .design import Design

CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
HOOKE = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91
MISES = np.array([[1, -0.5, 0], [-0.5, 1, 0], [0, 0, 3]])
GAUSS = list(product((-(3**-0.5), 3**-0.5), repeat=2))


def slopes(xi: float, eta: float) -> np.ndarray:
    """Of the four shape functions, at a point of the reference square."""
    sx, sy = 2 * CORNERS.T - 1
    return np.array([sx * (1 + sy * eta), sy * (1 + sx * xi)]) / 2


def strains(xi: float, eta: float) -> np.ndarray:
    dx, dy = slopes(xi, eta)
    return np.array(
        [np.kron(dx, [1, 0]), np.kron(dy, [0, 1]), np.kron(dy, [1, 0]) + np.kron(dx, [0, 1])]
    )


ELASTIC = sum(strains(*p).T @ HOOKE @ strains(*p) for p in GAUSS) / 4
CONDUCTIVE = sum(slopes(*p).T @ slopes(*p) for p in GAUSS) / 4


class Grid:
    """The cells of a rectangle that `keep` names. The caller sets `held`, `load` and `springs`."""

    def __init__(
        self,
        nx: int,
        ny: int,
        radius: float,
        element: np.ndarray = ELASTIC,
        void: float = 1e-9,
        keep: Callable[[int, int], bool] = lambda i, j: True,
    ) -> None:
        self.cells = cells = np.array([c for c in product(range(nx), range(ny)) if keep(*c)])
        self.nx, self.ny, self.n, self.element, self.void = nx, ny, len(cells), element, void
        self.per_node = k = len(element) // 4
        nodes = (cells[:, None] + CORNERS) @ [ny + 1, 1]
        self.dofs = (k * nodes[:, :, None] + np.arange(k)).reshape(self.n, -1)
        self.size = k * (nx + 1) * (ny + 1)
        self.held = ~np.isin(np.arange(self.size), self.dofs)
        self.springs, self.load = np.zeros(self.size), np.zeros(self.size)
        tree = KDTree(cells)
        near = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
        weights = sparse.csr_array((radius - near["v"], (near["i"], near["j"])))
        self.filter = sparse.csr_array(sparse.diags(1 / weights.sum(axis=1)) @ weights)
        self.volume = self.filter.sum(axis=0) / self.n

    def dof(self, i: ArrayLike, j: ArrayLike, axis: ArrayLike = 0) -> np.ndarray:
        return self.per_node * (np.asarray(i) * (self.ny + 1) + j) + axis

    @cached_property
    def assembly(self) -> sparse.csc_array:
        """From the elements' moduli to the lower band of K."""
        rows, columns = np.broadcast_arrays(self.dofs[:, :, None], self.dofs[:, None, :])
        used = (rows >= columns) & ~self.held[rows] & ~self.held[columns]
        (cell, i, j), width = used.nonzero(), np.ptp(self.dofs[0]) + 1
        places = (columns * width + rows - columns)[used], cell
        return sparse.csc_array((self.element[i, j], places), (width * self.size, self.n))

    def solver(self, rho: np.ndarray) -> Callable:
        band = (self.assembly @ (self.void + (1 - self.void) * rho**3)).reshape(self.size, -1).T
        band[0] += self.held + self.springs
        factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        return lambda load: cho_solve_banded((factor, True), load * ~self.held, check_finite=False)

    def softening(self, rho: np.ndarray, adjoint: np.ndarray, u: np.ndarray) -> np.ndarray:
        """-adjoint' (dK / d rho) u."""
        energy = np.sum(adjoint[self.dofs] @ self.element * u[self.dofs], axis=1)
        return -3 * (1 - self.void) * rho**2 * energy

    def picture(self, x: np.ndarray) -> np.ndarray:
        image = np.zeros((self.nx, self.ny))
        image[tuple(self.cells.T)] = self.filter @ x
        return image.T[::-1]

    def design(
        self, name: str, best: float, share: float, output: np.ndarray | None = None, **more: Any
    ) -> Design:
        """The least output'u, by default the compliance, with a share of the volume."""

        def model(x: np.ndarray) -> tuple:
            rho = self.filter @ x
            solve = self.solver(rho)
            u = solve(self.load)

            def derivatives() -> tuple:
                adjoint = u if output is None else solve(output)
                return self.softening(rho, adjoint, u) @ self.filter, self.volume / share

            f = u @ (self.load if output is None else output)
            return f, rho.mean() / share - 1, derivatives

        more |= {"compliance": output is None, "picture": self.picture}
        return Design(name, best, model, np.full(self.n, share), 0, 1, **more)


def mbb(nx: int, ny: int, best: float, **more: Any) -> Design:
    """Half of the MBB beam: simply supported, and loaded in the middle."""
    grid = Grid(nx, ny, 0.04 * nx)
    grid.held[grid.dof(0, np.arange(ny + 1))] = grid.held[grid.dof(nx, 0, 1)] = True
    grid.load[grid.dof(0, ny, 1)] = -1
    return grid.design(f"mbb{nx}x{ny}", best, 0.5, **more)


def heat(best: float) -> Design:
    """A plate heated evenly, with a sink in the middle of one edge."""
    grid = Grid(30, 30, 1.5, CONDUCTIVE, void=1e-3)
    grid.held[grid.dof(0, np.arange(13, 18))] = True
    grid.load[:] = 0.01
    return grid.design("heat30x30", best, 0.4)


def inverter(best: float) -> Design:
    """Half of a compliant mechanism whose output moves against its input."""
    grid = Grid(40, 20, 1.5, void=1e-3)  # a softer void invites a disconnected design
    grid.held[grid.dof(np.arange(41), 20, 1)] = grid.held[:4] = True
    push, pull, output = grid.dof(0, 20), grid.dof(40, 20), np.zeros(grid.size)
    grid.springs[[push, pull]] = 0.1
    grid.load[push] = output[pull] = 1
    return grid.design("inverter40x20", best, 0.3, output)


def bracket(best: float, power: int = 8, limit: float = 2.4) -> Design:
    """The lightest L-bracket with a limit on the p-norm of the relaxed von Mises stress."""
    grid = Grid(30, 30, 1.5, keep=lambda i, j: i < 12 or j < 12)
    grid.held[grid.dof(np.arange(13)[:, None], 30, np.arange(2))] = True
    grid.load[grid.dof(np.arange(27, 31), 12, 1)] = -0.25
    stress = HOOKE @ strains(0, 0)
    form = stress.T @ MISES @ stress / limit**2

    def model(x: np.ndarray) -> tuple:
        rho = grid.filter @ x
        solve = grid.solver(rho)
        u = solve(grid.load)
        half_slope = u[grid.dofs] @ form
        square = np.sum(half_slope * u[grid.dofs], axis=1)
        norm = np.sum((rho * square) ** (power // 2)) ** (1 / power)

        def derivatives() -> tuple:
            weight = (rho * square) ** (power // 2 - 1) / norm ** (power - 1)
            load = ((weight * rho)[:, None] * half_slope).ravel()
            adjoint = solve(np.bincount(grid.dofs.ravel(), load, grid.size))
            dg = weight * square / 2 + grid.softening(rho, adjoint, u)
            return grid.n * grid.volume, dg @ grid.filter

        return rho.sum(), norm - 1, derivatives

    return Design("bracket", best, model, np.full(grid.n, 0.9), 0, 1, 1000, picture=grid.picture)


DESIGNS = [
    mbb(60, 20, 233.4895),
    heat(156.1695),
    mbb(150, 50, 233.7403, budget=300, seconds=60),
    inverter(-0.9299648),
    bracket(237.8832),
]
