"""Every form that SLSQP or trust-constr accepts, and every field that they return."""

import copy
import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator
from support import (
    HS71_SOLUTION,
    INF,
    Recorded,
    assert_solves,
    distance_to,
    eq,
    gradient_to,
    hs71,
    ineq,
    solve,
)

from fdipa_scipy import fdipa

BOUNDS = {
    "list": lambda: [(0, 1), (0, 1)],
    "array": lambda: np.array([[0, 1], [0, 1]]),
    "zip": lambda: zip([0, 0], [1, 1], strict=True),
    "one pair": lambda: [(0, 1)],
    "None": lambda: ((None, 1), (0, None)),
    "inf": lambda: [(-INF, 1), (0, INF)],
    "NaN": lambda: [(np.nan, 1), (0, np.nan)],
    "size-1 ends": lambda: [(np.array([0]), np.array([1]))] * 2,
    "largest float": lambda: [(-np.finfo(float).max, 1), (0, np.finfo(float).max)],
    "scalar Bounds": lambda: Bounds(0, 1),
    "keep_feasible": lambda: Bounds([0, 0], [1, 1], keep_feasible=True),
}


def slack(x):
    return 2 - x.sum()


# Each says x[0] + x[1] <= 2.
CONSTRAINTS = {
    "dict": lambda: ineq(slack),
    "upper case, extra key": lambda: {"type": "INEQ", "fun": slack, "note": 1},
    "args tuple": lambda: ineq(lambda x, a: a - x.sum(), jac=lambda x, a: [-1, -1], args=(2,)),
    "args list": lambda: ineq(lambda x, a, b: a * b - x.sum(), args=[1, 2]),
    "jac None": lambda: ineq(slack, jac=None),
    "jac scheme": lambda: ineq(slack, jac="3-point"),
    "jac sparse": lambda: ineq(slack, jac=lambda x: sparse.coo_matrix([[-1.0, -1.0]])),
    "list value": lambda: ineq(lambda x: [slack(x)]),
    "with an empty one": lambda: (ineq(slack), ineq(lambda x: np.zeros(0))),
    "generator": lambda: (c for c in [ineq(slack)]),
    "1-D A": lambda: LinearConstraint([1, 1], -INF, 2),
    "sparse A": lambda: LinearConstraint(sparse.csc_array([[1, 1]]), ub=2),
    "np.matrix": lambda: LinearConstraint(sparse.csr_matrix([[1, 1]]).todense(), -INF, 2),
    "a free row": lambda: LinearConstraint([[1, 1], [1, 0]], -INF, [2, INF]),
    "two-sided": lambda: NonlinearConstraint(np.sum, -5, 2, keep_feasible=True),
    "scalar limits": lambda: NonlinearConstraint(lambda x: [x.sum(), x[0] - 5], -INF, 2),
    "complex step": lambda: NonlinearConstraint(np.sum, -INF, 2, jac="cs"),
    "strategy": lambda: NonlinearConstraint(np.sum, -INF, 2, jac=np.ones_like, hess=SR1()),
    "own step": lambda: NonlinearConstraint(np.sum, -INF, 2, finite_diff_rel_step=1e-6),
    "mixed rows": lambda: LinearConstraint([[1, 1], [1, 0]], [2, -9], [2, 9]),
}


@pytest.mark.parametrize("form", BOUNDS)
def test_forms_of_bounds(form):
    assert_solves(solve(distance_to(2, -1), [5, -5], bounds=BOUNDS[form]()), [1, 0], 1e-9)


@pytest.mark.parametrize("form", CONSTRAINTS)
def test_forms_of_constraints(form):
    assert_solves(solve(distance_to(2, 1), [3, 3], constraints=CONSTRAINTS[form]()), [1.5, 0.5])


@pytest.mark.parametrize("constraints", [None, (), [], LinearConstraint([1, 1], -INF, INF)])
def test_no_constraints(constraints):
    assert_solves(solve(rosen, [-1.2, 1], jac=rosen_der, constraints=constraints), [1, 1])


@pytest.mark.parametrize(
    "second",
    [
        {"hess": rosen_hess},
        {"hess": lambda x: sparse.dia_matrix(rosen_hess(x))},
        {"hess": lambda x: aslinearoperator(rosen_hess(x))},
        {"hessp": rosen_hess_prod},
        {"hess": "2-point"},
        {"hess": BFGS()},
    ],
)
def test_forms_of_hessians(second):
    res = solve(rosen, [-1.2, 1], jac=rosen_der, **second)
    assert_solves(res, [1, 1])
    assert (res.nhev > 0) == callable(next(iter(second.values())))


@pytest.mark.parametrize("derivatives", [0, 1, 2])
def test_hs71(derivatives):
    assert_solves(solve(**hs71(derivatives)), HS71_SOLUTION)


