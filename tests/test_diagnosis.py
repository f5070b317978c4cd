"""Each check of the diagnosis by itself, on made-up cases."""

import numpy as np
import pytest
from made_up import CENTRAL, FORWARD, Functions, case, point
from support import Recorded

from fdipa_scipy._engine.diagnosis import endings, feasibility, kinks, noise, saddles, spans
from fdipa_scipy._engine.diagnosis.balance import Balance
from fdipa_scipy._engine.diagnosis.bundle import Bundle
from fdipa_scipy._engine.diagnosis.lanczos import negative_curvature
from fdipa_scipy._engine.diagnosis.neighbourhood import Neighbourhood, meet_equalities
from fdipa_scipy._engine.stopping.stall import Occasion
from fdipa_scipy._engine.terms.arrays import EMPTY
from fdipa_scipy._engine.terms.point import Noise
from fdipa_scipy._engine.terms.status import Cause, Status

SOLVED, SLOW, STUCK = Occasion.SOLVED, Occasion.SLOW, Occasion.STUCK


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    """The engine runs so: it handles overflow and NaN itself."""
    with np.errstate(all="ignore"):
        yield


def case_at(occasion, model, x, **more):
    return case(occasion, model.at(x), model, **more)


@pytest.mark.parametrize(("x", "unbounded"), [(1e7, False), (1e11, True)])
def test_a_run_is_unbounded_only_after_a_huge_growth(x, unbounded):
    stuck = case(STUCK, point(-1.0, -x, x=x, span=x), start=point(-1.0, 0.0))
    assert (endings.unbounded(stuck) is not None) == unbounded


# Spans.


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


@pytest.mark.parametrize("unit", [1e6, 1e12])
def test_a_hidden_variable_is_moved_until_its_unit_shows(unit):
    solved = with_second_unit(unit)
    found = spans.hidden_variables(solved).spans
    assert list(found.chosen) == [False, True]
    assert unit / 1e4 < found.span[1] < unit / 10


def test_a_variable_that_matters_is_not_probed():
    solved = with_second_unit(100.0)
    before = solved.model.calls
    assert spans.hidden_variables(solved) is None
    assert solved.model.calls == before


@pytest.mark.parametrize(("n", "probed"), [(3, True), (300, False)])
def test_a_few_variables_are_probed_before_equalities_are_said_to_conflict(n, probed):
    row = np.r_[1.0, np.full(n - 1, 1e-9)]
    model = Functions(
        np.zeros(n), lambda x: 1.0, np.zeros_like, lambda x: row @ x - 1, lambda x: [row], count=1
    )
    finding = spans.variables_hidden_from_equalities(case_at(STUCK, model, np.zeros(n)))
    assert (finding is not None) == probed


@pytest.mark.parametrize(("bend", "tried"), [(1e-7, False), (1e-3, True)])
def test_an_answer_is_differenced_again_only_if_f_bends_within_a_step(bend, tried):
    curvature = np.array([bend / CENTRAL["step"] ** 2])
    model = Functions(0.0, lambda x: 1.0, np.zeros_like, curvature=curvature, **CENTRAL)
    solved = case_at(SOLVED, model, 0.0)
    for _ in range(50):
        spans.long_difference_steps(solved)
    assert len(solved.log["difference steps"]) in (range(2, 20) if tried else [0])


# Noise.


def bowl(scatter):
    return Functions([0, 0], lambda x: 1 + x @ x + scatter(x), lambda x: 2 * x, **FORWARD)


def white(size):
    random = np.random.default_rng(1)
    return lambda x: size * random.standard_normal()


@pytest.mark.parametrize(("error", "sharpened"), [(1e-5, True), (1e-2, False)])
def test_forward_differences_are_blamed_first_only_near_the_answer(error, sharpened):
    stuck = case(STUCK, point(**FORWARD), error=error)
    assert (noise.forward_differences_near_the_answer(stuck) is not None) == sharpened


@pytest.mark.parametrize("size", [1e-10, 1e-4])
def test_noise_is_measured_once_and_in_few_calls(size):
    stuck = case_at(STUCK, bowl(white(size)), [0.1, 0.2])
    assert size / 5 < noise.fine_noise(stuck).noise.value < 5 * size
    assert noise.fine_noise(stuck) is None
    assert stuck.model.calls < 20


@pytest.mark.parametrize(
    "extra",
    [
        pytest.param(lambda x: np.exp(50 * x[0]), id="a steep wall"),
        pytest.param(lambda x: abs(x[0] - 3e-6), id="a kink close by"),
        pytest.param(lambda x: 1e-3 * np.sin(2e3 * x[0]), id="ripples"),
    ],
)
def test_shape_is_not_taken_for_fine_noise(extra):
    assert noise.fine_noise(case_at(STUCK, bowl(extra), [0, 0])) is None


