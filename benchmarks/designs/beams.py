"""Beams of least weight."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .design import Design


def cantilever5(best: float) -> Design:
    """Five hollow segments, with a limit on the tip's deflection. The start is on that limit."""
    c = np.array([61, 37, 19, 7, 1])

    def model(x: np.ndarray) -> tuple:
        return 0.0624 * x.sum(), c @ x**-3 - 1, lambda: (np.full(5, 0.0624), -3 * c / x**4)

    return Design("cantilever5", best, model, np.full(5, 5), 1, 10)


def stepped(best: float, n: int = 100) -> Design:
    """A cantilever's widths and heights, with limits on stress, shape and the tip's deflection."""
    arm = np.linspace(500, 0, n + 1)
    bending, sagging = 6 * 5e4 * arm[:-1] / 14e3, -4 * 5e4 * np.diff(arm**3) / 2e7 / 2.5

    def model(x: np.ndarray) -> tuple:
        b, h = x[:n], x[n:]
        stress, shape, sag = bending / (b * h**2), h / (20 * b), sagging / (b * h**3)

        def derivatives() -> tuple:
            by_b = np.vstack((np.diag(-stress), np.diag(-shape), -sag)) / b
            by_h = np.vstack((np.diag(-2 * stress), np.diag(shape), -3 * sag)) / h
            return 500 / n * np.r_[h, b], np.hstack((by_b, by_h))

        return 500 / n * b @ h, np.r_[stress, shape, sag.sum()] - 1, derivatives

    return Design("stepped100", best, model, np.repeat([5, 40], n), np.repeat([1, 5], n), 100)


def mast(best: float, n: int = 20) -> Design:
    """A mast under its load and a side force. The model fails where the mast buckles."""
    step = 10 / n
    tilt = np.tril(np.ones((n, n)))  # of each segment, per rotation of each joint
    lever, softening = step * tilt.sum(axis=0), 2e5 * step * tilt.T @ tilt
    rigidity = 2.1e11 * np.pi / 64 * 1e-8 / step  # of a joint, per diameter in cm to the fourth

    def model(x: np.ndarray) -> tuple:
        factor = cho_factor(np.diag(rigidity * x**4) - softening)
        turn = cho_solve(factor, 500 * lever)
        mass, limit = 7850e-4 * np.pi / 4 * step, 0.25

        def derivatives() -> tuple:
            return 2 * mass * x, -4 * rigidity * x**3 * turn**2 / (500 * limit)

        return mass * x @ x, lever @ turn / limit - 1, derivatives

    return Design("mast", best, model, np.full(n, 30), 2, 40)


DESIGNS = [cantilever5(1.339956), stepped(63678.10), mast(1625.014)]
