"""Section 4 of the paper, on the engine's own steps at random interior points."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fdipa_scipy._engine.linear.system import KKTSystem
from fdipa_scipy._engine.problem.functions import Call, Constraint, Objective
from fdipa_scipy._engine.problem.problem import Problem
from fdipa_scipy._engine.step.direction import deflected_direction, solve_direction
from fdipa_scipy._engine.step.merit import Merit
from fdipa_scipy._engine.step.multipliers import StepMultipliers, dikin
from fdipa_scipy._engine.step.search import Line
from fdipa_scipy._engine.step.weights import Constant, Curvature
from fdipa_scipy._engine.terms.settings import Settings

FRACTIONS = st.floats(0.05, 0.95)


def at_the_origin(cost, normals, slack, bend, settings):
    """min cost'x + bend |x|^2 / 2 with normals x + bend |x|^2 / 2 <= slack, at x = 0."""
    n = len(cost)
    objective = Objective(
        Call(lambda x: cost @ x + bend * x @ x / 2), Call(lambda x: cost + bend * x), None, None
    )
    rows = Constraint(
        "rows",
        np.full(len(slack), -np.inf),
        slack,
        fun=Call(lambda x: normals @ x + bend * x @ x / 2),
        jac=Call(lambda x: normals + bend * x),
    )
    problem = Problem(
        objective, [rows], np.full(n, -np.inf), np.full(n, np.inf), np.zeros(n), settings
    )
    return problem, problem.differentiate(problem.start, problem.objective(problem.start))


@st.composite
def steps(draw):
    """Step 1 of Algorithm I. The first `active` rows are within 1e-13 of their limits."""
    n, m = draw(st.integers(1, 6)), draw(st.integers(1, 8))
    active = draw(st.integers(0, min(n - 1, m)))
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    settings = Settings(
        alpha=draw(FRACTIONS), eta=draw(FRACTIONS), nu=draw(FRACTIONS), phi=draw(st.floats(0.1, 10))
    )
    slack = np.r_[np.full(active, 1e-13), 10 ** random.uniform(-2, 1, m - active)]
    problem, point = at_the_origin(
        random.standard_normal(n), random.standard_normal((m, n)), slack, 1.0, settings
    )
    root = random.standard_normal((n, n))
    b, lam = root @ root.T + 0.1 * np.eye(n), 10 ** random.uniform(-1, 1, m)

    system, merit = KKTSystem(problem.box), Merit(problem, point)
    assert system.factor(b, point.jacobian, slack / lam, np.ones(n))
    descent = solve_direction(system, point, lam, point.rows)
    deflection = Constant(problem, settings)(point, lam, descent, 0.0)
    deflection = deflection._replace(omega=random.uniform(0.5, 2, m))
    direction = deflected_direction(system, point, descent, deflection, merit, settings.alpha)

    matrix = np.block([[b, point.jacobian.T], [lam[:, None] * point.jacobian, np.diag(point.g)]])
    d1 = np.linalg.solve(matrix, np.r_[np.zeros(n), -lam * deflection.omega])[:n]
    rho = (direction.d - descent.d) @ d1 / (d1 @ d1)
    return SimpleNamespace(**locals())


@given(steps())
def test_lemma_4_1_the_matrix_is_nonsingular(step):
    assert np.linalg.matrix_rank(step.matrix) == step.n + step.m
    assert step.system.last_shift == 0
    found = step.matrix @ np.r_[step.descent.d, step.descent.multipliers]
    assert_allclose(found, np.r_[-step.point.grad, np.zeros(step.m)], atol=1e-9)


@given(steps())
def test_lemma_4_2_d0_is_a_descent_direction(step):
    d0 = step.descent.d
    assert d0 @ step.point.grad <= -d0 @ step.b @ d0 + 1e-10


@given(steps())
def test_lemma_4_3_d_keeps_a_fraction_alpha_of_the_slope(step):
    gradient = step.point.grad
    assert step.direction.d @ gradient <= step.settings.alpha * step.descent.d @ gradient + 1e-12


@given(steps())
def test_bound_4_3_on_rho(step):
    assert 0 < step.rho <= step.settings.phi * step.descent.d @ step.descent.d * (1 + 1e-6)


@given(steps())
def test_the_slope_on_active_rows_is_minus_rho_omega(step):
    slopes = (step.point.jacobian @ step.direction.d)[: step.active]
    assert_allclose(slopes, -step.rho * step.deflection.omega[: step.active], rtol=1e-5, atol=1e-10)


@given(steps())
def test_lemma_4_5_the_search_ends(step):
    search = Line(step.problem, step.settings, step.system, None)
    found = next(search(step.point, step.direction, step.merit, 0.0))
    assert (
        found.f
        <= step.point.f + found.t * step.settings.eta * step.direction.d @ step.point.grad + 1e-15
    )
    assert (found.trial.g < 0).all()
    assert (found.trial.g <= step.point.g)[step.direction.multipliers < 0].all()


@given(st.integers(1, 5), st.integers(0, 2**16))
def test_rule_5_2_with_b_zero_gives_dikins_direction(n, seed):
    random = np.random.default_rng(seed)
    cost, normals, slack = (
        random.standard_normal(n),
        random.standard_normal((3 * n, n)),
        random.uniform(0.1, 2, 3 * n),
    )
    problem, point = at_the_origin(cost, normals, slack, 0.0, Settings())
    far_below_the_cap = SimpleNamespace(multipliers=np.full(3 * n, 1e3))
    lam = dikin(StepMultipliers(None, point.g, far_below_the_cap, None, 0.0))
    system = KKTSystem(problem.box)
    assert system.factor(np.zeros((n, n)), point.jacobian, slack / lam, np.ones(n))
    expected = np.linalg.solve(normals.T @ (normals / slack[:, None] ** 2), -cost)
    assert_allclose(
        solve_direction(system, point, lam, point.rows).d, expected, rtol=1e-7, atol=1e-10
    )


def test_curvature_weights_follow_the_rows_and_vanish_on_linear_ones():
    objective = Objective(Call(np.sum), Call(np.ones_like), None, None)
    bends = np.array([3.0, 50.0])
    rows = Constraint(
        "rows",
        np.full(2, -np.inf),
        np.full(2, 99.0),
        fun=Call(lambda x: bends * (x @ x) / 2),
        jac=Call(lambda x: np.outer(bends, x)),
    )
    problem = Problem(
        objective, [rows], np.array([-1, -np.inf]), np.full(2, np.inf), np.zeros(2), Settings()
    )
    old, new = problem.start, problem.evaluate(np.array([0.3, 0.4]))
    rule = Curvature(problem, Settings())
    rule.moved(problem.linearize(old), problem.linearize(new))
    assert_allclose(rule.omega, [0, 3, 50])
