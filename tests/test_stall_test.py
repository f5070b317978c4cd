"""The stall test, the symptoms of a step and the record of progress, on made-up runs."""

import numpy as np
import pytest
from made_up import FORWARD, point, progress_after, step

from fdipa_scipy._engine.step.search import Rejection
from fdipa_scipy._engine.stopping import symptoms
from fdipa_scipy._engine.stopping.stall import Occasion, stall
from fdipa_scipy._engine.terms.arrays import EMPTY
from fdipa_scipy._engine.terms.settings import Settings
from fdipa_scipy._engine.terms.state import Residuals

SLOW, STUCK = Occasion.SLOW, Occasion.STUCK
IDLE, SHORT, ROUGH = step(merit_fell=False), step(t=1e-4), step(rough=True)


def residuals(**differences):
    return Residuals(error=0.1, infeasibility=0.0)._replace(**differences)


def occasion(steps, at=None, start=None, **differences):
    progress, at = progress_after(steps, start), at or point(1.0)
    if differences.get("acceptable"):
        progress.record_residuals(at, residuals(**differences))
        progress.last_halving = 0
    return stall(progress, at, residuals(**differences), Settings())


def test_a_run_that_gains_is_left_alone():
    assert occasion([]) is None
    assert occasion([step()] * 100) is None


@pytest.mark.threshold(
    "stall.IDLE_STEPS", "stall.IDLE_STEPS_IF_ACCEPTABLE", "stall.CUT_STEP_WEIGHT"
)
@pytest.mark.parametrize(
    ("steps", "acceptable", "expected"),
    [
        ([IDLE] * 5, False, None),
        ([IDLE] * 30, False, STUCK),
        ([IDLE] * 30 + [step(), IDLE], False, None),
        ([IDLE._replace(cut=True)], False, None),
        ([IDLE._replace(cut=True)] * 5, False, STUCK),
        ([IDLE], True, None),
        ([IDLE] * 5, True, STUCK),
    ],
)
def test_idle_steps_end_a_run_and_sooner_if_it_has_an_answer(steps, acceptable, expected):
    assert occasion(steps, acceptable=acceptable) is expected


def test_steps_that_halve_the_error_are_not_idle():
    progress, at = progress_after([]), point(1.0)
    for k in range(30):
        progress.record_step(IDLE, at, at)
        progress.record_residuals(at, latest := residuals(error=0.4**k))
        assert stall(progress, at, latest, Settings()) is None


@pytest.mark.threshold(
    "stall.SHORT_STEP",
    "stall.SHORT_STEPS",
    "stall.SHORT_STEPS_IF_INFEASIBLE",
    "stall.NEEDS_RESTORATION",
)
@pytest.mark.parametrize(
    ("steps", "infeasibility", "expected"),
    [
        ([SHORT] * 10, 1e-10, None),
        ([SHORT] * 60, 1e-10, STUCK),
        ([step(t=1e-2)] * 60, 1e-10, None),
        ([SHORT] * 2, 1e-6, None),
        ([SHORT] * 10, 1e-6, STUCK),
        ([SHORT._replace(uphill=True)] * 2, 0.0, STUCK),
    ],
)
def test_short_steps_end_a_run_and_sooner_if_restoration_can_help(steps, infeasibility, expected):
    assert occasion(steps, infeasibility=infeasibility) is expected


@pytest.mark.threshold("stall.SHORT_STEPS_IF_COARSE", "stall.NEAR_THE_ANSWER")
@pytest.mark.parametrize(
    ("count", "error", "expected"), [(3, 1e-4, STUCK), (1, 1e-4, None), (3, 1e-1, None)]
)
def test_short_steps_near_the_answer_put_forward_differences_in_doubt(count, error, expected):
    assert occasion([SHORT] * count, point(1.0, **FORWARD), error=error) is expected


