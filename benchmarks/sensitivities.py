"""What `sensitivity` and `inverse_hessian` cost, and how accurate they are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from fdipa_scipy import fdipa, inverse_hessian, sensitivity

from .markdown import print_table
from .request import Request

SIZES = (4, 10, 30)
GIVEN = {"No derivatives": (), "`jac`": ("jac",), "`jac` and `hess`": ("jac", "hess")}
VALLEY = 1e-4  # The least singular value of the matrix A; its square is the valley's curvature.


class Planted:
    """f = sum(exp(z) - z) + (v - p e) @ x, with z = A (x - 1), a dense A and e = (1, ..., 1).

    At p = 0 the answer is x = 1. A quarter of the variables are held there by their lower bounds,
    with the multipliers v = 1.
    """

    def __init__(self, n: int, valley: bool) -> None:
        random = np.random.default_rng(n)
        self.held = np.arange(n) < n // 4
        left, right = (np.linalg.qr(random.normal(size=(n, n)))[0] for _ in range(2))
        self.matrix = left * random.uniform(0.5, 1, n) @ right
        if valley:
            floor = random.normal(size=n) * ~self.held
            self.matrix -= (1 - VALLEY) * np.outer(self.matrix @ floor, floor) / (floor @ floor)
        self.points: dict[str, set[bytes]] = defaultdict(set)

    def arguments(self, p: np.ndarray, given: tuple[str, ...]) -> dict:
        a, slope = self.matrix, self.held - p[0]
        functions: dict[str, Callable] = {
            "fun": lambda x: np.sum(np.exp(a @ (x - 1)) - a @ (x - 1)) + slope @ x,
            "jac": lambda x: a.T @ np.expm1(a @ (x - 1)) + slope,
            "hess": lambda x: a.T * np.exp(a @ (x - 1)) @ a,
        }

        def recorded(name: str) -> Callable:
            def call(x: np.ndarray) -> object:
                self.points[name].add(x.tobytes() + p.tobytes())
                return functions[name](x)

            return call

        bounds = Bounds(np.where(self.held, 1, -np.inf), np.inf)
        return {name: recorded(name) for name in ("fun", *given)} | {"bounds": bounds}

    def inverse(self) -> np.ndarray:
        root = np.zeros(self.matrix.shape)
        root[~self.held] = np.linalg.pinv(self.matrix[:, ~self.held])
        return root @ root.T


def _measure(n: int, given: tuple[str, ...], valley: bool, covariance: bool) -> tuple[str, float]:
    """The distinct points (x, p) of each function, and the error relative to the largest entry."""
    problem, p = Planted(n, valley), np.zeros(1)
    res = minimize(x0=np.full(n, 1.1), method=fdipa, **problem.arguments(p, ("jac", "hess")))
    problem.points.clear()
    exact = problem.inverse()
    if covariance:
        found = inverse_hessian(res, **problem.arguments(p, given))
    else:
        found = sensitivity(res, lambda q: problem.arguments(q, given), p).x[:, 0]
        exact = exact.sum(axis=1)
    counts = " / ".join(f"{len(problem.points[name]):,}" for name in ("fun", *given))
    return counts, abs(found - exact).max() / abs(exact).max()


def _row(label: str, valley: bool, covariance: bool) -> list[str]:
    counts, errors = zip(
        *(_measure(n, GIVEN[label], valley, covariance) for n in SIZES), strict=True
    )
    return [label + ", in a thin valley" * valley, *counts, f"{max(errors):.0e}"]


def main(_: Request) -> None:
    for covariance, name in enumerate(("`sensitivity` with one parameter", "`inverse_hessian`")):
        print_table(
            f"Distinct points of `fun` / `jac` / `hess` for {name}",
            ["You give", *(f"n = {n}" for n in SIZES), "Largest error"],
            (_row(label, valley, bool(covariance)) for valley in (False, True) for label in GIVEN),
        )
