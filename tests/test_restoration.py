"""The Levenberg-Marquardt method on the violations, and the restoration of equalities by it."""

from types import SimpleNamespace

import numpy as np
import pytest
from canonical import linearized_start, problem_of
from scipy.optimize import LinearConstraint
from support import Recorded, eq, ineq

from fdipa_scipy._engine.feasibility.restoration import reduce_violation, restore_equalities

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def is_feasible(point):
    return point.inside and (abs(point.h) < 1e-9).all()


def reduced(problem, **more):
    """The end of the search, whether it stalled, and each x on the way."""
    path = []
    end = reduce_violation(problem, problem.start, is_feasible, lambda p: path.append(p.x), **more)
    return *end, path


def linear(kind, normals, limits):
    """normals @ x - limits, given as a function and so neither a guard nor known to be linear."""
    normals = np.array(normals, float)
    return kind(Recorded(lambda x: normals @ x - limits), jac=lambda x: normals)


class TestInequalities:
    @pytest.mark.threshold("restoration.MARGIN")
    def test_a_start_just_outside_ends_clearly_inside_and_nearby(self):
        point, *_ = reduced(problem_of(1 - 1e-7, LinearConstraint([[1]], 1)))
        assert 1e-5 < point.x[0] - 1 < 0.05

    @pytest.mark.threshold("restoration.LEAST_MARGIN", "restoration.MARGIN_SHRINK")
    def test_the_middle_of_a_thin_set_is_found(self):
        """One side is stated twice, so aiming too far inside both sides misses the set."""
        width = 3e-5
        rows = linear(ineq, [[1], [-1], [-1]], [1, -1 - width, -1 - width])
        point, *_ = reduced(problem_of(0.9, rows))
        assert 0.05 < (point.x[0] - 1) / width < 0.95

    @pytest.mark.threshold(
        "restoration.LEAST_MARGIN", "restoration.STALL", "restoration.MOST_LINEAR_STEPS"
    )
    def test_it_stalls_midway_between_linear_rows_that_conflict(self):
        _, stalled, path = reduced(problem_of(1.0, LinearConstraint([[1], [-1]], [2, 0])))
        assert stalled
        assert len(path) < 2

    @pytest.mark.threshold("restoration.FLAT_ROW_WEIGHT")
    @pytest.mark.parametrize(("steepness", "crosses"), [(1e6, True), (1e10, False)])
    def test_a_step_may_cross_a_flat_row_unless_that_row_explodes(self, steepness, crosses):
        flat = ineq(lambda x: 1 - steepness * x**4, jac=lambda x: -4 * steepness * x**3)
        *_, path = reduced(problem_of(0.0, flat, linear(ineq, [[1]], 1)))
        assert (path[0][0] > 0.9) == crosses


class TestGuards:
    """x0 + x1 is to grow, and a guard keeps x0 below 1."""

    @pytest.mark.threshold("restoration.GUARD_WEIGHT")
    def test_the_search_slides_along_a_guard_that_is_close(self):
        guard, row = LinearConstraint([[1, 0]], ub=1), linear(ineq, [[1, 1]], 30)
        point, _, path = reduced(problem_of([1 - 1e-9, 1], guard, row))
        assert point.inside
        assert len(path) <= 3

    @pytest.mark.threshold("restoration.GUARD_REACH")
    def test_a_variable_that_is_at_its_bound_does_not_hold_up_the_others(self):
        row = linear(ineq, [[1, 1]], 1e3)
        point, _, path = reduced(problem_of([1 - 1e-14, 1], row, upper=[1, np.inf]))
        assert point.inside
        assert len(path) <= 3

    @pytest.mark.threshold("restoration.KEPT_SLACK", "restoration.GUARD_REACH")
    def test_one_step_goes_most_of_the_way_to_a_guard_and_is_not_cut_short_by_it(self):
        guard, row = LinearConstraint([[1, 0]], ub=1), linear(ineq, [[1, 1]], 5)
        *_, path = reduced(problem_of([0.5, 0.5], guard, row))
        assert path[0][0] > 0.75
        assert path[0].sum() > 4.95


class TestLinearEqualities:
    @pytest.mark.threshold("restoration.LINEAR_EQUALITY_WEIGHT")
    def test_they_hold_against_a_function_that_conflicts_with_them(self):
        point, *_ = reduced(problem_of(1.0, LinearConstraint([[1]], 1, 1), linear(ineq, [[1]], 2)))
        assert abs(point.x[0] - 1) < 1e-4

    @pytest.mark.threshold("restoration.LINEAR_EQUALITY_WEIGHT")
    def test_a_balance_stated_twice_with_rounded_data_does_not_hide_another_row(self):
        totals = [0.99998, 1.00002]
        balance = LinearConstraint([[1, 0], [1, 0]], totals, totals)
        point, *_ = reduced(problem_of([1, 1], balance, linear(ineq, [[0, 1]], 1.02)))
        assert point.inside


