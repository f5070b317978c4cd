"""Models as users write them, and the changes of units and the checks that their tests share."""

import zlib

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize, nnls
from scipy.signal import lfilter
from support import eq

NOW = 1.7e9  # a Unix time
BUDGET = eq(lambda w: w.sum() - 1)


def reference(fun, x0, **more):
    """The answer to a smooth, well-scaled form of a problem, by SLSQP at its tightest."""
    return minimize(fun, x0, method="SLSQP", options={"ftol": 1e-15, "maxiter": 500}, **more)


def assert_value(res, f, tolerance=1e-6, scale=None, violation=1e-6):
    """Success, at a feasible point with the right f."""
    assert res.success, f"f = {res.fun} for {f}: {res.message}"
    assert abs(res.fun - f) <= tolerance * (scale or abs(f)), f"success at f = {res.fun}, not {f}"
    assert res.constr_violation <= violation


def given(derivatives, jac, hess=None):
    """The keywords for the derivatives up to that order."""
    return dict([("jac", jac), ("hess", hess)][:derivatives])


def normal(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def rough(function, level):
    """With noise that is the same at each visit to a point, as an inner solver's is."""
    return lambda x: function(x) + level * normal(None, zlib.crc32(x.tobytes()))


def in_units(arguments, unit=1.0, origin=0.0):
    """The arguments of `minimize` for the same problem in y = origin + unit * x."""
    unit, origin, _ = np.broadcast_arrays(unit, origin, arguments["x0"])

    def functions(fun, jac=None, hess=None, **_):
        divisors = {"fun": (fun, 1.0), "jac": (jac, unit), "hess": (hess, np.outer(unit, unit))}
        return {
            name: lambda y, *v, f=f, divisor=divisor: f((y - origin) / unit, *v) / divisor
            for name, (f, divisor) in divisors.items()
            if callable(f)
        }

    def rows(c):
        if isinstance(c, LinearConstraint):
            shift = (c.A / unit) @ origin
            return LinearConstraint(c.A / unit, c.lb + shift, c.ub + shift)
        return NonlinearConstraint(lb=c.lb, ub=c.ub, **functions(c.fun, c.jac, c.hess))

    box = arguments.get("bounds", Bounds())
    return functions(**arguments) | {
        "x0": origin + unit * arguments["x0"],
        "bounds": Bounds(origin + unit * box.lb, origin + unit * box.ub),
        "constraints": [rows(c) for c in arguments.get("constraints", [])],
    }


def fit_garch(returns, unit=1, start=(0.1, 0.88)):
    """The arguments that fit GARCH(1, 1) to `unit * returns`. f does not depend on `unit`."""
    returns = unit * returns
    v0 = returns.var()

    def fun(p):
        squares = (returns - p[0]) ** 2
        v = lfilter([1], [1, -p[3]], p[1] + p[2] * np.r_[v0, squares[:-1]], zi=[p[3] * v0])[0]
        return 0.5 * np.sum(np.log(2 * np.pi * v / unit**2) + squares / v)

    return {
        "fun": fun,
        "x0": [returns.mean(), 0.02 * v0, *start],
        "bounds": [(None, None), (1e-8 * v0, 10 * v0), (0, 1), (0, 1)],
        "constraints": {"type": "ineq", "fun": lambda p: np.r_[p[1:], 1 - p[2] - p[3]]},
    }


def least_variance(seed):
    """The covariance of eight assets on three factors, and its long-only least variance."""
    random = np.random.default_rng(seed)
    common = random.normal(size=(500, 3)) @ random.normal(0.4, 0.5, size=(3, 8))
    own = random.normal(size=(500, 8)) * random.uniform(0.5, 2, 8)
    s = 252 * np.cov(0.01 * (common + own).T)
    w = nnls(np.vstack((np.linalg.cholesky(s).T, np.ones(8))), np.r_[np.zeros(8), 1])[0]
    return s, w @ s @ w / w.sum() ** 2
