"""Awkward sets, starts, scales and functions."""

import math
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, rosen, rosen_der
from scipy.special import xlogy
from support import INF, Recorded, assert_solves, distance_to, eq, gradient_to, hs71, ineq, solve

SCHEMES = pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])


class TestDifferencesStayInside:
    @SCHEMES
    def test_at_a_bound(self, scheme):
        fun = Recorded(lambda x: (1 - x[0]) ** 2.5 - x[0] + (x[1] - 0.3) ** 2)
        assert_solves(
            solve(fun, [0.5, 0.8], bounds=[(0, 1)], options={"finite_diff": scheme}), [1, 0.3]
        )
        assert 0 < np.real(fun.points).min() <= np.real(fun.points).max() < 1

    @SCHEMES
    @pytest.mark.parametrize("edge", [(0.8, 0.6), (0.0, 1.0)])
    def test_at_a_curved_edge(self, scheme, edge):
        fun = Recorded(lambda x: np.sum((x - 2 * np.array(edge)) ** 2))
        res = solve(
            fun, [0.1, -0.2], constraints=ineq(lambda x: 1 - x @ x), options={"finite_diff": scheme}
        )
        assert_solves(res, edge)
        assert all(x.real @ x.real < 1 for x in fun.points)

    @pytest.mark.parametrize("scheme", ["2-point", "3-point"])
    def test_in_a_wedge_where_every_axis_leaves(self, scheme):
        rows, fun = np.array([[-2, 3], [3, -2]]), Recorded(distance_to(0, 0))
        res = solve(
            fun,
            [3, 3.5],
            constraints=LinearConstraint(rows, 1, INF),
            options={"finite_diff": scheme},
        )
        assert_solves(res, [1, 1], 1e-8)
        assert_allclose(res.jac, [2, 2], atol=1e-5)
        assert (np.array(fun.points) @ rows.T > 1).all()

    def test_constraints_are_called_only_within_the_bounds(self):
        row = ineq(lambda x: math.sqrt(x[0]) + math.sqrt(x[1]) - 3)
        assert_solves(
            solve(lambda x: x[0] + 2 * x[1], [-1, 0.5], bounds=[(0, None)], constraints=row),
            [4, 1],
            1e-4,
        )


