"""The check for a saddle or an unbalanced slope, on made-up cases."""

import numpy as np
import pytest
from made_up import FORWARD, SOLVED, Functions, case, case_at, point
from support import Recorded

from fdipa_scipy._engine.diagnosis import saddles
from fdipa_scipy._engine.diagnosis.balance import Balance
from fdipa_scipy._engine.diagnosis.lanczos import negative_curvature
from fdipa_scipy._engine.terms.point import Noise

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def quadratic(hessian, **accuracy):
    hessian = np.array(hessian, float)
    return Functions(
        np.zeros(len(hessian)), lambda x: 1 + x @ hessian @ x / 2, hessian.dot, **accuracy
    )


@pytest.mark.threshold("ESCAPE_LENGTH", "PROBES_AT_START", "saddles.MOST_ROUNDS")
def test_a_start_at_a_saddle_is_left_by_a_modest_step():
    solved = case_at(SOLVED, quadratic(np.diag([3, 2, -1])), np.zeros(3))
    lower = saddles.saddle_or_unbalanced_slope(solved).point
    assert lower.f < 1
    assert 5e-3 < abs(lower.x).max() < 0.5


@pytest.mark.threshold("saddles.PROBES", "DIFFERENCED_PROBES", "PROBES_AT_START")
@pytest.mark.parametrize("accuracy", [{}, FORWARD])
@pytest.mark.parametrize(("steps", "most"), [(0, 10), (5, 4)])
def test_a_minimum_is_confirmed_with_few_probes(accuracy, steps, most):
    model = quadratic(np.diag(np.geomspace(1e-3, 1, 40)), **accuracy)
    assert (
        saddles.saddle_or_unbalanced_slope(case_at(SOLVED, model, np.zeros(40), steps=steps))
        is None
    )
    assert 1 < model.calls <= most


@pytest.mark.threshold("PROBE_LENGTH", "PROBE_PER_NOISE", "LONGEST_PROBE")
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


@pytest.mark.threshold("saddles.FALL_BEYOND_A_SADDLE")
@pytest.mark.parametrize(("gain", "left"), [(1e-6, True), (1e-10, False)])
def test_a_saddle_is_not_left_again_if_that_gained_nothing(gain, left):
    solved = case_at(SOLVED, quadratic([[-1]]), 0.0)
    solved.log["saddles"].append(solved.point.f + gain)
    assert (saddles.saddle_or_unbalanced_slope(solved) is not None) == left


@pytest.mark.threshold("saddles.TIED")
@pytest.mark.parametrize(("travel", "probed"), [(1e-8, True), (1e-4, False)])
def test_only_a_variable_that_has_not_moved_is_probed(travel, probed):
    solved = case_at(SOLVED, quadratic([[1]]), 0.0, start=point(1.0, 2.0, x=travel))
    assert saddles.saddle_or_unbalanced_slope(solved) is None
    assert (solved.model.calls > 0) == probed


@pytest.mark.threshold("saddles.MOST_ROUNDS")
def test_a_run_cannot_probe_for_saddles_without_end():
    solved = case_at(SOLVED, quadratic([[1]]), 0.0)
    for _ in range(100):
        saddles.saddle_or_unbalanced_slope(solved)
    assert solved.model.calls < 50


@pytest.mark.threshold("CLEARLY_POSITIVE")
def test_one_product_clears_a_round_bowl():
    times = Recorded(np.diag(np.linspace(1, 1.1, 10)).dot)
    assert negative_curvature(np.copy, times, np.ones(10), [], 10, 1.0) is None
    assert len(times.points) == 1


@pytest.mark.threshold("NEGATIVE_SHARE", "CLEARLY_POSITIVE", "lanczos.LEAST_NEW_SHARE")
@pytest.mark.parametrize(("least", "found"), [(-0.1, True), (-1e-4, False), (0.5, False)])
def test_only_curvature_clearly_below_zero_is_negative(least, found):
    hessian = np.diag([1.0, 0.8, least])
    direction = negative_curvature(np.copy, hessian.dot, np.ones(3), [], 3, 1.0)
    assert (direction is not None) == found


@pytest.mark.threshold("BALANCED_SHARE", "FALLEN_SHARE", "NEGLIGIBLE_DECREASE")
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


@pytest.mark.threshold("LEAST_WIDENING", "MOST_WIDENING")
@pytest.mark.parametrize(("slope", "widened"), [(0.2, False), (1e-9, True)])
def test_an_unbalanced_slope_widens_its_span_by_a_few_decades_at_most(slope, widened):
    solved = case(SOLVED, point([0, slope]), start=point([1, slope], 2.0))
    found = Balance(solved).longer_spans()
    assert (found is not None) == widened
    if widened:
        assert 100 < found.span[1] < 1e5


@pytest.mark.threshold("lanczos.LEAST_NEW_SHARE")
@pytest.mark.parametrize(("free_share", "products"), [(1e-5, 0), (0.1, 1)])
def test_no_probe_is_spent_on_what_is_only_the_error_of_a_projection(free_share, products):
    times, first = Recorded(np.copy), np.array([1, free_share])
    assert negative_curvature(np.diag([0, 1]).dot, times, first, [], 2, 1.0) is None
    assert len(times.points) == products


@pytest.mark.threshold("HESSIAN_PRODUCTS")
def test_a_hessian_shows_one_falling_direction_among_many():
    hessian = np.diag(np.r_[np.linspace(0.01, 1, 39), -0.05])
    model = quadratic(hessian)
    model.hessian = lambda *_: hessian
    assert saddles.saddle_or_unbalanced_slope(case_at(SOLVED, model, np.zeros(40))).point.f < 1


@pytest.mark.threshold("HESSIAN_PRODUCTS", "saddles.TIED")
def test_among_many_variables_a_chance_likeness_is_not_taken_for_symmetry():
    n = 1000
    model = Functions(np.zeros(n), lambda x: 1 + x @ x, lambda x: 2 * x)
    solved = case_at(SOLVED, model, np.zeros(n), start=point(np.ones(n), 2.0, x=-1.0), steps=5)
    solved.progress.first_move = np.r_[np.linspace(0.1, 0.9, n - 1), 0.9 + 2e-7]
    before = model.calls
    assert saddles.saddle_or_unbalanced_slope(solved) is None
    assert model.calls == before
