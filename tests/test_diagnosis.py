"""The checks of spans, equalities and restarts, each by itself, on made-up cases."""

import numpy as np
import pytest
from made_up import CENTRAL, FORWARD, SOLVED, STUCK, Functions, case, case_at, model_of, point
from support import Recorded

from fdipa_scipy._engine.diagnosis import endings, feasibility, noise, spans
from fdipa_scipy._engine.diagnosis.neighbourhood import Neighbourhood, meet_equalities
from fdipa_scipy._engine.terms.arrays import EMPTY
from fdipa_scipy._engine.terms.point import Noise
from fdipa_scipy._engine.terms.status import Cause

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


@pytest.mark.threshold("UNBOUNDED_GROWTH")
@pytest.mark.parametrize(("x", "unbounded"), [(1e7, False), (1e11, True)])
def test_a_run_is_unbounded_only_after_a_huge_growth(x, unbounded):
    stuck = case(STUCK, point(-1.0, -x, x=x, span=x), start=point(-1.0, 0.0))
    assert (endings.unbounded(stuck) is not None) == unbounded


# Spans.


@pytest.mark.threshold("FAR_FROM_ZERO", "SPAN_PER_TRAVEL")
@pytest.mark.parametrize(
    ("x0", "travel", "is_offset"), [(1e5, 3.0, True), (1e5, 1e4, False), (100.0, 1e-3, False)]
)
def test_a_large_variable_that_hardly_moves_is_an_offset(x0, travel, is_offset):
    model = Functions(x0, lambda x: 1.0, np.zeros_like)
    finding = spans.offset_variables(case_at(SOLVED, model, x0 + travel))
    assert (finding is not None) == is_offset
    if is_offset:
        assert travel < finding.spans.span.item() < 1e3 * travel


def with_second_unit(unit):
    """At the start of 1 + x^2 + (y / unit - 1)^2, where x has had slopes of 1."""
    model = Functions(
        [0, 0],
        lambda x: 1 + x[0] ** 2 + (x[1] / unit - 1) ** 2,
        lambda x: [2 * x[0], 2 * (x[1] / unit - 1) / unit],
        **FORWARD,
    )
    return case_at(SOLVED, model, [0, 0], start=point([1, 2 / unit], 3.0))


@pytest.mark.threshold("diagnosis.spans.LEAST_INFLUENCE", "VISIBLE_SHARE", "spans.STEP_RATIO")
@pytest.mark.parametrize("unit", [1e6, 1e12])
def test_a_hidden_variable_is_moved_until_its_unit_shows(unit):
    solved = with_second_unit(unit)
    found = spans.hidden_variables(solved).spans
    assert list(found.chosen) == [False, True]
    assert unit / 1e4 < found.span[1] < unit / 10


@pytest.mark.threshold("diagnosis.spans.LEAST_INFLUENCE")
def test_a_variable_that_matters_is_not_probed():
    solved = with_second_unit(100.0)
    before = solved.model.calls
    assert spans.hidden_variables(solved) is None
    assert solved.model.calls == before


@pytest.mark.threshold("MOST_PROBED")
@pytest.mark.parametrize(("n", "probed"), [(3, True), (300, False)])
def test_a_few_variables_are_probed_before_equalities_are_said_to_conflict(n, probed):
    row = np.r_[1.0, np.full(n - 1, 1e-9)]
    model = Functions(
        np.zeros(n), lambda x: 1.0, np.zeros_like, lambda x: row @ x - 1, lambda x: [row], count=1
    )
    finding = spans.variables_hidden_from_equalities(case_at(STUCK, model, np.zeros(n)))
    assert (finding is not None) == probed


@pytest.mark.threshold("LONG_STEP_BEND", "MOST_TRIES")
@pytest.mark.parametrize(("bend", "tried"), [(1e-7, False), (1e-3, True)])
def test_an_answer_is_differenced_again_only_if_f_bends_within_a_step(bend, tried):
    curvature = np.array([bend / CENTRAL["step"] ** 2])
    model = Functions(0.0, lambda x: 1.0, np.zeros_like, curvature=curvature, **CENTRAL)
    solved = case_at(SOLVED, model, 0.0)
    for _ in range(50):
        spans.long_difference_steps(solved)
    assert len(solved.log["difference steps"]) in (range(2, 20) if tried else [0])


@pytest.mark.threshold("VISIBLE_SHARE")
def test_printed_digits_do_not_pass_for_the_response_of_an_unused_variable():
    model = Functions([0, 0], lambda x: 1 + 1e-8 * (x[1] != 0), np.zeros_like, **FORWARD)
    assert spans.hidden_variables(case_at(SOLVED, model, [0, 0], start=point([1, 0], 2.0))) is None


@pytest.mark.threshold("PROBE_REACH")
def test_a_hidden_variable_is_probed_even_in_a_corner_that_blocks_it():
    """The corner is that of the diamond |x + 0.5| + |y| / 1e6 < 0.501, and y's unit is 1e9."""
    sides = np.array([[1, 1e-6], [1, -1e-6], [-1, 1e-6], [-1, -1e-6]])
    model = Functions(
        [0, 0],
        lambda x: 1 + (x[1] / 1e9 - 1) ** 2,
        np.zeros_like,
        lambda x: sides @ (x + np.array([0.5, 0])) - 0.501,
        lambda x: sides,
        m=4,
        count=4,
        **FORWARD,
    )
    solved = case_at(SOLVED, model, [0, 0], start=point([1, 0], 3.0))
    assert spans.hidden_variables(solved).spans.span[1] > 1e5