def test_one_variable_with_size_one_values():
    res = solve(
        lambda x: np.array([(x - 3) ** 2]),
        0.5,
        jac=lambda x: [2 * (x[0] - 3)],
        hess=lambda x: 2.0,
        bounds=[(0, 2)],
    )
    assert_solves(res, [2])
    assert type(res.fun) is float


@pytest.mark.parametrize(
    "x0", [[1, 0], np.array([1, 0]), np.array([1, 0], np.float32), np.array([1.0, 0])]
)
def test_x0_is_converted_and_left_alone(x0):
    res = solve(distance_to(2.2, 1.6), x0)
    assert_solves(res, [2.2, 1.6])
    assert res.x.dtype == float
    assert list(x0) == [1, 0]


def test_args_go_to_the_objective_only():
    def fun(x, goal):
        return np.sum((x - goal) ** 2), 2 * (x - goal)

    res = solve(
        fun,
        [0, 0],
        args=([2, 1],),
        jac=True,
        hess=lambda x, goal: 2 * np.eye(2),
        constraints=ineq(slack),
    )
    assert_solves(res, [1.5, 0.5])


def test_the_users_objects_are_not_modified():
    linear, bounds, row = (
        LinearConstraint([[1.0, 1]], -INF, 2),
        Bounds([0.0, -INF], [5.0, 5]),
        ineq(slack),
    )
    before = copy.deepcopy((vars(linear), vars(bounds), row))
    solve(distance_to(2, 1), [3, 3], bounds=bounds, constraints=[linear, row])
    np.testing.assert_equal((vars(linear), vars(bounds), row), before)


def test_the_objective_is_not_called_twice_running_at_one_point():
    arguments = hs71(0)
    fun = Recorded(arguments["fun"])
    solve(**arguments | {"fun": fun})
    assert np.diff(fun.points, axis=0).any(axis=1).all()


def test_multipliers_have_scipys_order_and_signs():
    res = solve(
        distance_to(2, -2, 3, -1, 5),
        np.zeros(5),
        jac=gradient_to(2, -2, 3, -1, 5),
        bounds=[(None, None)] * 4 + [(None, 2)],
        constraints=[
            LinearConstraint(np.eye(2, 5), [-1, -0.5], 1),
            eq(lambda x: x[2] - 1),
            ineq(lambda x: x[3] - 1.5),
        ],
    )
    x = [1, -0.5, 1, 1.5, 2]
    assert_solves(res, x)
    assert_allclose(res.jac, [-2, 3, -4, 5, -6], atol=1e-5)
    assert_allclose(res.multipliers, [-4, 0, 3, 2, 0, 5], atol=1e-5)
    for found, expected in zip(res.v, [[2, -3], [4], [-5], [0, 0, 0, 0, 6]], strict=True):
        assert_allclose(found, expected, atol=1e-5)
    for found, expected in zip(res.constr, [[1, -0.5], [0], [0], x], strict=True):
        assert_allclose(found, expected, atol=1e-5)
    assert res.optimality == abs(res.lagrangian_grad).max() < 1e-5
    assert res.constr_nfev[0] == res.constr_nfev[-1] == 0 < res.constr_nfev[1]
    assert res.niter == res.nit


def test_inequalities_of_a_mixed_constraint_come_last():
    mixed = LinearConstraint(np.eye(2, 3), [1, 2], [1, INF])
    res = solve(distance_to(0, 0, 0), [5, 5, 5], constraints=[mixed, ineq(lambda x: x[2] - 3)])
    assert_allclose(res.multipliers, [2, 6, 4], atol=1e-4)


@pytest.mark.parametrize("differenced", [False, True])
def test_fixed_variables(differenced):
    fun = Recorded(distance_to(3, 0, 2))
    row = ineq(lambda x: 4 - x.sum(), jac=None if differenced else lambda x: -np.ones(3))
    res = solve(
        fun,
        [0, 0, 0],
        jac=gradient_to(3, 0, 2),
        bounds=[(None, None), (1, 1), (0, None)],
        constraints=row,
    )
    assert_solves(res, [2, 1, 1])
    assert {x[1] for x in fun.points} == {1}
    assert_allclose(res.jac, [-2, np.nan if differenced else 2, -2], atol=1e-5)
    assert_allclose(res.v[-1], [0, np.nan if differenced else -4, 0], atol=1e-5)


