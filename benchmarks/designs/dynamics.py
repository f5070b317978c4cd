"""Differential equations at `solve_ivp`'s default tolerances: rough, and without derivatives."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from .design import Design


def shooting(best: float, n: int = 8) -> Design:
    """Steers van der Pol's oscillator to rest, with a floor under its velocity."""
    knots = np.linspace(0, 5, n)

    def model(x: np.ndarray) -> tuple:
        def rates(t: float, y: np.ndarray) -> tuple:
            u = np.interp(t, knots, x)
            return (1 - y[1] ** 2) * y[0] - y[1] + u, y[0], y[0] ** 2 + y[1] ** 2 + u**2

        y = solve_ivp(rates, (0, 5), [0, 1, 0], t_eval=np.linspace(0.5, 5, 10)).y
        return y[2, -1], -y[0] / 0.4 - 1, None

    return Design("shooting", best, model, np.full(n, 0.7), -1, 1, 2000, differentiable=False)


def cracking(best: float) -> Design:
    """Fits three rates of the cracking of gas oil, with a ceiling on the yield."""
    times = np.linspace(0.05, 1, 20)

    def run(p: ArrayLike, **tolerances: float) -> np.ndarray:
        def rates(t: float, y: np.ndarray) -> tuple:
            return -(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]

        return solve_ivp(rates, (0, 1), [1, 0], t_eval=times, **tolerances).y

    data = run([12, 8, 2], rtol=1e-10) + 0.03 * np.sin(np.arange(40) ** 2).reshape(2, 20)

    def model(x: np.ndarray) -> tuple:
        y = run(x)
        return np.sum((y - data) ** 2), y[1] / 0.28 - 1, None

    return Design("cracking", best, model, [2, 2, 2], 0.1, 50, 2000, differentiable=False)


DESIGNS = [shooting(2.929255), cracking(0.01981383)]
