"""What BFGS, Newton's B and the memory of pairs learn from made-up steps."""

from itertools import pairwise

import numpy as np
import pytest
from made_up import FORWARD, model_of, point
from numpy.testing import assert_allclose

from fdipa_scipy._engine.curvature.bfgs import Bfgs, LimitedBfgs
from fdipa_scipy._engine.curvature.forecast import Forecast
from fdipa_scipy._engine.curvature.memory import SecantMemory
from fdipa_scipy._engine.curvature.multisecant import consistent_pairs
from fdipa_scipy._engine.curvature.newton import Exact

ONE, AXES = np.ones(1), np.eye(2)


# BFGS.


def diagonal_after(curvatures, scaled=True):
    """Of B, which starts as I, after steps along the first axis that show these curvatures."""
    rule = Bfgs(np.ones(2), scaled, reuses_pairs=False)
    for curvature in curvatures:
        rule.learn(AXES[:1], curvature * AXES[:1], rows_curve=True)
    return rule.b.diagonal()


@pytest.mark.threshold("POWELL_DAMPING")
def test_negative_curvature_lowers_b_by_a_moderate_factor():
    assert 0.02 < diagonal_after([-1.0], scaled=False)[0] < 0.9


@pytest.mark.threshold("LEAST_FIRST_SCALING", "bfgs.LEAST_SCALING", "MOST_SCALING")
@pytest.mark.parametrize(
    ("curvatures", "least", "most"),
    [
        pytest.param([1e-9], 1e-4, 0.1, id="a flat first step"),
        pytest.param([1.0, 1e-9], 0.1, 0.9, id="a flat later step"),
        pytest.param([1.0, 1e9], 1.1, 10, id="a steep later step"),
    ],
)
def test_one_step_rescales_the_other_directions_only_so_far(curvatures, least, most):
    assert least < diagonal_after(curvatures)[1] < most


@pytest.mark.threshold("LIMITED_PAIRS")
def test_limited_bfgs_remembers_the_last_few_steps_and_no_more():
    rule = LimitedBfgs(np.ones(50), scaled=True)
    for k, axis in enumerate(np.eye(50)):
        rule.learn(axis[None], (1 + k) * axis[None], rows_curve=False)
    assert rule.times(np.eye(50)[47])[47] == pytest.approx(48)
    assert len(rule.save(brief=False)["steps"]) < 25


@pytest.mark.threshold("BRIEF_UP_TO")
@pytest.mark.parametrize(("n", "whole"), [(10, True), (300, False)])
def test_a_checkpoint_holds_b_itself_only_while_that_is_small(n, whole):
    assert ("bfgs" in Bfgs(np.ones(n), True, True).save(brief=True)) == whole


@pytest.mark.threshold("multisecant.LEAST_NEW_SHARE", "MOST_ASYMMETRY")
@pytest.mark.parametrize(
    ("older_step", "drift", "reused"),
    [([1, 3e-2], 0.0, True), ([1, 3e-4], 0.0, False), ([0, 1], 0.03, True), ([0, 1], 0.5, False)],
)
def test_an_older_pair_is_reused_if_it_is_new_and_fits_the_same_hessian(older_step, drift, reused):
    steps = np.array([[1.0, 0], older_step])
    assert (consistent_pairs(steps, steps + np.array([[0, 0], [drift, 0]])) is not None) == reused


# The memory of pairs.


def remembering(*points, depth=10):
    memory = SecantMemory(len(points[0].x), len(points[0].rows))
    for old, new in pairwise(points):
        memory.add(old, new, depth)
    return memory


@pytest.mark.threshold("MOST_NUMBERS", "SPARE_ROWS")
def test_a_thousand_variables_keep_all_the_pairs_that_are_wanted():
    memory = remembering(*(point(np.zeros(1000), x=k * k) for k in range(30)))
    assert list(memory.steps[:, 0]) == list(range(57, 37, -2))


