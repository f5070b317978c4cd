"""Trusses of least weight, in kips and inches unless said otherwise."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_factor, cho_solve, eigh

from .design import Design, Model


def geometry(nodes: ArrayLike, bars: ArrayLike, free: int) -> tuple[np.ndarray, np.ndarray]:
    """The lengths, and the strains per displacement of the first `free` nodes."""
    nodes, (first, second) = np.array(nodes, float), np.transpose(bars)
    span = nodes[second] - nodes[first]
    length, each = np.linalg.norm(span, axis=1), np.arange(len(bars))
    strain = np.zeros((len(bars), *nodes.shape))
    strain[each, second] = span / length[:, None] ** 2
    strain[each, first] = -strain[each, second]
    return length, strain[:, :free].reshape(len(bars), -1)


def truss(
    nodes: ArrayLike,
    bars: ArrayLike,
    groups: list[int],
    loads: np.ndarray,
    tension: float,
    compression: ArrayLike,
    watched: list[int] | slice,
    sway: float,
) -> Model:
    """The weight, with limits on every stress and on the `watched` displacements."""
    length, strain = geometry(nodes, bars, loads.shape[1])
    member = np.repeat(np.eye(len(groups)), groups, axis=0)
    stress, moves = 1e4 * strain, np.eye(strain.shape[1])[watched] / sway
    limits = np.vstack(
        (stress / tension, -stress / np.reshape(compression, (-1, 1)), moves, -moves)
    )
    weight = 0.1 * length @ member

    def model(x: np.ndarray) -> tuple:
        factor = cho_factor(strain.T * (member @ x * length) @ stress)
        cases = cho_solve(factor, loads.reshape(len(loads), -1).T).T

        def derivatives() -> tuple:
            influence = -limits @ cho_solve(factor, strain.T * length)
            return weight, np.vstack([influence * (stress @ u) @ member for u in cases])

        return weight @ x, (cases @ limits.T).ravel() - 1, derivatives

    return model


SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
TEN_NODES = np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
TEN_BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]


def truss10(best: float) -> Design:
    """A plane cantilever, with a second local minimum at 5076.67. The start is infeasible."""
    loads = np.zeros((1, 4, 2))
    loads[0, [1, 3], 1] = -100
    model = truss(360 * TEN_NODES, TEN_BARS, [1] * 10, loads, 25, 25, slice(None), 2)
    return Design("truss10", best, model, np.full(10, 10), 0.1, 40)


def truss25(best: float) -> Design:
    """A transmission tower of 25 bars in 8 groups, under two loads."""
    square = [(-1, 1), (1, 1), (1, -1), (-1, -1)]
    nodes = [(-37.5, 0, 200), (37.5, 0, 200)]
    nodes += [(r * a, r * b, z) for r, z in ((37.5, 100), (100, 0)) for a, b in square]
    pairs = "01 03 12 04 15 14 13 02 05 25 34 23 45 29 56 38 47 27 36 58 49 26 37 48 59"
    bars, groups = [tuple(map(int, pair)) for pair in pairs.split()], [1, 4, 4, 2, 2, 4, 4, 4]
    buckling = np.repeat([35.092, 11.590, 17.305, 35.092, 35.092, 6.759, 6.959, 11.082], groups)
    loads = np.zeros((2, 6, 3))
    loads[0, :2] = (0, 20, -5), (0, -20, -5)
    loads[1, [0, 1, 2, 5]] = (1, 10, -5), (0, 10, -5), (0.5, 0, 0), (0.5, 0, 0)
    model = truss(nodes, bars, groups, loads, 40, buckling, slice(None), 0.35)
    return Design("truss25", best, model, np.full(8, 3), 0.01, 3.4)


def storeys(count: int) -> tuple[list, np.ndarray]:
    """A square tower, numbered from the top, with 18 bars to a storey."""
    nodes = [(*(120 * c), 60 * z) for z in range(count, -1, -1) for c in SQUARE]
    ring = [(i, (i + 1) % 4) for i in range(4)]
    one = [(i, i + 4) for i in range(4)] + [p for i, j in ring for p in ((i, j + 4), (j, i + 4))]
    return nodes, np.vstack([np.array([*one, *ring, (0, 2), (1, 3)]) + 4 * k for k in range(count)])


def truss72(best: float) -> Design:
    """Four storeys, with 72 bars in 16 groups, under two loads."""
    loads = np.zeros((2, 16, 3))
    loads[0, 0], loads[1, :4, 2] = (5, 5, -5), -5
    model = truss(*storeys(4), [4, 8, 4, 2] * 4, loads, 25, 25, [0, 1, 3, 4, 6, 7, 9, 10], 0.25)
    return Design("truss72", best, model, np.ones(16), 0.1, 4)


def tower(best: float) -> Design:
    """144 bars, each with its own area, under wind, a corner load and torsion."""
    loads = np.zeros((3, 32, 3))
    loads[0, :, 0], loads[0, :, 2] = np.repeat(np.linspace(2, 0.6, 8), 4), -1
    loads[1, 0] = 10, 20, -30
    loads[2, :4] = (8, -8, -10), (8, 8, -10), (-8, 8, -10), (-8, -8, -10)
    model = truss(*storeys(8), [1] * 144, loads, 25, 15, [0, 1, 3, 4, 6, 7, 9, 10], 2.5)
    return Design("tower144", best, model, np.full(144, 5), 0.1, 20)


def frequency10(best: float) -> Design:
    """The 10 bars, in cm2 and kg, with frequencies above 7, 15 and 20 Hz.

    The third frequency is double there, so its constraint has a kink. Another minimum is near 531.
    """
    length, strain = geometry(9.144 * TEN_NODES, TEN_BARS, 4)
    mass, ends = 0.277 * length, np.eye(6)[np.array(TEN_BARS)][:, :, :4]
    stiffness = np.einsum("b,bi,bj->bij", 6.98e6 * length, strain, strain)
    inertia = np.kron(
        np.einsum("b,bpi,pq,bqj->bij", mass / 6, ends, 1 + np.eye(2), ends), np.eye(2)
    )
    least = 2 * np.pi * np.array([7, 15, 20])

    def model(x: np.ndarray) -> tuple:
        k, m = np.tensordot(x, stiffness, 1), np.tensordot(x, inertia, 1) + 454 * np.eye(8)
        squares, modes = eigh(k, m, subset_by_index=(0, 2))

        def derivatives() -> tuple:
            pairs = zip(squares, modes.T, strict=True)
            rates = np.array([(stiffness - s * inertia) @ v @ v for s, v in pairs])
            return mass, -rates / (2 * least * squares**0.5)[:, None]

        return mass @ x, 1 - squares**0.5 / least, derivatives

    return Design("frequency10", best, model, np.full(10, 20), 0.645, 50)


DESIGNS = [
    truss10(5060.854),
    truss25(545.1627),
    truss72(379.6148),
    tower(1189.208),
    frequency10(524.4507),
]
