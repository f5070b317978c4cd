"""Bad input fails at once and names the argument; a failed run says what happened."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning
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


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"x0": [0, np.nan]}, ValueError, r"x0\[1\] is nan"),
        ({"x0": [1j, 0]}, ValueError, "`x0` must hold real"),
        (
            {"bounds": [(0, 1), (2, 1)]},
            ValueError,
            "An upper bound is less than.*`bounds`, entry 1",
        ),
        ({"bounds": [(0, 1)] * 3}, ValueError, "number of bounds is not compatible"),
        ({"bounds": (0, 1)}, ValueError, "`bounds` must be"),
        ({"bounds": Bounds(INF, INF)}, ValueError, "cannot be met"),
        ({"constraints": [{"fun": np.sum}]}, KeyError, r"constraints\[0\].* has no 'type'"),
        ({"constraints": {"type": "eq"}}, ValueError, "'fun'"),
        ({"constraints": {"type": "less", "fun": np.sum}}, ValueError, "'less'"),
        ({"constraints": [ineq(np.sum), 3]}, TypeError, r"constraints\[1\]"),
        (
            {"constraints": [LinearConstraint([1, 2, 3], 0, 1)]},
            ValueError,
            r"\[0\].A` must have 2 col",
        ),
        (
            {"constraints": [LinearConstraint([1, np.nan], 0, 1)]},
            ValueError,
            r"\[0\].A` must be finite",
        ),
        (
            {"constraints": LinearConstraint(sparse.csr_matrix([1, INF]), 0)},
            ValueError,
            "must be finite",
        ),
        (
            {"constraints": [NonlinearConstraint(np.sum, 2, 1)]},
            ValueError,
            r"constraints\[0\]`, entry 0",
        ),
        (
            {"constraints": NonlinearConstraint(np.sum, [0, 0], 1)},
            ValueError,
            "2 limits for 1 values",
        ),
        (
            {"constraints": [ineq(np.sum, jac=lambda x: np.ones(3))]},
            ValueError,
            r"\[0\].jac` must return shape",
        ),
        ({"constraints": ineq(np.sum, jac="central")}, ValueError, "`constraints.jac` must be"),
        ({"constraints": ineq(lambda x: None)}, ValueError, "must return real numbers"),
        (
            {"constraints": ineq(lambda x: np.ones(1 + (x[0] != 1)))},
            ValueError,
            "1 values at first, then 2",
        ),
        ({"fun": lambda x: x}, ValueError, "must return a scalar"),
        ({"fun": lambda x: None}, ValueError, "`fun` must return real"),
        ({"jac": lambda x: np.ones(3)}, ValueError, r"`jac` must return shape \(2,\)"),
        ({"jac": np.sign, "hess": lambda x: np.eye(3)}, ValueError, "`hess` must return shape"),
        ({"options": {"finite_diff": "cs"}, "fun": np.linalg.norm}, ValueError, "complex values"),
        ({"callback": 3}, TypeError, "`callback`"),
        ({"options": {"hessian": "exact"}}, ValueError, "needs a callable `hess`"),
        ({"options": {"workers": 2}}, ValueError, "picklable"),
    ],
)
def test_bad_input(change, error, text):
    with pytest.raises(error, match=text):
        solve(**{"fun": distance_to(0, 0), "x0": [1, 1]} | change)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("maxiter", -1),
        ("maxiter", "many"),
        ("maxfev", np.nan),
        ("maxtime", 0),
        ("gtol", -1e-3),
        ("alpha", 1),
        ("eta", 0),
        ("nu", 1.5),
        ("phi", 0),
        ("search", "wolfe"),
        ("variant", 1992),
        ("finite_diff", "5-point"),
        ("eps", [1e-6] * 3),
        ("workers", 0),
        ("history", "yes"),
        ("warm_start", [1, 2]),
    ],
)
def test_bad_option(name, value):
    fun = Recorded(distance_to(0, 0))
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        solve(fun, [1, 1], options={name: value})
    assert not fun.points


def test_a_misspelt_option_gets_one_warning_with_a_suggestion():
    with pytest.warns(
        OptimizeWarning, match="options: max_iter, zzz. Did you mean `maxiter`"
    ) as caught:
        res = solve(distance_to(0, 0), [1, 1], options={"max_iter": 5, "zzz": 1})
    assert res.success
    assert len(caught) == 1
    assert caught[0].filename.endswith("support.py")


def test_an_unusable_sparsity_is_ignored_with_a_warning():
    row = NonlinearConstraint(np.sum, 1, INF, finite_diff_jac_sparsity=42)
    with pytest.warns(OptimizeWarning, match="finite_diff_jac_sparsity"):
        assert_solves(solve(distance_to(0, 0), [1, 1], constraints=row), [0.5, 0.5])


def test_conflicting_inequalities_are_named_and_f_is_not_called():
    rows = LinearConstraint([[0, 1], [1, 1], [0, -1], [1, 0]], -INF, [9, 50, 9, 1])
    res = solve(distance_to(0, 0), [0, 0], constraints=[ineq(lambda x: x[0] - 2), rows])
    assert (res.status, res.nfev) == (4, 0)
    assert "infeasible" in res.message
    assert "together: `constraints[0]`; `constraints[1]`, row 3." in res.message


@pytest.mark.parametrize("budget", [eq(lambda w: w.sum() - 1), LinearConstraint(np.ones(3), 1, 1)])
def test_an_equality_that_the_bounds_rule_out_is_named(budget):
    res = solve(distance_to(0, 0, 0), [0.2] * 3, bounds=[(0, 0.33)], constraints=[budget])
    assert res.status == 4
    assert "`constraints[0]`; the upper bound of x[0]" in res.message


def test_inconsistent_linear_equalities_are_found_without_the_objective():
    rows = LinearConstraint([[1, 1], [1, -1], [2, 2]], [1, 0, 3], [1, 9, 3])
    res = solve(distance_to(0, 0), [0, 0], constraints=[rows])
    assert (res.status, res.nfev) == (4, 0)
    assert "together: `constraints[0]`, row 0; `constraints[0]`, row 2." in res.message


def test_a_plunge_at_a_bound_is_no_success():
    assert not solve(lambda x: np.log(x[0]), [1], jac=np.reciprocal, bounds=[(0, 5)]).success


def test_an_equality_without_a_root_is_infeasible():
    assert solve(distance_to(1, 1), [1, 2], constraints=eq(lambda x: x @ x + 1)).status == 4


@pytest.mark.parametrize("jac", [None, lambda x: [-1, -2]])
@pytest.mark.parametrize(
    "constraints", [(), LinearConstraint([1, -1], -1, 1), eq(lambda x: x[0] - x[1])]
)
def test_an_unbounded_problem_says_so(jac, constraints):
    res = solve(
        lambda x: -x[0] - 2 * x[1], [1, 1], jac=jac, bounds=[(0, None)], constraints=constraints
    )
    assert (res.success, res.status) == (False, 12)
    assert "unbounded" in res.message


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"fun": lambda x: np.nan}, "The objective"),
        ({"jac": lambda x: [np.inf, 0]}, "The gradient"),
        ({"constraints": [ineq(lambda x: np.nan)]}, "`constraints[0]`"),
    ],
)
def test_nan_at_the_start_is_a_status(change, text):
    res = solve(**{"fun": distance_to(0, 0), "x0": [1, 1]} | change)
    assert res.status == 13
    assert res.message.startswith(text)


def test_a_failed_search_blames_a_wrong_gradient():
    res = solve(distance_to(1, 2), [3, 3], jac=lambda x: -gradient_to(1, 2)(x))
    assert res.status == 8
    assert "wrong gradient" in res.message
    assert res.nfev < 300


class TestCheckDerivatives:
    OPTIONS = (("check_derivatives", True),)

    @pytest.mark.parametrize("derivatives", [0, 1, 2])
    def test_right_derivatives_pass_from_inside(self, derivatives):
        arguments = hs71(derivatives)
        fun = Recorded(arguments["fun"])
        assert_solves(solve(**arguments | {"fun": fun}, options=dict(self.OPTIONS)), HS71_SOLUTION)
        assert all(np.prod(x) > 25 and x.min() > 1 and x.max() < 5 for x in fun.points)

    def test_a_wrong_gradient_entry(self):
        arguments = hs71()
        with pytest.raises(ValueError, match=r"`jac`: entry \[2\]"):
            solve(
                **arguments | {"jac": lambda x: arguments["jac"](x) * [1, 1, 1.01, 1]},
                options=dict(self.OPTIONS),
            )

    def test_a_wrong_jacobian_entry(self):
        arguments = hs71()
        arguments["constraints"][1].jac = lambda x: x * [2, 2, 2, -2]
        with pytest.raises(ValueError, match=r"`constraints\[1\].jac`: entry \[0, 3\]"):
            solve(**arguments, options=dict(self.OPTIONS))

    def test_a_wrong_hessian_entry(self):
        arguments = hs71(2)
        with pytest.raises(ValueError, match=r"`hess`: entry \[1, 1\]"):
            solve(
                **arguments | {"hess": lambda x: arguments["hess"](x) + np.diag([0, 1, 0, 0])},
                options=dict(self.OPTIONS),
            )

    def test_a_wrong_constraint_hessian(self):
        arguments = hs71(2)
        arguments["constraints"][1].hess = lambda x, v: v[0] * np.eye(4)
        with pytest.raises(ValueError, match="hess of the constraints"):
            solve(**arguments, options=dict(self.OPTIONS))
