"""A run that reaches the answer of a noisy model says so."""

import numpy as np
import pytest
from models import assert_value, fit_garch, given, in_units, reference, rough
from scipy.integrate import solve_ivp, trapezoid
from scipy.optimize import Bounds, NonlinearConstraint, minimize, rosen, rosen_der
from support import (
    HS71_SOLUTION,
    Recorded,
    assert_solves,
    distance_to,
    gradient_to,
    hs71,
    ineq,
    solve,
)

SLOPES = pytest.mark.parametrize("derivatives", [0, 1])


def single(function):
    return lambda x: np.asarray(function(x.astype(np.float32)), np.float32)


def printed(digits):
    return lambda function: lambda x: float(f"{function(x):.{digits - 1}e}")


def random(level):
    def spoil(function):
        stream = np.random.default_rng(0)
        return lambda x: function(x) + level * stream.normal()

    return spoil


# How a function is spoiled, and about how large its error then is at a value of 10.
NOISES = {
    "float32": (single, 1e-6),
    "float32 inside": (lambda function: lambda x: float(single(function)(x)), 1e-6),
    "9 digits": (printed(9), 1e-7),
    "6 digits": (printed(6), 1e-4),
    "random 1e-9": (random(1e-9), 1e-9),
    "random 1e-6": (random(1e-6), 1e-6),
    "rough 1e-7": (lambda function: rough(function, 1e-7), 1e-7),
    "rough 1e-5": (lambda function: rough(function, 1e-5), 1e-5),
}
EVERY_NOISE = pytest.mark.parametrize("noise", NOISES)


@SLOPES
@EVERY_NOISE
def test_a_noisy_minimum_inside(noise, derivatives):
    spoil, level = NOISES[noise]

    def fun(x):
        return 7 + np.sum(np.cosh(x - [1, 2, -1]))

    slopes = given(derivatives, lambda x: np.sinh(x - [1, 2, -1]))
    res = solve(spoil(fun), np.zeros(3), bounds=[(-5, 5)] * 3, **slopes)
    assert res.success, res.message
    assert fun(res.x) - 10 <= 100 * level


@SLOPES
@EVERY_NOISE
def test_a_noisy_minimum_on_a_noisy_edge(noise, derivatives):
    spoil, level = NOISES[noise]
    disc = NonlinearConstraint(
        spoil(lambda x: x @ x), -np.inf, 1, **given(derivatives, lambda x: 2 * x)
    )
    fun = distance_to(3, 4)
    res = solve(spoil(fun), [0.1, -0.2], constraints=disc, **given(derivatives, gradient_to(3, 4)))
    assert res.success, res.message
    assert abs(fun(res.x) - 16) <= max(200 * level, 1e-6)


@EVERY_NOISE
def test_hs71_with_noise_in_every_function(noise):
    (spoil, level), problem = NOISES[noise], hs71(0)
    rows = [NonlinearConstraint(spoil(c.fun), c.lb, c.ub) for c in problem["constraints"]]
    res = solve(**problem | {"fun": spoil(problem["fun"]), "constraints": rows})
    assert_solves(res, HS71_SOLUTION, 10 * np.sqrt(level))


@pytest.mark.parametrize("level", [1e-3, 1e-1])
def test_loud_noise_gives_no_success_far_from_the_answer(level):
    res = solve(rough(rosen, level), [-1.2, 1])
    assert rosen(res.x) <= 100 * level if res.success else "noisy" in res.message, res.message


def test_a_model_that_casts_its_input_to_float32():
    def loss(x):
        return -np.sum([3, 2, 1.2, 0.6, 0.05] * (x / (x + np.array([2, 1, 0.5, 0.8, 1]))))

    region = {"bounds": [(0, None)] * 5, "constraints": ineq(lambda x: 3 - x.sum())}
    res = solve(lambda x: float(loss(x.astype(np.float32))), np.full(5, 0.6), **region)
    assert_value(res, reference(loss, np.ones(5), **region).fun)


def test_values_and_gradients_in_float32():
    disc = ineq(single(lambda x: 1 - x @ x), jac=single(lambda x: -2 * x))
    for x0 in [[0.1, 0.1], *np.random.RandomState(0).uniform(-0.5, 0.5, (7, 2))]:
        res = solve(single(rosen), x0, jac=single(rosen_der), constraints=disc)
        assert_solves(res, [0.7864151542, 0.6176983125], 1e-4)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from SLSQP in old SciPy
def test_garch_on_white_noise_with_rows_that_repeat_the_bounds():
    for seed in range(12):
        problem = fit_garch(np.random.RandomState(seed).randn(1000), start=(0.01, 0.97))
        res = solve(**problem)
        assert res.success, f"seed {seed}: {res.message}"
        assert res.fun <= minimize(**problem | {"x0": res.x}, method="SLSQP").fun + 1e-3


def test_an_oscillator_is_steered_through_an_adaptive_integrator():
    times = np.linspace(0, 10, 5)

    def cost(u):
        def rate(t, y):
            return y[1], -0.1 * y[0] - 0.01 * y[1] + np.interp(t, times, u)

        y = solve_ivp(rate, (0, 10), [1, 1], t_eval=times).y
        return trapezoid((y**2).sum(axis=0) + 10 * u**2, times) + 5 * y[:, -1] @ y[:, -1]

    res = solve(cost, np.zeros(5), bounds=[(-1, 1)] * 5)
    assert res.success, res.message
    assert res.fun <= 16.648


