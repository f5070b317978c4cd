"""Variables that the objective ignores, so that only the constraints show their units."""

import numpy as np
import pytest
from made_up import STUCK, Functions, case, point
from scipy.optimize import NonlinearConstraint, linprog
from support import solve

from fdipa_scipy._engine.diagnosis.spans import variables_that_swamp_the_rows
from fdipa_scipy._engine.start.axes import coordinate_step


def least_last_variable(row, jac, x0):
    rows = NonlinearConstraint(row, -np.inf, 0, jac or "2-point")
    gradient = (lambda x: np.eye(len(x))[-1]) if jac else None
    return solve(lambda x: x[-1], x0, jac=gradient, constraints=rows)


def minimax_fit(top, start, exact):
    """A quartic in raw powers of numbers up to `top`: the result, and the least error."""
    t, ones = np.linspace(0.05, 1, 15), np.ones((15, 1))
    y = np.sin(3 * t) + 0.05 * np.sin(np.arange(15.0) ** 2)

    def rows(powers):
        return np.block([[powers, -ones], [-powers, -ones]])

    limits, matrix = np.r_[y, -y], rows(np.vander(top * t, 5))
    best = linprog(np.eye(6)[5], rows(np.vander(t, 5)), limits, bounds=(None, None))
    jac = (lambda x: matrix) if exact else None
    return least_last_variable(lambda x: matrix @ x - limits, jac, np.full(6, start)), best.fun


@pytest.mark.parametrize("start", [0.0, 0.01, 1.0])
@pytest.mark.parametrize("top", [300, 1000, 2000])
def test_a_minimax_fit_in_raw_powers_is_solved(top, start):
    res, least = minimax_fit(top, start, exact=True)
    assert res.success, res.message
    assert res.fun == pytest.approx(least, rel=1e-5)
    assert not res.relaxed


@pytest.mark.parametrize("start", [0.01, 1.0])
@pytest.mark.parametrize("top", [1000, 2000, 3000])
def test_rows_that_only_seem_opposite_to_differences_give_no_false_success(top, start):
    res, least = minimax_fit(top, start, exact=False)
    assert not res.success or res.fun == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(("first_slope", "shortened"), [(1e-9, True), (1.0, False)])
def test_a_span_that_swamps_the_rows_is_shortened_but_not_at_a_cusp(first_slope, shortened):
    def at(slope):
        rows = [[slope, 1], [0, -1]]
        return point([-1, 0], x=np.array([1, 0]), g=[-1e-12, -1e-12], jacobian=rows)

    stuck = case(STUCK, at(1e-9), start=at(first_slope), multipliers=np.full(2, 1e9))
    assert (variables_that_swamp_the_rows(stuck) is not None) == shortened


@pytest.mark.parametrize("seed", [6, 27, 137])
def test_a_bound_on_a_sum_of_squares_in_wide_units_is_not_called_infeasible(seed):
    random, n = np.random.default_rng(seed), 2 + seed % 7
    a, b = random.normal(size=(3 * n, n)), random.normal(size=3 * n)
    a *= 10 ** random.uniform(-6, 7, n)
    res = least_last_variable(
        lambda x: np.sum((a @ x[:-1] - b) ** 2) - x[-1],
        lambda x: np.r_[2 * a.T @ (a @ x[:-1] - b), -1][None],
        np.full(n + 1, random.choice([0, 1, 0.01])),
    )
    assert res.status != 4


@pytest.mark.threshold("MOST_AXES", "FARTHEST_JUMP")
@pytest.mark.parametrize(("offset", "found"), [(-10.0, True), (100.0, False)])
def test_single_variables_are_tried_against_a_violation_but_not_all_of_many(offset, found):
    n, points = 200, []

    def row(x):
        points.append(x)
        return [5 + max(x.sum(), offset)]

    model = Functions(np.zeros(n), rows=row, rows_jac=lambda x: np.ones((1, n)), m=1, count=1)
    assert (
        coordinate_step(model, model.linearize(model.evaluate(np.zeros(n)))) is not None
    ) == found
    assert len(points) < n / 2


@pytest.mark.threshold("FARTHEST_JUMP")
@pytest.mark.parametrize(("slope", "found"), [(0.1, True), (1e-4, False)])
def test_a_single_variable_is_not_sent_far_away_on_a_guess(slope, found):
    points = []

    def row(x):
        points.append(x)
        return [5 + slope * x[0]]

    model = Functions(np.zeros(1), rows=row, rows_jac=lambda x: np.array([[slope]]), m=1, count=1)
    step = coordinate_step(model, model.linearize(model.evaluate(np.zeros(1))))
    assert (step is not None) == found
    assert abs(np.array(points)).max() < 1e4