@pytest.mark.parametrize("shape", [lambda s: np.sin(60 * s), lambda s: np.tanh(300 * s - 3)])
def test_a_smooth_wave_or_one_steep_edge_is_not_taken_for_jumps(shape):
    assert noise.solver_jumps(case_at(SLOW, bowl(lambda x: shape(x[0])), [0, 0])) is None


@pytest.mark.parametrize("width", [1e-4, 1e-2])
def test_the_jumps_of_an_adaptive_solver_are_found(width):
    def jumps(x):
        return 1e-4 * np.sin(np.floor(x.sum() / width) ** 2)

    found = noise.solver_jumps(case_at(SLOW, bowl(jumps), [0.1, 0.2])).noise
    assert found.coarse
    assert 1e-6 < found.value < 1e-3


@pytest.mark.parametrize(("fall", "looked_for"), [(1e-7, True), (1e-4, False)])
def test_jumps_are_looked_for_when_a_run_is_stuck_twice_at_one_level(fall, looked_for):
    stuck = case_at(STUCK, bowl(white(1e-4)), [0.1, 0.2])
    assert noise.solver_jumps(stuck) is None
    again = stuck._replace(point=point([1, 1], stuck.point.f - fall, stuck.point.x))
    assert (noise.solver_jumps(again) is not None) == looked_for


def test_printed_digits_are_found_as_noise():
    model = Functions([0, 0], lambda x: round(1 + x @ x, 7), lambda x: 2 * x, **FORWARD)
    assert 1e-8 < noise.fine_noise(case_at(STUCK, model, [0.123, 0.234])).noise.value < 1e-7


@pytest.mark.parametrize(("multiplier", "least", "most"), [(3.0, 1e-6, 1e-5), (1e6, 1e-6, 1e-4)])
def test_a_rows_noise_counts_with_its_multiplier_unless_that_is_wild(multiplier, least, most):
    scatter = white(1e-6)
    model = Functions(
        [0, 0], np.sum, np.ones_like, lambda x: x[0] + scatter(x), lambda x: [[1, 0]], count=1
    )
    stuck = case_at(STUCK, model, [0, 0], multipliers=np.array([multiplier]))
    assert least < noise.fine_noise(stuck).noise.value < most


def test_noise_that_grows_with_f_is_not_measured_up_a_wall():
    scatter = white(1e-6)
    model = Functions(0.0, lambda x: (1 + 1e12 * x @ x) * (1 + scatter(x)), np.zeros_like)
    assert noise.fine_noise(case_at(STUCK, model, 0.0)).noise.value < 1e-4


def on_circle():
    return Functions([1, 0], np.sum, np.ones_like, lambda x: x @ x - 1, lambda x: [2 * x], count=1)


@pytest.mark.parametrize(("error", "mended"), [(1e-7, True), (1e-11, False)])
def test_an_equality_that_noise_upsets_is_met_by_itself(error, mended):
    stuck = case_at(STUCK, on_circle(), [1 + error, 0], infeasibility=error)
    stuck.scales.record_noise(Noise(1e-6, measured=True), stuck.point)
    assert (noise.equalities_upset_by_noise(stuck) is not None) == mended


def test_newton_steps_meet_a_curved_equality_closely():
    model = on_circle()
    assert abs(meet_equalities(model, model.at([1.001, 0])).h.item()) < 1e-14


def test_a_move_along_an_active_curved_row_stays_just_inside_it():
    model = Functions(
        [1, 0], np.sum, np.ones_like, lambda x: x @ x - 1, lambda x: [2 * x], m=1, count=1
    )
    around = Neighbourhood(model, model.at([1 - 1e-12, 0]), 1e-3)
    tangent = around.tangent(np.ones(2))
    assert tangent == pytest.approx([0, 1], abs=1e-10)
    assert -1e-4 < model.evaluate(around.along(tangent, 1e-3)).g.item() < 0


# Kinks.


def vee(slope_along=0.0, jump=1.0, n=2, **accuracy):
    """A kink across the first variable, and a slope along it in the second."""
    along = slope_along * np.eye(n)[1]
    return Functions(
        np.zeros(n),
        lambda x: 1 + jump * abs(x[0]) + along @ x + x @ x,
        lambda x: jump * np.sign(x) * np.eye(n)[0] + along + 2 * x,
        **accuracy,
    )


@pytest.mark.parametrize("accuracy", [{}, CENTRAL])
def test_the_bottom_of_a_kink_is_an_answer_after_few_calls(accuracy):
    stuck = case_at(STUCK, vee(1e-4, **accuracy), [1e-8, 0])
    verdict = kinks.kink(stuck).verdict
    assert (verdict.status, verdict.cause) == (Status.CONVERGED, Cause.KINK)
    assert stuck.model.calls < 20


