"""The promises, on problems with a planted KKT point."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import in_units, rough
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import Recorded, kkt_error, row_values, solve, strictly_inside

from fdipa_scipy._planted import plant
from fdipa_scipy.testing import assert_kkt, planted_problems

ORDERS = pytest.mark.parametrize("derivatives", [0, 1, 2])
STRICTLY_CONVEX = planted_problems(["qp", "qcqp"])
CONVEX = planted_problems(["lp", "qp", "qcqp"])
SEEDS = st.integers(0, 2**16)
NARROWED = [
    ("qcqp", ["active", "active", "inactive", "active"], ["active", "duplicate"], 2, 1.0, 228),
    (
        "qcqp",
        ["weak", "weak", "active", "active"],
        ["active", "weak", "active", "active", "active", "active", "active", "active"],
        1,
        0.0,
        232,
    ),
]


def rescaled(constraint, factor, unit):
    """The same row, times `factor`, of the variables y = unit * x."""
    limits = factor * constraint.lb, factor * constraint.ub
    if isinstance(constraint, LinearConstraint):
        return LinearConstraint(factor * constraint.A / unit, *limits)
    return NonlinearConstraint(
        lambda y: factor * constraint.fun(y / unit),
        *limits,
        jac=lambda y: factor * constraint.jac(y / unit) / unit,
    )


@ORDERS
@given(problem=planted_problems())
def test_the_kkt_conditions_hold_at_the_answer(problem, derivatives):
    res = solve(**problem.arguments(derivatives))
    assert res.success, res.message
    scale = max(1.0, abs(problem.jac(res.x)).max())
    assert kkt_error(res, problem.jac, problem.bounds, problem.constraints) < 2e-5 * scale
    assert_kkt(res, problem.jac, bounds=problem.bounds, constraints=problem.constraints, tol=2e-5)


@ORDERS
@given(problem=STRICTLY_CONVEX)
def test_a_strictly_convex_problem_gives_the_planted_point(problem, derivatives):
    res = solve(**problem.arguments(derivatives))
    np.testing.assert_allclose(res.x, problem.solution, atol=1e-4)


@given(problem=planted_problems(["lp"]))
def test_a_linear_program_reaches_the_planted_value(problem):
    assert abs(solve(**problem.arguments()).fun) < 1e-7


@ORDERS
@given(problem=planted_problems())
def test_every_call_is_inside(problem, derivatives):
    arguments = problem.arguments(derivatives)
    objective = {
        name: Recorded(arguments[name]) for name in ("fun", "jac", "hess") if name in arguments
    }
    nonlinear = [c for c in arguments["constraints"] if isinstance(c, NonlinearConstraint)]
    for constraint in nonlinear:
        constraint.fun = Recorded(constraint.fun)
    res = solve(**arguments | objective)
    assert len(objective["fun"].points) == res.nfev > 0
    for function in objective.values():
        assert all(strictly_inside(x, problem.bounds, problem.constraints) for x in function.points)
    for constraint in nonlinear:
        assert all(strictly_inside(x, problem.bounds, []) for x in constraint.fun.points)


@ORDERS
@given(problem=planted_problems(equalities=False))
def test_f_never_rises_without_equalities(problem, derivatives):
    f = solve(**problem.arguments(derivatives), options={"history": True}).history["fun"]
    assert (np.diff(f) <= 1e-12).all()


@pytest.mark.parametrize(
    "options", [{}, {"variant": "paper", "maxiter": 60}, {"search": "line", "maxiter": 60}]
)
@given(problem=CONVEX)
def test_linear_equalities_hold_at_every_iterate_and_f_falls(problem, options):
    history = solve(**problem.arguments(), options=options | {"history": True}).history
    assert (np.diff(history["fun"]) <= 1e-10).all()
    for constraint in problem.constraints:
        if np.all(constraint.lb == constraint.ub):
            for x in history["x"]:
                np.testing.assert_allclose(row_values(constraint, x), constraint.lb, atol=1e-9)


@given(problem=STRICTLY_CONVEX, seed=SEEDS)
def test_reordering_and_rescaling_rows_does_not_move_the_answer(problem, seed):
    random = np.random.default_rng(seed)
    order = random.permutation(len(problem.constraints))
    rows = [rescaled(problem.constraints[i], 10 ** random.uniform(-6, 6), 1.0) for i in order]
    res = solve(**problem.arguments() | {"constraints": rows})
    assert res.success, res.message
    np.testing.assert_allclose(res.x, problem.solution, atol=1e-4)


@given(problem=STRICTLY_CONVEX, f=st.sampled_from([1e-8, 1.0, 1e8]), seed=SEEDS)
def test_units_do_not_matter(problem, f, seed):
    random = np.random.default_rng(seed)
    unit = 10 ** random.uniform(-3, 3, len(problem.x0))
    res = solve(
        lambda y: f * problem.fun(y / unit),
        problem.x0 * unit,
        jac=lambda y: f * problem.jac(y / unit) / unit,
        bounds=Bounds(problem.bounds.lb * unit, problem.bounds.ub * unit),
        constraints=[rescaled(c, 10 ** random.uniform(-6, 6), unit) for c in problem.constraints],
    )
    assert res.success, res.message
    np.testing.assert_allclose(res.x / unit, problem.solution, atol=1e-3)


def assert_solves_moved(problem, seed, decades, far, derivatives):
    """In units within `decades` of 1, and with origins up to 10**`far` units away."""
    random, n = np.random.default_rng(seed), len(problem.x0)
    unit = 10 ** random.uniform(-decades, decades, n)
    origin = unit * random.integers(-1, 2, n) * (10 ** random.uniform(0, far, n) - 1)
    moved = in_units(problem.arguments(derivatives), unit, origin)
    fun = Recorded(moved.pop("fun"))
    res = solve(fun, **moved)
    assert all(strictly_inside(y, moved["bounds"], moved["constraints"]) for y in fun.points)
    assert res.success, res.message
    np.testing.assert_allclose((res.x - origin) / unit, problem.solution, atol=1e-2)
    assert abs(res.fun) < 1e-4


@ORDERS
@pytest.mark.parametrize(("decades", "far"), [(9, 0), (6, 4)])
@given(problem=STRICTLY_CONVEX, seed=SEEDS)
def test_the_variables_units_and_origins_do_not_matter(problem, seed, decades, far, derivatives):
    assert_solves_moved(problem, seed, decades, far, derivatives)


@pytest.mark.parametrize("derivatives", [1, 2])
@given(problem=STRICTLY_CONVEX, seed=SEEDS)
def test_origins_a_million_units_away_do_not_matter(problem, seed, derivatives):
    assert_solves_moved(problem, seed, 0, 6, derivatives)


@pytest.mark.parametrize("planted", NARROWED)
def test_a_run_ends_though_it_stalls_after_its_spans_were_narrowed(planted):
    assert_solves_moved(plant(*planted), planted[-1], 0, 6, 2)


def solve_with_noise(problem, level, derivatives):
    """The result, and how far the exact f is above its minimum there."""
    arguments = problem.arguments(derivatives)
    fun = Recorded(rough(problem.fun, level))
    res = solve(**arguments | {"fun": fun})
    assert all(strictly_inside(x, problem.bounds, problem.constraints) for x in fun.points)
    return res, problem.fun(res.x)


@pytest.mark.parametrize("derivatives", [0, 1])
@given(problem=STRICTLY_CONVEX, level=st.sampled_from([1e-12, 1e-9, 1e-6]))
def test_slight_noise_moves_the_answer_only_as_far_as_it_must(problem, level, derivatives):
    res, excess = solve_with_noise(problem, level, derivatives)
    assert res.success or (res.status == 8 and not derivatives), res.message
    assert excess <= max(1000 * level, 1e-6)


@pytest.mark.parametrize(
    ("planted", "level", "derivatives"),
    [
        (("qp", ["weak", "active"], ["inactive", "weak", "weak"], 0, 30.0, 30), 1e-09, 1),
        (("qcqp", ["active", "inactive", "inactive", "inactive"], [], 0, 0.0, 0), 1e-12, 1),
        (
            (
                "qcqp",
                ["weak", "active", "weak", "weak", "weak", "inactive"],
                ["weak", "active", "active", "weak"],
                2,
                1.0,
                4,
            ),
            1e-09,
            0,
        ),
        (
            (
                "qp",
                ["weak", "active", "weak"],
                [
                    "inactive",
                    "duplicate",
                    "inactive",
                    "inactive",
                    "weak",
                    "inactive",
                    "active",
                    "active",
                ],
                0,
                30.0,
                35,
            ),
            1e-09,
            0,
        ),
    ],
)
def test_slight_noise_at_a_minimum_of_zero_gives_success(planted, level, derivatives):
    res, excess = solve_with_noise(plant(*planted), level, derivatives)
    assert res.success, res.message
    assert excess <= 1e-6


@pytest.mark.parametrize("derivatives", [0, 1])
@given(problem=STRICTLY_CONVEX, level=st.sampled_from([1e-5, 1e-4, 1e-3]))
def test_loud_noise_gives_no_false_success(problem, level, derivatives):
    res, excess = solve_with_noise(problem, level, derivatives)
    assert not res.success or excess <= 1000 * level


@given(problem=planted_problems())
def test_the_planted_point_is_a_kkt_point(problem):
    assert_kkt(
        problem.solution,
        problem.jac,
        bounds=problem.bounds,
        constraints=problem.constraints,
        tol=1e-9,
    )


def test_assert_kkt_names_what_fails():
    with pytest.raises(AssertionError, match="feasibility"):
        assert_kkt([0.5], lambda x: 2 * x, bounds=[(1, 2)])
    with pytest.raises(AssertionError, match="stationarity"):
        assert_kkt([0.5], lambda x: 2 * x)


def test_an_unknown_kind_is_refused():
    with pytest.raises(ValueError, match="`kinds`"):
        planted_problems(["milp"])


@pytest.mark.parametrize(
    ("bounds", "rows", "equalities"),
    [
        (5 * ["weak"] + ["active"], [], 2),
        (["active", "active", "inactive", "active", "weak", "weak"], ["weak", "weak", "active"], 2),
        (["active", "active", "weak", "inactive", "active", "weak"], ["duplicate", "weak"], 1),
    ],
)
def test_an_answer_that_no_step_improves_is_confirmed_in_new_spans(bounds, rows, equalities):
    assert_solves_moved(plant("qp", bounds, rows, equalities, 0.0, 171), 705, 6, 4, 0)
