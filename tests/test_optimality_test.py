"""The optimality test, at made-up points on both sides of each of its conditions."""

import numpy as np
import pytest
from made_up import CENTRAL, FORWARD, model_of, point, progress_after, step

from fdipa_scipy._engine.scales.scales import Scales
from fdipa_scipy._engine.stopping.kkt_errors import KKTErrors, rows_beyond_rounding
from fdipa_scipy._engine.stopping.optimality import judge, keeps_gradient
from fdipa_scipy._engine.stopping.tolerances import choose_targets
from fdipa_scipy._engine.terms.point import Noise
from fdipa_scipy._engine.terms.settings import Settings

EPS = np.finfo(float).eps
LARGE_F = 100.0  # no absolute tolerance applies to it


def judged(at, multipliers=(), decrease=0.0, around=1.0, fall=1.0, steps=(), scales=None, **given):
    """The run began `fall` higher, and has seen slopes of `around` close by."""
    start = point(np.full(len(at.x), around), f=at.f + fall)
    model = model_of(at)
    errors = KKTErrors(
        model, at, scales or Scales(start), np.array(multipliers), rows_beyond_rounding(model, at)
    )
    targets = choose_targets(Settings(**given), at)
    return judge(errors, decrease, targets, progress_after(steps, start))


def grade(*arguments, **keywords):
    residuals = judged(*arguments, **keywords)
    return "converged" if residuals.converged else "acceptable" if residuals.acceptable else "no"


@pytest.mark.threshold("EXACT[0]", "DIFFERENCED[stationarity]", "ACCEPTABLE_FACTOR")
@pytest.mark.parametrize(
    ("slope", "accuracy", "expected"),
    [
        (1e-8, {}, "converged"),
        (5e-7, {}, "acceptable"),
        (1e-5, {}, "no"),
        (5e-7, CENTRAL, "converged"),
        (5e-6, CENTRAL, "acceptable"),
        (1e-4, CENTRAL, "no"),
    ],
)
def test_the_slope_must_vanish_as_far_as_the_derivatives_allow(slope, accuracy, expected):
    assert grade(point(slope, LARGE_F, **accuracy)) == expected


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(("slope", "expected"), [(1e-8, "converged"), (1e-5, "no")])
def test_a_variables_unit_does_not_change_the_grade(unit, slope, expected):
    assert grade(point(slope / unit, LARGE_F, span=unit), scales=scales_in(unit)) == expected


def scales_in(unit):
    return Scales(point(1 / unit, LARGE_F + 1, span=unit))


@pytest.mark.threshold("EXACT[1]", "ACCEPTABLE_GAP")
@pytest.mark.parametrize(
    ("slack", "expected"), [(1e-11, "converged"), (1e-8, "acceptable"), (1e-5, "no")]
)
def test_a_row_with_a_multiplier_must_be_active(slack, expected):
    assert grade(point(-1.0, LARGE_F, g=-slack), [1.0]) == expected


def test_a_negative_multiplier_balances_nothing():
    assert grade(point(1.0, LARGE_F, g=-1e-11), [-1.0]) == "no"


@pytest.mark.threshold("EXACT[2]", "ACCEPTABLE_EQUALITIES")
@pytest.mark.parametrize(
    ("h", "expected"), [(1e-10, "converged"), (5e-9, "acceptable"), (1e-7, "no")]
)
def test_an_equality_must_hold_even_without_a_multiplier(h, expected):
    assert grade(point(0.0, LARGE_F, h=h), [0.0]) == expected


@pytest.mark.threshold("EXACT[3]", "kkt_errors.LEAST_F_SHARE")
@pytest.mark.parametrize(
    ("f", "decrease", "converged"),
    [(LARGE_F, 1e-6, True), (LARGE_F, 1e-3, False), (0.0, 1e-11, True), (0.0, 1e-9, False)],
)
def test_the_run_goes_on_while_the_model_promises_a_visible_decrease(f, decrease, converged):
    assert judged(point(0.0, f), decrease=decrease).converged == converged


@pytest.mark.threshold("EXACT[4]", "ORDER_ONE", "ORDER_ONE_GRADIENT")
@pytest.mark.parametrize(
    ("f", "held_slope", "slope", "converged"),
    [
        (1.0, 1.0, 1e-9, True),
        (1.0, 1.0, 5e-8, False),
        (1.0, 5.0, 1e-7, False),
        (LARGE_F, 1.0, 5e-8, True),
        (1.0, 1e3, 5e-7, True),
    ],
)
def test_only_a_problem_of_order_one_meets_an_absolute_tolerance(f, held_slope, slope, converged):
    at = point([-held_slope, slope], f, g=-1e-18)
    assert judged(at, [held_slope], around=held_slope).converged == converged