def test_a_slope_along_a_kink_is_followed_and_not_called_an_answer():
    stuck = case_at(STUCK, vee(0.03), [1e-12, 0])
    finding = kinks.kink(stuck)
    assert finding.verdict is None
    assert finding.point.f < stuck.point.f - 1e-6
    assert stuck.model.calls < 40


def test_a_kink_nearby_does_not_make_its_wall_an_answer():
    assert kinks.kink(case_at(STUCK, vee(), [5e-3, 0])).verdict is None
    finding = kinks.kink(case_at(STUCK, vee(), [3e-6, 0]))
    assert finding.at_kink
    assert finding.verdict is None


@pytest.mark.parametrize(
    "fun",
    [
        pytest.param(lambda x: 1 + 1e4 * x @ x, id="a steep bowl"),
        pytest.param(lambda x: 1e3 + 50 * x @ x, id="a bowl high up"),
        pytest.param(lambda x: np.sqrt(1e-6 + x @ x), id="a rounded kink"),
    ],
)
def test_high_curvature_is_no_kink(fun):
    model = Functions([0, 0], fun, np.zeros_like)
    assert kinks.kink(case_at(STUCK, model, [0, 0])).at_kink is False


@pytest.mark.parametrize(("fall", "again"), [(1e-10, False), (1e-7, True)])
def test_a_kink_is_looked_for_again_only_after_a_fall(fall, again):
    stuck = case_at(STUCK, vee(), [1e-12, 0])
    stuck.log["kink"].append(stuck.point.f + fall)
    assert (kinks.kink(stuck) is not None) == again


@pytest.mark.parametrize(
    ("n", "infeasibility", "is_answer"), [(20, 1e-9, True), (20, 1e-5, False), (1000, 0.0, False)]
)
def test_a_kink_is_judged_only_if_feasible_and_not_too_large(n, infeasibility, is_answer):
    stuck = case_at(STUCK, vee(n=n), 1e-12 * np.eye(n)[0], infeasibility=infeasibility)
    assert (kinks.kink(stuck).verdict is not None) == is_answer


@pytest.mark.parametrize(("turn", "cancels"), [(1e-3, False), (0.5, True)])
def test_only_a_row_that_turns_sharply_can_cancel_a_slope_along_it(turn, cancels):
    at = point([-1, -turn / 2], g=-1e-12)
    bundle = Bundle(at, 1.0)
    bundle.add(at)
    bundle.add(point([-1, -turn / 2], g=-1e-12, jacobian=[[1, turn]]))
    assert (abs(bundle.shortest_mix()[0]).max() < 1e-3 * turn) == cancels


# Saddles and unbalanced slopes.


def quadratic(hessian, **accuracy):
    hessian = np.array(hessian, float)
    return Functions(
        np.zeros(len(hessian)), lambda x: 1 + x @ hessian @ x / 2, hessian.dot, **accuracy
    )


def test_a_start_at_a_saddle_is_left_by_a_modest_step():
    solved = case_at(SOLVED, quadratic(np.diag([3, 2, -1])), np.zeros(3))
    lower = saddles.saddle_or_unbalanced_slope(solved).point
    assert lower.f < 1
    assert 5e-3 < abs(lower.x).max() < 0.5


@pytest.mark.parametrize("accuracy", [{}, FORWARD])
@pytest.mark.parametrize(("steps", "most"), [(0, 10), (5, 4)])
def test_a_minimum_is_confirmed_with_few_probes(accuracy, steps, most):
    model = quadratic(np.diag(np.geomspace(1e-3, 1, 40)), **accuracy)
    assert (
        saddles.saddle_or_unbalanced_slope(case_at(SOLVED, model, np.zeros(40), steps=steps))
        is None
    )
    assert 1 < model.calls <= most


@pytest.mark.parametrize(
    ("width", "resolution", "known_noise"),
    [(0.03, 1e-5, 0.0), (0.03, 1e-5, 1e-5), (1.0, 1e-2, 3e-3), (0.5, 1e-2, 5e-2)],
)
def test_a_probe_reaches_beyond_the_gradients_error_but_not_across_the_dip(
    width, resolution, known_noise
):
    model = Functions(
        0.0,
        lambda x: 1 - x @ x + (x @ x / width) ** 2,
        lambda x: resolution * np.round((4 * x**3 / width**2 - 2 * x) / resolution),
        noise=Noise(gradient=known_noise),
    )
    assert saddles.saddle_or_unbalanced_slope(case_at(SOLVED, model, 0.0)).point.f < 1