class TestSets:
    @pytest.mark.parametrize("jac", [None, gradient_to(3, 2)])
    def test_an_equality_as_two_inequalities_is_relaxed(self, jac):
        pair = [ineq(lambda x: x[0] + 2 * x[1] - 2), ineq(lambda x: 2 - x[0] - 2 * x[1])]
        fun = Recorded(distance_to(3, 2))
        res = solve(fun, [-2, 2], jac=jac, constraints=pair)
        assert_solves(res, [2, 0], 1e-4)
        assert res.relaxed
        assert "relaxed" in res.message
        assert abs(np.array(fun.points) @ [1, 2] - 2).max() < 1e-7

    def test_a_circle_as_two_inequalities(self):
        pair = [
            ineq(lambda x: x @ x - 1, jac=lambda x: 2 * x),
            ineq(lambda x: 1 - x @ x, jac=lambda x: -2 * x),
        ]
        assert_solves(
            solve(distance_to(3, 4), [1, -1], jac=gradient_to(3, 4), constraints=pair), [0.6, 0.8]
        )

    def test_a_single_point_relaxes_the_row_and_not_the_bounds(self):
        res = solve(
            distance_to(4, 6),
            [2, 3],
            bounds=[(1, None), (2, None)],
            constraints=ineq(lambda x: 3 - x.sum()),
        )
        assert_solves(res, [1, 2], 1e-7)
        assert res.relaxed
        assert (res.x > [1, 2]).all()
        assert 0 < res.constr_violation < 1e-7

    @pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
    @pytest.mark.parametrize("jac", [None, gradient_to(3, 2)])
    def test_a_sliver_is_not_relaxed(self, width, jac):
        res = solve(
            distance_to(3, 2), [-7, 1], jac=jac, constraints=LinearConstraint([1, 2], 2 - width, 2)
        )
        assert_solves(res, [2, 0], 1e-4)
        assert not res.relaxed

    @pytest.mark.threshold("problem.FIXED_WIDTH")
    def test_bounds_that_differ_by_rounding_fix_the_variable(self):
        res = solve(distance_to(3, 2), [0, 0], bounds=[(1, 1 + 1e-15), (None, None)])
        assert_solves(res, [1, 2])
        assert 1 < res.x[0] < 1 + 1e-15

    @pytest.mark.threshold("problem.FIXED_WIDTH")
    def test_a_hundredth_of_a_second_in_unix_time_does_not(self):
        now = 1.7e9
        res = solve(lambda t: t[0] - now, [now + 0.005], bounds=[(now, now + 0.01)])
        assert res.fun < 1e-4

    def test_equalities_that_lie_in_the_boundary(self):
        rows = LinearConstraint([[1, 1, 0], [1, 1, 1]], [0, 1], [0, 1])
        res = solve(distance_to(1, 2, 3), [1, 1, 1], bounds=[(0, None)], constraints=rows)
        assert_solves(res, [0, 0, 1])

    def test_every_constraint_twice(self):
        once = [eq(lambda x: x.sum() - 3), ineq(lambda x: 1 - x[0] ** 2), ineq(lambda x: x[2])]
        assert_solves(
            solve(distance_to(4, 3, -1), [0.5] * 3, bounds=[(0, None)], constraints=once * 2),
            [1, 2, 0],
        )

    @pytest.mark.parametrize("linear", [False, True])
    def test_more_equalities_than_variables(self, linear):
        rows = np.array([[1.0, -1, 0], [0, 1, -1], [1, 0, -1], [2, -1, -1]])
        constraint = LinearConstraint(rows, 0, 0) if linear else eq(lambda x: rows @ x)
        assert_solves(solve(distance_to(1, 2, 6), [1, 0, 2], constraints=constraint), [3, 3, 3])

    @pytest.mark.parametrize("kind", [ineq, eq])
    def test_a_zero_constraint_gradient_at_the_start(self, kind):
        row = kind(lambda x: x @ x - 1, jac=lambda x: 2 * x)
        assert_solves(solve(distance_to(0.3, -0.4), [0, 0], constraints=row), [0.6, -0.8])

    def test_a_start_at_a_vertex_of_the_simplex(self):
        counts = np.array([120.0, 0, 50, 30])
        res = solve(
            lambda p: -xlogy(counts, p).sum(),
            [0, 1, 0, 0],
            bounds=[(0, 1)],
            constraints=LinearConstraint(np.ones(4), 1, 1),
            options={"history": True},
        )
        assert_solves(res, counts / 200)
        assert_allclose(res.history["x"].sum(axis=1), 1, atol=1e-12, rtol=0)

    def test_phase_one_does_not_crawl_after_nonlinear_equalities(self):
        """The variables are a craft's positions, speeds, thrusts and costs so far."""
        n, h = 10, 10.0
        step, change, zero = h * np.eye(n), np.eye(n) - np.eye(n, k=-1), np.zeros((n, n))
        motion = np.block([[change, -step, zero, zero], [zero, change, -step, zero]])
        rows = np.vstack([motion, np.eye(4 * n)[[n - 1, 2 * n - 1]]])
        goal = np.r_[np.zeros(2 * n), 1000, 10]
        cost = eq(
            lambda x: change @ x[3 * n :] - h * x[2 * n : 3 * n] ** 2,
            jac=lambda x: np.hstack([zero, zero, -2 * step * x[2 * n : 3 * n], change]),
        )
        res = solve(
            lambda x: x[-1],
            np.zeros(4 * n),
            jac=lambda x: np.eye(4 * n)[-1],
            constraints=[cost, LinearConstraint(rows, goal, goal)],
            options={"maxiter": 0},
        )
        assert_allclose(rows @ res.x, goal, atol=1e-7)
        assert res.constr_nfev[0] < 35

    def test_a_constant_objective_finds_a_feasible_point(self):
        res = solve(
            lambda x: 7.0, [3, 3], constraints=[eq(lambda x: x @ x - 1), ineq(lambda x: -x[0])]
        )
        assert res.success
        assert res.x[0] < 0
        assert_allclose(res.x @ res.x, 1)