class TestDamping:
    @pytest.mark.threshold("restoration.DAMPING", "restoration.MOST_TRIALS")
    def test_one_step_all_but_meets_a_well_scaled_row(self):
        *_, path = reduced(problem_of(1.0, linear(eq, [[1]], 2)))
        assert abs(path[0][0] - 2) < 0.02

    @pytest.mark.threshold("restoration.DAMPING", "restoration.DAMPING_DECREASE")
    def test_nearly_parallel_rows_do_not_send_the_first_trials_far_away(self):
        rows = linear(eq, [[1, 0], [1, 1e-3]], [0.5, 1.5])
        reduced(problem_of([1, 1], rows))
        assert abs(np.array(rows["fun"].points[:3])).max() < 20

    @pytest.mark.threshold("restoration.LEAST_DAMPING")
    def test_ill_conditioned_rows_are_met_in_the_end(self):
        rows = linear(eq, [[1, 0], [1, 3e-6]], [1, 1 + 6e-6])
        point, *_ = reduced(problem_of([3, 1], rows))
        assert abs(point.x[1] - 2) < 0.01

    @pytest.mark.threshold("restoration.DAMPING_INCREASE")
    def test_a_step_that_lands_where_the_model_fails_is_shortened_and_not_given_up(self):
        row = eq(lambda x: np.log(x + 4) + 1, jac=lambda x: 1 / (x + 4))
        *_, path = reduced(problem_of(20.0, row))
        assert path[0][0] < 5


class TestSlowProgress:
    def crawling(self):
        """The Jacobian is ten times too steep, so each step gains a tenth."""
        return problem_of(1.0, eq(lambda x: x - 2, jac=lambda x: [10.0]))

    @pytest.mark.threshold("restoration.SLOW")
    def test_a_crawl_uses_up_the_patience(self):
        *_, path = reduced(self.crawling(), patience=3)
        assert len(path) == 3

    @pytest.mark.threshold("restoration.SLOW")
    def test_newtons_steps_from_far_away_do_not(self):
        row = ineq(lambda x: 1 - x**2, jac=lambda x: -2 * x)
        point, *_ = reduced(problem_of(1e3, row), patience=3)
        assert point.inside

    @pytest.mark.threshold("restoration.STALL", "restoration.MOST_STEPS")
    def test_a_crawl_is_followed_far_but_not_to_its_end(self):
        point, stalled, path = reduced(self.crawling())
        assert not stalled
        assert abs(point.h[0]) < 0.01
        assert len(path) < 150


class TestRestoringEqualities:
    def restored(self, problem, x=None, attempt=0):
        start, observer = linearized_start(problem), SimpleNamespace(seek=lambda *_: None)
        point = start if x is None else problem.linearize(problem.evaluate(np.array(x)))
        return restore_equalities(problem, point, start, observer, attempt)

    def square_plus(self, least):
        return eq(lambda x: x @ x + least, jac=lambda x: 2 * x)

    @pytest.mark.threshold("point.FEASIBLE")
    @pytest.mark.parametrize(("least", "conflict"), [(1e-4, [0]), (2e-8, [])])
    def test_an_equality_is_in_conflict_unless_it_nearly_holds(self, least, conflict):
        problem = problem_of(1.0, self.square_plus(least))
        assert self.restored(problem, [1e-7]).conflict.tolist() == conflict

    @pytest.mark.threshold("restoration.RESTORED")
    def test_it_removes_most_of_the_error_and_leaves_the_rest_to_the_iteration(self):
        problem = problem_of(1.0, self.square_plus(1e-3))
        point, conflict, _ = self.restored(problem)
        assert point.h[0] < 0.05
        assert not conflict.size

    @pytest.mark.threshold("multistart.ACTIVE_SLACK")
    def test_the_conflict_names_the_bound_in_the_way_and_not_one_that_is_only_near(self):
        problem = problem_of([1.5, 1.02], linear(eq, [[1, 0]], 0), lower=1)
        named = [problem.rows.describe(row) for row in self.restored(problem).conflict]
        assert named == ["the lower bound of x[0]", "`constraints[0]`"]

    @pytest.mark.threshold("restoration.MOST_SAMPLED_VARIABLES")
    @pytest.mark.parametrize(("n", "certain"), [(2, True), (60, False)])
    def test_a_few_starts_prove_a_conflict_only_among_few_variables(self, n, certain):
        problem = problem_of(np.ones(n), self.square_plus(10.0 * n))
        found = self.restored(problem, attempt=1)
        assert found.conflict.size
        assert found.infeasible == certain
