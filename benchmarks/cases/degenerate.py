"""Sets with no interior or no point, and multipliers that are missing or not unique."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import (
    linprog,
    minimize,
)

from .expect import (
    Method,
    eq,
    expect_failure,
    expect_point,
    expect_value,
    ineq,
    normal,
    reference,
    solve,
)
from .models import BUDGET, budget_written_as, daily_returns, saturating_loss


def trade_a_battery(
    method: Method, steps: int, constraints: Callable, gradient: bool = False
) -> None:
    """Starts and ends full; `constraints` gets the matrix that turns power into energy."""
    price = 100 + 40 * np.sin(4 * np.pi * np.arange(steps) / steps) + 10 * normal(steps)
    stored = np.tril(np.ones((steps, steps))) * 24 / steps
    best = linprog(
        price, np.r_[stored, -stored], np.repeat([0, 10], steps), stored[-1:], [0], (-3, 3)
    )
    rules = constraints(stored)
    res = solve(
        method,
        lambda x: price @ x,
        np.zeros(steps),
        bounds=[(-3, 3)] * steps,
        constraints=rules,
        jac=(lambda x: price) if gradient else None,
    )
    expect_value(res, best.fun, constraints=rules)


def battery_at_least_full_at_the_end(method: Method) -> None:
    """Trades a battery in twelve steps; it may never be over full, and must end at least full."""
    trade_a_battery(
        method,
        12,
        lambda stored: [ineq(lambda x: 10 + stored @ x), ineq(lambda x: -stored @ x), ineq(np.sum)],
        gradient=True,
    )


def budget_equal_to_the_least_spend(method: Method) -> None:
    """Caps a budget at the sum of the lower bounds and expects those bounds."""
    least = 1e7 * np.array([0.5, 0.7, 0.3, 1.1, 0.4])
    res = solve(
        method,
        lambda x: saturating_loss(x, 1e7),
        1.2 * least,
        bounds=list(zip(least, 1.5 * least, strict=True)),
        constraints=[ineq(lambda x: least.sum() - x.sum())],
    )
    expect_point(res, least, saturating_loss(least, 1e7), scale=1e7)


def equal_risk(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A covariance, and its risk-parity weights by coordinate descent."""
    s, y = np.cov(daily_returns(n, seed).T), np.ones(n)
    for _ in range(300):
        for i in range(n):
            b = s[i] @ y - s[i, i] * y[i]
            y[i] = (np.sqrt(b * b + 4 * s[i, i]) - b) / (2 * s[i, i])
    assert np.allclose(y * (s @ y), 1), "the reference is wrong"
    return s, y / y.sum()


def risk_parity_as_equalities(method: Method) -> None:
    """Asks for equal risk contributions as equalities, which always have a solution."""
    n = 20
    s, best = equal_risk(n, 5)
    res = solve(
        method,
        lambda w: w @ s @ w,
        np.full(n, 1 / n),
        bounds=[(0, 1)] * n,
        constraints=[BUDGET, eq(lambda w: w * (s @ w) - w @ s @ w / n)],
    )
    expect_point(res, best, best @ s @ best)


def budget_as_a_square(method: Method) -> None:
    """Writes the budget as (sum - 1)^2 = 0."""
    budget_written_as(method, [eq(lambda w: (w.sum() - 1) ** 2)])


def _svm(
    method: Method,
    seed: int = 0,
    count: int = 20,
    features: int = 1,
    size: float = 5.0,
    price: float = 100.0,
    gradient: bool = False,
) -> None:
    rng = np.random.default_rng(seed)
    y = np.where(np.arange(count) % 3, 1.0, -1.0)
    signed = y[:, None] * size * (rng.normal(size=(count, features)) + 0.5 * y[:, None])
    gram, balance = signed @ signed.T, [eq(lambda a: a @ y)]
    more = {"jac": lambda a: gram @ a - 1} if gradient else {}
    res = solve(
        method,
        lambda a: 0.5 * a @ gram @ a - a.sum(),
        np.zeros(count),
        bounds=[(0, price)] * count,
        constraints=balance,
        **more,
    )
    rows = np.c_[signed / size, y, np.eye(count)]  # the primal, by weights, offset and slacks
    curve = np.r_[np.full(features, 1 / (price * size**2)), np.zeros(count + 1)]
    slope = np.r_[np.zeros(features + 1), np.ones(count)]
    primal = reference(
        lambda z: 0.5 * curve @ z**2 + slope @ z,
        2 * slope,
        jac=lambda z: curve * z + slope,
        bounds=[(None, None)] * (features + 1) + [(0, None)] * count,
        constraints=ineq(lambda z: rows @ z - 1, jac=lambda z: rows),
    )
    expect_value(res, -price * primal.fun, balance, room=1e-6 * price)


def svm_dual_of_rank_one(method: Method) -> None:
    """Solves the dual of a classifier on one feature, whose multipliers are not unique."""
    _svm(method)


def unreachable_target_is_refused(method: Method) -> None:
    """Asks a simulated system for the impossible and expects failure."""

    def final_state(u):
        state = np.array([4.0, 3.0])
        for push in u.reshape(3, 2):
            state = np.array([state[0] + state[1], state[1]]) + push
        return state

    res = minimize(
        lambda u: u @ u,
        np.zeros(6),
        method=method,
        constraints=[eq(final_state), ineq(lambda u: np.r_[1 - u, u + 1])],
    )
    expect_failure(res)


CASES = [
    battery_at_least_full_at_the_end,
    budget_equal_to_the_least_spend,
    risk_parity_as_equalities,
    budget_as_a_square,
    svm_dual_of_rank_one,
    unreachable_target_is_refused,
]
