"""An infeasible problem is refused cheaply, and a feasible one is not called infeasible."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import Recorded, assert_solves, distance_to, eq, ineq, solve


def final_state(u, gravity):
    state = np.array([4.0, 3.0])
    for push in u.reshape(3, 2):
        state = np.array([state.sum(), state[1] - gravity * np.sin(state[0])]) + push
    return state


@pytest.mark.parametrize(("gravity", "budget"), [(0.0, 300), (0.2, 1000)])
@pytest.mark.parametrize("kind", ["eq", "ineq"])
def test_an_unreachable_target_is_refused_cheaply(kind, gravity, budget):
    model = Recorded(lambda u: -final_state(u, gravity))
    rows = [{"type": kind, "fun": model}, ineq(lambda u: np.r_[1 - u, u + 1])]
    res = solve(lambda u: u @ u, np.zeros(6), constraints=rows)
    assert res.status == 4
    assert "`constraints[0]`, row 0" in res.message
    assert len({u.tobytes() for u in model.points}) <= budget


@pytest.mark.parametrize("kind", [eq, ineq])
def test_a_row_that_is_linear_only_nearby_is_no_proof(kind):
    row = kind(lambda x: abs(x[0]) - 1)
    assert_solves(solve(distance_to(0), [0.5], bounds=[(-3, 0.7)], constraints=row), [-1])


def test_risk_parity_is_found_beyond_a_weight_that_sticks_at_zero():
    n, random = 20, np.random.default_rng(5)
    common = random.normal(size=(500, 3)) @ random.normal(0.4, 0.5, size=(3, n))
    s = np.cov(0.01 * (common + random.normal(size=(500, n)) * random.uniform(0.5, 2, n)).T)
    y = np.ones(n)
    for i in np.tile(np.arange(n), 300):  # coordinate descent on y_i (S y)_i = 1
        b = s[i] @ y - s[i, i] * y[i]
        y[i] = (np.sqrt(b * b + 4 * s[i, i]) - b) / (2 * s[i, i])
    rows = [eq(lambda w: w.sum() - 1), eq(lambda w: w * (s @ w) - w @ s @ w / n)]
    res = solve(lambda w: w @ s @ w, np.full(n, 1 / n), bounds=[(0, 1)], constraints=rows)
    assert_solves(res, y / y.sum())


def test_searches_that_end_differently_prove_nothing():
    row = eq(lambda x: 1 + 0.3 * np.sqrt(1 + x @ x) + np.sin(5 * x).sum() / 4)
    res = solve(distance_to(4, 5, 6), [4, 5, 6], constraints=row)
    assert res.status == 8
    assert "there may be one" in res.message


def test_other_starts_are_found_from_a_corner_of_the_guards():
    """Almost no random jump stays in the cone, and the row is flat near its tip."""
    n = 12
    cone = LinearConstraint(np.eye(n) - np.eye(n, k=-1), 0)
    row = ineq(lambda x: max(x[-1], 1.0) - 2)
    res = solve(lambda x: x @ x, np.zeros(n), jac=lambda x: 2 * x, constraints=[row, cone])
    assert_solves(res, 2 * np.eye(n)[-1], 1e-3)


def test_a_flat_row_does_not_keep_the_others_from_being_met():
    rows = ineq(lambda x: [x[0] - 5, max(x[0], 3) - 4], jac=lambda x: [[1.0], [float(x[0] > 3)]])
    res = solve(distance_to(0), [1.0], {"maxiter": 0}, jac=lambda x: 2 * x, constraints=rows)
    assert res.x[0] > 5
    assert res.constr_nfev[0] <= 5


@pytest.mark.parametrize("radius", [2.0, 200.0])
@pytest.mark.threshold("restoration.LEAP")
def test_phase_one_does_not_leap_from_a_flat_start(radius):
    fun = Recorded(lambda x: (x - 0.1) @ (x - 0.1))
    assert solve(fun, [0.0, 0.0], constraints=ineq(lambda x: x @ x - radius**2)).success
    assert np.linalg.norm(fun.points[0]) < 5 * radius