@pytest.mark.threshold("stall.EXPLODED_MULTIPLIERS")
@pytest.mark.parametrize(
    ("multiplier_ratio", "infeasibility", "expected"),
    [(1e12, 0.1, STUCK), (1e8, 0.1, None), (1e12, 0.0, None)],
)
def test_exploding_multipliers_stop_an_infeasible_run(multiplier_ratio, infeasibility, expected):
    assert occasion([], multiplier_ratio=multiplier_ratio, infeasibility=infeasibility) is expected


@pytest.mark.threshold("stall.DIVERGED")
@pytest.mark.parametrize(("x", "expected"), [(1e18, None), (1e22, STUCK)])
def test_only_a_growth_that_no_unit_explains_is_divergence(x, expected):
    assert occasion([step()], point(1.0, x=x, span=x)) is expected


@pytest.mark.threshold("progress.WINDOW")
@pytest.mark.parametrize(("count", "expected"), [(3, None), (30, SLOW)])
def test_many_rough_steps_in_a_row_are_looked_into_whatever_they_gain(count, expected):
    assert occasion([ROUGH] * count) is expected


@pytest.mark.threshold("stall.SLOW_GAIN", "stall.ROUGH_SHARE", "kkt_errors.LEAST_F_SHARE")
@pytest.mark.parametrize(
    ("f", "gain", "one_rough_in", "expected"),
    [
        (1.0, 1e-5, 2, SLOW),
        (1.0, 1e-2, 2, None),
        (1.0, 1e-5, 10, None),
        (0.0, 1e-8, 2, SLOW),
        (0.0, 1e-5, 2, None),
    ],
)
def test_progress_is_slow_if_steps_are_often_rough_and_gain_little(f, gain, one_rough_in, expected):
    steps = [step(f_before=f + gain, rough=k % one_rough_in == 0) for k in range(30)]
    assert occasion(steps, point(1.0, f), point(1.0, f + 1)) is expected


@pytest.mark.parametrize(("one_in", "expected"), [(2, SLOW), (10, None)])
def test_slopes_that_often_mislead_are_looked_into(one_in, expected):
    assert occasion([step(misled=k % one_in == 0) for k in range(30)]) is expected


@pytest.mark.threshold("stall.PLATEAU_STEPS", "stall.PLATEAU_ERROR")
@pytest.mark.parametrize(
    ("count", "gain", "error", "expected"),
    [
        (300, 1e-7, 0.5, STUCK),
        (20, 1e-7, 0.5, None),
        (300, 0.1, 0.5, None),
        (300, 1e-7, 1e-3, None),
    ],
)
def test_a_long_creep_is_a_stall_unless_it_is_near_the_answer(count, gain, error, expected):
    assert occasion([step(f_before=1 + gain)] * count, error=error) is expected


# The symptoms of one step.


@pytest.mark.threshold("symptoms.SMOOTH_CHANGE", "symptoms.LEAST_JUMP")
@pytest.mark.parametrize(
    ("distance", "change", "jumped"),
    [(1e-2, 3e-2, False), (1e-2, 1.0, True), (1e-9, 1e-4, False), (1e-9, 1e-2, True)],
)
def test_a_jump_is_a_visible_change_that_no_curvature_explains(distance, change, jumped):
    old, new = point(1.0), point(1.0 + change, x=distance)
    assert symptoms.gradient_jumped(old, new, EMPTY, distance, 1.0) == jumped


@pytest.mark.threshold(
    "symptoms.TRAPEZOID_REACH", "symptoms.TRAPEZOID_ERROR", "symptoms.LEAST_CHANGE"
)
@pytest.mark.parametrize(
    ("distance", "share_of_promised_fall", "misled"),
    [
        (1e-2, 0.95, False),
        (1e-2, 0.1, True),
        (2.0, 0.1, False),
        (1e-6, 0.1, True),
        (1e-9, 0.1, False),
    ],
)
def test_slopes_mislead_if_a_short_step_visibly_defies_them(
    distance, share_of_promised_fall, misled
):
    new = point(-1.0, 1 - share_of_promised_fall * distance, x=distance)
    assert symptoms.slopes_misled(point(-1.0), new, distance) == misled


