"""Linear inequalities and rows marked `keep_feasible` guard every other function."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, brentq
from support import INF, Recorded, assert_solves, distance_to, eq, gradient_to, ineq, solve

from fdipa_scipy._adapter.constraints import read_constraints, read_objective
from fdipa_scipy._engine.problem.problem import Problem
from fdipa_scipy._engine.terms.settings import Settings

WALL = np.array([1.0, -1.0])
WALLS = {
    "linear": LinearConstraint(WALL, 0.05, INF),
    "marked": NonlinearConstraint(WALL.dot, 0.05, INF, keep_feasible=True),
    "one row marked": NonlinearConstraint(
        lambda x: [x[0] - x[1], x[0]], [0.05, 0.2], INF, keep_feasible=[True, False]
    ),
}


def walled(function):
    def call(x, *more):
        assert x[0] - x[1] > 0.05, f"called with a wall of {x[0] - x[1]}"
        return function(x, *more)

    return call


def stiffness(x):
    return x[0] ** 4 - x[1] ** 4


@pytest.mark.parametrize("derivatives", [0, 1, 2])
@pytest.mark.parametrize("x0", [[0.5, 0.6], [0.5, 0.45], [2.9, 0.2]])
@pytest.mark.parametrize("wall", WALLS)
def test_a_tube_is_never_modelled_with_too_thin_a_wall(wall, x0, derivatives):
    given = {
        "jac": walled(lambda x: 4 * WALL * x**3),
        "hess": walled(lambda x, v: np.diag(12 * v[0] * WALL * x**2)),
    }
    model = NonlinearConstraint(walled(stiffness), 1, INF, **dict([*given.items()][:derivatives]))
    res = solve(
        walled(lambda x: WALL @ x**2),
        x0,
        jac=walled(lambda x: 2 * WALL * x) if derivatives else None,
        hess=walled(lambda x: np.diag(2 * WALL)) if derivatives == 2 else None,
        bounds=[(0.1, 3)],
        constraints=[model, WALLS[wall]],
    )
    outer = brentq(lambda r: r**4 - (r - 0.05) ** 4 - 1, 1, 3)
    assert res.success, res.message
    assert res.fun <= (1 + 1e-5) * (0.1 * outer - 0.05**2)
    assert not res.relaxed


@pytest.mark.parametrize("jac", [None, gradient_to(3, 4, 0)])
def test_a_curved_guard_is_followed_to_the_answer(jac):
    disc = NonlinearConstraint(lambda x: x[:2] @ x[:2], -INF, 1, keep_feasible=True)
    model = Recorded(lambda x: x[2] - x[0] * x[1])
    row = ineq(model, jac=lambda x: [-x[1], -x[0], 1])
    res = solve(distance_to(3, 4, 0), [-2, 0.1, -1], jac=jac, constraints=[row, disc])
    angles = np.linspace(0.5, 1.5, 200_001)
    c, s = np.cos(angles), np.sin(angles)
    assert res.success, res.message
    assert_allclose(res.fun, np.min((c - 3) ** 2 + (s - 4) ** 2 + (c * s) ** 2), rtol=1e-7)
    assert all(x[:2] @ x[:2] < 1 for x in model.points)


def test_a_marked_constraint_is_guarded_by_the_linear_ones_and_by_earlier_marked_ones():
    first, second = Recorded(lambda x: x[0] * x[1]), Recorded(lambda x: x @ x)
    marked = [
        NonlinearConstraint(first, 1, INF, keep_feasible=True),
        NonlinearConstraint(second, -INF, 5, keep_feasible=True),
    ]
    res = solve(distance_to(4, -1), [-3, 1], constraints=[*marked, LinearConstraint([1, 0], 0.1)])
    assert_solves(res, [(7**0.5 + 3**0.5) / 2, (7**0.5 - 3**0.5) / 2])
    assert all(x[0] > 0.1 for x in first.points + second.points)
    assert all(x[0] * x[1] > 1 for x in second.points)


@pytest.mark.parametrize("kind", [eq, ineq])
def test_the_search_for_a_feasible_point_stays_inside_though_there_is_none(kind):
    row = kind(walled(lambda x: x[1] - x[0] - 1 - x[1] ** 2))
    res = solve(distance_to(0, 0), [0.5, 0.6], constraints=[row, WALLS["linear"]])
    assert res.status == 4
    assert "`constraints[0]`; `constraints[1]`" in res.message


def test_guards_that_conflict_are_refused_before_any_model_is_run():
    model, guards = Recorded(stiffness), LinearConstraint([WALL, -WALL], 0.05, INF)
    res = solve(distance_to(0, 0), [1, 0], constraints=[ineq(model), guards])
    assert res.status == 4
    assert not model.points
    assert [len(values) for values in res.constr] == [1, 2]
    mended = [ineq(stiffness), LinearConstraint([WALL, -WALL], [0.05, -1], INF)]
    assert_solves(
        solve(distance_to(2, 0), [1, 0], {"warm_start": res}, constraints=mended), [1.5, 0.5]
    )


def test_constraints_that_were_never_called_keep_their_place_in_the_result():
    others = [
        NonlinearConstraint(walled(lambda x: np.append(x, 0)), [0, 1, -INF], [2, 1, 3]),
        NonlinearConstraint(walled(lambda x: x), 0, INF, keep_feasible=[True, False]),
        ineq(walled(stiffness)),
    ]
    guards = LinearConstraint([WALL, -WALL], 0.05, INF)
    res = solve(distance_to(0, 0), [1, 0], bounds=[(-5, 5)], constraints=[*others, guards])
    assert res.status == 4
    assert [len(part) for part in res.constr] == [len(part) for part in res.v] == [3, 2, 1, 2, 2]
    assert np.isnan(np.concatenate(res.constr[:3] + res.v[:3])).all()
    assert len(res.multipliers) == 4 + 2 + 1 + 2


class TestAMarkedConstraintThatReadsTheCacheOfAnEarlierOne:
    def run(self, cache, lower=-INF, marks=(False, True)):
        def fills(x):
            cache["radius"] = x @ x
            return x[0]

        rows = [
            NonlinearConstraint(fills, -INF, 5, lambda x: [1, 0], keep_feasible=marks[0]),
            NonlinearConstraint(
                lambda x: cache["radius"], lower, 1, lambda x: 2 * x, keep_feasible=marks[1]
            ),
        ]
        return solve(distance_to(3, 4), [0.1, 0.1], jac=gradient_to(3, 4), constraints=rows)

    def test_a_marked_equality_guards_nothing_and_keeps_its_turn(self):
        assert_solves(self.run({}, lower=1), [0.6, 0.8])

    def test_an_empty_cache_is_explained(self):
        with pytest.raises(KeyError) as caught:
            self.run({})
        assert sys.version_info < (3, 11) or "Drop the mark" in caught.value.__notes__[0]

    def test_a_stale_cache_is_refused(self):
        with pytest.raises(ValueError, match="Drop the mark"):
            self.run({"radius": 0.02})

    @pytest.mark.parametrize("marks", [(False, False), (True, True)])
    def test_the_advice_works(self, marks):
        assert_solves(self.run({}, marks=marks), [0.6, 0.8])


def test_guards_with_no_interior_become_an_equality_and_the_result_says_so():
    guards = LinearConstraint([WALL, -WALL], [0.05, -0.05], INF)
    res = solve(distance_to(0, 0), [1, 0], constraints=[ineq(lambda x: x[1] ** 3 - 1), guards])
    assert_solves(res, [1.05, 1])
    assert res.relaxed
    assert "no interior" in res.message


def test_a_guard_is_not_loosened_for_the_row_that_opposes_it():
    row = ineq(walled(lambda x: 0.05 - x[0] + x[1]), jac=walled(lambda x: -WALL))
    res = solve(
        distance_to(2, 1), [0, 1], jac=gradient_to(2, 1), constraints=[row, WALLS["linear"]]
    )
    assert_solves(res, [1.525, 1.475])
    assert res.relaxed


def test_the_number_of_marks_is_checked():
    row = NonlinearConstraint(lambda x: x, 0, 1, keep_feasible=[True, False, True])
    with pytest.raises(ValueError, match="keep_feasible` has 3 flags for 2 values"):
        solve(distance_to(0, 0), [0.5, 0.5], constraints=row)


class TestTheGateItself:
    """Differences are planned to stay inside, so only a wrong plan would reach these checks."""

    POINTS = np.array([[2.0, 1.0], [1.0, 2.0], [1.0, 0.99], [2.0, -1.0], [1.0, 0.5]])

    def gate(self, wall):
        fun, model = Recorded(np.sum), Recorded(stiffness)
        constraints = read_constraints([NonlinearConstraint(model, 1, INF), WALLS[wall]], 2, [])
        objective = read_objective(fun, (), None, None, None)
        problem = Problem(
            objective, constraints, np.zeros(2), np.full(2, 3.0), np.array([2.5, 1]), Settings()
        )
        problem.admit(problem.start)
        model.points.clear()
        return problem, fun, model

    @pytest.mark.parametrize("wall", WALLS)
    def test_a_constraint_is_not_probed_outside_its_guards(self, wall):
        problem, _, model = self.gate(wall)
        values = problem.probe_constraint(problem.constraints[0], self.POINTS)
        assert_allclose(values[:, 0], [15, np.nan, np.nan, np.nan, 0.9375])
        assert_allclose(model.points, self.POINTS[[0, 4]])

    @pytest.mark.parametrize("wall", WALLS)
    def test_the_objective_is_not_probed_outside_any_inequality(self, wall):
        problem, fun, model = self.gate(wall)
        assert_allclose(problem.probe_objective(self.POINTS), [3, *[np.nan] * 4])
        assert_allclose(fun.points, self.POINTS[:1])
        assert_allclose(model.points, self.POINTS[[0, 4]])

    def test_outside_a_curved_guard_the_search_still_learns_its_value(self):
        problem, _, model = self.gate("marked")
        trial = problem.evaluate(np.array([1.0, 2.0]))
        assert not trial.inside
        assert_allclose(trial.g[-2:], [np.nan, 1.05])
        assert not model.points


def test_a_mark_in_a_dict_is_not_ignored_in_silence():
    marked = {"type": "ineq", "fun": lambda x: 1 - x @ x, "keep_feasible": True}
    with pytest.warns(OptimizeWarning, match=r"'keep_feasible' in `constraints\[0\]` is ignored"):
        res = solve(lambda x: x[0], np.zeros(2), constraints=[marked])
    assert_allclose(res.x, [-1, 0], atol=1e-5)
