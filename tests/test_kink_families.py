"""Families of problems with kinks and no derivatives: a success is never far from the answer."""

import numpy as np
import pytest
from models import least_variance
from scipy.optimize import Bounds, linprog
from support import eq, ineq, solve


def assert_honest(res, least):
    assert "kink" in res.message or "nois" not in res.message
    assert res.fun == pytest.approx(least, rel=1e-4) if res.success else "kink" in res.message


@pytest.mark.threshold("KINK_LEVEL")
@pytest.mark.parametrize("seed", [3, 4, 8, 13, 48])
def test_the_many_kinks_of_least_absolute_deviations_do_not_pass_for_noise(seed):
    random, n = np.random.default_rng(seed), 3 + seed % 5
    a, b, eye = random.normal(size=(3 * n, n)), random.normal(size=3 * n), np.eye(3 * n)
    cost, rows = np.r_[np.zeros(n), np.ones(3 * n)], np.block([[a, -eye], [-a, -eye]])
    best = linprog(cost, rows, np.r_[b, -b], bounds=(None, None))
    assert_honest(solve(lambda x: abs(a @ x - b).sum(), np.zeros(n)), best.fun)


@pytest.mark.parametrize("seed", [1, 7, 12])
def test_the_largest_of_many_rows_does_not_pass_for_noise(seed):
    random, n = np.random.default_rng(seed), 3 + seed % 5
    a = random.normal(size=(4 * n, n))
    cost = -random.random(4 * n) @ a
    best = linprog(cost, a, np.ones(4 * n), bounds=(None, None))
    res = solve(lambda x: cost @ x, np.zeros(n), constraints=ineq(lambda x: 1 - (a @ x).max()))
    assert_honest(res, best.fun)


@pytest.mark.parametrize("seed", [38, 44, 46])
def test_differences_across_an_equalitys_kink_do_not_cancel_the_slope_along_it(seed):
    s, least = least_variance(seed)
    budget = eq(lambda w: abs(w.sum() - 1))
    res = solve(lambda w: w @ s @ w, np.full(8, 1 / 8), bounds=Bounds(0, 1), constraints=budget)
    assert not res.success or res.fun == pytest.approx(least, rel=1e-4)
