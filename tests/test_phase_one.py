"""Which starts phase I takes as they are, and what it concludes from the least violation."""

import numpy as np
import pytest
from canonical import linearized_start, problem_of
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import INF, Recorded, assert_solves, distance_to, gradient_to, ineq, solve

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


@pytest.mark.threshold("phase_one.PATIENCE")
def test_a_crawl_towards_the_set_is_cut_short():
    """The Jacobian is twenty times too steep, so each Gauss-Newton step gains a twentieth."""
    row = Recorded(lambda x: x - 2)
    assert first_point([1.0], ineq(row, jac=lambda x: [20.0])) > 2
    assert len(row.points) < 40


@pytest.mark.threshold("phase_one.SEARCHES_WITHOUT_INTERIOR")
def test_a_set_that_is_one_point_is_not_searched_from_every_start():
    row = Recorded(lambda x: -((x - 1) ** 2))
    assert abs(first_point([3.0], ineq(row, jac=lambda x: 2 - 2 * x)) - 1) < 1e-5
    assert len(row.points) < 320


class TestTheElasticProblem:
    @pytest.fixture(autouse=True)
    def without_levenberg_marquardt(self, monkeypatch):
        monkeypatch.setattr("fdipa_scipy._engine.start.phase_one.PATIENCE", 0)

    @pytest.mark.threshold("phase_one.ELASTIC[barrier_tol]")
    @pytest.mark.parametrize("n", [35, 38, 50, 53])
    def test_a_simplex_that_has_shrunk_to_a_point_is_not_called_infeasible(self, n):
        random = np.random.default_rng(n)
        normals, vertex = random.normal(size=(n, n)), random.uniform(1, 2, n)
        normals = np.vstack((normals, -random.uniform(0.2, 1, n) @ normals))
        rows = LinearConstraint(normals, ub=normals @ vertex)
        res = solve(np.sum, vertex + 3 * random.normal(size=n), jac=np.ones_like, constraints=rows)
        assert_solves(res, vertex)

    @pytest.mark.threshold("elastic.PROXIMAL_WEIGHT")
    def test_a_variable_that_has_no_reason_to_move_does_not_drift_far(self):
        rows = NonlinearConstraint(
            lambda x: [1 - (x[0] - 20) ** 2, x[1]],
            0,
            INF,
            lambda x: [[40 - 2 * x[0], 0], [0, 1]],
            lambda x, v: np.diag([-2 * v[0], 0]),
        )
        assert first_point([1.0, 1], rows)[1] < 60

    @pytest.mark.threshold("elastic.PROXIMAL_WEIGHT")
    def test_a_wedge_that_opens_far_away_is_reached_in_a_few_steps(self):
        normals = np.array([[1, -1], [-1, 1.01]])
        rows = Recorded(normals.dot)
        wedge = NonlinearConstraint(rows, [2, 0], INF, lambda x: normals, lambda x, v: 0 * normals)
        assert (normals @ first_point([1.0, 1], wedge) > [2, 0]).all()
        assert len(rows.points) < 40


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
