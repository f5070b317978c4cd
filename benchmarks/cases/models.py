"""Small models that several cases share."""

from __future__ import annotations

import numpy as np
from scipy.optimize import (
    nnls,
)

from .expect import (
    Method,
    eq,
    expect_value,
    solve,
)

GAINS = np.array([3, 2, 1.2, 0.6, 0.05])
HALVES = np.array([2, 1, 0.5, 0.8, 1])


BUDGET = eq(lambda w: w.sum() - 1)


def saturating_loss(x: np.ndarray, unit: float = 1.0) -> float:
    return -unit * np.sum(GAINS * x / (x + HALVES * unit))


def daily_returns(n: int, seed: int, days: int = 500) -> np.ndarray:
    """Three factors, on which some assets load negatively."""
    random = np.random.default_rng(seed)
    common = random.normal(size=(days, 3)) @ random.normal(0.4, 0.5, size=(3, n))
    own = random.normal(size=(days, n)) * random.uniform(0.5, 2, n)
    return 0.01 * (common + own) + random.normal(5e-4, 4e-4, n)


def least_variance(seed: int) -> tuple[np.ndarray, np.ndarray]:
    s = 252 * np.cov(daily_returns(8, seed).T)
    w = nnls(np.vstack((np.linalg.cholesky(s).T, np.ones(8))), np.r_[np.zeros(8), 1])[0]
    return s, w / w.sum()


def budget_written_as(method: Method, constraints: list) -> None:
    s, best = least_variance(2)
    res = solve(
        method, lambda w: w @ s @ w, np.full(8, 1 / 8), bounds=[(0, 1)] * 8, constraints=constraints
    )
    expect_value(res, best @ s @ best, tolerance=1e-4, constraints=[BUDGET])
