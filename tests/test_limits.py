"""However a run is stopped, it gives its best interior point."""

import itertools
import pickle
import time

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess
from support import Recorded, hs71, ineq, solve

from fdipa_scipy import Simulation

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


@pytest.mark.parametrize("history", [False, True])
def test_ctrl_c_in_the_very_first_call_gives_a_result_too(history):
    def interrupted(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(rosen, START, {"history": history}, constraints=ineq(interrupted))
    res = caught.value.result
    assert (res.status, res.success, res.x.tolist()) == (14, False, START)
    assert res.keys() == solve(rosen, START, {"history": history}).keys()
    assert "keyboard" in repr(pickle.loads(pickle.dumps(res)))
    assert solve(rosen, [9, 9], {"warm_start": res}, constraints=[DISC, DISC]).success


@pytest.mark.parametrize("limit", [1, 5, 17, 20, 30, 1000])
@pytest.mark.parametrize("workers", [1, map])
def test_maxfev_covers_a_gradient_that_runs_the_objective(limit, workers):
    both = Recorded(lambda x: (rosen(x), rosen_der(x)))
    options = {"maxfev": limit, "check_derivatives": True, "workers": workers}
    res = solve(both, np.zeros(4), options, jac=True, hess=rosen_hess)
    assert len(both.points) <= res.nfev <= limit
    assert res.success == (limit == 1000)


def test_maxtime_holds_between_products_with_the_hessian(slow):
    hessp = Recorded(lambda x, p: (slow(x), rosen_hess(x) @ p)[1])
    res = solve(rosen, np.zeros(30), {"maxtime": 5.5}, jac=rosen_der, hessp=hessp)
    assert (res.status, len(hessp.points)) == (11, 6)


def test_maxtime_holds_in_the_derivative_check(slow):
    jac = Recorded(lambda x: (slow(x), rosen_der(x))[1])
    options = {"maxtime": 5.5, "check_derivatives": True}
    assert solve(rosen, np.zeros(30), options, jac=jac, hess=rosen_hess).status == 11
    assert len(jac.points) == 6


def test_maxtime_holds_between_constraints(slow):
    rows = Recorded(lambda x: 1e3 - slow(x))
    res = solve(
        rosen,
        START,
        {"maxtime": 25.5},
        jac=rosen_der,
        constraints=[ineq(rows, jac=lambda x: (slow(x), -rosen_der(x))[1])] * 10,
    )
    assert res.status == 11
    assert time.perf_counter() == 26


def test_a_search_for_a_feasible_point_that_is_cut_short_keeps_its_progress():
    def disc(x):
        points.append(x)
        if len(points) == 10:
            raise KeyboardInterrupt
        return 1 - x @ x

    points = []
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(rosen, [300, 400], constraints=ineq(disc))
    assert 0 < caught.value.result.constr_violation < 500**2 / 10


def limited(limit, size, x0, **options):
    """Five variables without derivatives, so that a step takes at least seven evaluations."""
    sim = Simulation(lambda x: (np.sum(np.cosh(x - 0.3)), x @ x), ub=1)
    return solve(sim.fun, np.full(5, x0), {limit: size, **options}, constraints=sim.constraint)


@pytest.mark.parametrize("x0", [0.1, 3.0], ids=["inside", "outside"])
@pytest.mark.parametrize("size", [1, 4, 6])
@pytest.mark.parametrize("limit", ["maxfev", "maxruns"])
def test_a_limit_below_one_step_asks_for_more_and_not_for_resuming(limit, size, x0):
    res = limited(limit, size, x0)
    assert res.status == 10
    assert f"Raise `{limit}` to several times 7," in res.message
    assert "warm_start" not in res.message
    assert np.array_equal(limited(limit, size, x0, warm_start=res).x, res.x)


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
@pytest.mark.parametrize("limit", ["maxfev", "maxruns"])
def test_resuming_is_advised_exactly_where_the_solve_has_moved(limit, scheme):
    advised = []
    for size in range(26):
        res = limited(limit, size, 0.1, finite_diff=scheme)
        advised.append("resume with `warm_start=res`" in res.message)
        assert advised[-1] == np.any(res.x != 0.1)
    assert advised[-1]


def test_a_limit_below_one_step_with_a_gradient():
    res = solve(rosen, START, {"maxfev": 1}, jac=rosen_der)
    assert res.message.endswith("would gain nothing. Raise `maxfev`.")
