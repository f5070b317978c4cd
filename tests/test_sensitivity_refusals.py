"""Where the answer has no derivative, or the input is bad, the error says why and where."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, OptimizeResult, minimize
from support import INF, distance_to, ineq, solve

from fdipa_scipy import inverse_hessian, sensitivity

FREE = (None, None)


def quadratic(p, **more):
    """The functions, with both derivatives, of the squared distance from (p[0], 1)."""
    return {
        "fun": distance_to(p[0], 1),
        "jac": lambda x: 2 * (x - [p[0], 1]),
        "hess": lambda x: 2 * np.eye(2),
        **more,
    }


def plus(problem, fun, slope, curvature):
    """Adds a function of x[0] - 1."""
    return {
        "fun": lambda x: problem["fun"](x) + fun(x[0] - 1),
        "jac": lambda x: problem["jac"](x) + np.array([slope(x[0] - 1), 0]),
        "hess": lambda x: problem["hess"](x) + np.diag([curvature(x[0] - 1), 0]),
    }


def valley(p):
    return {
        "fun": lambda x: (x.sum() - p[0]) ** 2,
        "jac": lambda x: np.full(2, 2 * (x.sum() - p[0])),
        "hess": lambda x: np.full((2, 2), 2.0),
    }


def quartic(p):
    return {
        "fun": lambda x: (x[0] - 1) ** 4 + (x[1] - p[0]) ** 2,
        "jac": lambda x: [4 * (x[0] - 1) ** 3, 2 * (x[1] - p[0])],
        "hess": lambda x: np.diag([12 * (x[0] - 1) ** 2, 2]),
    }


# Each is solved at p = 1.
DEGENERATE = {
    "a weakly active bound": (
        lambda p: quadratic(p, bounds=[(1, None), FREE]),
        r"weakly active.*: the lower bound of x\[0\]\.",
    ),
    "a weakly active curve": (
        lambda p: quadratic(p, constraints=[ineq(lambda x: 9 - x[0]), ineq(lambda x: 2 - x @ x)]),
        r"weakly active.*: `constraints\[1\]`\.",
    ),
    "a repeated row": (
        lambda p: quadratic(p, constraints=LinearConstraint([[1, 1], [1, 0], [2, 2]], [3, 0, 6])),
        r"dependent.*: `constraints`, row 0; `constraints`, row 2\.",
    ),
    "three rows at a corner": (
        lambda p: quadratic(p, bounds=[(2, 9)] * 2, constraints=LinearConstraint([1, 1], 4, INF)),
        r"dependent.*x\[0\].*x\[1\].*`constraints`",
    ),
    "opposing rows": (
        lambda p: quadratic(p, constraints=LinearConstraint([[1, 1], [-1, -1]], [3, -3])),
        r"dependent.*row 0.*row 1",
    ),
    "a valley": (valley, r"flat direction in x\[0\], x\[1\]:"),
    "a quartic": (quartic, r"flat direction in x\[0\]:"),
    "a jump in the slope": (
        lambda p: plus(quadratic(p + 0.1), abs, np.sign, lambda t: 0),
        r"kink in x\[0\]:",
    ),
    "a jump in the curvature": (
        lambda p: plus(
            quadratic(p), lambda t: max(t, 0) ** 2, lambda t: 2 * max(t, 0), lambda t: 2 * (t > 0)
        ),
        r"kink in x\[0\]",
    ),
}


def up_to(order, problem):
    return {key: value for key, value in problem.items() if key not in ("jac", "hess")[order:]}


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("case", DEGENERATE)
def test_a_degenerate_answer(case, order):
    problem, message = DEGENERATE[case]
    at_p = up_to(order, problem(np.ones(1)))
    res = solve(x0=[3, 2], **at_p)
    with pytest.raises(ValueError, match=message):
        sensitivity(res, lambda p: up_to(order, problem(p)), 1.0)
    with pytest.raises(ValueError, match=message):
        inverse_hessian(res, **at_p)


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize(
    "problem",
    [lambda p: quadratic(3 + abs(p)), lambda p: quadratic([0], bounds=[(1 + abs(p[0]), 9), FREE])],
    ids=["in the objective", "in a bound"],
)
def test_a_kink_in_a_parameter(problem, order):
    res = solve(x0=[3, 2], **problem(np.zeros(1)))
    with pytest.raises(ValueError, match=r"kink in p\[0\]:"):
        sensitivity(res, lambda p: up_to(order, problem(p)), 0.0)


def test_a_faint_kink_is_not_taken_for_noise():
    def fun(x):
        return 1 + (x[0] - 0.5) ** 2 + 1e-4 * abs(x[0] - 0.5) + (x[1] - 1) ** 2

    with pytest.raises(ValueError, match=r"kink in x\[0\]:"):
        inverse_hessian(solve(fun, [1, 2]), fun)


def test_a_wrong_hessian():
    right = quadratic([2.0])
    with pytest.raises(ValueError, match=r"x\[1\].*`hess` that was given"):
        inverse_hessian(solve(x0=[3, 2], **right), **{**right, "hess": lambda x: np.diag([2, 3])})


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("gap", [1e-4, -1e-4])
def test_a_row_that_is_only_nearly_weak_is_answered(gap, order):
    def problem(p):
        return up_to(order, quadratic(p, bounds=[(1 + gap, None), FREE]))

    found = sensitivity(solve(x0=[3, 2], **problem([1.0])), problem, 1.0)
    np.testing.assert_allclose(found.x, [[gap < 0], [0]], atol=1e-6)


def bounded(p):
    return quadratic(p, bounds=[FREE, (p[1], None)])


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize(
    ("p", "message"),
    [
        ([1.1, 2], r"x\[0\] would still have to move"),
        ([1, 1.9], r"should be at their limits: the lower bound of x\[1\]"),
        ([1, 2.1], r"not strictly inside the lower bound of x\[1\]"),
    ],
)
def test_the_answer_of_another_problem(p, message, order):
    res = solve(x0=[3, 3], **bounded([1, 2]))
    with pytest.raises(ValueError, match=f"no KKT point.*{message}"):
        sensitivity(res, lambda q: up_to(order, bounded(q)), p)


def test_a_run_that_stopped_early():
    def fun(x):
        return np.sum(np.cosh(x - [1, 2]))

    with pytest.raises(ValueError, match="no KKT point"):
        inverse_hessian(solve(fun, [4, 4], options={"maxiter": 1}), fun)


def test_bounds_or_constraints_that_were_left_out():
    fun = distance_to(0, 0)
    for limits in ({"bounds": [(1, 9), FREE]}, {"constraints": ineq(lambda x: x[0] - 1)}):
        with pytest.raises(ValueError, match="no KKT point"):
            inverse_hessian(solve(fun, [3, 3], **limits), fun)


def test_limits_that_part():
    def problem(p):
        return quadratic([0], bounds=[(1, p[0]), FREE])

    with pytest.raises(ValueError, match=r"along p\[0\].*changes its form"):
        sensitivity(solve(x0=[1, 2], **problem([1.0])), problem, 1.0)


def test_an_inverse_that_will_not_fit_is_refused_before_any_call():
    res = OptimizeResult(x=np.zeros(100_000), v=[])
    with pytest.raises(ValueError, match="dense matrix of order 100000"):
        inverse_hessian(res, pytest.fail)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"res": minimize(distance_to(1, 1), [0, 0], method="SLSQP")}, TypeError, "`res` must be"),
        ({"problem": quadratic([1])}, TypeError, "`problem` must be callable"),
        ({"problem": lambda p: distance_to(1, 1)}, TypeError, "must return a dict"),
        ({"problem": lambda p: {"x0": [0, 0]}}, ValueError, "under 'fun'"),
        ({"problem": lambda p: quadratic(p, bound=None)}, ValueError, "the key 'bound'"),
        ({"problem": lambda p: {**quadratic(p), "jac": True}}, ValueError, r"\(f, gradient\)"),
        ({"p": [np.nan]}, ValueError, "`p` must be finite"),
        ({"p": [[1.0]]}, ValueError, "`p` must be a vector"),
        ({"workers": 0}, ValueError, "`workers` must be"),
    ],
)
def test_bad_input(changes, error, message):
    arguments = {"res": solve(x0=[3, 2], **quadratic([1])), "problem": quadratic, "p": 1.0}
    with pytest.raises(error, match=message):
        sensitivity(**{**arguments, **changes})


def test_the_users_exception_passes_through():
    def problem(p):
        if p[0] != 1:
            raise ValueError("the user's own")
        return quadratic(p)

    with pytest.raises(ValueError, match="the user's own"):
        sensitivity(solve(x0=[3, 2], **quadratic([1])), problem, 1.0)