class TestScales:
    @pytest.mark.parametrize("factor", [1e-12, 1e-8, 1e9])
    @pytest.mark.parametrize("limit", [2, 9])
    def test_the_objective_of_any_size(self, factor, limit):
        res = solve(
            lambda x: factor * distance_to(2, 1)(x),
            [0, 0],
            constraints=ineq(lambda x: limit - x.sum()),
        )
        assert_solves(res, [1.5, 0.5] if limit == 2 else [2, 1])

    def test_variables_of_very_different_size(self):
        unit = np.array([1e-6, 1e5])
        res = solve(
            lambda x: distance_to(3, 2)(x / unit),
            0.5 * unit,
            bounds=[(0, 1e-5), (0, 1e6)],
            constraints=ineq(lambda x: 3 - np.sum(x / unit)),
        )
        assert res.success
        assert_allclose(res.x / unit, [2, 1], atol=1e-4)

    @pytest.mark.parametrize("factor", [1.0, 1e-8])
    def test_a_steep_start_does_not_loosen_the_test(self, factor):
        res = solve(
            lambda x: factor * np.cosh(x).sum(), [40.0, -3], jac=lambda x: factor * np.sinh(x)
        )
        assert_solves(res, [0, 0])

    @pytest.mark.parametrize("stiffness", [1e10, 1e12, 1e13])
    @pytest.mark.parametrize("x0", [[1, 2], [3, 1], [10, 10.1]])
    def test_the_floor_of_a_steep_valley_is_no_minimum(self, stiffness, x0):
        across = np.array([1.0, -1.0])
        res = solve(
            lambda x: stiffness * (across @ x) ** 2 - x[0] ** 2,
            x0,
            jac=lambda x: 2 * stiffness * (across @ x) * across - [2 * x[0], 0],
        )
        assert not res.success
        assert res.fun < -1e5

    def test_a_large_offset_in_f_does_not_hide_the_gradient(self):
        assert_solves(solve(lambda x: 1e9 + distance_to(2, 1)(x), [0, 0]), [2, 1], 1e-3)


class TestFunctions:
    @pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
    def test_a_bad_value_in_an_undeclared_region_shortens_the_step(self, bad):
        def fun(x):
            return 10 * x[0] - math.log(x[0]) + (x[1] - 2) ** 2 if x[0] > 0 else bad

        assert_solves(solve(fun, [3, 0], constraints=ineq(lambda x: 1 - x[1])), [0.1, 1])

    def test_a_nan_gradient_shortens_the_step(self):
        jac = Recorded(lambda x: [np.nan] if len(jac.points) == 2 else 2 * (x - 1))
        assert_solves(solve(distance_to(1), [1.45], jac=jac), [1])
        start, failed, shorter = jac.points[:3]
        assert abs(shorter - start) < abs(failed - start)

    def test_a_useless_hessian_gives_way_to_bfgs(self):
        res = solve(rosen, [-1.2, 1], jac=rosen_der, hess=lambda x: 1e18 * np.eye(2))
        assert_solves(res, [1, 1])

    def test_a_nan_constraint_shortens_the_step(self):
        row = ineq(lambda x: math.log(x[0]) + 1 if x[0] > 0 else np.nan)
        assert_solves(solve(distance_to(-1), [3], constraints=row), [1 / math.e])

    def test_phase_one_moves_on_from_a_point_where_f_is_nan(self):
        res = solve(
            lambda x: distance_to(3, 0)(x) if x[0] > 0 else np.nan,
            [-0.01, 0],
            constraints=ineq(lambda x: x @ x - 1),
        )
        assert_solves(res, [3, 0])

    @pytest.mark.parametrize(
        "rounded", [np.float32, lambda f: float(np.float32(f)), lambda f: round(f, 6)]
    )
    @pytest.mark.parametrize("jac", [None, gradient_to(2, 1)])
    def test_rounded_values(self, rounded, jac):
        res = solve(
            lambda x: rounded(distance_to(2, 1)(x)),
            [0.2, 0.3],
            jac=jac,
            constraints=ineq(lambda x: 2 - x.sum()),
        )
        assert_solves(res, [1.5, 0.5], 2e-3)

    @pytest.mark.parametrize("offset", [0, 1])
    def test_float32_values_at_an_interior_minimum(self, offset):
        assert_solves(solve(lambda x: np.float32(rosen(x) + offset), [-1.2, 1]), [1, 1], 2e-3)

    def test_float32_constraints(self):
        res = solve(
            distance_to(3, 4), [0.1, 0.2], constraints=ineq(lambda x: np.float32(1 - x @ x))
        )
        assert_solves(res, [0.6, 0.8], 1e-3)

    @pytest.mark.parametrize("jac", [None, gradient_to(2, 1)])
    @pytest.mark.parametrize("level", [1e-10, 1e-6])
    def test_noise(self, jac, level):
        def fun(x):
            return distance_to(2, 1)(x) + level * (zlib.crc32(x.tobytes()) / 2**32 - 0.5)

        res = solve(fun, [0.2, 0.3], jac=jac, constraints=ineq(lambda x: 2 - x.sum()))
        assert_allclose(res.x, [1.5, 0.5], atol=10 * math.sqrt(level))
        assert res.success or jac is None

    def test_arrays_that_the_user_reuses_or_overwrites(self):
        out, values = np.empty(2), np.empty(1)

        def fun(x):
            x -= [3, 4]
            return x @ x

        def disc(x):
            x *= x
            values[0] = 1 - x.sum()
            return values

        res = solve(
            fun,
            [0.2, 0.1],
            jac=lambda x: np.multiply(2, x - [3, 4], out=out),
            constraints=ineq(disc),
        )
        assert_solves(res, [0.6, 0.8])

    @pytest.mark.parametrize(
        "error", [ZeroDivisionError("mine"), StopIteration(), np.linalg.LinAlgError()]
    )
    @pytest.mark.parametrize("call", [1, 3, 12])
    def test_the_users_exceptions_pass_through(self, error, call):
        def fun(x):
            if len(recorded.points) == call:
                raise error
            return rosen(x)

        recorded = Recorded(fun)
        with pytest.raises(type(error)) as caught:
            solve(recorded, [-1, 1])
        assert caught.value is error

    def test_only_the_users_numpy_warnings_appear(self):
        with np.errstate(all="raise"), warnings.catch_warnings():
            warnings.simplefilter("error")
            assert solve(**hs71(0)).success
            with pytest.raises(FloatingPointError):
                solve(lambda x: np.log(x[0] - 5), [1.0])


