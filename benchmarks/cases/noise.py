"""Likelihoods, single precision and adaptive integrators."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp, trapezoid
from scipy.optimize import (
    OptimizeResult,
    minimize,
)
from scipy.signal import lfilter

from .expect import (
    Method,
    eq,
    expect_point,
    expect_success,
    expect_value,
    ineq,
    reference,
    solve,
)
from .models import saturating_loss


def _garch_returns(seed: int) -> np.ndarray:
    returns, variance = np.random.RandomState(seed).randn(3000), 1e-4
    for i, shock in enumerate(returns):
        returns[i] = np.sqrt(variance) * shock
        variance = 1.5e-6 + 0.1 * returns[i] ** 2 + 0.885 * variance
    return returns + 5e-4


def _garch(
    method: Method, returns: np.ndarray, unit: int = 1, start: tuple = (0.1, 0.88)
) -> OptimizeResult:
    """Fits GARCH(1, 1) to `unit * returns`, without a gradient. f does not depend on `unit`."""
    returns = unit * returns
    v0 = returns.var()

    def fun(p):
        squares = (returns - p[0]) ** 2
        v = lfilter([1], [1, -p[3]], p[1] + p[2] * np.r_[v0, squares[:-1]], zi=[p[3] * v0])[0]
        return 0.5 * np.sum(np.log(2 * np.pi * v / unit**2) + squares / v)

    return minimize(
        fun,
        [returns.mean(), 0.02 * v0, *start],
        method=method,
        bounds=[(None, None), (1e-8 * v0, 10 * v0), (0, 1), (0, 1)],
        constraints=ineq(lambda p: np.r_[p[1:], 1 - p[2] - p[3]]),
    )


def garch_on_raw_returns(method: Method) -> None:
    """Fits a variance of 1e-6 and expects the fit made in percent."""
    for seed in range(3):
        percent, raw = (_garch(method, _garch_returns(seed), unit) for unit in (100, 1))
        x = percent.x / [100, 1e4, 1, 1]
        expect_point(raw, x, percent.fun, scale=10 * abs(x))


def garch_on_white_noise(method: Method) -> None:
    """Fits white noise, with rows that repeat the active bounds, and expects success."""
    for seed in range(6):
        noise = np.random.RandomState(seed).randn(1000)
        res = _garch(method, noise, start=(0.01, 0.97))
        expect_success(res)


def model_that_casts_to_float32(method: Method) -> None:
    """Splits a budget through a model that rounds its input to float32 and returns a float."""
    more = {"bounds": [(0, None)] * 5, "constraints": [ineq(lambda x: 3 - x.sum())]}
    res = solve(
        method, lambda x: float(saturating_loss(x.astype(np.float32))), np.full(5, 0.6), **more
    )
    expect_value(res, reference(saturating_loss, np.ones(5), **more).fun)


def _in_single_precision(function: Callable) -> Callable:
    return lambda x: np.asarray(function(x.astype(np.float32)), np.float32)


def float32_with_exact_gradients(method: Method) -> None:
    """Computes everything in float32, as JAX does by default, and expects success at the answer."""
    single = _in_single_precision
    fun = single(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    jac = single(
        lambda x: [-400 * x[0] * (x[1] - x[0] ** 2) - 2 * (1 - x[0]), 200 * (x[1] - x[0] ** 2)]
    )
    disc = ineq(single(lambda x: 1 - x @ x), jac=single(lambda x: -2 * x))
    for x0 in [[0.1, 0.1], *np.random.RandomState(0).uniform(-0.5, 0.5, (7, 2))]:
        res = minimize(fun, x0, jac=jac, method=method, constraints=disc)
        error = abs(res.x - [0.7864151542, 0.6176983125]).max()
        expect_success(res, miss=error / 1e-4)


def shooting_through_an_adaptive_integrator(method: Method) -> None:
    """Steers an oscillator through solve_ivp at its defaults and expects success at the minimum."""
    times = np.linspace(0, 10, 5)

    def fun(u):
        def rate(t, y):
            return y[1], -0.1 * y[0] - 0.01 * y[1] + np.interp(t, times, u)

        y = solve_ivp(rate, (0, 10), [1, 1], t_eval=times).y
        return trapezoid((y**2).sum(axis=0) + 10 * u**2, times) + 5 * y[:, -1] @ y[:, -1]

    res = minimize(fun, np.zeros(5), method=method, bounds=[(-1, 1)] * 5)
    expect_success(res, miss=(res.fun - 16.646) / 2e-3)


def lane_change_by_shooting(method: Method) -> None:
    """Steers a car to a pose in 40 iterations, through an adaptive integrator at its defaults."""
    knots = np.linspace(0, 8, 4)

    def miss(u):
        def slope(t, y):
            speed, steer = np.interp(t, knots, u[:4]), np.interp(t, knots, u[4:])
            return [speed * np.cos(y[2]), speed * np.sin(y[2]), speed * np.tan(steer) / 2.5]

        return solve_ivp(slope, (0, 8), [0, 0, 0]).y[:, -1] - [60, 4, 0]

    res = solve(
        method,
        lambda u: np.sum((u[:4] - 7.5) ** 2 + 100 * u[4:] ** 2),
        [7.5] * 4 + [0] * 4,
        bounds=[(5, 10)] * 4 + [(-0.2, 0.2)] * 4,
        constraints=[eq(miss)],
        options={"maxiter": 40},
    )
    # 0.054124 is the answer by fine quadrature; the integrator's error moves it by percents.
    expect_value(res, 0.054124, tolerance=5e-2, constraints=[eq(miss)])


CASES = [
    garch_on_raw_returns,
    garch_on_white_noise,
    model_that_casts_to_float32,
    float32_with_exact_gradients,
    shooting_through_an_adaptive_integrator,
    lane_change_by_shooting,
]
