"""The rules that save simulations. Each budget lies between the cost with its rule and without."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from support import INF, Recorded, assert_solves, solve

from fdipa_scipy._engine.curvature.forecast import Forecast
from fdipa_scipy._engine.curvature.memory import SecantMemory
from fdipa_scipy._engine.step.merit import TwoSided
from fdipa_scipy._engine.step.multipliers import limited_multipliers


def slopes(function):
    return lambda x: np.array([function(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))]).T


def hessian(function, x):
    steps, gradient = np.diag(1e-5 * np.maximum(abs(x), 1)), slopes(function)
    rows = np.array([(gradient(x + s) - gradient(x - s)) / (2 * s.sum()) for s in steps])
    return (rows + rows.T) / 2


def simulations(f, x0, best, g=None, h=None, bounds=None, exact=False):
    """The distinct points that min f takes, with g <= 0 or h = 0."""
    points, rows = set(), g or h

    def recorded(x):
        points.add(x.tobytes())
        return rows(x)

    second = {"hess": lambda x, v: hessian(lambda y: v @ rows(y), x)} if exact else {}
    res = solve(
        f,
        np.array(x0, float),
        {"maxiter": 150},
        jac=slopes(f),
        hess=(lambda x: hessian(f, x)) if exact else None,
        bounds=bounds,
        constraints=NonlinearConstraint(recorded, -INF if g else 0, 0, slopes(rows), **second),
    )
    assert res.success, res.message
    assert res.fun <= best + 1e-6 * max(abs(best), 1)
    return len(points)


ONE = np.ones(1)
WEIGHTS = np.linspace(1, 10, 30) ** 2
SQUARES = np.array([[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
TILTS = np.array([[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])

SNAKE = {
    "f": lambda x: x[0],
    "g": lambda x: np.array([np.sin(x[0]) - x[1], x[1] - np.sin(x[0]) - 1e-4 * x[0]]),
    "x0": [1, 5],
    "best": 0,
}
LARGEST_SQUARE = {
    "f": lambda x: x[-1],
    "g": lambda x: x[:-1] ** 2 - x[-1],
    "x0": np.r_[1:11, -np.arange(11, 21), 0],
    "best": 0,
}
ELLIPSOID = {
    "f": lambda x: WEIGHTS @ x,
    "g": lambda x: np.array([WEIGHTS[::-1] @ x**2 - 1]),
    "x0": np.zeros(30),
    "best": -np.sqrt(np.sum(WEIGHTS**2 / WEIGHTS[::-1])),
}
UNEVEN_START = {
    "f": lambda x: np.linspace(1, 2, 10) @ (x - 1) ** 2,
    "g": lambda x: np.array([x.sum() - 1000]),
    "x0": np.logspace(-2, 2, 10),
    "best": 0,
}
QUARTIC = UNEVEN_START | {
    "f": lambda x: ((x - 1) ** 4 + (x - 1) ** 2).sum(),
    "x0": np.linspace(10, 30, 10),
}
ROUNDED_SQUARE = {
    "f": lambda x: -x.sum(),
    "g": lambda x: np.array([(x**40).sum() - 1]),
    "x0": [0.5, 0.5],
    "best": -2 * 0.5 ** (1 / 40),
}
CURVED_VALLEY = {
    "f": lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - 1) ** 2,
    "h": lambda x: np.array([x[0] * x[1] - 1, x[1] ** 2 + x[0], 0.5 - x[0]]) - x[2:] ** 2,
    "x0": [-2, 0.5, 1, 1, 1],
    "best": 360.3798,
}
NEAR_THE_CENTRE = {
    "f": lambda x: 100 * (x @ x - 1) - x[0],
    "h": lambda x: np.array([x @ x - 1]),
    "x0": [0.08, 0.06],
    "best": -1,
}
STEEP = {
    "f": lambda x: 2 * np.cosh(x[0]) + np.log(1 + x[1] ** 2),
    "h": lambda x: x[2:] - 1,
    "x0": [40, 3, 1],
    "best": 2,
}
FREE_SLACK = {
    "f": lambda x: x[0],
    "g": lambda x: np.array([x[0] - x[1], -x[0]]),
    "x0": [3, 30],
    "best": 0,
}
# Numbered as by Hock and Schittkowski.
HS7 = {
    "f": lambda x: np.log(1 + x[0] ** 2) - x[1],
    "h": lambda x: np.array([(1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4]),
    "x0": [2, 2],
    "best": -np.sqrt(3),
}
HS27 = {
    "f": lambda x: 0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2,
    "h": lambda x: np.array([x[0] + x[2] ** 2 + 1]),
    "x0": [2, 2, 2],
    "best": 0.04,
}
HS39 = {
    "f": lambda x: -x[0],
    "h": lambda x: np.array([x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
    "x0": [2, 2, 2, 2],
    "best": -1,
}
HS43 = {
    "f": lambda x: [1, 1, 2, 1] @ x**2 + [-5, -5, -21, 7] @ x,
    "g": lambda x: SQUARES @ x**2 + TILTS @ x - [8, 10, 5],
    "x0": np.zeros(4),
    "best": -44,
}
EXACT = {"exact": True}

BUDGETS = {
    "the forecast, with a margin that the step can afford": (SNAKE, 150),
    "B grows with lambda": (LARGEST_SQUARE, 130),
    "the bend stays shorter than the step": (HS7, 25),
    "t stops before a row that is expected to block, or may": (HS43 | EXACT, 9),
    "the gap stays in proportion to the step": (ELLIPSOID, 80),
    "B drops the variables' sizes if the first step belies them": (UNEVEN_START, 35),
    "B shrinks where f flattens": (QUARTIC, 40),
    "the Hessian is damped after a cut, and no cut is too deep": (HS27 | EXACT, 25),
    "the Hessian is taken again with a new mu": (HS39 | EXACT, 12),
    "no equality grows beyond its first scale": (CURVED_VALLEY | EXACT, 20),
    "the forecast serves equalities too": (NEAR_THE_CENTRE, 20),
    "but not while they are far from met": (NEAR_THE_CENTRE | EXACT | {"x0": [0.16, 0.12]}, 14),
    "centring does not carry off a variable that f ignores": (FREE_SLACK | EXACT, 20),
    "shifts shrink with the gradient after a steep start": (STEEP | EXACT, 80),
    "a wall far off does not shrink t to nothing": (ROUNDED_SQUARE, 50),
}


@pytest.mark.threshold("search.LONGEST_MOVE")
@pytest.mark.parametrize("rule", BUDGETS)
def test_a_rule_saves_simulations(rule):
    problem, budget = BUDGETS[rule]
    assert simulations(**problem) <= budget


@pytest.mark.threshold("search.LONGEST_MOVE")
def test_no_trial_is_more_than_a_few_sizes_away():
    """Newton's step from 5 is 130 long."""
    f = Recorded(lambda x: np.hypot(1, x[0]))
    res = solve(f, [5.0], jac=lambda x: x / np.hypot(1, x), hess=lambda x: np.hypot(1, [x]) ** -3)
    assert_solves(res, [0])
    assert np.abs(f.points).max() < 20


