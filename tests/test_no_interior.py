"""Sets with no interior, and sets that only seem to have none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog
from support import INF, Recorded, assert_solves, distance_to, gradient_to, ineq, kkt_error, solve

NOW = 1.7e9
FORMS = pytest.mark.parametrize("form", ["linear", "with jac", "differenced"])


def at_most(form, a, b):
    if form == "linear":
        return LinearConstraint(a, -INF, b)
    jac = (lambda x: a) if form == "with jac" else "2-point"
    return NonlinearConstraint(a.dot, np.full(len(b), -INF), b, jac=jac)


class TestPairs:
    @pytest.mark.parametrize("jac", [False, True])
    @pytest.mark.parametrize(
        ("target", "multipliers"), [((3, 4), [0, 4 / 7]), ((0.3, 0.4), [0.5, 0])]
    )
    def test_the_multiplier_goes_to_the_side_that_bears_it(self, target, multipliers, jac):
        pair = [ineq(lambda x: x @ x - 1), ineq(lambda x: 7 - 7 * (x @ x))]
        gradient = gradient_to(*target) if jac else None
        res = solve(distance_to(*target), [1, -1], jac=gradient, constraints=pair)
        assert_solves(res, [0.6, 0.8])
        assert_allclose(res.multipliers, multipliers, atol=1e-5)
        assert_allclose(np.concatenate(res.v), -np.array(multipliers), atol=1e-5)
        assert_allclose(np.concatenate(res.constr), 0, atol=1e-7)
        assert res.relaxed
        assert "relaxed to equalities" in res.message
        assert res.nit < 25

    def test_a_pair_that_is_flat_at_the_start(self):
        pair = ineq(lambda x: [x @ x - 1, 1 - x @ x], jac=lambda x: np.array([2 * x, -2 * x]))
        res = solve(distance_to(3, 4), [0, 0], constraints=pair)
        assert_solves(res, [0.6, 0.8])
        assert "relaxed to equalities" in res.message

    def test_rows_that_only_touch_at_the_start_are_no_pair(self):
        rows = ineq(lambda x: [x[0] ** 2 - x[1], x[0] ** 2 + x[1]])
        fun = Recorded(distance_to(2, 1))
        res = solve(fun, [0, 0], constraints=rows)
        assert_solves(res, [2, 1])
        assert not res.relaxed
        assert all(abs(y) < x**2 for x, y in fun.points)

    def test_no_success_where_a_pair_parts(self):
        rows = ineq(lambda x: [x[1], -x[1] - max(x[0] - 5, 0.0)])
        res = solve(distance_to(9, 1), [1, 1], constraints=rows)
        assert not res.success or res.constr_violation < 1e-6

    @pytest.mark.threshold("limits.REDUNDANT_VIOLATION")
    @pytest.mark.parametrize(("gap", "success"), [(1e-4, False), (1e-8, True)])
    def test_a_pair_may_part_by_no_more_than_a_tolerance(self, gap, success):
        rows = ineq(
            lambda x: [x[1] - 1, 1 - x[1] - gap * (x[0] > 5)], jac=lambda x: [[0, 1], [0, -1]]
        )
        res = solve(distance_to(9, 2), [1, 2], jac=gradient_to(9, 2), constraints=rows)
        assert res.success == success

    def test_a_battery_that_may_not_be_over_full_must_end_at_least_full(self):
        price = 100 + 40 * np.sin(np.pi * np.arange(12) / 3)
        price += 10 * np.random.default_rng(0).normal(size=12)
        stored = 2 * np.tril(np.ones((12, 12)))
        rules = [ineq(lambda x: 10 + stored @ x), ineq(lambda x: -stored @ x), ineq(np.sum)]
        res = solve(
            price.dot, np.zeros(12), jac=lambda x: price, bounds=[(-3, 3)], constraints=rules
        )
        best = linprog(
            price, [*stored, *-stored], np.repeat([0, 10], 12), stored[-1:], [0], (-3, 3)
        )
        assert res.success, res.message
        assert_allclose(res.fun, best.fun, rtol=1e-7)


class TestFaces:
    @FORMS
    @pytest.mark.parametrize("jac", [False, True])
    def test_supply_that_only_just_meets_demand(self, form, jac):
        cost = np.random.default_rng(0).uniform(1, 5, 12)
        a = np.vstack((np.kron(np.eye(3), np.ones(4)), -np.kron(np.ones(3), np.eye(4))))
        b = np.array([1.1, 2.3, 2.7, -0.7, -1.9, -2.2, -1.3])
        bounds, gradient = Bounds(np.zeros(12), INF), (lambda x: cost) if jac else None
        res = solve(
            cost.dot, np.zeros(12), jac=gradient, bounds=bounds, constraints=at_most(form, a, b)
        )
        assert res.success, res.message
        assert res.relaxed
        assert res.nit < 15
        assert_allclose(res.fun, linprog(cost, a, b).fun, rtol=1e-8)
        assert kkt_error(res, lambda x: cost, bounds, [at_most("linear", a, b)]) < 1e-5
        assert_allclose(res.multipliers, res.v[0], atol=1e-9)

    @FORMS
    @pytest.mark.threshold("phase_one.ELASTIC[maxiter]")
    def test_a_budget_that_some_least_amounts_use_up(self, form):
        a, b = np.array([[1.0, 1, 0]]), np.array([1.0])
        bounds, jac = Bounds([0.3, 0.7, 0], INF), gradient_to(2, 1, 3)
        fun = Recorded(distance_to(2, 1, 3))
        res = solve(fun, [2, 2, 2], jac=jac, bounds=bounds, constraints=at_most(form, a, b))
        assert_solves(res, [0.3, 0.7, 3])
        assert (np.array(fun.points) > bounds.lb).all()
        assert (np.array(fun.points) @ a[0]).max() < 1 + 1e-13
        if form != "differenced":
            assert kkt_error(res, jac, bounds, [at_most("linear", a, b)]) < 1e-6

    def test_a_large_budget_equal_to_the_least_spend(self):
        least = 1e7 * np.array([0.5, 0.7, 0.3, 1.1, 0.4])
        res = solve(
            lambda x: -np.sqrt(x).sum(),
            1.2 * least,
            bounds=Bounds(least, 1.5 * least),
            constraints=ineq(lambda x: least.sum() - x.sum()),
        )
        assert_solves(res, least, 1e-6)
        assert res.relaxed

    @pytest.mark.threshold("ties.FACTORED_UP_TO")
    def test_many_suppliers_that_only_just_meet_demand_give_equalities(self):
        n = 15
        a = np.vstack((np.kron(np.eye(n), np.ones(n)), -np.kron(np.ones(n), np.eye(n))))
        rows = at_most("linear", a, np.repeat([1.0, -1.0], n))
        arguments = {"jac": np.ones_like, "bounds": [(0, None)], "constraints": rows}
        res = solve(np.sum, np.full(n * n, 1 / n), {"maxiter": 0}, **arguments)
        assert "relaxed to equalities" in res.message

    @FORMS
    @pytest.mark.parametrize("duration", [59.99, 60, 60.01, 70])
    @pytest.mark.threshold("least_violation.ROUNDINGS")
    def test_a_job_in_a_minute_of_unix_time(self, form, duration):
        a, b = np.array([[-1.0, 0], [1, -1], [0, 1]]), np.array([-NOW, -duration, NOW + 60])
        res = solve(
            lambda t: t[1] - NOW,
            [NOW, NOW + 100],
            jac=lambda t: [0.0, 1.0],
            constraints=at_most(form, a, b),
        )
        assert res.status == (4 if duration > 60 else 0)
        assert res.relaxed == (duration == 60)
        assert duration > 60 or abs(res.fun - duration) < 1e-4


@pytest.mark.threshold("phase_one.LOOSENING")
def test_curved_rows_are_loosened_by_their_rounding():
    row = ineq(lambda x: -((x.sum() - 1) ** 2), jac=lambda x: np.full(3, 2 - 2 * x.sum()))
    fun = Recorded(distance_to(2, 1, 3))
    res = solve(fun, [0.3, 0.5, 1], jac=gradient_to(2, 1, 3), constraints=row)
    assert_solves(res, np.array([2, 1, 3]) - 5 / 3)
    assert "relaxed by their rounding" in res.message
    assert max((x.sum() - 1) ** 2 for x in fun.points) < 1e-11


def test_every_variable_fixed_on_an_inequality():
    res = solve(
        distance_to(2, 2),
        [1, 0],
        bounds=[(1, 1), (0, 0)],
        constraints=LinearConstraint([1, 1], ub=1),
    )
    assert_solves(res, [1, 0], 0)
    assert res.fun == 5
    assert res.relaxed


@FORMS
def test_a_tiny_set_at_zero_is_not_taken_for_a_point(form):
    a, b = np.array([[1.0, 1.0]]), np.array([3e-18])
    fun = Recorded(lambda x: -np.log(x).sum())
    res = solve(
        fun, [1, 1], jac=lambda x: -1 / x, bounds=[(0, None)], constraints=at_most(form, a, b)
    )
    assert not res.relaxed
    assert np.sum(fun.points, axis=1).max() < 3e-18
    assert_allclose(res.x, 1.5e-18, rtol=1e-4)


@pytest.mark.threshold("phase_one.LEAST_SLACK")
def test_a_slack_that_is_only_rounding_is_no_interior():
    rows = LinearConstraint([[1, 0], [1, 0]], [0.3, -INF], [INF, np.nextafter(0.1 + 0.2, 1)])
    res = solve(distance_to(2, 1), [0.1 + 0.2, 0], constraints=rows)
    assert_solves(res, [0.3, 1])
    assert res.relaxed


@pytest.mark.threshold("phase_one.NEAR_ZERO")
def test_a_thin_triangle_in_small_units_is_not_taken_for_a_point():
    rows = LinearConstraint([[-1, 0], [0, -1], [1, 1]], ub=[-1e-7, -1e-7, 2e-7 + 1e-15])
    res = solve(np.sum, [1, 1], {"maxiter": 0}, jac=np.ones_like, constraints=rows)
    assert not res.relaxed
    assert (rows.A @ res.x < rows.ub).all()


def test_a_curved_row_leaves_room_for_differences():
    res = solve(
        distance_to(2, 1, 3), [0.3, 0.5, 1], constraints=ineq(lambda x: -((x.sum() - 1) ** 2))
    )
    assert_solves(res, np.array([2, 1, 3]) - 5 / 3, 1e-3)
    assert "one step of the differences" in res.message


class TestCurvedRowsThatTouch:
    """The unit disc and a second set share only (1, 0), or lie `gap` apart; then all is scaled."""

    def run(self, other, gap=0.0, unit=1.0, offset=0.0, **options):
        def disc(centre):
            fun = distance_to(offset + unit * centre, offset)
            return NonlinearConstraint(fun, -INF, unit**2)

        edge = offset + unit * (1 + gap)
        sets = {
            "disc": {"constraints": [disc(0), disc(2 + gap)]},
            "row": {"constraints": [disc(0), LinearConstraint([1, 0], edge)]},
            "bound": {"constraints": disc(0), "bounds": [(edge, None), (None, None)]},
        }
        fun = distance_to(offset + 2 * unit, offset + 2 * unit)
        return solve(fun, [offset, offset], {"maxiter": 30, **options}, **sets[other])

    @pytest.mark.parametrize(
        ("other", "unit", "offset"),
        [("disc", 1, 0), ("bound", 1, 0), ("bound", 1e3, 0), ("row", 1e-3, 0.05)],
    )
    def test_a_run_resumes_from_its_own_answer(self, other, unit, offset):
        first = self.run(other, 0, unit, offset)
        again = self.run(other, 0, unit, offset, warm_start=first)
        assert again.relaxed
        assert again.status != 4
        assert_allclose((again.x - offset) / unit, [1, 0], atol=5e-3)

    @pytest.mark.parametrize(
        ("gap", "unit", "offset"), [(1e-6, 1, 0), (1e-5, 1e-3, 0), (1e-3, 1, 1e6)]
    )
    def test_a_gap_that_differences_resolve_is_infeasible(self, gap, unit, offset):
        res = self.run("disc", gap, unit, offset)
        assert (res.status, res.relaxed) == (4, False)


@pytest.mark.threshold("phase_one.SEARCHES_WITHOUT_INTERIOR")
def test_an_isolated_point_is_passed_over_for_an_interior_elsewhere():
    res = solve(lambda x: (x @ x - 4) ** 2, [0.6], constraints=ineq(lambda x: x**4 - x**2))
    assert res.success, res.message
    assert_allclose(abs(res.x), 2, atol=1e-5)
    assert not res.relaxed


@pytest.mark.threshold("restoration.MOST_LINEAR_STEPS")
def test_the_run_does_not_begin_squeezed_between_equalities_and_bounds():
    rows = LinearConstraint([[1, 1, 0], [1, 1, 1]], [0, 1], [0, 1])
    fun = Recorded(distance_to(1, 2, 3))
    assert_solves(solve(fun, [1, 1, 1], bounds=[(0, None)], constraints=rows), [0, 0, 1])
    assert fun.points[0].min() > 1e-8
