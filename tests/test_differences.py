"""One gradient by differences: its points, its accuracy and its cost."""

import zlib

import numpy as np
import pytest
from canonical import first_iterate, linearized_start, problem_of
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import INF, Recorded, eq, ineq

from fdipa_scipy._engine.linear.system import KKTSystem
from fdipa_scipy._engine.problem.differences.inward import inward_move
from fdipa_scipy._engine.problem.differences.placement import Placer
from fdipa_scipy._engine.problem.differences.rounding import rounding_of
from fdipa_scipy._engine.problem.differences.steps import Steps
from fdipa_scipy._engine.terms.point import Noise

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def exponentials(x):
    return np.exp(x).sum()


def gradient_error(x0, *constraints, **more):
    """Relative, for the sum of exponentials."""
    point = first_iterate(problem_of(x0, *constraints, fun=exponentials, **more))
    return abs(point.grad / np.exp(point.x) - 1).max()


def scatter(x):
    """Noise between -1 and 1, which is the same whenever x is."""
    return zlib.crc32(x.tobytes()) / 2**31 - 1


class TestSteps:
    x0 = np.linspace(0.5, 1.2, 8)

    @pytest.mark.threshold("steps.FORWARD_STEP", "planner.LEAST_SIGNAL_TO_NOISE")
    def test_forward_steps_give_six_digits(self):
        assert gradient_error(self.x0) < 1e-6

    @pytest.mark.threshold("planner.LEAST_SIGNAL_TO_NOISE")
    @pytest.mark.parametrize(("offset", "stays_forward"), [(1e3, True), (1e7, False)])
    def test_they_are_kept_unless_a_constant_in_f_takes_their_digits(self, offset, stays_forward):
        fun = Recorded(lambda x: offset + exponentials(x))
        point = first_iterate(problem_of(self.x0, fun=fun))
        assert_allclose(point.grad, np.exp(self.x0), rtol=1e-3)
        assert (len(fun.points) == 1 + len(self.x0)) == stays_forward

    @pytest.mark.threshold("steps.CENTRAL_STEP", "placement.CENTRAL")
    def test_central_steps_give_nine_digits(self):
        rows = NonlinearConstraint(np.exp, -INF, 9, jac="3-point")
        jacobian = linearized_start(problem_of(self.x0, rows)).jacobian
        assert_allclose(jacobian.diagonal(), np.exp(self.x0), rtol=1e-9)

    @pytest.mark.threshold("placement.ONE_SIDED")
    def test_one_sided_steps_at_a_bound_give_nearly_as_many(self):
        assert gradient_error(self.x0, upper=self.x0 + 1e-12, finite_diff="3-point") < 5e-9

    @pytest.mark.threshold("steps.COMPLEX_STEP")
    def test_complex_steps_are_accurate_before_a_tiny_unit_is_known(self):
        row = NonlinearConstraint(lambda x: np.sin((x - 1) / 1e-15), 0, 0, jac="cs")
        assert_allclose(linearized_start(problem_of(1.0, row)).jacobian, 1e15, rtol=1e-8)

    @pytest.mark.threshold("steps.SHORTEST_STEP")
    @pytest.mark.parametrize("step", [1e-12, 1e-4])
    def test_the_users_step_is_kept_unless_it_is_lost_in_a_unix_time(self, step):
        row = Recorded(lambda t: t - 1.7e9)
        problem = problem_of(1.7e9, eq(row), absolute_step=np.array([step]))
        assert_allclose(linearized_start(problem).jacobian, 1)
        assert row.points[-1] - 1.7e9 < 2e-4

    @pytest.mark.threshold("steps.WIDTH_SHARE")
    def test_the_users_step_is_cut_to_fit_between_close_bounds(self):
        steps, width = Steps("2-point", np.array([0.1]), None, np.arange(1)), np.array([1e-5])
        assert width / 20 < steps.lengths(np.ones(1), width, width) < width / 2

    @pytest.mark.threshold("planner.MOST_REMEMBERED")
    def test_a_model_with_many_rows_is_run_once_at_each_point_that_f_needs(self):
        rows = Recorded(lambda x: np.arange(1, 1001) - x.mean() / 2)
        first_iterate(problem_of(np.linspace(0.5, 1, 20), ineq(rows), fun=exponentials))
        assert len({x.tobytes() for x in rows.points}) == len(rows.points)

    @pytest.mark.threshold("slopes.LEAST_BATCH")
    def test_a_constraint_with_over_a_million_values(self):
        slopes = np.linspace(1, 2, 1_100_000)
        problem = problem_of(1.0, eq(lambda x: slopes * x))
        assert_allclose(linearized_start(problem).jacobian[::100_000, 0], slopes[::100_000], 1e-6)


