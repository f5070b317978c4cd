"""Small problems and checks that several test files share. None uses the package's own measures."""

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from fdipa_scipy import fdipa

INF = np.inf


def solve(fun, x0, options=None, **arguments):
    return minimize(fun, x0, method=fdipa, options=options, **arguments)


def ineq(fun, **more):
    return {"type": "ineq", "fun": fun, **more}


def eq(fun, **more):
    return {"type": "eq", "fun": fun, **more}


def distance_to(*point):
    return lambda x: float(np.sum((x - np.array(point)) ** 2))


def gradient_to(*point):
    return lambda x: 2 * (x - np.array(point))


def assert_solves(res, x, atol=1e-5):
    assert res.success, res.message
    np.testing.assert_allclose(res.x, x, atol=atol, rtol=0)


class Recorded:
    """A function that remembers where it was called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *more):
        self.points.append(np.array(x))
        return self.function(x, *more)


def row_values(constraint, x):
    linear = isinstance(constraint, LinearConstraint)
    return np.atleast_1d(constraint.A @ x if linear else constraint.fun(x))


def row_gradients(constraint, x):
    linear = isinstance(constraint, LinearConstraint)
    return np.atleast_2d(constraint.A if linear else constraint.jac(x))


def strictly_inside(x, bounds, constraints):
    inside = np.all((bounds.lb < x) & (x < bounds.ub))
    for c in constraints:
        values = row_values(c, x)
        inside &= np.all((c.lb == c.ub) | ((c.lb < values) & (values < c.ub)))
    return bool(inside)


def kkt_error(res, jac, bounds, constraints):
    """The largest KKT residual, from `res.x` and `res.v` alone."""
    x = res.x
    force, error = jac(x), 0.0
    for c, v in zip(
        [*constraints, LinearConstraint(np.eye(len(x)), bounds.lb, bounds.ub)], res.v, strict=True
    ):
        values = row_values(c, x)
        force = force + row_gradients(c, x).T @ v
        distance = np.where(v > 0, c.ub - values, np.where(v < 0, values - c.lb, 0.0))
        error = max(error, *(c.lb - values), *(values - c.ub), *abs(v * distance))
    return max(error, *abs(force))


def hs71(derivatives=1):
    """Problem 71 of Hock and Schittkowski: an inequality, an equality and bounds."""

    def others(x):
        return np.prod(x) / x

    def product_hessian(x, v):
        return v[0] * (np.outer(others(x), 1 / x) - np.diag(others(x) / x))

    def jac(x):
        a, b, c, d = x
        return np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])

    def hess(x):
        a, b, c, d = x
        top = 2 * a + b + c
        return np.array([[2 * d, d, d, top], [d, 0, 0, a], [d, 0, 0, a], [top, a, a, 0]])

    def given(*functions):
        return dict(zip(("jac", "hess"), functions[:derivatives], strict=False))

    return {
        "fun": lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        "x0": np.array([1.0, 5, 5, 1]),
        "bounds": [(1, 5)] * 4,
        "constraints": [
            NonlinearConstraint(np.prod, 25, INF, **given(others, product_hessian)),
            NonlinearConstraint(
                lambda x: x @ x, 40, 40, **given(lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(4))
            ),
        ],
        **given(jac, hess),
    }


HS71_SOLUTION = [1.0, 4.7429996, 3.8211500, 1.3794083]
