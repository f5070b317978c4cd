"""A start on the boundary: cheap at the answer, and safe where the functions are singular."""

import numpy as np
import pytest
from canonical import first_iterate, problem_of
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import INF, Recorded, assert_solves, distance_to, gradient_to, ineq, solve

from fdipa_scipy._engine.start.boundary import back_at_the_boundary

N = 12
RANDOM = np.random.default_rng(0)
ROOT = RANDOM.normal(size=(N, N))
HESSIAN = ROOT @ ROOT.T / N + 0.1 * np.eye(N)
ANSWER = np.r_[np.zeros(4), RANDOM.uniform(0.5, 1, N - 4)]
ROWS = {
    "bounds": ((), np.zeros(N)),
    "linear": (LinearConstraint(np.ones(N), ub=ANSWER.sum()), np.ones(N)),
    "equality": (LinearConstraint(np.ones(N), ANSWER.sum(), ANSWER.sum()), np.ones(N)),
    "curved": (
        NonlinearConstraint(lambda x: x @ x, -INF, ANSWER @ ANSWER - 1e-11, jac=lambda x: 2 * x),
        2 * ANSWER,
    ),
}


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.threshold(
    "boundary.LONGEST_RETURN",
    "boundary.ACTIVE_SLACK",
    "boundary.MOST_UNBALANCED",
    "boundary.SLACK_LEFT",
    "boundary.TRIES",
    "phase_one.PATIENCE",
)
def test_a_start_at_the_answer_takes_a_step_or_two(rows):
    constraints, normal = ROWS[rows]
    slope = (ANSWER == 0) - 0.3 * normal
    res = solve(
        lambda x: 5 + slope @ x + 0.5 * (x - ANSWER) @ HESSIAN @ (x - ANSWER),
        ANSWER,
        jac=lambda x: slope + HESSIAN @ (x - ANSWER),
        bounds=[(0, None)],
        constraints=constraints,
    )
    assert_solves(res, ANSWER)
    assert res.nit <= 2


@pytest.mark.threshold("boundary.ACTIVE_SLACK", "boundary.MOST_UNBALANCED")
def test_a_start_far_from_the_answer_is_not_visited_again():
    fun = Recorded(distance_to(-1, 3))
    assert_solves(solve(fun, [0, 1], jac=gradient_to(-1, 3), bounds=[(0, 10)]), [0, 3])
    assert abs(fun.points[1][1] - 1) > 0.1


@pytest.mark.threshold("boundary.LONGEST_RETURN")
def test_a_slope_far_from_the_boundary_is_no_reason_to_go_back(quiet_arithmetic):
    """The answer lies halfway between x0 and the point that phase I has found."""
    problem = problem_of(1.0, lower=0, fun=distance_to(0.5), jac=gradient_to(0.5))
    assert back_at_the_boundary(problem, first_iterate(problem), np.zeros(1)) is None


@pytest.mark.threshold("boundary.SLACK_LEFT")
@pytest.mark.parametrize("x0", [1e4, 1e4 - 1])
def test_the_way_back_is_not_lost_in_the_rounding_of_a_bound_far_from_zero(x0):
    fun = Recorded(np.sum)
    solve(fun, [x0], {"maxiter": 0}, jac=np.ones_like, bounds=[(1e4, 1e4 + 1)])
    assert 0 < np.min(fun.points) - 1e4 < 1e-8


@pytest.mark.threshold("boundary.TRIES")
def test_the_way_back_is_soon_given_up_if_a_row_jumps_there():
    row = Recorded(lambda x: 1.0 if x[0] > 0.005 else -1e-3)
    flat = ineq(row, jac=np.zeros_like)
    solve(np.sum, [0.0], {"maxiter": 0}, jac=np.ones_like, bounds=[(0, 1)], constraints=flat)
    assert len(row.points) < 10


def test_a_pole_on_the_boundary_is_kept_away_from():
    weights = np.array([1.0, 4, 9])
    fun = Recorded(lambda x: weights @ (1 / x))
    res = solve(fun, np.zeros(3), bounds=[(0, None)], constraints=LinearConstraint([1, 1, 1], ub=6))
    assert_solves(res, [1, 2, 3], 1e-4)
    assert np.min(fun.points) > 1e-5


@pytest.mark.threshold("boundary.FARTHEST_OUTSIDE")
def test_a_start_clearly_outside_is_no_answer():
    fun = Recorded(distance_to(-5, 1.1))
    row = LinearConstraint([1, 0], 1)
    assert_solves(solve(fun, [0.99, 1], jac=gradient_to(-5, 1.1), constraints=row), [1, 1.1])
    assert abs(fun.points[1][1] - 1) > 1e-3


@pytest.mark.threshold("boundary.FARTHEST_OUTSIDE")
def test_an_answer_that_another_solver_left_just_outside_is_returned_to():
    fun, row = Recorded(distance_to(-5, 1)), LinearConstraint([1, 0], 1)
    solve(fun, [1 - 1e-6, 1], {"maxiter": 0}, jac=gradient_to(-5, 1), constraints=row)
    assert 0 < fun.points[-1][0] - 1 < 1e-8


def test_the_first_step_follows_each_variables_size():
    unit = np.logspace(-2, 4, 7)
    res = solve(
        lambda x: np.sum((x / unit - 2) ** 2), unit, jac=lambda x: 2 * (x / unit - 2) / unit
    )
    assert_solves(res, 2 * unit, 1e-2)
    assert res.nit <= 15
