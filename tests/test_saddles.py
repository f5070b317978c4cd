"""Zeros and equal weights are often a saddle or a maximum, which a run must leave."""

import numpy as np
import pytest
from models import assert_value, given, in_units, normal, reference
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import INF, eq, ineq, solve

ORDERS = pytest.mark.parametrize("derivatives", [0, 1, 2])
SLOPES = pytest.mark.parametrize("derivatives", [0, 1])
COVARIANCE = np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])


def quadratic(matrix, derivatives):
    slopes = given(derivatives, lambda x: 2 * matrix @ x, lambda x: 2 * matrix)
    return {"fun": lambda x: x @ matrix @ x, **slopes}


def squared_norm(lower, derivatives):
    slopes = given(derivatives, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(len(x)))
    return NonlinearConstraint(lambda x: x @ x, lower, 1, **slopes)


@ORDERS
@pytest.mark.parametrize("line", [eq(lambda x: x.sum() - 8), LinearConstraint([1, 1], 8, 8)])
def test_a_product_on_a_line_from_zeros(line, derivatives):
    product = quadratic(np.array([[0, 0.5], [0.5, 0]]), derivatives)
    res = solve(x0=[0, 0], bounds=[(0, 8)] * 2, constraints=line, **product)
    assert_value(res, 0, scale=16)


@ORDERS
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-4, 0), (1e4, 0), (1, 300)])
def test_the_leading_direction_from_the_centre_of_a_ball(unit, origin, derivatives):
    problem = {"x0": np.zeros(3), "constraints": [squared_norm(-INF, derivatives)]}
    res = solve(**in_units(problem | quadratic(-COVARIANCE, derivatives), unit, origin))
    assert_value(res, -np.linalg.eigvalsh(COVARIANCE)[-1])


@ORDERS
@pytest.mark.parametrize("axis", [1, 3], ids=["saddle", "maximum"])
def test_a_start_at_another_eigenvector_on_a_sphere(axis, derivatives):
    form = quadratic(np.diag([1.0, 2, 3, 4]), derivatives)
    assert_value(solve(x0=np.eye(4)[axis], constraints=squared_norm(1, derivatives), **form), 1)


@ORDERS
@pytest.mark.parametrize("n", [2, 5, 20])
def test_equal_weights_are_the_maximum_on_a_simplex(n, derivatives):
    simplex = {"bounds": Bounds(0, 1), "constraints": LinearConstraint(np.ones(n), 1, 1)}
    res = solve(x0=np.full(n, 1 / n), **simplex, **quadratic(-np.eye(n), derivatives))
    assert_value(res, -1)


@ORDERS
@pytest.mark.parametrize("n", [2, 10])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_one_falling_direction_among_rising_ones(start, n, derivatives):
    signs = np.r_[np.linspace(1, 3, n - 1), -1]
    res = solve(
        lambda x: signs @ x**2 + x[-1] ** 4,
        start * (signs > 0),
        **given(
            derivatives,
            lambda x: 2 * signs * x + 4 * x**3 * (signs < 0),
            lambda x: np.diag(2 * signs + 12 * x**2 * (signs < 0)),
        ),
    )
    assert_value(res, -0.25)


@SLOPES
@pytest.mark.parametrize(("rank", "start"), [(1, 0.0), (2, 0.0), (2, 0.5)])
def test_a_factorization_from_equal_entries(rank, start, derivatives):
    target = normal((4, 3))

    def parts(z):
        u, v = np.split(z.reshape(7, rank), [4])
        return u, v, u @ v.T - target

    def jac(z):
        u, v, miss = parts(z)
        return 2 * np.vstack((miss @ v, miss.T @ u)).ravel()

    res = solve(
        lambda z: np.sum(parts(z)[2] ** 2), np.full(7 * rank, start), **given(derivatives, jac)
    )
    assert_value(res, np.sum(np.linalg.svd(target)[1][rank:] ** 2), 1e-5)


