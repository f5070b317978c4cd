"""However a run is stopped, it gives its best interior point."""

import itertools
import time

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from support import Recorded, hs71, ineq, solve

DISC = ineq(lambda x: 1 - x @ x)
START = [-0.5, 0.5]


@pytest.mark.parametrize("limit", range(1, 14))
def test_maxfev_with_a_gradient_gives_the_lowest_value_seen(limit):
    fun = Recorded(rosen)
    res = solve(fun, START, jac=rosen_der, constraints=DISC, options={"maxfev": limit})
    assert (res.status, res.nfev, len(fun.points)) == (10, limit, limit)
    assert res.fun == rosen(res.x) == min(map(rosen, fun.points))


@pytest.mark.parametrize("limit", range(1, 20))
def test_maxfev_counts_differences_and_keeps_a_point_without_a_gradient(limit):
    fun = Recorded(rosen)
    res = solve(fun, START, constraints=DISC, options={"maxfev": limit})
    assert res.status == 10
    assert res.nfev == len(fun.points) <= limit
    assert res.fun == rosen(res.x) < min(map(rosen, fun.points)) + 1e-5
    assert res.x @ res.x < 1


@pytest.fixture
def slow(monkeypatch):
    """Rosenbrock's function, taking one second on a clock that is otherwise stopped."""
    clock = [0.0]

    def slow(x):
        clock[0] += 1.0
        return rosen(x)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    return slow


def test_maxtime(slow):
    res = solve(slow, START, jac=rosen_der, constraints=DISC, options={"maxtime": 5.5})
    assert (res.status, res.nfev) == (11, 6)
    assert res.fun < rosen(START)


def test_maxtime_holds_between_difference_points(slow):
    res = solve(slow, np.zeros(30), options={"maxtime": 5.5})
    assert (res.status, res.nfev, res.fun) == (11, 6, 29)


@pytest.mark.parametrize("limit", [0, 1, 2, 3])
def test_maxiter_with_equalities_gives_an_interior_point(limit):
    res = solve(**hs71(), options={"maxiter": limit})
    assert (res.status, res.nit) == (9, limit)
    assert np.prod(res.x) > 25
    assert res.fun == hs71()["fun"](res.x)


def test_ctrl_c_raises_with_the_result_attached():
    calls = itertools.count()

    def fun(x):
        if next(calls) == 10:
            raise KeyboardInterrupt
        return rosen(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(fun, START, jac=rosen_der, constraints=DISC)
    res = caught.value.result
    assert (res.status, res.success) == (14, False)
    assert res.fun == rosen(res.x) < rosen(START)
    assert solve(rosen, START, jac=rosen_der, constraints=DISC, options={"warm_start": res}).success