def test_the_price_of_removing_h_does_not_outweigh_the_other_multipliers():
    """On x = 1 with B = 1e6 and a gradient of 1, mu0 is 1e6 h - 1."""
    point = SimpleNamespace(x=ONE, g=ONE[:0], h=ONE, row_scale=ONE, variation=1.0)
    system = SimpleNamespace(solve=lambda rhs: np.linalg.solve([[1e6, 1], [1, 0]], rhs))
    np.testing.assert_allclose(limited_multipliers(system, point, (1e6 - 1) * ONE, ONE), 1)


def test_a_penalty_falls_at_once_from_a_wild_estimate_but_never_to_zero():
    point = SimpleNamespace(h=ONE, row_scale=ONE, variation=1.0)
    merit = TwoSided(SimpleNamespace(m=0, p=1, curved=ONE), point)
    merit.update(1e15 * ONE, ONE)
    merit.update(0 * ONE, ONE)
    assert 0 < merit.c[0] < 1


def forecast_along(d, rows, old, new, unit=1.0, form=np.asarray):
    """The bulge after a step from `old` to `new`, in variables that are `unit` times as large."""

    def point(x):
        jacobian, size = form(slopes(rows)(x) / unit), unit * np.ones(len(x))
        exact = {"grad": 0 * x, "row_slope_error": np.zeros(3)}
        return SimpleNamespace(x=x * unit, jacobian=jacobian, span=size, **exact)

    forecast, memory = Forecast(), SecantMemory(3, 3)
    memory.add(point(old), point(new), 1)
    forecast.update(memory, point(new).span)
    return forecast.along(d * unit)


def quadratic_rows(x):
    return np.array([3 * x[0] ** 2 + x[2], x[0] * x[1] - x[2] ** 2, x.sum()])


OLD, NEW, ACROSS = np.array([1.0, 2, 3]), np.array([2.0, 1.5, 5]), np.array([0.3, 0.7, -0.2])


def true_bulge(d):
    return quadratic_rows(NEW + d) - quadratic_rows(NEW) - slopes(quadratic_rows)(NEW) @ d


def test_the_forecast_is_exact_along_the_last_step():
    d = 0.4 * (OLD - NEW)
    expected, doubt = forecast_along(d, quadratic_rows, OLD, NEW)
    np.testing.assert_allclose(expected, true_bulge(d), atol=1e-12)
    np.testing.assert_allclose(doubt, 0, atol=1e-12)


def test_across_the_last_step_only_a_row_with_several_curved_variables_is_in_doubt():
    expected, doubt = forecast_along(ACROSS, quadratic_rows, OLD, NEW)
    error = abs(expected - true_bulge(ACROSS))
    np.testing.assert_allclose([error[[0, 2]], doubt[[0, 2]]], 0, atol=1e-12)
    assert 0.5 < doubt[1] / error[1] < 2


@pytest.mark.parametrize("other", [{"unit": np.array([1e-6, 1, 1e6])}, {"form": sparse.csr_matrix}])
def test_the_forecast_does_not_depend_on_units_or_storage(other):
    plain = forecast_along(ACROSS, quadratic_rows, OLD, NEW)
    np.testing.assert_allclose(
        forecast_along(ACROSS, quadratic_rows, OLD, NEW, **other), plain, atol=1e-12
    )
