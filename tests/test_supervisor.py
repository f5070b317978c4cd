"""The loop's own decisions, on made-up models."""

from types import SimpleNamespace

import numpy as np
import pytest
from made_up import CENTRAL, FORWARD, Functions, model_of, point
from scipy.optimize import LinearConstraint
from support import solve

from fdipa_scipy._engine.iteration import Iteration
from fdipa_scipy._engine.step.direction import Direction
from fdipa_scipy._engine.step.search import Step
from fdipa_scipy._engine.supervisor import Supervisor
from fdipa_scipy._engine.terms.arrays import EMPTY
from fdipa_scipy._engine.terms.point import Noise
from fdipa_scipy._engine.terms.settings import Settings
from fdipa_scipy._engine.terms.state import Residuals, State

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def iteration(model, start, **settings):
    return Iteration(model, Settings(**settings), start, SimpleNamespace(iterate=lambda _: None))


@pytest.mark.threshold("LONG_DISTANCE", "RETURNS_TO_FORWARD")
@pytest.mark.parametrize(("distance", "fewest", "most"), [(1e-4, 0, 0), (0.3, 1, 10)])
def test_long_steps_bring_back_forward_differences_but_not_without_end(distance, fewest, most):
    old, new = point(-1.0, **CENTRAL), point(-1.0, 1 - distance, x=distance, **CENTRAL)
    model, returns = model_of(old), []
    model.coarsen = lambda: returns.append(None) or True
    supervisor = iteration(model, new).supervisor
    for _ in range(30):
        supervisor.record_step(Step(new, new.f, 1.0, 1.0, True), old, distance, False)
    assert fewest <= len(returns) <= most


@pytest.mark.threshold("RESTARTS_WITH_HESSIAN")
@pytest.mark.parametrize(("restarts", "trusted"), [(1, True), (10, False)])
def test_a_hessian_is_given_up_after_several_restarts(restarts, trusted):
    supervisor = iteration(model_of(at := point(1.0)), at).supervisor
    for _ in range(restarts):
        supervisor.progress.record_restart(at, 0.0, False, EMPTY)
    assert supervisor.trusts_hessian == trusted


@pytest.mark.threshold("NEARLY_SOLVED")
def test_a_degenerate_vertex_is_an_answer_if_either_estimate_of_lambda_shows_it():
    at = point(-1.0, 100.0, g=[-1e-12] * 2)
    run = iteration(model_of(at), at)
    run.state.multipliers, run.state.residuals = np.array([0.5, 0.5]), Residuals(error=1e-6)
    descent = Direction(np.zeros(1), np.array([2.0, -1.0]), np.zeros(2), curvature=0.0)
    run.supervisor.test_optimality(at, descent, at.rows)
    assert run.state.residuals.converged


@pytest.mark.threshold("NOISY_DISTANCE")
@pytest.mark.parametrize(("distance", "noisy"), [(1e-8, True), (1e-4, False)])
def test_a_step_hardly_longer_than_the_differences_teaches_no_curvature(distance, noisy):
    """Newton's step is this long."""
    model = Functions(
        1.0, lambda x: (x[0] - 1 - distance) ** 2 / 2, lambda x: x - 1 - distance, **FORWARD
    )
    model.hessian, pairs = lambda *_: np.eye(1), []
    run = iteration(model, model.at(1.0), maxiter=1, diagnosis=False, gtol=1e-15)
    run.curvature.update = lambda pair, _: pairs.append(pair)
    run.run()
    assert [pair.noisy for pair in pairs] == [noisy]


@pytest.mark.threshold("MOST_KEPT")
def test_the_first_steps_towards_a_bound_go_most_of_the_way_but_leave_room():
    slacks = []
    solve(
        np.sum, [1.0], jac=np.ones_like, bounds=[(0, None)], callback=lambda x: slacks.append(x[0])
    )
    assert 1e-6 < slacks[1] < 1e-2


@pytest.mark.threshold("MOST_KEPT_IF_CURVED")
def test_the_first_steps_towards_a_curved_boundary_leave_room_too():
    slacks, row = [], {"type": "ineq", "fun": lambda x: x, "jac": lambda x: np.ones((1, 1))}
    solve(np.sum, [1.0], jac=np.ones_like, constraints=row, callback=lambda x: slacks.append(x[0]))
    assert 1e-5 < slacks[1] < 1e-2


def linear_program(slope, rows, limits, x0):
    slope = np.array(slope, float)
    given = {"jac": lambda x: slope, "hess": lambda x: np.zeros((2, 2))}
    res = solve(slope.dot, x0, constraints=LinearConstraint(rows, ub=limits), **given)
    assert res.success, res.message
    return res.x


@pytest.mark.threshold("DRIFT")
def test_a_variable_that_f_ignores_is_not_carried_off_without_limit():
    assert linear_program([1, 0], [[1, -1], [-1, 0]], 0, [1, 2])[1] < 1e7


@pytest.mark.threshold("DRIFT")
def test_the_way_to_an_answer_far_beyond_a_poor_guess_is_not_taken_for_drift(monkeypatch):
    limited = []
    monkeypatch.setattr(
        "fdipa_scipy._engine.iteration.limit_centring", lambda *_: limited.append(1)
    )
    assert linear_program([-1, -2], [[1, 1], [-1, 3]], 1000, [1, 1]) == pytest.approx([500, 500])
    assert not limited


@pytest.mark.parametrize(("error", "acceptable"), [(1e-2, True), (0.5, False)])
def test_an_earlier_iterate_within_the_jumps_counts_if_long_differences_agree(error, acceptable):
    earlier, stuck = (point(slope, g=[-1.0], **FORWARD) for slope in (1e-3, 1.0))
    supervisor = Supervisor(model_of(stuck), Settings(), State(stuck), None, None)
    supervisor.state.residuals = Residuals(error=error)
    supervisor.progress.iterates.append(earlier)
    supervisor.scales.noise = Noise(1e-6, measured=True, coarse=True)
    supervisor._look_for_an_acceptable_point()
    assert (supervisor.progress.acceptable is not None) == acceptable
