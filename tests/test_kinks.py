"""abs, max and repeated eigenvalues: a run ends promptly, and its message names the kink."""

import numpy as np
import pytest
from models import BUDGET, assert_value, given, in_units, least_variance, normal, reference
from scipy.optimize import Bounds, linprog
from support import distance_to, eq, gradient_to, ineq, solve

SLOPES = pytest.mark.parametrize("derivatives", [0, 1])
PROMPT = 500  # iterations: half of `maxiter`


def assert_ends_at_a_kink(res, f, scale=None):
    """Success with the right f, or a stall; either names the kink."""
    assert "kink" in res.message, f"f = {res.fun} for {f}: {res.message}"
    assert res.nit <= PROMPT
    if res.status != 8:
        assert_value(res, f, 1e-4, scale)


@SLOPES
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-6, 0), (1e6, 0)])
def test_an_absolute_value_beside_a_square(unit, origin, derivatives):
    problem = {
        "fun": lambda x: 1 + abs(x[0] - 1) + (x[1] - 2) ** 2 + 0.3 * x[0],
        "x0": np.array([3.3, 0.7]),
        **given(derivatives, lambda x: np.array([np.sign(x[0] - 1) + 0.3, 2 * (x[1] - 2)])),
    }
    res = solve(**in_units(problem, unit, origin))
    assert_value(res, 1.3, 1e-5)
    assert "kink" in res.message


@SLOPES
def test_a_lasso_written_with_abs(derivatives):
    target = np.array([3, -2, 0.4, -0.1, 0.7])
    best = np.sign(target) * np.maximum(abs(target) - 1, 0)

    def fun(x):
        return np.sum((x - target) ** 2) / 2 + abs(x).sum()

    res = solve(fun, np.ones(5), **given(derivatives, lambda x: x - target + np.sign(x)))
    assert_ends_at_a_kink(res, fun(best))


@SLOPES
def test_a_minimax_fit(derivatives):
    t = np.linspace(0, 1, 21)
    a, b = np.vander(t, 3), np.exp(t)

    def jac(x):
        worst = np.argmax(abs(miss := a @ x - b))
        return np.sign(miss[worst]) * a[worst]

    best = linprog([0, 0, 0, 1], np.c_[[*a, *-a], -np.ones(42)], [*b, *-b], bounds=(None, None))
    res = solve(lambda x: abs(a @ x - b).max(), np.zeros(3), **given(derivatives, jac))
    assert_ends_at_a_kink(res, best.fun, scale=1)


@SLOPES
def test_least_absolute_deviations(derivatives):
    a, b = normal((15, 3)), normal(15, 1)
    best = linprog(b, A_eq=a.T, b_eq=np.zeros(3), bounds=(-1, 1))  # the dual
    slopes = given(derivatives, lambda x: np.sign(a @ x - b) @ a)
    assert_ends_at_a_kink(solve(lambda x: abs(a @ x - b).sum(), np.zeros(3), **slopes), -best.fun)


@SLOPES
def test_the_largest_eigenvalue_is_double_at_its_minimum(derivatives):
    def matrix(x):
        return np.array([[2 + x[0], x[1] - 1], [x[1] - 1, 1 - x[0]]])

    def jac(x):
        u, v = np.linalg.eigh(matrix(x))[1][:, -1]
        return [u * u - v * v + 0.2, 2 * u * v]

    res = solve(
        lambda x: np.linalg.eigvalsh(matrix(x))[-1] + 0.2 * x[0],
        [1.0, 2.5],
        **given(derivatives, jac),
    )
    assert_ends_at_a_kink(res, 1.4)


@SLOPES
@pytest.mark.parametrize(("order", "least"), [(1, 4.25), (np.inf, 4)])
def test_a_ball_with_corners(order, least, derivatives):
    ball = ineq(lambda x: 1 - np.linalg.norm(x, order))
    target = (3, 0.5) if order == 1 else (2.2, 2.6)
    slopes = given(derivatives, gradient_to(*target))
    res = solve(distance_to(*target), [0.1, 0.2], constraints=ball, **slopes)
    assert_value(res, least, 1e-5)


@SLOPES
def test_a_kink_on_the_way_is_no_answer(derivatives):
    res = solve(
        lambda x: 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
        [-1.2, 1],
        **given(
            derivatives,
            lambda x: 10 * np.sign(x[1] - x[0] ** 2) * np.r_[-2 * x[0], 1] - [2 - 2 * x[0], 0],
        ),
    )
    assert_ends_at_a_kink(res, 0, scale=1)


def test_a_corner_of_kinks_in_which_no_sample_is_inside_is_confirmed():
    """Whether a solve ends in such a corner depends on rounding, so the objective is varied."""
    s, held = least_variance(3)[0], np.full(8, 1 / 8)
    rows = [BUDGET, ineq(lambda w: 0.3 - abs(w - held).sum())]
    results = [
        solve(lambda w, c: c * w @ s @ w, held, args=(c,), bounds=Bounds(0, 1), constraints=rows)
        for c in 1 + 1e-13 * np.arange(6)
    ]
    values = [res.fun for res in results if res.success]
    assert len(values) >= 5
    assert np.ptp(values) < 1e-5 * min(values)


def test_turnover_as_a_sum_of_absolute_values():
    s, held = least_variance(1)[0], np.full(8, 1 / 8)

    def traded(z):
        return held + z[:8] - z[8:]

    best = reference(
        lambda z: traded(z) @ s @ traded(z),
        np.zeros(16),
        bounds=Bounds(0, np.inf),
        constraints=[eq(lambda z: traded(z).sum() - 1), ineq(traded), ineq(lambda z: 0.3 - sum(z))],
    )
    turnover = ineq(lambda w: 0.3 - abs(w - held).sum())
    res = solve(lambda w: w @ s @ w, held, bounds=Bounds(0, 1), constraints=[BUDGET, turnover])
    assert_value(res, best.fun, 1e-5)


def test_an_equality_with_a_kink_where_it_holds_ends_promptly_and_honestly():
    s, least = least_variance(2)
    budget = eq(lambda w: abs(w.sum() - 1))
    res = solve(lambda w: w @ s @ w, np.full(8, 1 / 8), bounds=Bounds(0, 1), constraints=budget)
    assert res.fun == pytest.approx(least, rel=1e-4) if res.success else "kink" in res.message
    assert abs(res.x.sum() - 1) <= 1e-6
    assert res.nfev < 400


def test_a_knot_of_a_linear_interpolation():
    grid = np.linspace(0, 5, 11)
    res = solve(
        lambda x: np.interp(x[0], grid, (grid - 2.1) ** 2) + (x[1] - x[0]) ** 2,
        [4.2, 0],
        bounds=Bounds(0, 5),
    )
    assert_value(res, 0.01, 1e-4, scale=1)
    assert "kink" in res.message


@SLOPES
def test_the_tip_of_a_cone(derivatives):
    res = solve(
        lambda x: 1 + np.linalg.norm(x - 1) + 0.3 * x[0],
        [3, -1, 2],
        **given(derivatives, lambda x: (x - 1) / (np.linalg.norm(x - 1) + 1e-300) + [0.3, 0, 0]),
    )
    assert_value(res, 1.3, 1e-5)
    assert "kink" in res.message


def test_a_concave_kink_is_no_minimum():
    assert_value(solve(lambda x: x @ x - abs(x[0]), [0, 0]), -0.25)
