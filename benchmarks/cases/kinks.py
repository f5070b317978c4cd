"""Absolute values and branches, with the answer on the kink."""

from __future__ import annotations

import numpy as np
from scipy.optimize import (
    OptimizeResult,
    linprog,
)

from .expect import (
    Method,
    eq,
    expect_no_false_success,
    expect_value,
    ineq,
    reference,
    solve,
)
from .models import BUDGET, budget_written_as, least_variance


def _pumped_storage(method: Method, hours: int = 6, seed: int = 0, unit: float = 1.0) -> None:
    price = (
        50
        + 25 * np.sin(np.arange(hours) * 1.1)
        + 5 * np.random.default_rng(seed).normal(size=hours)
    )

    def cost(q):
        return sum(p * flow * (1.15 if flow > 0 else 0.9) for p, flow in zip(price, q, strict=True))

    def level(q, h):
        return 700 * unit + q[: h + 1].sum()

    rules = [ineq(lambda q, h=h: level(q, h) - 400 * unit) for h in range(hours)]
    rules += [ineq(lambda q, h=h: 2500 * unit - level(q, h)) for h in range(hours)]
    res = solve(
        method,
        cost,
        np.full(hours, -100 * unit),
        bounds=[(-750 * unit, 750 * unit)] * hours,
        constraints=rules,
    )
    sums = np.tri(hours) @ np.c_[np.eye(hours), -np.eye(hours)]
    best = linprog(
        np.r_[1.15 * price, -0.9 * price],
        np.r_[sums, -sums],
        np.repeat([1800, 300], hours),
        bounds=(0, 750),
    )
    expect_value(res, best.fun * unit, rules, room=1e-3 * unit)


def reservoir_that_pumps_or_generates(method: Method) -> None:
    """Schedules six hours with one signed flow each, priced by an `if`, with a dict per limit."""
    _pumped_storage(method)


def reservoir_that_idles_when_empty(method: Method) -> None:
    """Has other prices, at which the best flow is 0, on the kink, for three hours."""
    _pumped_storage(method, seed=2)


def _shipments(
    method: Method, seed: int = 0, count: int = 6, tonnes: float = 1000.0
) -> tuple[OptimizeResult, float]:
    """Signed flows on a ring of depots with chords. The answer is by a linear program."""
    rng = np.random.default_rng(seed)
    roads = [(i, (i + step) % count) for step in (1, 2) for i in range(count)]
    meets = np.array([[(i == b) - (i == a) for a, b in roads] for i in range(count)], float)[1:]
    need, toll = np.round(rng.normal(size=count - 1), 2), rng.uniform(5, 15, len(roads))
    balance = [eq(lambda x: meets @ x - tonnes * need)]
    res = solve(method, lambda x: toll @ abs(x), np.zeros(len(roads)), constraints=balance)
    best = linprog(np.r_[toll, toll], A_eq=np.c_[meets, -meets], b_eq=need)
    return res, tonnes * best.fun


def freight_on_other_roads(method: Method) -> None:
    """Has other tolls and needs, in thousands of tonnes."""
    expect_no_false_success(*_shipments(method))


def freight_priced_by_absolute_flows(method: Method) -> None:
    """Pays for abs(flow), a convex cost, and expects the least cost or else no claim of success."""
    expect_no_false_success(*_shipments(method, seed=3, tonnes=100.0))


def least_variance_with_turnover(method: Method, split: bool) -> None:
    s, held = least_variance(1)[0], np.full(8, 1 / 8)

    def traded(z):
        return held + z[:8] - z[8:]

    def variance(z):
        return traded(z) @ s @ traded(z)

    more = {
        "bounds": [(0, None)] * 16,
        "constraints": [
            eq(lambda z: traded(z).sum() - 1),
            ineq(traded),
            ineq(lambda z: 0.3 - z.sum()),
        ],
    }
    best = reference(variance, np.zeros(16), **more)
    if split:
        res = solve(method, variance, np.zeros(16), **more)
    else:
        res = solve(
            method,
            lambda w: w @ s @ w,
            held,
            bounds=[(0, 1)] * 8,
            constraints=[BUDGET, ineq(lambda w: 0.3 - abs(w - held).sum())],
        )
    expect_value(res, best.fun, tolerance=1e-5)


def turnover_by_absolute_values(method: Method) -> None:
    """Limits turnover as a sum of absolute values, some of which are zero at the answer."""
    least_variance_with_turnover(method, split=False)


def budget_as_an_absolute_value(method: Method) -> None:
    """Writes the budget as |sum - 1| = 0."""
    budget_written_as(method, [eq(lambda w: abs(w.sum() - 1))])


CASES = [
    freight_on_other_roads,
    reservoir_that_pumps_or_generates,
    reservoir_that_idles_when_empty,
    freight_priced_by_absolute_flows,
    turnover_by_absolute_values,
    budget_as_an_absolute_value,
]
