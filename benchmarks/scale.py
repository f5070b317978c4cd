"""Speed on generated problems: dense ones, a growing banded one, and parallel differences."""

from __future__ import annotations

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

from fdipa_scipy import fdipa


def _timed(arguments: dict, method: Any, **options: Any) -> tuple[OptimizeResult, float]:
    start = time.perf_counter()
    result = minimize(**arguments, method=method, options=options)
    return result, time.perf_counter() - start


def _portfolio(n: int) -> dict:
    """A quadratic program on the simplex, with most bounds active at the solution."""
    random = np.random.default_rng(n)
    factors = random.standard_normal((n, 10))
    covariance = factors @ factors.T / 10 + np.diag(random.uniform(0.5, 2, n))
    mean = random.uniform(0, 0.2, n)
    return {
        "fun": lambda w: w @ covariance @ w - mean @ w,
        "jac": lambda w: 2 * covariance @ w - mean,
        "x0": np.full(n, 1 / n),
        "bounds": Bounds(0, 1),
        "constraints": LinearConstraint(np.ones(n), 1, 1),
    }


def _fit(n: int) -> dict:
    """A robust fit in a ball, under n / 2 dense linear rows and no bounds."""
    random = np.random.default_rng(n)
    design = random.standard_normal((2 * n, n)) / np.sqrt(n)
    data, rows = 2 * random.standard_normal(2 * n), random.standard_normal((n // 2, n)) / np.sqrt(n)
    ball = NonlinearConstraint(lambda x: x @ x / n, -np.inf, 0.5, lambda x: 2 * x / n)
    return {
        "fun": lambda x: np.hypot(1, design @ x - data).sum(),
        "jac": lambda x: design.T @ ((r := design @ x - data) / np.hypot(1, r)),
        "x0": np.zeros(n),
        "constraints": [LinearConstraint(rows, -np.inf, 0.2), ball],
    }


def dense() -> None:
    print("\nDense problems, gradients, against SLSQP-tight\n")
    print(
        "| Problem | n | Objective calls | Time | f minus SLSQP's, relative |\n" + "|---" * 5 + "|"
    )
    ratios = []
    for name, build in (("portfolio", _portfolio), ("robust fit", _fit)):
        for n in (200, 500, 1000):
            arguments = build(n)
            ours, our_time = _timed(arguments, fdipa)
            theirs, their_time = _timed(arguments, "SLSQP", ftol=1e-10, maxiter=3000)
            ratios.append(our_time / their_time)
            gap = f"{(ours.fun - theirs.fun) / abs(theirs.fun):.0e}" if ours.success else "failed"
            print(
                f"| {name} | {n} | {ours.nfev / theirs.nfev:.2f}x | {ratios[-1]:.2f}x | {gap} |",
                flush=True,
            )
    print(f"\nGeometric mean of the times: {np.exp(np.mean(np.log(ratios))):.2f}x.")


def _banded(n: int, hessians: bool) -> tuple[int, float, float]:
    """The iterations, the seconds for one, and the process's peak memory in MiB."""
    goal = 1 + np.sin(np.arange(n))
    rows = NonlinearConstraint(
        lambda x: x[:-1] ** 2 + x[1:] ** 2,
        -np.inf,
        2,
        lambda x: sparse.diags([2 * x[:-1], 2 * x[1:]], [0, 1], shape=(n - 1, n), format="csr"),
        (lambda x, v: sparse.diags(2 * (np.r_[v, 0] + np.r_[0, v]), format="csr"))
        if hessians
        else None,
    )
    arguments = {
        "fun": lambda x: np.cosh(x - goal).sum(),
        "jac": lambda x: np.sinh(x - goal),
        "hess": (lambda x: sparse.diags(np.cosh(x - goal), format="csr")) if hessians else None,
        "x0": np.full(n, 0.5),
        "bounds": Bounds(0.1, 3),
        "constraints": [rows, LinearConstraint(sparse.csr_matrix(np.ones(n)), -np.inf, 0.7 * n)],
    }
    result, seconds = min((_timed(arguments, fdipa) for _ in range(3)), key=lambda run: run[1])
    if not result.success:
        raise RuntimeError(result.message)
    return (
        result.nit,
        seconds / result.nit,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


def banded() -> None:
    print("\nA banded problem with a budget row, n = 100,000 against n = 10,000\n")
    print(
        "| Given | Iterations | Time per iteration | Peak memory | Peak memory at 100,000 |\n"
        + "|---" * 5
        + "|"
    )
    for given, hessians in (("Hessians", True), ("gradients", False)):
        runs = []
        for n in (10_000, 100_000):  # a process each, or the peaks would mix
            with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
                runs.append(pool.submit(_banded, n, hessians).result())
        small, large = runs
        print(
            f"| {given} | {large[0]} against {small[0]} | {large[1] / small[1]:.1f}x "
            f"| {large[2] / small[2]:.1f}x | {large[2]:.0f} MiB |",
            flush=True,
        )


def _simulation(x: np.ndarray) -> float:
    """Keeps a core busy for 20 ms."""
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return float(np.cosh(x - np.linspace(-1, 2, len(x))).sum())


def workers() -> None:
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 9)
    arguments = {"fun": _simulation, "x0": np.zeros(20), "constraints": ball}
    (series, alone), (parallel, shared) = (
        _timed(arguments, fdipa),
        _timed(arguments, fdipa, workers=2),
    )
    same = "the same bits" if np.array_equal(series.x, parallel.x) else "a DIFFERENT answer"
    print(
        f"\nA 20 ms objective, n = 20: `workers=2` is {alone / shared:.2f}x as fast, with {same}."
    )
