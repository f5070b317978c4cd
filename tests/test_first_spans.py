"""The spans of variables whose start shows no unit, from the first derivatives."""

import numpy as np
import pytest
from canonical import first_iterate, linearized_start, problem_of
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from support import distance_to, eq, gradient_to, ineq

from fdipa_scipy._engine.problem.equilibration import equilibrated_spans

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def assert_about(spans, expected):
    assert_allclose(np.log10(spans), np.log10(expected), atol=1)


def span_for_parabola(x0, least_at):
    problem = problem_of(x0, fun=lambda x: (x - least_at) ** 2, jac=lambda x: 2 * (x - least_at))
    return first_iterate(problem).span


@pytest.mark.threshold("problem.spans.TOLERATED_FACTOR")
@pytest.mark.parametrize(("least_at", "span"), [(1e-6, 1e-6), (3e-3, 1.0)])
def test_a_start_at_zero_learns_a_tiny_unit_but_not_from_being_near_the_answer(least_at, span):
    assert_about(span_for_parabola(0.0, least_at), span)


@pytest.mark.threshold("problem.spans.NEGLIGIBLE_CONSTANT")
class TestATinyStart:
    def test_it_is_the_unit_if_the_answer_is_as_tiny(self):
        assert_about(span_for_parabola(1e-9, 3e-9), 1e-9)

    def test_it_is_the_unit_if_a_limit_is_as_tiny_although_f_is_flat_on_that_scale(self):
        limit = LinearConstraint([[1]], ub=3e-9)
        problem = problem_of(1e-9, limit, fun=distance_to(1), jac=gradient_to(1))
        assert_about(first_iterate(problem).span, 1e-9)

    def test_it_stands_for_zero_if_the_answer_is_far_and_a_nearly_linear_row_shows_no_unit(self):
        row = ineq(lambda x: x**1.01, jac=lambda x: 1.01 * x**0.01)
        problem = problem_of(1e-9, row, fun=distance_to(1), jac=gradient_to(1))
        assert_about(first_iterate(problem).span, 1.0)


@pytest.mark.threshold("problem.spans.ROUNDS")
class TestWithDifferences:
    def test_a_unit_far_below_the_first_step_is_found(self):
        problem = problem_of(0.0, fun=lambda x: np.log1p((x / 1e-15 - 1) ** 2))
        assert 1e-16 < first_iterate(problem).span < 1e-10

    def test_a_slope_that_depends_on_the_step_costs_few_gradients(self):
        """At the foot of a parabola, a long step suggests a short span, and a short step none."""
        problem = problem_of(0.0, eq(lambda x: (x / 1e-7) ** 2 - 1))
        linearized_start(problem)
        assert problem.constraints[0].njev < 20


@pytest.mark.threshold("problem.spans.FAR_EQUALITY")
@pytest.mark.parametrize(("demand", "span"), [(2e4, 1e4), (40, 1.0)])
def test_bounded_flows_take_their_span_from_a_demand_that_is_far_off(demand, span):
    problem = problem_of([1, 1], LinearConstraint([[1, 1]], demand, demand), lower=0, upper=1e6)
    assert_about(linearized_start(problem).span, span)


@pytest.mark.threshold("equilibration.GUESS_WEIGHT")
class TestEquilibration:
    def spans(self, row, constant):
        return equilibrated_spans(
            np.array([row]), np.array([constant]), np.ones(2), np.ones(2, bool)
        )

    def test_a_row_with_a_constant_shows_each_unit(self):
        assert_about(self.spans([1e6, 1e-6], 1.0), [1e-6, 1e6])

    def test_a_row_without_one_shows_only_their_ratio_whatever_its_own_unit(self):
        assert_about(self.spans([1e15, 1e9], 0.0), [1e-3, 1e3])

    def test_what_a_chain_of_balances_leaves_open_stays_near_the_first_guess(self):
        rows = np.array([[1e15, 1e9, 0], [0, 1e3, 1e12]])
        spans = equilibrated_spans(rows, np.zeros(2), np.ones(3), np.ones(3, bool))
        assert 0.5 < spans.prod() ** (1 / 3) < 2