@pytest.mark.parametrize("mean", [0.0, 1.0])
def test_a_mixture_whose_components_start_alike(mean):
    data = normal(100) + np.repeat([-2, 3], [40, 60])

    def loss(p):
        densities = np.exp(-((data[:, None] - p[:2]) ** 2) / 2)
        return -np.log(densities @ [p[2], 1 - p[2]]).sum()

    bounds = [(-10, 10), (-10, 10), (0, 1)]
    best = reference(loss, [-2, 3, 0.4], bounds=[*bounds[:2], (0.1, 0.9)])
    assert_value(solve(loss, [mean, mean, 0.5], bounds=bounds), best.fun)


def test_a_stretched_arm_bends_to_a_target_straight_ahead():
    def miss(angles):
        return abs(np.exp(1j * np.cumsum(angles)) @ [0.5, 0.4, 0.3] - 0.8) ** 2

    assert_value(solve(miss, np.zeros(3), bounds=[(-2.6, 2.6)] * 3), 0, scale=0.16)


@SLOPES
def test_a_point_straight_behind_an_obstacle_goes_round_it(derivatives):
    obstacle = NonlinearConstraint(lambda x: x @ x, 1, INF, **given(derivatives, lambda x: 2 * x))
    res = solve(
        lambda x: (x[0] - 0.5) ** 2 + x[1] ** 2,
        [-3, 0],
        constraints=obstacle,
        **given(derivatives, lambda x: 2 * x - [1, 0]),
    )
    assert_value(res, 0.25)


@ORDERS
def test_a_corner_with_zero_multipliers_is_left(derivatives):
    form = quadratic(np.array([[1.0, -2], [-2, 1]]), derivatives)
    assert_value(solve(x0=[0, 0], bounds=Bounds(0, 1), **form), -2)


@ORDERS
def test_a_true_minimum_at_zeros_is_kept(derivatives):
    res = solve(x0=np.zeros(3), bounds=Bounds(-1, 1), **quadratic(COVARIANCE, derivatives))
    assert_value(res, 0, 1e-12, scale=1)


@SLOPES
@pytest.mark.parametrize("radius", [1e-3, 1, 1e3])
def test_a_start_at_the_centre_of_a_forbidden_disc(radius, derivatives):
    outside = ineq(lambda x: x @ x - radius**2, **given(derivatives, lambda x: 2 * x))
    res = solve(lambda x: np.sum(np.hypot(1, x / radius - [0.3, 0.3])), [0, 0], constraints=outside)
    assert_value(res, 2 * np.hypot(1, np.sqrt(0.5) - 0.3))


@pytest.mark.parametrize("count", [2, 3, 4])
def test_points_in_a_square_spread_from_its_centre(count):
    first, second = np.triu_indices(count, 1)

    def gaps(z):
        points = z[1:].reshape(count, 2)
        return np.sum((points[first] - points[second]) ** 2, axis=1) - z[0]

    res = solve(
        lambda z: -z[0],
        np.r_[0, np.full(2 * count, 0.5)],
        bounds=[(None, None)] + [(0, 1)] * (2 * count),
        constraints=ineq(gaps),
    )
    assert res.success, res.message
    assert -res.fun >= 0.99  # a side apart, as at any corners


def test_the_largest_box_from_zero_sides():
    res = solve(
        lambda x: -np.prod(x),
        np.zeros(3),
        bounds=Bounds(0, INF),
        constraints=LinearConstraint([1, 2, 2], ub=72),
    )
    assert_value(res, -3456)


def test_two_decay_rates_that_start_equal():
    t = np.linspace(0, 5, 30)

    def curve(p):
        return p[:2] @ np.exp(-np.outer(p[2:], t))

    data = curve(np.array([2, 1, 3, 0.4]))
    res = solve(lambda p: np.sum((curve(p) - data) ** 2), np.ones(4), bounds=Bounds(0, INF))
    assert_value(res, 0, 1e-8, scale=1)
