"""Warm starts along an efficient frontier of 20 points."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from fdipa_scipy import fdipa

from .markdown import print_table, times
from .record import Record
from .request import Request


def _share(n: int, gradient: bool) -> float:
    """The simulations with warm starts, over those with cold ones."""
    random = np.random.default_rng(n)
    factors = random.standard_normal((n, 3))
    covariance = (factors @ factors.T + np.diag(random.uniform(0.5, 3, n))) / 100
    mean = random.uniform(0.02, 0.15, n)
    warm, warm_count, cold_count = None, 0, 0
    for target in np.linspace(mean.mean(), 0.97 * mean.max(), 20):
        arguments = {
            "fun": lambda w: w @ covariance @ w,
            "x0": np.full(n, 1 / n),
            "bounds": Bounds(0, 1),
            "constraints": [LinearConstraint([np.ones(n), mean], [1, target], [1, target])],
            "method": fdipa,
        }
        if gradient:
            arguments["jac"] = lambda w: 2 * covariance @ w
        cold_record, warm_record = Record(), Record()
        cold = minimize(**cold_record.watch(arguments))
        warm = minimize(**warm_record.watch(arguments), options={"warm_start": warm})
        if not (cold.success and warm.success):
            raise RuntimeError(f"n = {n}, target {target}: {cold.message} {warm.message}")
        warm_count += len(warm_record.simulated)
        cold_count += len(cold_record.simulated)
    return warm_count / cold_count


def main(_: Request) -> None:
    print_table(
        "Simulations along a 20-point frontier, warm against cold",
        ["Assets", "Gradients", "No derivatives"],
        ([n, times(_share(n, True)), times(_share(n, False))] for n in (5, 10, 20, 50)),
    )