def steps_along_first_axis(points):
    """The distances between recent points that differ only in x[0]."""
    pairs = ((a, b) for k, b in enumerate(points) for a in points[max(k - 5, 0) : k])
    return np.array([abs(a[0] - b[0]) for a, b in pairs if np.array_equal(a[1:], b[1:])])


def test_differences_that_have_spanned_the_wiggles_do_not_go_back_between_them():
    later_steps = []
    for seed in range(10):
        ripples = 50 * np.random.default_rng(seed).normal(size=(3, 5))

        @Recorded
        def fun(x, ripples=ripples):  # with jumps about 0.01 apart
            return np.sum(np.cosh(x - np.linspace(-0.5, 0.8, 5))) + 1e-4 * np.sum(ripples @ x % 1)

        assert solve(fun, np.full(5, 0.9), bounds=Bounds(-1, 1)).fun < 5.001
        steps = steps_along_first_axis(fun.points)
        later_steps.extend(steps[np.logical_or.accumulate(steps > 0.01) & (steps > 0)])
    assert min(later_steps) > 0.01


@pytest.mark.parametrize("method", ["RK45", "RK23", "LSODA"])
def test_two_rates_are_fitted_through_an_adaptive_integrator(method):
    times = np.linspace(0.5, 6, 8)
    data = 1.3 / (1.3 - 0.4) * (np.exp(-0.4 * times) - np.exp(-1.3 * times))

    def misfit(k):
        def rate(t, y):
            return -k[0] * y[0], k[0] * y[0] - k[1] * y[1]

        return np.sum((solve_ivp(rate, (0, 6), [1, 0], method, times).y[1] - data) ** 2)

    assert_solves(solve(misfit, [1, 1], bounds=[(0, 10)] * 2), [1.3, 0.4], 1e-2)


@pytest.mark.parametrize("noise", ["float32", "6 digits"])
@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1e6, 0), (1, 1e3)])
def test_noise_in_other_units(noise, unit, origin):
    spoil, level = NOISES[noise]

    def fun(x):
        return 7 + np.sum(np.cosh(x - [1, 2, -1]))

    problem = {"fun": spoil(fun), "x0": np.full(3, 0.5), "bounds": Bounds(-5, 5)}
    res = solve(**in_units(problem, unit, origin))
    assert res.success, res.message
    assert fun((res.x - origin) / unit) - 10 <= 100 * level


@pytest.mark.parametrize("noise", ["float32", "rough 1e-7"])
def test_noise_does_not_hide_a_maximum(noise):
    res = solve(NOISES[noise][0](lambda x: 10 - x @ x), np.zeros(2), bounds=Bounds(-1, 1))
    assert_value(res, 8, 1e-4)


def test_slight_noise_in_large_units_is_no_offset():
    def fun(x):
        return 7 + np.sum(np.cosh(x - [1, 2, -1]))

    problem = {"fun": rough(fun, 1e-7), "x0": np.full(3, 0.5), "bounds": Bounds(-5, 5)}
    res = solve(**in_units(problem, 1e6))
    assert res.success, res.message
    assert res.fun < 10 + 1e-5


def test_a_maximum_printed_to_six_digits_is_left():
    res = solve(lambda x: float(f"{10 - x @ x:.5e}"), np.zeros(2), bounds=Bounds(-1, 1))
    assert res.success, res.message
    assert res.fun < 8.001


def test_a_lane_change_through_an_adaptive_integrator():
    knots = np.linspace(0, 8, 4)

    def miss(u):
        def slope(t, y):
            speed, steer = np.interp(t, knots, u[:4]), np.interp(t, knots, u[4:])
            return [speed * np.cos(y[2]), speed * np.sin(y[2]), speed * np.tan(steer) / 2.5]

        return solve_ivp(slope, (0, 8), [0, 0, 0]).y[:, -1] - [60, 4, 0]

    res = solve(
        lambda u: np.sum((u[:4] - 7.5) ** 2 + 100 * u[4:] ** 2),
        [7.5] * 4 + [0] * 4,
        bounds=[(5, 10)] * 4 + [(-0.2, 0.2)] * 4,
        constraints={"type": "eq", "fun": miss},
        options={"maxiter": 100},
    )
    assert res.success, res.message
    assert res.fun == pytest.approx(0.054124, rel=5e-2)  # by fine quadrature
    assert abs(miss(res.x)).max() < 1e-6


def test_a_kink_in_an_integrators_ripple_is_not_taken_for_the_answer():
    """Van der Pol's oscillator under a control of eight knots, whose least cost is 2.8702."""

    def cost(knots, **tolerances):
        def rate(t, y):
            u = np.interp(t, np.linspace(0, 5, 8), knots)
            return [(1 - y[1] ** 2) * y[0] - y[1] + u, y[0], y[0] ** 2 + y[1] ** 2 + u * u]

        return solve_ivp(rate, (0, 5), [0.0, 1.0, 0], **tolerances).y[2, -1]

    x0 = np.random.default_rng(14).uniform(-0.3, 0.7, 8)
    res = solve(cost, x0, {"maxfev": 1500}, bounds=[(-1, 1)])
    assert not res.success or cost(res.x, rtol=1e-8, atol=1e-10) < 1.05 * 2.8702