@pytest.mark.threshold("MOST_SLOPE_PER_F")
@pytest.mark.parametrize(("slope", "expected"), [(1e-5, "converged"), (1e-2, "no")])
def test_one_steep_variable_does_not_excuse_the_slope_of_another(slope, expected):
    assert grade(point([-1e6, slope], LARGE_F, g=-1e-18), [1e6], around=1e6) == expected


@pytest.mark.threshold("LEAST_GAP_F_SHARE")
@pytest.mark.parametrize(("gap", "acceptable"), [(1e-5, True), (5e-4, False)])
def test_a_steep_f_excuses_only_a_little_more_gap(gap, acceptable):
    assert judged(point(-1e7, g=-gap / 1e7), [1e7], around=1e7).acceptable == acceptable


@pytest.mark.threshold("LEAST_GAP_SHARE")
def test_steps_aim_for_a_gap_well_below_the_tolerance_but_above_rounding():
    assert EPS < judged(point(-1.0, g=-0.1), [1.0]).least_gap < 1e-12


@pytest.mark.threshold("kkt_errors.LEAST_SLACK", "EQUALITY_ROUNDINGS", "arrays.EPS")
@pytest.mark.parametrize(
    ("rows", "is_removed"),
    [
        ({"g": -2 * EPS}, False),
        ({"g": -200 * EPS}, True),
        ({"h": 50 * EPS}, False),
        ({"h": 1e4 * EPS}, True),
    ],
)
def test_a_step_does_not_try_to_remove_rounding(rows, is_removed):
    at = point(**rows)
    assert rows_beyond_rounding(model_of(at), at).any() == is_removed


def test_a_users_tolerance_replaces_the_default_both_ways():
    assert judged(point(1e-4, LARGE_F), gtol=1e-3).converged
    assert not judged(point(1e-8, LARGE_F), gtol=1e-10).converged


# Once f has stopped moving.


@pytest.mark.threshold("SETTLED[0]", "SETTLED[1]", "SETTLED[2]")
@pytest.mark.parametrize(
    ("slope", "slack", "h", "converged"),
    [
        (1e-5, 1e-8, 1e-10, True),
        (1e-3, 1e-8, 1e-10, False),
        (1e-5, 1e-6, 1e-10, False),
        (1e-5, 1e-8, 1e-7, False),
    ],
)
def test_a_start_at_another_solvers_answer_is_not_polished(slope, slack, h, converged):
    at = point([-1.0, slope], LARGE_F, g=-slack, h=h)
    assert judged(at, [1.0, 0.0], fall=1e-9, steps=[step()]).converged == converged
    assert not judged(at, [1.0, 0.0], fall=1e-9, steps=[step()], gtol=1e-7).converged


@pytest.mark.threshold("SLOW_TAIL_ERROR", "FAST_FALL", "TAIL_STEPS")
@pytest.mark.parametrize(
    ("slope", "steps", "gain", "error_fell_by", "converged"),
    [
        (5e-6, 8, 1e-9, 3, True),
        (5e-5, 8, 1e-9, 3, False),
        (5e-6, 2, 1e-9, 3, False),
        (5e-6, 8, 1e-5, 3, False),
        (5e-6, 8, 1e-9, 1e3, False),
    ],
)
def test_a_slow_tail_is_cut_short(slope, steps, gain, error_fell_by, converged):
    last = step(f_before=LARGE_F + gain, stationarity_before=error_fell_by * slope)
    assert judged(point(slope, LARGE_F), steps=[last] * steps).converged == converged


@pytest.mark.threshold("UNCHANGED_F", "FLOOR_FALL", "CHEAP_DIFFERENCES")
@pytest.mark.parametrize(
    ("variables", "gain", "error_fell_by", "converged"),
    [(8, 1e-11, 2, True), (3, 1e-11, 2, False), (8, 1e-8, 2, False), (8, 1e-11, 100, False)],
)
def test_dear_differences_stop_at_their_error_floor(variables, gain, error_fell_by, converged):
    last = step(f_before=LARGE_F * (1 + gain), stationarity_before=error_fell_by * 5e-6)
    at = point(np.full(variables, 5e-6), LARGE_F, **FORWARD)
    assert judged(at, steps=[last]).converged == converged


# Under noise.


def noisy(slope, f=LARGE_F, value=0.0, gradient=0.0):
    return point(slope, f, noise=Noise(value, gradient, measured=True))


