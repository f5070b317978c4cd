"""Warm starts along an efficient frontier of 20 points."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from fdipa_scipy import fdipa


def _share(n: int, gradient: bool) -> float:
    """The evaluations with warm starts, over those with cold ones."""
    random = np.random.default_rng(n)
    factors = random.standard_normal((n, 3))
    covariance = (factors @ factors.T + np.diag(random.uniform(0.5, 3, n))) / 100
    mean = random.uniform(0.02, 0.15, n)
    warm, warm_calls, cold_calls = None, 0, 0
    for target in np.linspace(mean.mean(), 0.97 * mean.max(), 20):
        arguments = {
            "fun": lambda w: w @ covariance @ w,
            "jac": (lambda w: 2 * covariance @ w) if gradient else None,
            "x0": np.full(n, 1 / n),
            "bounds": Bounds(0, 1),
            "constraints": LinearConstraint([np.ones(n), mean], [1, target], [1, target]),
            "method": fdipa,
        }
        cold, warm = minimize(**arguments), minimize(**arguments, options={"warm_start": warm})
        if not (cold.success and warm.success):
            raise RuntimeError(f"n = {n}, target {target}: {cold.message} {warm.message}")
        warm_calls, cold_calls = warm_calls + warm.nfev, cold_calls + cold.nfev
    return warm_calls / cold_calls


def main() -> None:
    print("\nEvaluations along a 20-point frontier, warm against cold\n")
    print("| Assets | Gradients | No derivatives |\n|---|---|---|")
    for n in (5, 10, 20, 50):
        print(f"| {n} | {_share(n, True):.2f}x | {_share(n, False):.2f}x |", flush=True)
