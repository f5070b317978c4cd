"""The rules for a Hessian that is flat or indefinite, and for a start far outside curved rows."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import INF, solve

from fdipa_scipy._engine.linear.dense import DenseFactorization
from fdipa_scipy._engine.linear.system import KKTSystem
from fdipa_scipy._engine.terms.box import Box


def quadratic_program(hessian, slope, x0, **given):
    res = solve(
        lambda x: slope @ x + 0.5 * x @ hessian @ x,
        x0,
        jac=lambda x: slope + hessian @ x,
        hess=lambda x: hessian,
        **given,
    )
    assert res.success, res.message
    return res


def test_a_linear_program_does_not_walk_along_a_fine_polygon():
    angles = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    sides = LinearConstraint(np.c_[np.cos(angles), np.sin(angles)], -1, INF)
    res = quadratic_program(np.zeros((2, 2)), np.array([0, 1.0]), [0.8, 0.5], constraints=sides)
    assert res.fun == pytest.approx(-1)
    assert res.nit < 30


def test_the_gap_stays_open_while_the_hessian_is_shifted():
    n, steps = 100, 0
    for seed in range(3):
        random = np.random.default_rng(seed)
        a = random.standard_normal((n, n))
        rows = LinearConstraint(random.standard_normal((n // 4, n)), 0, 0)
        given = {"bounds": [(-1, 1)] * n, "constraints": rows}
        steps += quadratic_program(a + a.T, random.standard_normal(n), np.zeros(n), **given).nit
    assert steps < 85


def test_a_step_along_negative_curvature_is_lengthened():
    res = quadratic_program(-np.eye(1), np.zeros(1), [1e-4], bounds=[(-1, 1)])
    assert res.fun == pytest.approx(-0.5)
    assert res.nit < 13


def shifts_for(curvatures):
    """The shift for each of a series of Hessians of one variable."""
    system = KKTSystem(Box(np.array([-INF]), np.array([INF]), np.ones(1)))
    for curvature in curvatures:
        b = np.array([[curvature]])
        assert system.factor(b, np.zeros((0, 1)), np.zeros(0), np.ones(1), convex=False)
        yield system.shift


@pytest.mark.threshold("system.GROWTH", "system.DECAY", "FALLS_BEFORE_ZERO")
def test_a_steady_negative_curvature_gets_a_steady_shift_in_two_factorizations(monkeypatch):
    calls, factor = [], DenseFactorization.factor
    monkeypatch.setattr(DenseFactorization, "factor", lambda *a: calls.append(1) or factor(*a))
    shifts = shifts_for([-1.0] * 11)
    next(shifts)
    calls.clear()
    assert all(1 < shift < 3 for shift in shifts)
    assert len(calls) <= 20


@pytest.mark.threshold("FALLS_BEFORE_ZERO")
def test_the_shift_is_dropped_soon_after_the_hessian_turns_convex():
    assert list(shifts_for([-1.0] * 3 + [1.0] * 3))[-1] == 0


def test_a_row_that_is_flat_at_the_start_does_not_hold_phase_one_back():
    """The second row has no slope at x0, and the nearest point of the first violates it."""
    points = []

    def rows(x):
        points.append(x.copy())
        return [1 - x[0], (x[0] - x[1]) ** 2 - 0.01]

    def slopes(x):
        return [[-1, 0], [2 * (x[0] - x[1]), 2 * (x[1] - x[0])]]

    res = solve(
        lambda x: x @ x,
        np.zeros(2),
        {"maxiter": 0},
        jac=lambda x: 2 * x,
        constraints=NonlinearConstraint(rows, -INF, 0, slopes),
    )
    assert len(np.unique(points, axis=0)) < 10
    assert max(rows(res.x)) < 0


def test_min_z_keeps_to_the_nonlinear_equalities(monkeypatch):
    """With no patience for Levenberg-Marquardt, min z has to find the interior."""
    monkeypatch.setattr("fdipa_scipy._engine.start.phase_one.PATIENCE", 0)
    parabola = NonlinearConstraint(lambda x: x[1] - x[0] ** 2, 0, 0, lambda x: [[-2 * x[0], 1]])
    beyond = NonlinearConstraint(lambda x: x[0] ** 3, 8, INF, lambda x: [[3 * x[0] ** 2, 0]])
    res = solve(
        lambda x: x[1],
        np.ones(2),
        {"maxiter": 0},
        jac=lambda x: np.array([0, 1.0]),
        constraints=[parabola, beyond],
    )
    assert res.x[0] > 2
    assert abs(res.x[1] / res.x[0] ** 2 - 1) < 0.2