@pytest.mark.threshold("symptoms.LEAST_RISE", "symptoms.RATE_AGREEMENT", "symptoms.LEAST_RATE")
@pytest.mark.parametrize(
    ("rise", "promised_slope", "uphill"),
    [
        pytest.param(lambda t: t, -1, True, id="in proportion"),
        pytest.param(lambda t: t + 1e-3 * t * t, -1, True, id="nearly in proportion"),
        pytest.param(lambda t: t * t, -1, False, id="by curvature"),
        pytest.param(lambda t: 1e-2 * t, -1, True, id="gently"),
        pytest.param(lambda t: 1e-5 * t, -1, False, id="all but flat"),
        pytest.param(lambda t: 1e-10 * t, -1e-10, True, id="above rounding"),
        pytest.param(lambda t: 1e-14 * t, -1e-14, False, id="within rounding"),
    ],
)
def test_a_wrong_gradient_shows_as_a_rise_in_proportion_to_the_step(rise, promised_slope, uphill):
    rejected = [Rejection(t, rise(t), 1 + rise(t)) for t in (1, 0.5, 0.25, 0.125)]
    assert symptoms.went_uphill(1.0, promised_slope, rejected) == uphill


@pytest.mark.parametrize(
    ("fall", "promised", "expected"), [(0.1, 0.1, False), (0.1, 1e-3, True), (1e-5, 1e-9, None)]
)
def test_a_large_fall_that_the_slopes_do_not_explain_is_noted(fall, promised, expected):
    old, new = point(-promised), point(-promised, 1 - fall, x=1.0)
    assert symptoms.fell_unforeseen(old, new, 1.0) == expected


# The record.


@pytest.mark.threshold("progress.CLOSE")
@pytest.mark.parametrize(
    ("f", "move", "kept"), [(0.5, 1e-4, True), (0.5, 0.1, False), (1.5, 0.1, True)]
)
def test_an_acceptable_point_is_kept_until_the_run_descends_to_another_place(f, move, kept):
    progress = progress_after([])
    progress.record_residuals(point(), residuals(acceptable=True))
    progress.record_residuals(point(f=f, x=move), residuals())
    assert (progress.acceptable is not None) == kept


@pytest.mark.threshold("point.FEASIBLE")
@pytest.mark.parametrize(("infeasibility", "met"), [(1e-7, True), (1e-4, False)])
def test_the_record_remembers_that_the_equalities_were_once_met(infeasibility, met):
    progress = progress_after([])
    progress.record_residuals(point(), residuals(infeasibility=infeasibility))
    progress.record_residuals(point(), residuals(infeasibility=1.0))
    assert progress.was_feasible == met


@pytest.mark.threshold("progress.NEARLY_FEASIBLE")
@pytest.mark.parametrize(("infeasibility", "least_f"), [(1e-4, 1.0), (0.1, np.inf)])
def test_an_f_far_from_the_equalities_sets_no_record(infeasibility, least_f):
    progress = progress_after([])
    progress.record_restart(point(), infeasibility, False, EMPTY)
    assert progress.least_f == least_f


def test_only_futile_restarts_in_a_row_are_counted():
    progress = progress_after([])
    for futile in (True, False, True, True):
        progress.record_restart(point(), 0.0, futile, EMPTY)
    assert (progress.restarts, progress.futile_restarts) == (4, 2)


@pytest.mark.threshold(
    "progress.CLOSE", "progress.MOST_CLOSE_ITERATES", "progress.MOST_CLOSE_ENTRIES"
)
@pytest.mark.parametrize(
    ("n", "distance", "fewest", "most"), [(2, 0.1, 0, 0), (100, 1e-5, 10, 100), (1000, 1e-5, 2, 16)]
)
def test_iterates_are_kept_for_a_kink_but_in_bounded_memory(n, distance, fewest, most):
    at = point(np.ones(n), g=-np.ones(n))
    progress = progress_after([step(distance=distance)] * 200, at)
    assert fewest <= len(progress.iterates) <= most