class TestAModelThatFailsNearby:
    @pytest.mark.threshold("slopes.MOST_HALVINGS")
    def test_the_step_is_halved_until_it_works(self):
        row = eq(lambda x: 3 * x if abs(x[0]) < 1e-10 else np.nan)
        assert_allclose(linearized_start(problem_of(0.0, row)).jacobian, 3)

    @pytest.mark.threshold("slopes.MOST_HALVINGS")
    def test_it_is_given_up_if_none_does(self):
        row = Recorded(lambda x: np.nan if x[0] else 1.0)
        assert linearized_start(problem_of(0.0, eq(row))) is None
        assert len(row.points) < 200


class TestRoundedAndNoisyValues:
    @pytest.mark.threshold("rounding.SINGLE_PRECISION")
    @pytest.mark.parametrize("value", [np.pi, 2e38])
    def test_the_spacing_of_single_precision_is_recognised(self, value):
        first, second = (float(np.float32(v)) for v in (value, 1.1 * value))
        assert 0.3 < rounding_of(first, second) / float(np.spacing(np.float32(value))) < 3

    @pytest.mark.threshold("rounding.LONGEST_PRINTED")
    @pytest.mark.parametrize(
        ("first", "second", "spacing"),
        [(3.14159, 2.71828, 1e-5), (np.pi, np.e, 0), (1e39 * np.pi, 1e39 * np.e, 0)],
    )
    def test_printed_values_have_a_spacing_and_computed_ones_none(self, first, second, spacing):
        assert_allclose(rounding_of(first, second), spacing)

    @pytest.mark.threshold("steps.LONGEST_STEP", "steps.TOLERATED_FACTOR", "planner.MOST_REFITS")
    @pytest.mark.parametrize(("decimals", "error"), [(3, 0.03), (6, 1e-3)])
    def test_the_step_is_fitted_to_the_digits_that_were_printed(self, decimals, error):
        point = first_iterate(problem_of(1.0, fun=lambda x: round(exponentials(x), decimals)))
        assert_allclose(point.grad, np.e, rtol=error)

    @pytest.mark.threshold("steps.LONGEST_STEP")
    def test_a_plateau_is_not_searched_far_for_a_slope(self):
        fun = Recorded(lambda x: 7.0)
        first_iterate(problem_of(1.0, fun=fun))
        assert abs(np.array(fun.points) - 1).max() < 0.2

    def noisy_point(self, fun, n):
        problem = problem_of(np.ones(n), fun=lambda x: fun(x) + 1e-9 * scatter(x))
        problem.sharpen(Noise(1e-9, measured=True), 1.0)
        return first_iterate(problem)

    @pytest.mark.threshold("planner.VISIBLE")
    def test_noise_is_not_taken_for_curvature(self):
        assert not self.noisy_point(np.sum, 20).accuracy.curvature.any()

    @pytest.mark.threshold("planner.VISIBLE")
    def test_curvature_shows_through_noise(self):
        assert_allclose(self.noisy_point(lambda x: x @ x, 3).accuracy.curvature, 2, rtol=0.1)

    @pytest.mark.threshold("planner.MOST_REFITS")
    def test_two_steps_that_each_ask_for_the_other_cost_few_gradients(self):
        """A short step sees a plateau, and a long one a cliff."""
        fun = Recorded(lambda x: np.pi + np.e * (x[0] > 1.01))
        problem = problem_of(1.0, fun=fun)
        first_iterate(problem)
        assert problem.function.njev < 30


def wedge(angle, pairs=1):
    """Rows that leave a wedge of this angle along the diagonal, with its tip just behind x = 1."""
    along, across = np.ones(2), np.array([1.0, -1.0])
    normals = np.array([angle * along + across, angle * along - across] * pairs)
    return LinearConstraint(normals, normals.sum(axis=1) - 1e-14)


def stencil_at(x0, *constraints, step=1e-8, second_order=False, grouped=False, **bounds):
    problem = problem_of(x0, *constraints, **bounds)
    point, enforced = linearized_start(problem), np.ones(problem.m, bool)
    return Placer(problem)(point, enforced, np.full(problem.n, step), second_order, grouped)