@pytest.mark.threshold("memory.ERROR_MARGIN")
@pytest.mark.parametrize(("change", "curved"), [(1e-7, False), (1e-5, True)])
def test_the_error_of_differences_does_not_make_a_row_nonlinear(change, curved):
    old = point(g=-1.0, **FORWARD)
    memory = remembering(old, point(x=0.1, g=-0.9, jacobian=[[1 + change]], **FORWARD))
    assert (memory.row.size > 0) == curved


@pytest.mark.threshold("CLOSE_STEPS")
@pytest.mark.parametrize(("distance", "curvature"), [(0.1, 3.0), (30.0, 0.0)])
def test_only_steps_close_by_show_the_curvature_at_a_point(distance, curvature):
    memory = remembering(point(3 * distance, x=distance), at := point())
    assert memory.axis_curvature(at, np.zeros(0)).item() == pytest.approx(curvature)


def forecast(hessian, step, d):
    """Of the row x'H x / 2, after one step from zero."""
    hessian, step = np.array(hessian, float), np.array(step, float)
    old, new = (point(0 * x, x=x, g=-1.0, jacobian=[hessian @ x]) for x in (0 * step, step))
    (rule := Forecast()).update(remembering(old, new), new.span)
    return rule.along(np.array(d, float)).expected.item()


@pytest.mark.threshold("forecast.RIDGE")
def test_each_variable_of_a_separable_row_gets_about_its_own_curvature():
    assert_allclose(forecast(np.diag([2, 2, 20]), [1, 1, 1], [1, -1, 0]), 2, rtol=0.5)


@pytest.mark.threshold("forecast.RIDGE")
def test_a_variable_that_hardly_moved_does_not_take_a_coupling_for_its_own_curvature():
    assert abs(forecast([[0, 1], [1, 0]], [1, 1e-3], [0, 1])) < 0.5


# The user's Hessian.


def newton(at=None, curvature=1.0):
    at, hessian = at or point(1.0), curvature * np.eye(1)
    (model := model_of(at)).hessian = lambda *_: hessian
    return Exact(np.ones(1), model, at, np.ones(len(at.rows)), hessian)


@pytest.mark.threshold("DEEP_CUT", "DAMPED_SHARE")
@pytest.mark.parametrize(("share", "least", "most"), [(0.5, 1, 1), (0.02, 0.01, 0.3)])
def test_after_a_deep_cut_the_next_step_is_about_as_short(share, least, most):
    assert least <= 1 / (1 + newton().damping(ONE, 1.0, share)) <= most


@pytest.mark.threshold("DAMPING_DECAY")
def test_full_steps_remove_the_damping_over_a_few_iterations():
    rule = newton()
    first = rule.damping(ONE, 1.0, 0.01)
    assert 0.01 < rule.damping(ONE, 1.0, 1.0) / first < 0.7


@pytest.mark.threshold("STALE_MULTIPLIERS")
@pytest.mark.parametrize(("mu", "again"), [(1.01, False), (5.0, True)])
def test_the_hessian_is_taken_again_only_for_a_very_different_mu(mu, again):
    at = point(1.0, h=0.0)
    assert newton(at).revise(at, mu * ONE) == again


@pytest.mark.threshold("NEARBY_SHARE")
def test_at_a_minimum_the_hessian_gives_a_modest_size_of_the_gradient_nearby():
    assert 1e-7 < newton(curvature=1e-3).gradient_nearby(point()) < 1e-3


@pytest.mark.threshold("FLATTENED", "DIAGONAL_DECAY")
@pytest.mark.parametrize(("slope", "least", "most"), [(0.05, 1, 1), (1e-5, 0.01, 0.9)])
def test_shifts_shrink_step_by_step_once_the_gradient_is_far_below_its_start(slope, least, most):
    rule = newton()
    rule.matrix(point(slope, x=1.0), np.zeros(0))
    assert least <= rule.metric.item() <= most


def test_a_step_whose_square_underflows_is_learned_from_without_an_error():
    rule = Bfgs(np.full(2, 1e300), scaled=True, reuses_pairs=False)
    rule.learn(np.array([[1e-170, 0]]), np.array([[1e130, 0]]), rows_curve=False)
    assert np.isfinite(rule.b).all()
