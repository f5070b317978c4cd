"""Whole runs whose start hides the units, or whose functions have kinks or noise."""

import numpy as np
import pytest
from known_answers import (
    ball,
    battery,
    blend,
    histogram,
    pump_curve,
    reactor,
    trades,
    wide_regression,
)
from support import solve


def solved(known, accuracy=1e-6):
    res = solve(**known.arguments)
    assert res.success, res.message
    assert res.fun == pytest.approx(known.least, rel=accuracy)
    assert not res.relaxed
    return res


# Starts that hide the units.


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(
    ("top", "degree", "start"),
    [(900, 4, "ones"), (4e4, 3, "ones"), (4e4, 3, "small"), (4e4, 4, "small")],
)
def test_a_fit_in_raw_powers_of_large_numbers_is_solved(top, degree, start, gradient):
    solved(pump_curve(top, degree, start, gradient))


@pytest.mark.parametrize(("gradient", "calls"), [(False, 450), (True, 45)])
def test_a_fit_in_raw_powers_is_cheap_from_zeros(gradient, calls):
    assert solved(pump_curve(900, 4, "zeros", gradient)).nfev <= calls


@pytest.mark.parametrize("start", ["zeros", "small"])
def test_a_fit_in_raw_powers_of_small_numbers_is_solved(start):
    solved(pump_curve(1e-3, 3, start, gradient=False))


@pytest.mark.parametrize(
    ("decades", "start", "gradient"),
    [
        ((0, 7, -7, 3), "zeros", False),
        ((0, 7, -7, 3), "ones", False),
        ((0, 7, -7, 3), "ones", True),
        ((0, 7, -7, 3), "small", False),
        ((-8, -5, 0, 2, 4, 6), "zeros", False),
        ((-8, -5, 0, 2, 4, 6), "ones", False),
        ((-9, -9, 0), "small", False),
    ],
    ids=str,
)
def test_a_regression_on_columns_in_wide_units_is_solved(decades, start, gradient):
    solved(wide_regression(decades, start, gradient))


@pytest.mark.parametrize(
    ("origins", "decades"), [((1e9, 2e3, 0), (4, 9, 0)), ((0, 1e7, 1e7), (4, 9, 0))], ids=str
)
def test_far_origins_in_wide_units_are_solved_without_derivatives(origins, decades):
    solved(ball(origins, decades))


@pytest.mark.parametrize(
    ("decades", "gradient"),
    [((9, 9, 0), False), ((9, 9, 0), True), ((8, 0, -3, 4), False)],
    ids=str,
)
@pytest.mark.parametrize("seed", range(2))
def test_linear_rows_in_wide_units_do_not_seem_to_conflict_at_zero(decades, gradient, seed):
    solved(blend(decades, seed, gradient))


@pytest.mark.parametrize("decades", [(12, 12, 0), (9, 0, 3), (-8, 10, 0), (10, 10, 10)], ids=str)
def test_nonlinear_equalities_in_wide_units_do_not_seem_to_conflict_at_zero(decades):
    solved(reactor(decades))


# Small entries of x0 that are no units.


def calls_to_plan(seed, tail):
    """From zeros, and from a plan whose last six moves are about `tail`."""
    random, response = np.random.default_rng(seed), 0.3 * np.tri(8)
    goal = response @ random.uniform(0.5, 1.5, 8)
    plan = np.r_[0.8, 0.8, tail * random.uniform(0.1, 1, 6)]
    cold, warm = (
        solve(lambda u: np.sum((response @ u - goal) ** 2) + 0.1 * u @ u, x0, bounds=[(-2, 2)] * 8)
        for x0 in (0 * plan, plan)
    )
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, rel=1e-8)
    return cold.nfev, warm.nfev


@pytest.mark.parametrize("tail", [1e-2, 1e-4])
def test_a_last_plan_with_a_small_tail_costs_little_more_than_zeros(tail):
    cold, warm = np.sum([calls_to_plan(seed, tail) for seed in range(4)], axis=0)
    assert warm <= 1.1 * cold


@pytest.mark.parametrize(("total", "gradient"), [(5e3, False), (1e6, True)])
def test_counts_far_from_a_start_of_shares_cost_few_gradients(total, gradient):
    assert solved(histogram(total, gradient=gradient)).njev <= 13


# Kinks.