@pytest.mark.parametrize(("gain", "left"), [(1e-6, True), (1e-10, False)])
def test_a_saddle_is_not_left_again_if_that_gained_nothing(gain, left):
    solved = case_at(SOLVED, quadratic([[-1]]), 0.0)
    solved.log["saddles"].append(solved.point.f + gain)
    assert (saddles.saddle_or_unbalanced_slope(solved) is not None) == left


@pytest.mark.parametrize(("travel", "probed"), [(1e-8, True), (1e-4, False)])
def test_only_a_variable_that_has_not_moved_is_probed(travel, probed):
    solved = case_at(SOLVED, quadratic([[1]]), 0.0, start=point(1.0, 2.0, x=travel))
    assert saddles.saddle_or_unbalanced_slope(solved) is None
    assert (solved.model.calls > 0) == probed


def test_a_run_cannot_probe_for_saddles_without_end():
    solved = case_at(SOLVED, quadratic([[1]]), 0.0)
    for _ in range(100):
        saddles.saddle_or_unbalanced_slope(solved)
    assert solved.model.calls < 50


def test_one_product_clears_a_round_bowl():
    times = Recorded(np.diag(np.linspace(1, 1.1, 10)).dot)
    assert negative_curvature(np.copy, times, np.ones(10), [], 10, 1.0) is None
    assert len(times.points) == 1


@pytest.mark.parametrize(("least", "found"), [(-0.1, True), (-1e-4, False), (0.5, False)])
def test_only_curvature_clearly_below_zero_is_negative(least, found):
    hessian = np.diag([1.0, 0.8, least])
    direction = negative_curvature(np.copy, hessian.dot, np.ones(3), [], 3, 1.0)
    assert (direction is not None) == found


@pytest.mark.parametrize(
    ("left", "first_slope", "curvature", "unbalanced"),
    [
        (1e-1, 1.0, 0.0, True),
        (1e-4, 1.0, 0.0, False),
        (1e-1, 1e3, 0.0, True),
        (1e-1, 1e7, 0.0, False),
        (1e-1, 1.0, 1e3, True),
        (1e-1, 1.0, 1e6, False),
    ],
)
def test_a_slope_is_held_against_its_terms_its_past_and_its_curvature(
    left, first_slope, curvature, unbalanced
):
    at, start = point(1.0, h=0.0), point(first_slope, 2.0)
    balance = Balance(case(SOLVED, at, start=start, multipliers=np.array([left - 1])))
    balance.include_curvature(np.array([curvature]))
    assert balance.unbalanced().item() == unbalanced


@pytest.mark.parametrize(("slope", "widened"), [(0.2, False), (1e-9, True)])
def test_an_unbalanced_slope_widens_its_span_by_a_few_decades_at_most(slope, widened):
    solved = case(SOLVED, point([0, slope]), start=point([1, slope], 2.0))
    found = Balance(solved).longer_spans()
    assert (found is not None) == widened
    if widened:
        assert 100 < found.span[1] < 1e5


# Restarts.


def after_restarts(count, gain=0.0, futile=False):
    stuck = case(STUCK, point())
    for _ in range(count):
        stuck.progress.record_restart(point(f=stuck.point.f + gain), 0.0, futile, EMPTY)
    return feasibility.restore_and_restart(stuck)


@pytest.mark.parametrize(("gain", "futile"), [(1e-4, False), (1e-8, True)])
def test_a_restart_is_futile_if_f_has_hardly_fallen(gain, futile):
    assert after_restarts(1, gain).restart.futile == futile


@pytest.mark.parametrize(("share_left", "futile"), [(0.5, False), (0.99, True)])
def test_a_restart_is_futile_if_the_equalities_are_hardly_closer(share_left, futile):
    stuck = case(STUCK, point(), infeasibility=share_left * 1e-9)
    stuck.progress.record_restart(stuck.point, 1e-9, False, EMPTY)
    assert feasibility.restore_and_restart(stuck).restart.futile == futile


def test_restarts_end_soon_if_futile_and_at_last_in_any_case():
    assert after_restarts(3, futile=True) is None
    assert after_restarts(5, gain=1.0) is not None
    assert after_restarts(100, gain=1.0) is None


@pytest.mark.parametrize(("slope", "flat"), [(1e-6, True), (1e-3, False)])
def test_an_equality_with_no_slope_where_it_holds_is_named(slope, flat):
    model = Functions(
        0.0, np.sum, np.ones_like, lambda x: x**2 + slope * x, lambda x: [2 * x + slope], count=1
    )
    finding = feasibility.degenerate_rows(case_at(STUCK, model, 0.0))
    assert (finding is not None and finding.verdict.cause is Cause.FLAT) == flat
