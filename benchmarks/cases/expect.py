"""How a case states its problem, and what it asks of the answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, minimize

Method = Callable | str

FAR_MISS = 10  # times the tolerance: a success that misses by more is false, not only inexact


class Missed(Exception):
    """The solver did not find the answer."""


class FalseSuccess(Missed):
    """It claimed to have found it, too."""


def ineq(fun: Callable, **more: Any) -> dict:
    return {"type": "ineq", "fun": fun, **more}


def eq(fun: Callable, **more: Any) -> dict:
    return {"type": "eq", "fun": fun, **more}


def normal(count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=count)


def solve(method: Method, fun: Callable, x0: Any, **more: Any) -> OptimizeResult:
    return minimize(fun, x0, method=method, **more)


def reference(fun: Callable, x0: Any, **more: Any) -> OptimizeResult:
    """The answer to a smooth, well-scaled form of a problem, by SLSQP at its tightest."""
    return solve("SLSQP", fun, x0, options={"ftol": 1e-15, "maxiter": 1000}, **more)


def expect_success(result: OptimizeResult, miss: float = 0.0) -> None:
    """`miss` is the answer's error over its tolerance."""
    if not result.success:
        raise Missed(f"status {result.status}")
    if not miss <= 1:
        raise (Missed if miss <= FAR_MISS else FalseSuccess)(f"{miss:.2g} tolerances off")


def expect_failure(result: OptimizeResult) -> None:
    if result.success:
        raise FalseSuccess("the problem has no feasible point")


def expect_value(
    result: OptimizeResult,
    f: float,
    constraints: Sequence[dict] = (),
    scale: float | None = None,
    room: float = 1e-6,
    tolerance: float = 1e-5,
) -> None:
    """Success, with f right to `tolerance` of `scale` and the constraints met to `room`."""
    misses = [abs(result.fun - f) / (scale or abs(f)) / tolerance]
    for constraint in constraints:
        values = np.asarray(constraint["fun"](result.x))
        misses.append(np.max(abs(values) if constraint["type"] == "eq" else -values) / room)
    expect_success(result, np.max(misses))


def expect_point(result: OptimizeResult, x: Any, f: float, scale: Any = 1.0) -> None:
    """Success, with x right to 1e-4 of `scale` and f to 1e-6, relative."""
    x_error, f_error = np.max(abs(result.x - x) / scale), abs(result.fun / f - 1)
    expect_success(result, np.maximum(x_error / 1e-4, f_error / 1e-6))


def expect_no_false_success(result: OptimizeResult, f: float) -> None:
    """A failure, or a success with f right to 1e-4, relative."""
    if result.success and not abs(result.fun - f) <= 1e-4 * abs(f):
        raise FalseSuccess(f"f = {result.fun:.7g} and not {f:.7g}")
