"""Variables far from zero, or far from 1 in size."""

import numpy as np
import pytest
from models import NOW, assert_value, fit_garch, given, in_units, normal, reference
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, NonlinearConstraint, least_squares, rosen, rosen_der, rosen_hess
from scipy.special import expit
from support import HS71_SOLUTION, INF, Recorded, assert_solves, hs71, ineq, solve

ORDERS = pytest.mark.parametrize("derivatives", [0, 1, 2])
SLOPES = pytest.mark.parametrize("derivatives", [0, 1])
UNITS = {
    "nano": (1e-9, 0.0),
    "giga": (1e9, 0.0),
    "mixed": ([1e-9, 1e6, 1, 1e-4], 0.0),
    "map": (1.0, [5e5, 5.4e6, 0, 0]),
    "unix": ([60, 1, 1, 1], [NOW, 0, 0, 0]),
    "kelvin": (1e-2, 293.15),
}


@ORDERS
@pytest.mark.parametrize("name", UNITS)
def test_hs71_in_other_units(name, derivatives):
    unit, origin = map(np.array, UNITS[name])
    res = solve(**in_units(hs71(derivatives) | {"bounds": Bounds(1, 5)}, unit, origin))
    assert_value(res, 17.0140173, violation=40 * 1e-7)
    assert_allclose((res.x - origin) / unit, HS71_SOLUTION, atol=1e-3)


@ORDERS
@pytest.mark.parametrize("name", UNITS)
def test_rosenbrock_in_a_disc_in_other_units(name, derivatives):
    unit, origin = (np.resize(part, 2) for part in UNITS[name])
    slopes = given(derivatives, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2))
    problem = given(derivatives, rosen_der, rosen_hess) | {
        "fun": rosen,
        "x0": np.array([-0.3, 0.4]),
        "constraints": [NonlinearConstraint(lambda x: x @ x, -INF, 1, **slopes)],
    }
    moved = in_units(problem, unit, origin)
    fun = Recorded(moved.pop("fun"))
    res = solve(fun, **moved)
    assert all(moved["constraints"][0].fun(y) < 1 for y in fun.points)
    assert_value(res, 0.0456748087, 1e-5)


@pytest.mark.parametrize("box", [20, INF])
@pytest.mark.parametrize("origin", [(5e5, 5.4e6), (-3e7, 1e3)])
def test_a_position_in_map_coordinates(origin, box):
    origin, beacons = np.array(origin), np.array([[0, 0], [10, 1], [4, 9], [-2, 5.0]])
    ranges = np.linalg.norm(beacons - [3, 4], axis=1) + np.array([0.05, -0.03, 0.02, 0.04])

    def misfit(x):
        return np.sum((np.linalg.norm(beacons - x, axis=1) - ranges) ** 2)

    best = reference(misfit, [1, 1])
    res = solve(lambda x: misfit(x - origin), origin + 1, bounds=Bounds(origin - box, origin + box))
    assert_solves(res, origin + best.x, 1e-3)
    assert_value(res, best.fun)


@pytest.mark.parametrize("farads", [4.7e-6, 4.7e-8, 2.2e-11])
def test_a_circuit_in_si_units(farads):
    w, true = 2 * np.pi * np.logspace(4, 8, 30), np.array([50, 2e3, farads])

    def impedance(p):
        return p[0] + 1 / (1 / p[1] + 1j * w * p[2])

    data = impedance(true) * (1 + 0.01 * normal(30))

    def misses(p):
        return (impedance(p) / data - 1).view(float)

    best = least_squares(lambda z: misses(z * true), np.ones(3), bounds=(0, INF), gtol=1e-14)
    res = solve(lambda p: np.sum(misses(p) ** 2), [30, 1e3, 2 * farads], bounds=[(0, None)] * 3)
    assert_value(res, 2 * best.cost, 1e-5)