@pytest.mark.threshold("NOISE_MARGIN", "MOST_NOISY_ERROR", "UNRESOLVED")
@pytest.mark.parametrize(
    ("slope", "noise", "at_noise"),
    [
        (3e-4, 1e-4, True),
        (1e-2, 1e-4, False),
        (1e-2, 2e-2, True),
        (1e-1, 2e-2, False),
        (0.0, 1.0, False),
    ],
)
def test_noise_excuses_a_small_slope_that_it_explains_unless_it_hides_all(slope, noise, at_noise):
    residuals = judged(noisy(slope, gradient=noise))
    assert residuals.at_noise == at_noise
    assert not residuals.converged


def test_noise_does_not_end_a_run_whose_last_step_gained():
    assert not judged(noisy(3e-4, gradient=1e-4), steps=[step()]).at_noise


@pytest.mark.threshold("kkt_errors.MOST_CURVATURE")
@pytest.mark.parametrize(("slope", "acceptable"), [(1e-3, True), (2e-2, False)])
def test_a_wall_nearby_excuses_only_so_much_slope_under_noise(slope, acceptable):
    assert judged(noisy(slope, f=1.0, value=1e-8), around=1e6).acceptable == acceptable


@pytest.mark.threshold("VANISHED_F")
@pytest.mark.parametrize(("f", "acceptable"), [(1e-15, True), (1e-12, False)])
def test_only_a_vanished_f_is_held_against_the_walls_around_it(f, acceptable):
    assert judged(noisy(100.0, f, gradient=100.0), around=1e6).acceptable == acceptable


# Small residuals that prove nothing.


@pytest.mark.threshold("POLE_FALL", "POLE_GRADIENT_RATIO")
@pytest.mark.parametrize(
    ("first_slope", "slope", "fall_within_slack", "acceptable"),
    [
        (1e14, 1e14, 1e-4, True),
        (1e14, 1e14, 1e-2, False),
        (1.0, 1e7, 1e-5, True),
        (1.0, 1e10, 1e-5, False),
    ],
)
def test_a_pole_is_no_answer(first_slope, slope, fall_within_slack, acceptable):
    at = point(-slope, g=-fall_within_slack / slope)
    assert judged(at, [slope], around=first_slope).acceptable == acceptable


@pytest.mark.threshold("DEPENDENT_MULTIPLIERS")
@pytest.mark.parametrize(
    ("multiplier", "gap", "acceptable"),
    [(1e4, 1e-4, True), (1e7, 1e-4, False), (1e12, 1e-20, False)],
)
def test_rows_that_balance_each_other_prove_nothing(multiplier, gap, acceptable):
    slacks = [-gap / multiplier] * 2
    at = point([0, 1e-9], g=slacks, jacobian=[[1, 0], [-1, 0]], noise=Noise(rows=1e-8))
    assert judged(at, [multiplier] * 2).acceptable == acceptable


def scales_after_a_step(at, curvature, length):
    old = point(-curvature * length, at.f, x=-length)
    scales = Scales(old)
    scales.record_step(old, at, length)
    return scales


@pytest.mark.threshold("VALLEY_STRICTNESS")
@pytest.mark.parametrize(
    ("stiff_variables", "slope", "converged"), [(1, 5e-8, True), (2, 5e-8, False), (2, 1e-9, True)]
)
def test_the_floor_of_a_valley_must_be_flatter_than_a_bowl(stiff_variables, slope, converged):
    at = point([slope, slope], LARGE_F)
    scales = Scales(point([1, 1], LARGE_F + 1))
    scales.record_new_spans(np.where(np.arange(2) < stiff_variables, 1e3, 1.0), at, False)
    assert judged(at, scales=scales).converged == converged


@pytest.mark.threshold("UNSEEN_SHARE")
@pytest.mark.parametrize(("move", "kept"), [(1e-9, True), (1e-6, False)])
def test_differences_are_taken_again_only_if_the_test_could_see_the_change(move, kept):
    at = point(0.0, **FORWARD)
    scales, targets = scales_after_a_step(at, 1.0, 1e-2), choose_targets(Settings(), at)
    assert keeps_gradient(at, at.x + move, model_of(at), scales, targets) == kept


@pytest.mark.threshold("WALL_RATIO")
@pytest.mark.parametrize(
    ("walls", "slope_nearby", "converged"), [(2, 1e6, True), (2, 1e10, False), (1, 1e10, True)]
)
def test_a_point_between_walls_that_still_soar_is_no_answer(walls, slope_nearby, converged):
    at = point([0, 0], 1.0)
    scales = Scales(point([slope_nearby] * 2, 2.0))
    scales.record_new_spans(np.where(np.arange(2) < walls, 1e3, 1.0), at, False)
    assert (grade(at, scales=scales) == "converged") == converged
