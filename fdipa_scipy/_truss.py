"""The classic 10-bar cantilever truss: least weight under stress and displacement limits.

Units are inches and pounds.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds

from ._engine.terms.arrays import Array

MODULUS, DENSITY, LOAD = 1e7, 0.1, 1e5
STRESS_LIMIT, DISPLACEMENT_LIMIT, LEAST_AREA = 25e3, 2.0, 0.1
OPTIMA = {"the published optimum": 5060.85, "the known local optimum": 5076.67}

# The last two nodes are fixed to the wall.
NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
BARS = np.array([[4, 2], [2, 0], [5, 3], [3, 1], [2, 3], [0, 1], [4, 3], [5, 2], [2, 1], [3, 0]])
FORCES = LOAD * np.array([0, 0, 0, -1, 0, 0, 0, -1])
LENGTHS = np.linalg.norm(NODES[BARS[:, 1]] - NODES[BARS[:, 0]], axis=1)


def _elongations() -> Array:
    """The matrix that takes the free nodes' displacements to the bars' elongations."""
    matrix = np.zeros((len(BARS), len(NODES), 2))
    for bar, (start, end) in enumerate(BARS):
        matrix[bar, end] = (NODES[end] - NODES[start]) / LENGTHS[bar]
        matrix[bar, start] = -matrix[bar, end]
    return matrix.reshape(len(BARS), -1)[:, : len(FORCES)]


ELONGATIONS = _elongations()


def weight(areas: Array) -> float:
    return float(DENSITY * LENGTHS @ areas)


def utilization(areas: Array) -> Array:
    """Each stress and each displacement, as a signed share of its limit."""
    stiffness = ELONGATIONS.T @ (ELONGATIONS * (MODULUS * areas / LENGTHS)[:, None])
    displacements = np.linalg.solve(stiffness, FORCES)
    stresses = MODULUS * (ELONGATIONS @ displacements) / LENGTHS
    return np.concatenate((stresses / STRESS_LIMIT, displacements / DISPLACEMENT_LIMIT))


START = np.full(len(BARS), 30.0)
BOUNDS = Bounds(LEAST_AREA, np.inf)