@pytest.mark.parametrize(
    "known",
    [
        pytest.param(trades(1e5, seed=1, gradient=True), id="large trades with a gradient"),
        pytest.param(trades(1e5, seed=2), id="large trades"),
        pytest.param(battery(500, seed=1), id="a large battery"),
        pytest.param(battery(500, seed=0), id="between active rows"),
        pytest.param(trades(1, seed=1, gradient=True), id="after a descent along the kink"),
        pytest.param(battery(1, seed=4), id="after a descent along the kink and the rows"),
    ],
)
def test_a_sum_of_absolute_values_is_solved_and_its_kink_named(known):
    assert "kink" in solved(known, accuracy=1e-5).message


def test_kinks_between_active_rows_are_named_and_most_are_certified():
    """Rounding decides which runs find a stationary mix, so this counts over seeds."""
    problems = [battery(1, seed=seed) for seed in range(10)]
    results = [solve(**known.arguments) for known in problems]
    for known, res in zip(problems, results, strict=True):
        assert res.fun == pytest.approx(known.least, rel=1e-5 if res.success else 1e-3)
        assert res.success or "kink" in res.message
    assert sum(res.success for res in results) >= 7


# Differences.


def chain(n, seed, least, coupling):
    random = np.random.default_rng(seed)
    answer, weights = random.uniform(0.5, 2, n), random.uniform(1, 3, n)
    return lambda x: (
        least + weights @ (np.cosh(x - answer) - 1) + coupling * np.sum(np.diff(x - answer) ** 2)
    )


@pytest.mark.parametrize("n", [7, 10])
@pytest.mark.parametrize(("seed", "least", "coupling"), [(0, 5, 30), (1, 1, 100)])
def test_confirming_a_smooth_answer_costs_about_one_gradient(n, seed, least, coupling):
    """The start and each step cost n + 1 calls, by forward differences."""
    res = solve(chain(n, seed, least, coupling), np.zeros(n))
    assert res.success
    assert res.fun == pytest.approx(least, rel=1e-9)
    assert res.nfev - (res.nit + 1) * (n + 1) <= 1.5 * (n + 1)


@pytest.mark.parametrize(("n", "seed"), [(7, 0), (7, 1), (10, 0)])
def test_the_error_floor_of_differences_ends_a_run_and_is_not_called_noise(n, seed):
    res = solve(chain(n, seed, least=300, coupling=1), np.zeros(n))
    assert res.success
    assert res.fun - 300 < 1e-9
    assert "nois" not in res.message


def rippled(height, seed):
    random = np.random.default_rng(seed)
    answer, waves = random.uniform(0.5, 2, 4), random.uniform(1, 2, 4) / height
    return lambda x: (
        1 + np.sum((x - answer) ** 2 * np.arange(1, 5)) + height * np.sum(np.sin(waves * x))
    )


@pytest.mark.parametrize("height", [1e-3, 1e-4])
def test_slopes_that_follow_ripples_seldom_hold_the_run_in_one(height):
    """A ripple is a true local minimum, and rounding decides which runs stay in one."""
    results = [solve(rippled(height, seed), np.zeros(4)) for seed in range(12)]
    escaped = [res for res in results if res.fun - 1 < 10 * height and "nois" in res.message]
    assert len(escaped) >= 4
    assert np.median([res.nfev for res in escaped]) < 1000


# The cost of confirming an answer.


def test_an_unused_variable_costs_no_gradient_to_confirm():
    weights = np.arange(1.0, 13)

    def calls(unused):
        return solve(lambda x: 1 + weights @ (x[:12] - weights**0.5) ** 2, np.zeros(12 + unused))

    plain, padded = calls(0), calls(1)
    assert padded.success
    assert padded.njev <= plain.njev


def test_a_saddle_between_two_unmoved_variables_is_left_without_derivatives():
    """Neither has negative curvature by itself."""

    def fun(x):
        pair = x[0] ** 2 + x[1] ** 2
        return pair + pair**2 - 4 * x[0] * x[1] + np.arange(1, 7) @ (x[2:] - np.arange(1, 7)) ** 2

    res = solve(fun, np.zeros(8), {"finite_diff": "3-point"})
    assert res.success
    assert res.fun == pytest.approx(-0.25)


def test_a_run_that_ends_at_a_solvers_jump_succeeds_within_it():
    """Its slopes lead it on to the jump, which it can never cross."""
    res = solve(lambda x: 1 + (x - 1) @ ((x - 1) * [1, 3, 7]) + 3e-5 * (x[0] > 0.998), np.zeros(3))
    assert res.success, res.message
    assert res.fun < 1 + 1e-4