# Moves along the rows.


def on_circle():
    return Functions([1, 0], np.sum, np.ones_like, lambda x: x @ x - 1, lambda x: [2 * x], count=1)


@pytest.mark.threshold("noise.MET")
@pytest.mark.parametrize(("error", "mended"), [(1e-7, True), (1e-11, False)])
def test_an_equality_that_noise_upsets_is_met_by_itself(error, mended):
    stuck = case_at(STUCK, on_circle(), [1 + error, 0], infeasibility=error)
    stuck.scales.record_noise(Noise(1e-6, measured=True), stuck.point)
    assert (noise.equalities_upset_by_noise(stuck) is not None) == mended


@pytest.mark.threshold("CHORD_STEPS")
def test_newton_steps_meet_a_curved_equality_closely():
    model = on_circle()
    assert abs(meet_equalities(model, model.at([1.001, 0])).h.item()) < 1e-14


@pytest.mark.threshold("neighbourhood.HELD_SOFTNESS", "CURVED_PUSH", "STRAIGHT_PUSH")
def test_a_move_along_an_active_curved_row_stays_just_inside_it():
    model = Functions(
        [1, 0], np.sum, np.ones_like, lambda x: x @ x - 1, lambda x: [2 * x], m=1, count=1
    )
    around = Neighbourhood(model, model.at([1 - 1e-12, 0]), 1e-3)
    tangent = around.tangent(np.ones(2))
    assert tangent == pytest.approx([0, 1], abs=1e-10)
    assert -1e-4 < model.evaluate(around.along(tangent, 1e-3)).g.item() < 0


@pytest.mark.threshold("CHORD_STEPS")
def test_newton_steps_with_a_poor_jacobian_gain_much_but_end_soon():
    rows = Recorded(lambda x: x)
    model = Functions(0.0, np.sum, np.ones_like, rows, lambda x: [[1.7]], count=1)
    assert abs(meet_equalities(model, model.at(1e-3)).h.item()) < 1e-4
    assert len(rows.points) < 30


@pytest.mark.threshold("neighbourhood.HELD_SOFTNESS")
def test_a_row_that_is_given_twice_and_differenced_leaves_its_tangent_free():
    at = point([0, 0], g=[-1e-12] * 2, jacobian=[[1, 0], [1, 1e-7]])
    tangent = Neighbourhood(model_of(at), at, 1e-3).tangent(np.ones(2))
    assert tangent == pytest.approx([0, 1], abs=0.1)


@pytest.mark.threshold("STRAIGHT_PUSH")
def test_a_move_along_a_straight_row_clears_its_rounding_but_does_not_hide_curvature():
    """The variables lie 1e6 spans from zero. A curvature of 1 changes f by length^2 / 2."""
    x0, row, length = np.full(3, 1e6), np.array([0.3, 0.7, -0.9]), 1e-3
    model = Functions(
        x0, np.sum, np.ones_like, lambda x: row @ (x - x0) - 1e-13, lambda x: [row], 1, 1
    )
    model.curved[:] = 0.0
    model.box.learn(np.ones(3, bool), x0, np.ones(3))
    around = Neighbourhood(model, model.at(x0), length)
    for vector in np.random.default_rng(0).normal(size=(20, 3)):
        trial = model.evaluate(around.along(around.tangent(vector), length))
        assert -(length**2) / 10 < trial.g.item() < 0


# Restarts.


def after_restarts(count, gain=0.0, futile=False):
    stuck = case(STUCK, point())
    for _ in range(count):
        stuck.progress.record_restart(point(f=stuck.point.f + gain), 0.0, futile, EMPTY)
    return feasibility.restore_and_restart(stuck)


@pytest.mark.threshold("feasibility.FALL_BETWEEN_RESTARTS")
@pytest.mark.parametrize(("gain", "futile"), [(1e-4, False), (1e-8, True)])
def test_a_restart_is_futile_if_f_has_hardly_fallen(gain, futile):
    assert after_restarts(1, gain).restart.futile == futile


@pytest.mark.threshold("MOST_INFEASIBILITY_LEFT")
@pytest.mark.parametrize(("share_left", "futile"), [(0.5, False), (0.99, True)])
def test_a_restart_is_futile_if_the_equalities_are_hardly_closer(share_left, futile):
    stuck = case(STUCK, point(), infeasibility=share_left * 1e-9)
    stuck.progress.record_restart(stuck.point, 1e-9, False, EMPTY)
    assert feasibility.restore_and_restart(stuck).restart.futile == futile


@pytest.mark.threshold("MOST_RESTARTS", "MOST_FUTILE_RESTARTS", "INFEASIBLE_PATIENCE")
def test_restarts_end_soon_if_futile_and_at_last_in_any_case():
    assert after_restarts(3, futile=True) is None
    assert after_restarts(5, gain=1.0) is not None
    assert after_restarts(100, gain=1.0) is None


@pytest.mark.threshold("FLAT_SHARE")
@pytest.mark.parametrize(("slope", "flat"), [(1e-6, True), (1e-3, False)])
def test_an_equality_with_no_slope_where_it_holds_is_named(slope, flat):
    model = Functions(
        0.0, np.sum, np.ones_like, lambda x: x**2 + slope * x, lambda x: [2 * x + slope], count=1
    )
    finding = feasibility.degenerate_rows(case_at(STUCK, model, 0.0))
    assert (finding is not None and finding.verdict.cause is Cause.FLAT) == flat