@SLOPES
@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1e12])
def test_an_amount_is_shared_from_a_start_that_asks_too_much(unit, derivatives):
    fun = Recorded(lambda x: -np.log(x / unit) @ [1, 2])
    res = solve(
        fun,
        [5 * unit] * 2,
        bounds=[(0, None)] * 2,
        constraints=ineq(lambda x: 3 * unit - x.sum()),
        **given(derivatives, lambda x: -np.array([1, 2]) / x),
    )
    assert all(x.min() > 0 and x.sum() < 3 * unit for x in fun.points)
    assert_solves(res, [unit, 2 * unit], 1e-4 * unit)
    assert_value(res, -2 * np.log(2))


@pytest.mark.parametrize("seed", range(3))
def test_garch_on_raw_returns_is_the_fit_in_percent(seed):
    returns, variance = np.random.RandomState(seed).randn(3000), 1e-4
    for i, shock in enumerate(returns):
        returns[i] = np.sqrt(variance) * shock
        variance = 1.5e-6 + 0.1 * returns[i] ** 2 + 0.885 * variance
    percent, raw = (solve(**fit_garch(returns + 5e-4, unit)) for unit in (100, 1))
    assert_value(raw, percent.fun)
    assert_allclose(raw.x, percent.x / [100, 1e4, 1, 1], rtol=1e-3)
    assert raw.nfev <= 3 * percent.nfev


def test_a_lasso_on_raw_columns():
    random = np.random.default_rng(1)
    x = random.normal(size=(200, 8)) * [1, 1, 10, 100, 1e3, 1, 1, 0.1]
    y = random.uniform(size=200) < expit(x[:, 0] - 0.1 * x[:, 2] + 1e-3 * x[:, 4])

    def loss(z):
        return np.logaddexp(0, x @ z[:8]).sum() - y @ x @ z[:8] + 5 * z[8:].sum()

    cone, unit = ineq(lambda z: np.r_[z[8:] - z[:8], z[8:] + z[:8]]), np.tile(1 / x.std(0), 2)
    best = reference(lambda z: loss(z * unit) / 100, np.zeros(16), constraints=cone)
    assert_value(solve(loss, np.zeros(16), constraints=cone), 100 * best.fun)


def test_an_arrhenius_law_in_its_own_units():
    kelvin, true = np.linspace(300, 400, 12), np.array([1e10, 7.5e4])

    def log_rate(p):
        return np.log(p[0]) - p[1] / (8.314 * kelvin)

    data = log_rate(true) + 0.02 * normal(12)
    least = np.linalg.lstsq(np.c_[np.ones(12), 1 / kelvin], data, rcond=None)[1].item()
    res = solve(lambda p: np.sum((log_rate(p) - data) ** 2), [1e9, 6e4], bounds=[(0, None)] * 2)
    assert_value(res, least, 1e-5)


def test_a_spectral_line_in_metres():
    nanometres = np.linspace(655, 658, 60)

    def line(p):
        return p[0] * np.exp(-(((nanometres - p[1]) / p[2]) ** 2))

    def misfit(p):
        return np.sum((line(p) - line([1, 656.28, 0.3]) - 0.01 * normal(60)) ** 2)

    start, unit = np.array([0.8, 656.1, 0.4]), np.array([1, 1e-9, 1e-9])
    res = solve(lambda p: misfit(p / unit), start * unit, bounds=[(0, None)] * 3)
    assert_value(res, reference(misfit, [1, 656.28, 0.3]).fun, 1e-5)


def test_a_quartic_equality_far_from_zero_is_not_taken_for_a_flat_one():
    problem = {
        "fun": lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        "x0": np.array([-2.6, 2, 2]),
    }
    origin = np.array([87602.0, 31756.0, 43962.0])

    def row(y):
        x = y - origin
        return (1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3

    res = solve(**in_units(problem, origin=origin) | {"constraints": {"type": "eq", "fun": row}})
    assert res.fun < 1e-5, res.message
    assert abs(row(res.x)) < 1e-5