class TestNoGlobalState:
    def test_the_same_call_gives_the_same_bits_even_in_threads(self):
        def run(_):
            return solve(distance_to(0.3, 0.4), [0.0, 0.0], constraints=ineq(lambda x: x @ x - 3)).x

        state = np.random.get_state()[1].copy()
        with ThreadPoolExecutor(4) as pool:
            for x in pool.map(run, range(4)):
                assert_array_equal(x, run(0))
        assert_array_equal(np.random.get_state()[1], state)

    def test_nested_solves(self):
        def fun(x):
            return solve(lambda y: rosen(y) + x[0] ** 2, [0.5, 0.5], jac=rosen_der).fun + x[0]

        assert_solves(solve(fun, [1.0], jac=lambda x: 2 * x + 1), [-0.5])


def budget_as_a_square(x0):
    square = {"type": "eq", "fun": lambda w: (w.sum() - 1) ** 2}
    return solve(lambda w: w**2 @ [1, 2, 5, 9], x0, bounds=[(0, 1)] * 4, constraints=square)


def test_a_start_on_an_equality_written_as_a_square_is_soon_given_up():
    res = budget_as_a_square([0.25] * 4)
    assert res.status == 8
    assert "vanishes where it holds (`constraints`)" in res.message
    assert res.nfev <= 300


@pytest.mark.parametrize("x0", [[0.5, 0.4, 0.3, 0.6], [0.1] * 4, [0.9] * 4, [0.1, 0.2, 0.1, 0.9]])
def test_an_equality_written_as_a_square_is_solved_or_named(x0):
    res = budget_as_a_square(x0)
    if res.success:
        assert res.fun == pytest.approx(90 / 163, rel=1e-3)
    else:
        assert "vanishes where it holds" in res.message


def test_rows_that_only_touch_at_the_answer_are_named():
    # HS13: the cusp's tip is the answer, and no multipliers exist there.
    cusp = {
        "type": "ineq",
        "fun": lambda x: (1 - x[0]) ** 3 - x[1],
        "jac": lambda x: [-3 * (1 - x[0]) ** 2, -1],
    }
    res = solve(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [-2, -2],
        jac=lambda x: 2 * (x - [2, 0]),
        bounds=[(0, None)] * 2,
        constraints=cusp,
    )
    assert res.x == pytest.approx([1, 0], abs=1e-3)
    assert res.status == 8
    assert "these rows only touch: `constraints`" in res.message
