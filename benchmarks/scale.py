"""Speed on generated problems: dense ones, a growing banded one, and parallel differences."""

from __future__ import annotations

import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

from fdipa_scipy import fdipa

from .markdown import print_table, times
from .record import Record
from .request import Request

REPEATS = 3  # timed solves, besides the one that is recorded


def _timed(
    arguments: dict, method: Any, clock: Callable[[], float] = time.process_time, **options: Any
) -> tuple[OptimizeResult, float]:
    start = clock()
    result = minimize(**arguments, method=method, options=options)
    return result, clock() - start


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
        "constraints": [LinearConstraint(np.ones(n), 1, 1)],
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


def _side_by_side(arguments: dict) -> list[str]:
    simulations, seconds, results = [], [], []
    for method, options in ((fdipa, {}), ("SLSQP", {"ftol": 1e-10, "maxiter": 3000})):
        record = Record()
        result, shortest = _timed(record.watch(arguments), method, **options)
        for _ in range(REPEATS if shortest < 1 else 0):
            shortest = min(shortest, _timed(arguments, method, **options)[1])
        simulations.append(len(record.simulated))
        seconds.append(shortest)
        results.append(result)
    ours, theirs = results
    gap = f"{(ours.fun - theirs.fun) / abs(theirs.fun):.0e}" if ours.success else "failed"
    return [times(simulations[0] / simulations[1]), times(seconds[0] / seconds[1]), gap]


def dense(request: Request) -> None:
    # SLSQP needs a minute or more for a portfolio of 1,000.
    portfolios = [
        ("portfolio", _portfolio, n) for n in (200, 500, 1000)[: 3 if request.slow else 2]
    ]
    fits = [("robust fit", _fit, n) for n in (200, 500, 1000)]
    print_table(
        "Dense problems, gradients, against SLSQP-tight",
        ["Problem", "n", "Simulations", "Time", "f minus SLSQP's, relative"],
        ([name, n, *_side_by_side(build(n))] for name, build, n in portfolios + fits),
    )


class Effort(NamedTuple):
    simulations: int
    iterations: int
    seconds: float  # for one iteration
    memory: float  # the process's peak, in MiB


def _banded(n: int, hessians: bool) -> Effort:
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
        "x0": np.full(n, 0.5),
        "bounds": Bounds(0.1, 3),
        "constraints": [rows, LinearConstraint(sparse.csr_matrix(np.ones(n)), -np.inf, 0.7 * n)],
    }
    if hessians:
        arguments["hess"] = lambda x: sparse.diags(np.cosh(x - goal), format="csr")
    seconds = min(_timed(arguments, fdipa)[1] for _ in range(REPEATS))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    record = Record()
    result = minimize(**record.watch(arguments), method=fdipa)
    if not result.success:
        raise RuntimeError(result.message)
    return Effort(len(record.simulated), result.nit, seconds / result.nit, memory)


def _growth(hessians: bool) -> list[str]:
    runs = []
    for n in (10_000, 100_000):  # a process each, or the peaks would mix
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
            runs.append(pool.submit(_banded, n, hessians).result())
    small, large = runs
    return [
        f"{large.simulations} against {small.simulations}",
        f"{large.iterations} against {small.iterations}",
        f"{large.seconds / small.seconds:.1f}x",
        f"{large.memory / small.memory:.1f}x",
        f"{large.memory:.0f} MiB",
    ]


def banded(_: Request) -> None:
    print_table(
        "A banded problem with a budget row, n = 100,000 against n = 10,000",
        ["Given", "Simulations", "Iterations", "Time per iteration", "Peak memory", "At 100,000"],
        ([given, *_growth(given == "Hessians")] for given in ("Hessians", "gradients")),
    )


def _simulation(x: np.ndarray) -> float:
    """Keeps a core busy for 20 ms."""
    end = time.process_time() + 0.02
    while time.process_time() < end:
        pass
    return float(np.cosh(x - np.linspace(-1, 2, len(x))).sum())


def workers(_: Request) -> None:
    """By the clock on the wall, so it needs two idle cores."""
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 9)
    arguments = {"fun": _simulation, "x0": np.zeros(20), "constraints": ball}
    series, alone = _timed(arguments, fdipa, time.perf_counter)
    parallel, shared = _timed(arguments, fdipa, time.perf_counter, workers=2)
    same = "the same bits" if np.array_equal(series.x, parallel.x) else "a DIFFERENT answer"
    print(
        f"\nA 20 ms objective, n = 20: `workers=2` is {alone / shared:.2f}x as fast, with {same}."
    )