class TestPlacement:
    disc = NonlinearConstraint(lambda x: x @ x, -INF, 1, lambda x: 2 * x)

    @pytest.mark.threshold("placement.USABLE_SLACK", "placement.NEAR")
    def test_a_step_goes_backward_only_where_it_would_cross_a_bound(self):
        stencil = stencil_at([1, 1], upper=1 + np.array([0.7e-8, 3e-8]))
        assert np.sign(stencil.lengths).tolist() == [-1, 1]
        assert stencil.inward is None

    @pytest.mark.threshold("placement.NEAR")
    def test_steps_in_groups_need_no_inward_move_far_from_a_row(self):
        row = LinearConstraint([[1, 1]], ub=2 + 1e-5)
        assert stencil_at([1, 1], row, grouped=True).inward is None

    @pytest.mark.threshold("placement.ASSUMED_CURVATURE", "inward.CURVED_CLEARANCE")
    def test_a_long_step_along_a_curved_boundary_is_moved_just_inside(self):
        x = np.array([0, 1 - 1e-5])
        stencil = stencil_at(x, self.disc, step=[1e-2, 1e-8])
        along = x + stencil.inward + [stencil.lengths[0], 0]
        assert 0.98 < along @ along < 1

    @pytest.mark.threshold("placement.ASSUMED_CURVATURE")
    def test_a_short_one_stays_central(self):
        stencil = stencil_at([0, 1 - 1e-8], self.disc, step=6e-6, second_order=True)
        assert stencil.inward is None
        assert stencil.ratio[0] < 0

    @pytest.mark.threshold("inward.CLEARANCE_FACTOR", "placement.LONGEST_INWARD_MOVE")
    @pytest.mark.parametrize(("angle", "error"), [(0.3, 5e-9), (1e-4, 5e-6)])
    def test_in_a_wedge_the_gradient_is_as_accurate_as_the_angle_allows(self, angle, error):
        assert gradient_error([1, 1], wedge(angle), finite_diff="3-point") < error


class TestTheInwardMove:
    def move(self, *constraints, n=2, step=1e-8):
        """Its length in steps from x = 1, and whether a step along each axis then fits."""
        problem = problem_of(np.ones(n), *constraints)
        point, enforced = linearized_start(problem), np.ones(problem.m, bool)
        needed = step * abs(point.jacobian).max(axis=1)
        move = inward_move(problem, KKTSystem(problem.box), point, enforced, needed, step)
        return abs(move).max() / step, (point.g + point.jacobian @ move + needed < 0).all()

    @pytest.mark.threshold("inward.COUNTED_SLACK")
    @pytest.mark.parametrize(("slack", "moves"), [(0.5e-8, True), (5e-8, False)])
    def test_it_is_made_only_for_a_row_with_too_little_slack(self, slack, moves):
        length, fits = self.move(LinearConstraint([[1, 1]], ub=2 + slack))
        assert fits
        assert (length > 0.01) == moves

    @pytest.mark.threshold("inward.EXACT_UP_TO", "inward.LONGEST_MOVE")
    def test_it_opens_a_very_sharp_wedge_of_many_rows(self):
        assert self.move(wedge(1e-5, pairs=20))[1]

    @pytest.mark.threshold("inward.NEAR")
    def test_a_crowd_of_rows_that_are_not_in_the_way_does_not_spoil_that(self):
        behind = LinearConstraint(np.ones((30_000, 2)), 2 - 1e-4)
        assert self.move(wedge(1e-5), behind)[1]

    @pytest.mark.threshold("inward.NEAR")
    def test_it_avoids_a_row_that_only_the_move_itself_would_cross(self):
        corner = LinearConstraint([[0.1, 1, 0], [0.1, -1, 0]], np.array([1.1, -0.9]) - 1e-14)
        ahead = LinearConstraint([[1, 0, 1]], ub=2 + 8e-8)
        assert self.move(corner, ahead, n=3)[1]

    @pytest.mark.threshold("inward.SOFTNESS")
    def test_it_opens_a_sharp_wedge_of_too_many_rows_for_the_exact_method(self):
        behind = LinearConstraint(np.ones((30_000, 2)), 2 - 2e-7)
        assert self.move(wedge(1e-3), behind)[1]

    @pytest.mark.threshold("inward.SOFTNESS", "inward.LONGEST_MOVE")
    def test_it_stays_short_between_rows_that_are_parallel_but_for_their_errors(self):
        assert self.move(wedge(1e-7))[0] < 300