def test_all_variables_fixed():
    fixed = {"fun": distance_to(0, 0), "x0": [0, 0], "bounds": [(2, 2), (-1, -1)]}
    res = solve(**fixed)
    assert (res.success, res.fun, res.nfev) == (True, 5, 1)
    assert res.message == "All independent variables were fixed by bounds."
    assert res.keys() == solve(distance_to(0, 0), [1, 1], bounds=[(0, 1)]).keys()
    res = solve(**fixed, constraints=ineq(lambda x: x[1]))
    assert (res.status, res.nfev) == (4, 0)
    assert np.isnan(res.fun)
    assert solve(**fixed, constraints=eq(np.sum)).status == 4


@pytest.mark.parametrize("given", [{}, {"jac": gradient_to(1, 2)}])
def test_an_optimal_start_takes_one_iteration(given):
    calls = []
    res = solve(distance_to(1, 2), [1, 2], callback=calls.append, **given)
    assert_solves(res, [1, 2], 1e-7)
    assert res.nit == len(calls) == 1


def test_a_start_beside_an_interior_minimum_succeeds():
    assert_solves(solve(lambda x: 3 + rosen(x), [1 + 1e-13, 1], jac=rosen_der), [1, 1], 1e-9)


class TestCallback:
    def test_intermediate_result(self):
        seen = []
        res = solve(**hs71(), callback=lambda intermediate_result: seen.append(intermediate_result))
        assert [state.nit for state in seen] == list(range(1, res.nit + 1))
        assert isinstance(seen[-1], OptimizeResult)
        assert (seen[-1].fun, seen[-1].optimality) == (res.fun, res.optimality)

    def test_xk_is_a_copy_and_its_answer_is_ignored(self):
        def spoil(xk):
            xk[:] = np.nan
            return True

        assert_solves(solve(**hs71(), callback=spoil), HS71_SOLUTION)

    def test_xk_and_state_may_stop_by_returning_true(self):
        res = solve(**hs71(), callback=lambda xk, state: state.niter == 2)
        assert (res.status, res.nit, res.success) == (99, 2, False)

    def test_stop_iteration_equals_maxiter(self):
        def stop(intermediate_result):
            if intermediate_result.nit == 3:
                raise StopIteration

        stopped, limited = solve(**hs71(), callback=stop), solve(**hs71(), options={"maxiter": 3.1})
        assert stopped.message == "`callback` raised `StopIteration`."
        assert (stopped.status, limited.status) == (99, 9)
        assert (stopped.nit, stopped.fun) == (limited.nit, limited.fun)
        assert_array_equal(stopped.x, limited.x)


class TestOptions:
    @pytest.mark.parametrize("name", ["tol", "ftol", "gtol"])
    def test_a_loose_tolerance_saves_iterations(self, name):
        arguments = {"fun": lambda x: np.sum(x**4), "x0": [1.0, 2], "jac": lambda x: 4 * x**3}
        loose = solve(**arguments, options={name: 1e-3})
        assert loose.success
        assert loose.nit < solve(**arguments).nit

    def test_an_unreachable_tolerance_ends_at_the_limit_of_rounding(self):
        res = solve(**hs71(0), tol=1e-30)
        assert_solves(res, HS71_SOLUTION)
        assert "rounding" in res.message

    @pytest.mark.parametrize(("name", "step"), [("eps", 1e-4), ("finite_diff_rel_step", 1e-3)])
    def test_the_difference_step(self, name, step):
        fun = Recorded(distance_to(0))
        solve(fun, [10.0], options={name: 1e-4, "maxiter": 0})
        assert_allclose(fun.points[1] - fun.points[0], step)

    def test_trust_constr_options_and_none_are_silent(self):
        options = {
            "initial_tr_radius": 2,
            "sparse_jacobian": True,
            "later": None,
            "xtol": 1e-12,
            "barrier_tol": 1e-9,
        }
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_solves(solve(**hs71(), options=options), HS71_SOLUTION)


def test_a_result_is_plain_data():
    res = solve(**hs71(), options={"history": True})
    stored = pickle.dumps(res)
    assert b"fdipa_scipy" not in stored
    assert type(pickle.loads(stored)) is OptimizeResult
    np.testing.assert_equal(dict(pickle.loads(stored)), dict(res))


def test_a_run_lets_go_of_the_objective_without_the_cycle_collector():
    def fun(x):
        return x @ x

    alive = weakref.ref(fun)
    gc.disable()
    try:
        fdipa(fun, [2.0, 3.0], constraints={"type": "ineq", "fun": lambda x: x[0] - 1})
        del fun
        assert alive() is None
    finally:
        gc.enable()


def test_a_tight_barrier_tol_holds_even_once_f_has_settled():
    """From another solver's answer, f settles after one step."""
    bounds, x0 = [(0, None)] * 2, [1e-9, 1.0]
    res = solve(lambda x: x[0] + (x[1] - 1) ** 2, x0, {"barrier_tol": 1e-14}, bounds=bounds)
    assert res.success
    assert res.x[0] < 1e-13
