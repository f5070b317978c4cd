"""`sensitivity` and `inverse_hessian` give the right numbers, from inside."""

import doctest
import math
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
from support import INF, eq, hs71, ineq, row_gradients, row_values, solve, strictly_inside

from fdipa_scipy import Simulation, inverse_hessian, sensitivity
from fdipa_scipy.testing import planted_problems

TOLERANCES = {0: 1e-4, 1: 1e-8, 2: 1e-10}


def derivatives_of(problem, p, x0, **more):
    res = solve(x0=x0, **problem(np.atleast_1d(p)))
    assert res.success, res.message
    return sensitivity(res, problem, p, **more)


def ellipse(p, order=0, unit=1.0, origin=0.0):
    """The point of a disc of radius p[1] that lies farthest along (3, p[0])."""

    def given(*functions):
        return dict(zip(("jac", "hess"), functions[:order], strict=False))

    slope, curvature = -np.array([3, p[0]]) / unit, np.diag(2 / np.ones(2) / unit**2)
    disc = NonlinearConstraint(
        lambda x: np.sum(((x - origin) / unit) ** 2),
        -INF,
        p[1] ** 2,
        **given(lambda x: 2 * (x - origin) / unit**2, lambda x, v: v[0] * curvature),
    )
    return {
        "fun": lambda x: slope @ (x - origin),
        "constraints": disc,
        **given(lambda x: slope, lambda x: np.zeros((2, 2))),
    }


def assert_ellipse(found, tolerance, unit=1.0):
    """At p = (4, 2): x = r c / |c|, f = -r |c| and v = |c| / 2r."""
    x = found.x / np.reshape(unit, (-1, 1))
    assert_allclose(x, [[-0.192, 0.6], [0.144, 0.8]], rtol=tolerance)
    assert_allclose(found.fun, [-1.6, -5], rtol=tolerance)
    assert_allclose(found.v[0], [[0.2, -0.625]], rtol=tolerance)
    assert len(found.v) == 1


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("unit", [1.0, np.array([1e-9, 1e9])], ids=["plain", "mixed units"])
def test_a_closed_form(order, unit):
    found = derivatives_of(lambda p: ellipse(p, order, unit), [4, 2], 0.1 * np.ones(2) * unit)
    assert_ellipse(found, TOLERANCES[order], unit)


