"""Which starts phase I takes as they are, and what it concludes from the least violation."""

import numpy as np
import pytest
from canonical import linearized_start, problem_of
from scipy.optimize import LinearConstraint
from support import Recorded, distance_to, gradient_to, solve

from fdipa_scipy._engine.start.conflict import conflicting_linear_rows
from fdipa_scipy._engine.start.least_violation import LeastViolation

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def first_point(x0, constraints, **arguments):
    """Where the objective is called first."""
    fun = Recorded(distance_to(0))
    solve(fun, x0, {"maxiter": 0}, jac=gradient_to(0), constraints=constraints, **arguments)
    return fun.points[0]


@pytest.mark.threshold("phase_one.LEAST_SLACK")
def test_an_earlier_answer_that_is_barely_inside_is_kept():
    assert first_point([1 + 1e-13], LinearConstraint([[1]], 1)) == 1 + 1e-13


@pytest.mark.threshold("phase_one.EQUALITY_TOLERANCE")
class TestAStartNearALinearEquality:
    budget = LinearConstraint([[1, 1]], 1, 1)

    def test_it_is_kept_if_it_is_off_by_rounding(self):
        assert first_point([0.5, 0.5 + 2e-14], self.budget).tolist() == [0.5, 0.5 + 2e-14]

    def test_it_is_moved_if_it_was_printed_to_ten_digits(self):
        assert abs(first_point([0.5, 0.5 + 1e-10], self.budget).sum() - 1) < 1e-11


class TestConflictingLinearRows:
    def conflict(self, *rows):
        problem = problem_of([1, 1], *rows)
        return conflicting_linear_rows(problem, linearized_start(problem)).tolist()

    @pytest.mark.threshold("conflict.LEAST_CONFLICT")
    @pytest.mark.parametrize(("gap", "rows"), [(1e-4, [0, 1]), (5e-7, [])])
    def test_a_gap_counts_if_the_linear_program_can_resolve_it(self, gap, rows):
        totals = [1, 1 + gap]
        assert self.conflict(LinearConstraint([[1, 0], [1, 0]], totals, totals)) == rows

    @pytest.mark.threshold("least_violation.LEAST_MULTIPLIER")
    def test_a_row_with_a_small_part_in_the_conflict_is_named(self):
        rows = LinearConstraint([[-1, -1e-5], [1, 0], [0, 1]], ub=[-2, 1, 1])
        assert self.conflict(rows) == [0, 1, 2]


class TestTheLeastViolation:
    def of_rows(self, gap, multipliers):
        """At x = 1, each row is violated by `gap`."""
        problem = problem_of(1.0, LinearConstraint(np.ones((len(multipliers), 1)), 1 + gap))
        return LeastViolation(linearized_start(problem), np.array(multipliers), np.ones(problem.m))

    @pytest.mark.threshold("least_violation.LEAST_MULTIPLIER")
    def test_a_row_whose_multiplier_is_only_the_solvers_error_is_not_in_the_way(self):
        assert self.of_rows(0.1, [0.5, 0.5, 1e-9]).active_rows.tolist() == [0, 1]

    @pytest.mark.threshold("least_violation.DIFFERENCE_STEP")
    @pytest.mark.parametrize(("gap", "unresolved"), [(1e-9, True), (1e-6, False)])
    def test_forward_differences_cannot_resolve_a_gap_below_their_step(self, gap, unresolved):
        assert self.of_rows(gap, [1.0]).is_within_a_step == unresolved
