"""Other starts, and what the searches from them show."""

import numpy as np
import pytest
from canonical import linearized_start, problem_of
from scipy.optimize import LinearConstraint
from support import Recorded, eq, ineq

from fdipa_scipy._engine.feasibility.multistart import (
    agree,
    are_straight,
    other_starts,
    project,
    released,
)
from fdipa_scipy._engine.terms.point import Trial

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


@pytest.mark.threshold("multistart.OTHER_STARTS", "multistart.FIRST_JUMP", "multistart.JUMP_GROWTH")
def test_a_few_starts_cover_both_sides_from_near_to_far():
    problem = problem_of(1.0, ineq(np.cos))
    jumps = np.array([start.x[0] - 1 for start in other_starts(problem, problem.start)])
    assert len(jumps) < 30
    assert 0.03 < abs(jumps).min() < 1
    assert -1e4 < jumps.min() < -10
    assert 10 < jumps.max() < 1e4


@pytest.mark.threshold("multistart.HALVINGS")
@pytest.mark.parametrize(("reach", "found"), [(0.01, True), (0.0, False)])
def test_starts_are_sought_within_the_reach_of_a_model_but_not_for_long(reach, found):
    model = Recorded(lambda x: -1.0 if abs(x[0] - 1) <= reach else np.nan)
    problem = problem_of(1.0, ineq(model))
    assert bool(list(other_starts(problem, problem.start))) == found
    assert len(model.points) < 200


@pytest.mark.threshold("multistart.FIRM")
class TestProjection:
    def onto(self, angle, values):
        """The shortest move onto two lines that meet at this angle, and what it leaves of h."""
        normals = np.array([[1.0, 0], [1, angle]])
        problem = problem_of([1, 1], LinearConstraint(normals, 0, 0))
        move = project(problem, linearized_start(problem), np.zeros(2), np.ones(2, bool), values)
        return move, values + normals @ move

    def test_it_meets_rows_at_a_sharp_angle(self):
        _, left = self.onto(1e-3, np.array([0, 1e-4]))
        assert abs(left).max() < 1e-6

    def test_it_does_not_seek_the_crossing_of_a_row_with_its_own_inexact_copy(self):
        move, _ = self.onto(1e-7, np.array([0, 1e-4]))
        assert abs(move).max() < 1


@pytest.mark.threshold("multistart.ACTIVE_SLACK")
def test_only_a_variable_that_is_stuck_at_a_bound_is_released():
    problem = problem_of([1 + 1e-6, 1.02], lower=1, upper=3)
    (start,) = released(problem, problem.start)
    assert start.x.tolist() == [2, 1.02]


@pytest.mark.threshold("multistart.AGREEING", "multistart.SAME_END")
@pytest.mark.parametrize(
    ("violations", "settled"),
    [(1 + 1e-3 * np.arange(8), True), ([1, 1], False), (1 + 0.5 * np.arange(8), False)],
    ids=["many alike", "too few", "all different"],
)
def test_many_searches_that_end_alike_settle_the_least_violation(violations, settled):
    assert agree([Trial(np.zeros(1), np.array([v], float), 1, None) for v in violations]) == settled


@pytest.mark.threshold("multistart.LIKENESS")
@pytest.mark.parametrize(
    ("row", "linear"),
    [
        (eq(lambda x: 0.1 * x, jac=lambda x: [0.1 + 3e-8]), True),
        (eq(lambda x: x + 1e-3 * np.tanh(x - 1), jac=lambda x: [1 + 1e-3]), False),
    ],
    ids=["slope to six digits", "slightly curved"],
)
def test_a_function_counts_as_linear_up_to_the_error_of_its_slope(row, linear):
    problem = problem_of(1.0, row)
    assert are_straight(problem, linearized_start(problem), np.array([0])) == linear
