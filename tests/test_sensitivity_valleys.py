"""A thin valley has derivatives, and one with a flat floor has none."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.special import expit
from support import INF, solve, strictly_inside

from fdipa_scipy import Simulation, inverse_hessian, sensitivity


def up_to(order, problem):
    return {key: value for key, value in problem.items() if key not in ("jac", "hess")[order:]}


def assert_covariance(found, exact, tolerance=1e-5):
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert_allclose(found / scale, exact / scale, atol=tolerance, rtol=0)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(("degree", "first", "last"), [(4, 0, 1), (8, 0, 1), (5, 10, 20)])
def test_a_polynomial_fit_in_raw_powers(degree, first, last, order):
    design = np.vander(np.linspace(first, last, 40), degree + 1)
    data = np.sin(np.linspace(0, 3, 40)) + 0.1 * np.cos(37 * np.arange(40))
    problem = {
        "fun": lambda x: np.sum((design @ x - data) ** 2) / 2,
        "jac": lambda x: design.T @ (design @ x - data),
        "hess": lambda x: design.T @ design,
    }
    q, r = np.linalg.qr(design)
    root = np.linalg.inv(r)
    res = solve(x0=root @ q.T @ data, **problem)
    assert_covariance(inverse_hessian(res, **up_to(order, problem)), root @ root.T)


@pytest.mark.parametrize("order", [0, 1])
def test_a_likelihood_with_nearly_collinear_regressors(order):
    """The first two have a correlation of 1 - 5e-9."""
    random = np.random.default_rng(1)
    independent = random.normal(size=(200, 3))
    outcome = random.random(200) < expit(independent @ [1, 0.5, 0])
    mix = np.array([[1, 1, 0], [0, 1e-4, 0], [0, 0, 1]])
    design = independent @ mix

    def information(x, regressors):
        return regressors.T @ (regressors * (expit(design @ x) * expit(-design @ x))[:, None])

    problem = {
        "fun": lambda x: np.sum(np.logaddexp(0, design @ x) - outcome * (design @ x)),
        "jac": lambda x: design.T @ (expit(design @ x) - outcome),
        "hess": lambda x: information(x, design),
    }
    res, unmix = solve(x0=np.zeros(3), **problem), np.linalg.inv(mix)
    exact = unmix @ np.linalg.inv(information(res.x, independent)) @ unmix.T
    assert_covariance(inverse_hessian(res, **up_to(order, problem)), exact)


WIDTH = 1e-4
UNITS = np.array([1e-6, 1e5, 1, 1, 1])
ANSWER = np.array([1.5, 1.5, 3 + 1e-9, 1 + 1e-9, 2]) * UNITS


def walled_valley(p, calls):
    """With s = z0 + z1 and d = z0 - z1, the answer has s = 3 and sinh(WIDTH d) = p[0].

    A curved row holds z2 at s + p[1], a bound holds z3 at p[2], and z4 is fixed at 2 p[2].
    """
    lower, upper = np.array([-500, -500, -9, p[2], 2 * p[2]]), [500, 500, 9, 9, 2 * p[2]]
    bounds = Bounds(lower * UNITS, upper * UNITS)
    guard = LinearConstraint(1 / UNITS, -INF, 20)

    def above(x):
        z = x / UNITS
        return math.expm1(z[2] - z[0] - z[1] - p[1])

    def checked(function, *rows):
        def call(x):
            calls.append(strictly_inside(x[:4], Bounds(bounds.lb[:4], bounds.ub[:4]), []))
            calls.append((guard.A @ x).item() < 20 and all(row(x) > 0 for row in rows))
            return function(x)

        return call

    def fun(x):
        z = x / UNITS
        s, floor = z[0] + z[1], WIDTH * (z[0] - z[1])
        return math.exp(s - 3) - 2 * s + math.cosh(floor) - p[0] * floor + z[2] + z[3] ** 2 + z[4]

    return {
        "fun": checked(fun, above),
        "bounds": bounds,
        "constraints": [NonlinearConstraint(checked(above), 0, INF), guard],
    }


def test_a_valley_among_active_rows_is_measured_from_inside():
    p, calls, seen = [0, 0, 1], [], []

    def problem(q):
        seen.append(q)
        return walled_valley(q, calls)

    res = solve(x0=ANSWER, **problem(p))
    found = sensitivity(res, problem, p)
    x = found.x / UNITS[:, None] * [WIDTH, 1, 1]
    assert_allclose(x[:, 0], [0.5, -0.5, 0, 0, 0], atol=1e-4)
    assert_allclose(x[2:, 1:], [[1, 0], [0, 1], [0, 2]], atol=1e-4)
    assert_allclose(found.fun, [0, 1, 4], atol=1e-4)
    assert [part.shape for part in found.v] == [(1, 3), (1, 3), (5, 3)]
    assert_allclose(found.v[2][:4], [[0] * 3] * 3 + [[0, 0, -2]], atol=1e-4)
    assert list(seen[-1]) == p

    inverse = inverse_hessian(res, **problem(p)) / np.outer(UNITS, UNITS)
    assert_allclose(inverse[:2, :2] * WIDTH**2, [[0.25, -0.25], [-0.25, 0.25]], rtol=1e-4)
    assert not inverse[3:].any()
    assert all(calls)


def test_a_simulation_and_workers_in_a_valley():
    def model(x):
        runs.append(tuple(x))
        return math.cosh(x[0] + x[1]) + math.cosh(WIDTH * (x[0] - x[1])), x[0] + x[1] - 1

    runs, sim = [], Simulation(model)
    res = solve(sim.fun, [0, 0], constraints=sim.constraint)
    runs.clear()
    serial = inverse_hessian(res, sim.fun, constraints=sim.constraint)
    assert len(set(runs)) == len(runs)
    assert_allclose(serial * WIDTH**2, [[0.25, -0.25], [-0.25, 0.25]], rtol=1e-4)
    with ThreadPoolExecutor(2) as pool:
        spread = inverse_hessian(res, sim.fun, constraints=sim.constraint, workers=pool.map)
    assert np.array_equal(serial, spread)


TIMES = np.linspace(0, 2, 15)
DECAY = 2 * np.exp(-TIMES) + 0.05 * np.cos(9 * TIMES)
# x[0] stands apart, and x[1] and x[2] are not determined to second order.
FLAT = {
    "a product": lambda x: (x[1] * x[2] - 1) ** 2 + x[0] ** 2,
    "a circle": lambda x: (x[1] ** 2 + x[2] ** 2 - 1) ** 2 + x[0] ** 2,
    "two exponentials": lambda x: (np.exp(x[1]) * np.exp(x[2]) - 2) ** 2 + x[0] ** 2,
    "a quartic floor": lambda x: (x[1] + x[2] - 1) ** 2 + (x[1] - x[2]) ** 4 + x[0] ** 2,
    "two amplitudes": lambda x: np.sum((x[1] * np.exp(x[2] - x[0] * TIMES) - DECAY) ** 2),
}


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("case", FLAT)
def test_a_flat_floor_is_refused(case, order):
    def jac(x):
        return [FLAT[case](x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(3)]

    problem = {"fun": lambda x: 1 + FLAT[case](x), "jac": jac}
    res = solve(x0=[1, 1.7, 0.9], **problem)
    with pytest.raises(ValueError, match=r"flat direction in x\[1\], x\[2\]:"):
        inverse_hessian(res, **up_to(order, problem))


@pytest.mark.parametrize("order", [1, 2])
def test_a_bent_floor_that_seems_curved_from_just_beside_it_is_refused(order):
    """The Hessian there is positive definite, and no third derivative shows along a variable."""
    problem = {
        "fun": lambda x: 1 + (x[0] * x[1] - 1) ** 2,
        "jac": lambda x: 2 * (x[0] * x[1] - 1) * x[::-1],
        "hess": lambda x: 2 * np.outer(x[::-1], x[::-1]) + 2 * (x.prod() - 1) * (1 - np.eye(2)),
    }
    res = solve(x0=[1.6, 0.625], **problem)
    res.x = np.array([1.6, 0.625 * (1 - 5e-9)])
    with pytest.raises(ValueError, match=r"flat direction in x\[0\], x\[1\]:"):
        inverse_hessian(res, **up_to(order, problem))