@pytest.mark.parametrize("origin", [1e4, -1e7])
def test_a_far_origin(origin):
    found = derivatives_of(lambda p: ellipse(p, origin=origin), [4, 2], [origin, origin])
    assert_ellipse(found, 1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_parameter_of_zero_in_any_unit(unit):
    def problem(p):
        return {"fun": lambda x: math.exp(x[0]) - 2 * x[0] * (1 + math.sin(p[0] / unit))}

    assert_allclose(derivatives_of(problem, 0.0, [1.0]).x * unit, [[1]], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_an_answer_of_zero_whose_curvature_hides_in_rounding(unit):
    def problem(p):
        return {"fun": lambda x: (y := x[0] / unit) ** 2 + (1 - math.cos(y)) - p[0] * y}

    assert_allclose(derivatives_of(problem, 0.0, [0.0]).x / unit, [[1 / 3]], rtol=1e-4)


def test_parameters_in_bounds_matrices_limits_and_arguments():
    def problem(p):
        return {
            "fun": lambda x, weight: x[0] + weight * x[1] ** 2 + x[2] ** 2 + x[3] ** 2,
            "args": (p[3],),
            "bounds": [(p[0], None), *[(None, None)] * 3],
            "constraints": [
                LinearConstraint([0, p[1], 0, 0], p[2], INF),
                eq(lambda x, q: x[2] - q**2, args=(p[2],)),
                ineq(lambda x: x[3] + p[4] + 5),
            ],
        }

    found = derivatives_of(problem, [0, 2, 3, 1, 0], [1, 5, 1, 1])
    x = [[1, 0, 0, 0, 0], [0, -0.75, 0.5, 0, 0], [0, 0, 6, 0, 0], [0] * 5]
    assert_allclose(found.x, x, atol=1e-5)
    assert_allclose(found.fun, [1, -2.25, 109.5, 2.25, 0], atol=1e-4)
    assert [part.shape for part in found.v] == [(1, 5), (1, 5), (1, 5), (4, 5)]
    assert_allclose(found.v[0], [[0, 1.5, -0.5, -1.5, 0]], atol=1e-4)  # of -2 p3 p2 / p1^2
    assert not found.v[2].any()


@pytest.mark.parametrize("with_gradient", [False, True])
def test_a_fixed_variable_follows_its_bounds(with_gradient):
    def problem(p):
        return {
            "fun": lambda x: (x[0] - x[1]) ** 2 + x[0] ** 2,
            "jac": (lambda x: [4 * x[0] - 2 * x[1], 2 * (x[1] - x[0])]) if with_gradient else None,
            "bounds": [(None, None), (p[0] ** 2, p[0] ** 2)],
        }

    found = derivatives_of(problem, 3.0, [0, 9])
    assert_allclose(found.x, [[3], [6]], rtol=1e-6)
    assert_allclose(found.fun, [54], rtol=1e-6)
    assert_allclose(found.v[0], [[0], [-6 if with_gradient else np.nan]], atol=1e-6)


def test_every_variable_may_be_fixed():
    found = derivatives_of(lambda p: {"fun": lambda x: x @ x, "bounds": Bounds(p, p)}, 3.0, [3])
    assert_allclose([found.x[0], found.fun], [[1], [6]])


def test_a_vertex_at_which_the_hessian_is_only_rounding():
    def problem(p):
        rows = LinearConstraint([[1, 2], [2, 1]], 2 + p[0], 2 + p[0])
        return {
            "fun": lambda x: (1 + p[0]) * x[0] + 0.3 * math.sin(p[0]) * x[1],
            "constraints": rows,
        }

    assert_allclose(derivatives_of(problem, 0.0, [0, 0]).x, [[1 / 3], [1 / 3]], rtol=1e-8)


def varied_hs71(p, order=0):
    problem = hs71(order)
    del problem["x0"]
    product, sphere = problem["constraints"]
    product.lb, sphere.lb, sphere.ub = p[0], p[1], p[1]
    return {**problem, "bounds": Bounds([p[2], 1, 1, 1], 5)}


@pytest.mark.parametrize("order", [0, 1, 2])
def test_against_solving_again(order):
    p, x0, step = np.array([25.0, 40, 1]), hs71()["x0"], 1e-4
    found = derivatives_of(lambda q: varied_hs71(q, order), p, x0)
    for k, move in enumerate(step * np.eye(3)):
        a, b = (solve(x0=x0, **varied_hs71(q, 2), tol=1e-12) for q in (p + move, p - move))
        assert_allclose(found.x[:, k], (a.x - b.x) / (2 * step), atol=2e-5)
        assert_allclose(found.fun[k], (a.fun - b.fun) / (2 * step), atol=2e-5)
        for ours, ahead, behind in zip(found.v, a.v, b.v, strict=True):
            assert_allclose(ours[:, k], (ahead - behind) / (2 * step), atol=2e-5)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_no_function_leaves_its_own_problem(order):
    """The last constraint is guarded by the other two, and the marked one by the linear one."""
    calls = []

    def problem(p):
        bounds = Bounds([p[0], -9, -9, -9], 9)
        linear = LinearConstraint([[0, 1, p[1], 0]], -INF, 1)
        marked = NonlinearConstraint(lambda x: x[2] ** 2, -INF, p[2], keep_feasible=True)
        last = NonlinearConstraint(lambda x: x[3] ** 3, -INF, p[2])

        def checked(function, *guards):
            def call(x):
                calls.append(strictly_inside(x, bounds, guards))
                return function(x)

            return call

        given = {"jac": lambda x: 2 * (x - [-3, 3, 6, 3]), "hess": lambda x: 2 * np.eye(4)}
        return {
            "fun": checked(lambda x: np.sum((x - [-3, 3, 6, 3]) ** 2), linear, marked, last),
            **{name: checked(given[name], linear, marked, last) for name in list(given)[:order]},
            "bounds": bounds,
            "constraints": [
                NonlinearConstraint(checked(last.fun, linear, marked), -INF, p[2]),
                NonlinearConstraint(checked(marked.fun, linear), -INF, p[2], keep_feasible=True),
                linear,
            ],
        }

    found = derivatives_of(problem, [0, 0.5, 1], [1, 0, 0, 0])
    assert_allclose(found.x, [[1, 0, 0], [0, -1, -0.25], [0, 0, 0.5], [0, 0, 1 / 3]], atol=1e-5)
    assert len(calls) > 100
    assert all(calls)


def disc_model(x, slope):
    return -3 * x[0] - slope * x[1], x @ x


class DiscModel:
    def __init__(self, slope):
        self.slope, self.runs = slope, []

    def __call__(self, x):
        self.runs.append((self.slope, *x))
        return disc_model(x, self.slope)


@pytest.mark.parametrize("workers", [None, 2, "threads"])
def test_a_simulation_and_workers(workers):
    def problem(p):
        sim = Simulation(DiscModel(p[0]), ub=p[1] ** 2)
        return {"fun": sim.fun, "jac": sim.jac, "constraints": sim.constraint}

    with ThreadPoolExecutor(2) as pool:
        workers = pool.map if workers == "threads" else workers
        assert_ellipse(derivatives_of(problem, [4, 2], [0, 0], workers=workers), 1e-4)


def test_the_workers_get_the_points_and_change_no_bit():
    sent = []

    def recording_map(function, points):
        sent.extend(points)
        return map(function, points)

    spread = derivatives_of(ellipse, [4, 2], [0, 0], workers=recording_map)
    assert len(sent) > 100
    assert np.array_equal(spread.x, derivatives_of(ellipse, [4, 2], [0, 0]).x)


def test_problem_may_set_the_parameters_of_one_shared_model():
    model = DiscModel(0.0)
    sim = Simulation(model, ub=4)

    def problem(p):
        model.slope = p[0]
        return {"fun": sim.fun, "constraints": sim.constraint}

    assert_allclose(derivatives_of(problem, 4.0, [0, 0]).x, [[-0.192], [0.144]], rtol=1e-4)
    assert model.slope == 4


def test_a_simulation_runs_once_for_its_objective_and_its_constraints():
    model = DiscModel(4.0)
    sim = Simulation(model, ub=4)
    res = solve(sim.fun, [0, 0], constraints=sim.constraint)
    model.runs.clear()
    tangent = np.array([0.8, -0.6])
    inverse = inverse_hessian(res, sim.fun, constraints=sim.constraint)
    assert_allclose(inverse, np.outer(tangent, tangent) / 2.5, rtol=1e-4)
    assert len(set(model.runs)) == len(model.runs) < 250


def test_jac_true():
    def problem(p):
        def both(x, slope):
            return disc_model(x, slope)[0], np.array([-3, -slope])

        return {**ellipse(p, 1), "fun": both, "jac": True, "args": p[0]}

    assert_ellipse(derivatives_of(problem, [4, 2], [0, 0]), 1e-8)


def test_the_covariance_of_a_multinomial_with_an_empty_cell():
    counts = np.array([30.0, 50, 20, 0])
    allowed = {"bounds": Bounds(0, 1), "constraints": LinearConstraint(np.ones(4), 1, 1)}

    def fun(x, counts):
        return -sum(count * math.log(share) for count, share in zip(counts, x, strict=True))

    res = solve(fun, np.full(4, 0.25), args=(counts,), **allowed)
    covariance, shares = inverse_hessian(res, fun, args=(counts,), **allowed), counts / 100
    assert_allclose(covariance, (np.diag(shares) - np.outer(shares, shares)) / 100, rtol=1e-4)
    assert np.array_equal(covariance, covariance.T)


def test_the_covariance_of_a_regression_on_calendar_years():
    years = np.arange(1990.0, 2021)
    design = np.column_stack((np.ones(len(years)), years))
    data = 0.3 * (years - 2000) + np.cos(years)

    def fun(x):
        return np.sum((design @ x - data) ** 2) / 2

    res = solve(fun, [0, 0], jac=lambda x: design.T @ (design @ x - data))
    assert_allclose(inverse_hessian(res, fun), np.linalg.inv(design.T @ design), rtol=1e-4)


def test_a_variable_that_an_equality_pins_has_no_variance():
    """f is zero at the answer, so the step of x[0] is far shorter than that of x[1]."""
    problem = {"fun": lambda x: (x[0] - 1e-6) ** 2, "constraints": eq(lambda x: x[1] ** 2 - 1)}
    res = solve(x0=[1e-6, 1], **problem)
    assert_allclose(inverse_hessian(res, **problem), np.diag([0.5, 0]), atol=1e-6)


def noisy(size):
    def problem(p):
        def fun(x):
            noise = np.random.default_rng(zlib.crc32(np.append(x, p).tobytes())).normal()
            return math.exp(x[0] - p[0]) - x[0] + (x[1] - x[0] ** 2) ** 2 + size * noise

        return {"fun": fun, "bounds": Bounds(-9, 9)}

    return problem


def test_the_steps_fit_the_noise():
    assert_allclose(derivatives_of(noisy(1e-10), 1.0, [2, 2]).x, [[1], [2]], rtol=1e-3)


def test_noise_that_costs_digits_gives_a_warning():
    with pytest.warns(OptimizeWarning, match=r"p\[0\] may have a relative error"):
        found = derivatives_of(noisy(2e-7), 1.0, [2, 2])
    assert_allclose(found.x, [[1], [2]], rtol=3e-2)


@pytest.mark.parametrize("x0", [[2, 2], [0, 0]])
@pytest.mark.parametrize("size", [3e-8, 1e-7, 3e-7])
def test_slight_noise_is_answered_and_no_error_above_the_promise_is_silent(size, x0):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = derivatives_of(noisy(size), 1.0, x0)
    assert_allclose(found.x, [[1], [2]], atol=2 * (1e-2 if caught else 1e-3), rtol=0)


def test_a_gap_below_the_noise_does_not_make_a_far_bound_active():
    res = solve(x0=[1, 1], **noisy(0.0)([1.0]))
    res.fun, res.v = noisy(1e-6)([1.0])["fun"](res.x), [np.full(2, 1e-10)]
    with pytest.warns(OptimizeWarning, match="relative error"):
        assert_allclose(sensitivity(res, noisy(1e-6), 1.0).x, [[1], [2]], rtol=3e-2)


def test_steps_get_past_wiggles():
    def problem(p):
        smooth = noisy(0.0)(p)
        return {**smooth, "fun": lambda x: smooth["fun"](x) + 1e-10 * math.sin(1e7 * x.sum())}

    assert_allclose(derivatives_of(problem, 1.0, [2, 2]).x, [[1], [2]], rtol=1e-3)


def chain(size, order):
    """Optimal control of dx/dt = u - p[0] x^3 from x = p[1], with |u| <= 0.9."""
    h, target, one = 3 / size, np.sin(np.linspace(0, 6, size)), sparse.identity(size)
    weights, goal = h * np.repeat([1, 0.1], size), np.append(target, 0 * target)

    def problem(p):
        def defects(z):
            return np.diff(z[:size], prepend=p[1]) - h * (z[size:] - p[0] * z[:size] ** 3)

        def jac(z):
            own = one - sparse.eye(size, k=-1) + sparse.diags(3 * h * p[0] * z[:size] ** 2)
            return sparse.hstack([own, -h * one], format="csr")

        def hess(z, v):
            return sparse.diags(np.append(6 * h * p[0] * z[:size] * v, 0 * v))

        given = [
            {"finite_diff_jac_sparsity": jac(np.ones(2 * size))},
            {"jac": jac},
            {"jac": jac, "hess": hess},
        ]
        limit = np.repeat([INF, 0.9], size)
        return {
            "fun": lambda z: weights @ (z - goal) ** 2,
            "jac": lambda z: 2 * weights * (z - goal),
            "hess": (lambda z: sparse.diags(2 * weights)) if order == 2 else None,
            "bounds": Bounds(-limit, limit),
            "constraints": NonlinearConstraint(defects, 0, 0, **given[order]),
        }

    return problem


@pytest.mark.parametrize(("size", "order"), [(5000, 2), (1000, 1), (200, 0)])
def test_a_large_problem_stays_sparse(size, order):
    """At 10,000 variables a dense matrix would be refused."""
    p, move, exact = np.array([1, 0.3]), np.array([1e-5, 0]), chain(size, 2)
    res, a, b = (
        solve(x0=np.zeros(2 * size), **exact(q), tol=1e-12) for q in (p, p + move, p - move)
    )
    found = sensitivity(res, chain(size, order), p)
    assert_allclose(found.x[:, 0], (a.x - b.x) / 2e-5, atol=1e-3)


def test_a_dense_row_of_a_large_hessian():
    """Every variable is tied to the last, whose entry of the gradient depends on them all."""
    n = 150

    def fun(x):
        return np.sum((x[:-1] - x[-1]) ** 2) + np.sum((x - 1) ** 2) + 1

    def jac(x):
        return 2 * (np.append(x[:-1] - x[-1], np.sum(x[-1] - x[:-1])) + x - 1)

    hessian = np.array([jac(1 + axis) for axis in np.eye(n)])
    res = solve(fun, np.zeros(n), jac=jac)
    assert_allclose(inverse_hessian(res, fun, jac=jac), np.linalg.inv(hessian), atol=1e-9)


@settings(max_examples=max(settings().max_examples // 2, 20))
@given(planted_problems(), st.sampled_from([0, 1, 2]))
def test_planted_problems_get_the_exact_result_or_the_right_refusal(planted, order):
    """With the objective f - p x[0], the answer's derivative is a column of the inverse Hessian."""
    x, n, arguments = planted.solution, len(planted.solution), planted.arguments(order)
    res = solve(**{**planted.arguments(2), "x0": x})
    rows = [*planted.constraints]
    ends = zip(np.eye(n), planted.bounds.lb, planted.bounds.ub, strict=True)
    rows += [LinearConstraint(*bound) for bound in ends]
    active = [c for c in rows if min(abs(row_values(c, x) - np.append(c.lb, c.ub))) < 1e-12]
    if not (res.success and np.allclose(res.x, x, atol=1e-3)):
        assert planted.kind in ("lp", "nonconvex")  # only these have other minima
        return
    jacobian = np.vstack([np.zeros((0, n)), *(row_gradients(c, x) for c in active)])
    v = np.linalg.lstsq(jacobian.T, -planted.jac(x), rcond=None)[0]
    curved = [(c, w) for c, w in zip(active, v, strict=True) if isinstance(c, NonlinearConstraint)]
    hessian = planted.hess(x) + sum(c.hess(x, [w]) for c, w in curved)
    z = null_space(jacobian) if active else np.eye(n)
    degenerate = (
        z.shape[1] > n - len(active)
        or any(abs(w) < 1e-9 and np.all(c.lb < c.ub) for c, w in zip(active, v, strict=True))
        or np.linalg.eigvalsh(z.T @ hessian @ z).min(initial=1) < 1e-9
    )

    def problem(p):
        tilted = {"fun": lambda y: planted.fun(y) - p[0] * y[0]}
        if order:
            tilted["jac"] = lambda y: planted.jac(y) - p[0] * np.eye(n)[0]
        return {**arguments, **tilted}

    del arguments["x0"]
    if degenerate:
        with pytest.raises(ValueError, match=r"weakly active|linearly dependent|flat direction"):
            sensitivity(res, problem, 0.0)
        return
    exact = z @ np.linalg.solve(z.T @ hessian @ z, z.T)
    tolerance = 10 * TOLERANCES[order] * max(abs(exact).max(), 0.1)
    assert_allclose(inverse_hessian(res, **arguments), exact, atol=tolerance)
    assert_allclose(sensitivity(res, problem, 0.0).x[:, 0], exact[:, 0], atol=tolerance)


@pytest.mark.parametrize("function", [sensitivity, inverse_hessian])
def test_the_docstring_examples(function):
    (example,) = doctest.DocTestFinder(recurse=False).find(function)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0 < attempted
