"""The checks for noise, each by itself, on made-up cases."""

import numpy as np
import pytest
from made_up import CENTRAL, FORWARD, SLOW, STUCK, Functions, case, case_at, point

from fdipa_scipy._engine.diagnosis import noise
from fdipa_scipy._engine.terms.point import Noise

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def bowl(scatter):
    return Functions([0, 0], lambda x: 1 + x @ x + scatter(x), lambda x: 2 * x, **FORWARD)


def white(size):
    random = np.random.default_rng(1)
    return lambda x: size * random.standard_normal()


@pytest.mark.threshold("FORWARD_ERROR")
@pytest.mark.parametrize(("error", "sharpened"), [(1e-5, True), (1e-2, False)])
def test_forward_differences_are_blamed_first_only_near_the_answer(error, sharpened):
    stuck = case(STUCK, point(**FORWARD), error=error)
    assert (noise.forward_differences_near_the_answer(stuck) is not None) == sharpened


@pytest.mark.threshold("noise_estimate.POINTS", "noise_estimate.ORDER", "DIFFERENT", "WALL_HEIGHT")
@pytest.mark.parametrize("size", [1e-10, 1e-4])
def test_noise_is_measured_once_and_in_few_calls(size):
    stuck = case_at(STUCK, bowl(white(size)), [0.1, 0.2])
    assert size / 5 < noise.fine_noise(stuck).noise.value < 5 * size
    assert noise.fine_noise(stuck) is None
    assert stuck.model.calls < 20


@pytest.mark.threshold("FINE_SPACING", "FINE_OFFSET")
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


@pytest.mark.threshold("COARSE_SPACINGS[0]", "COARSE_SPACINGS[1]")
@pytest.mark.parametrize("shape", [lambda s: np.sin(60 * s), lambda s: np.tanh(300 * s - 3)])
def test_a_smooth_wave_or_one_steep_edge_is_not_taken_for_jumps(shape):
    assert noise.simulation_jumps(case_at(SLOW, bowl(lambda x: shape(x[0])), [0, 0])) is None


@pytest.mark.threshold("COARSE_SPACINGS[0]", "COARSE_SPACINGS[1]", "WALL_HEIGHT")
@pytest.mark.parametrize("width", [1e-4, 1e-2])
def test_the_jumps_of_an_adaptive_solver_are_found(width):
    def jumps(x):
        return 1e-4 * np.sin(np.floor(x.sum() / width) ** 2)

    found = noise.simulation_jumps(case_at(SLOW, bowl(jumps), [0.1, 0.2])).noise
    assert found.coarse
    assert 1e-6 < found.value < 1e-3


@pytest.mark.threshold("noise.FALL_BETWEEN_STALLS")
@pytest.mark.parametrize(("fall", "looked_for"), [(1e-7, True), (1e-4, False)])
def test_jumps_are_looked_for_when_a_run_is_stuck_twice_at_one_level(fall, looked_for):
    stuck = case_at(STUCK, bowl(white(1e-4)), [0.1, 0.2])
    assert noise.simulation_jumps(stuck) is None
    again = stuck._replace(point=point([1, 1], stuck.point.f - fall, stuck.point.x))
    assert (noise.simulation_jumps(again) is not None) == looked_for


@pytest.mark.threshold("FINE_SPACING")
def test_printed_digits_are_found_as_noise():
    model = Functions([0, 0], lambda x: round(1 + x @ x, 7), lambda x: 2 * x, **FORWARD)
    assert 1e-8 < noise.fine_noise(case_at(STUCK, model, [0.123, 0.234])).noise.value < 1e-7


@pytest.mark.threshold("MOST_ROW_WEIGHT")
@pytest.mark.parametrize(("multiplier", "least", "most"), [(3.0, 1e-6, 1e-5), (1e6, 1e-6, 1e-4)])
def test_a_rows_noise_counts_with_its_multiplier_unless_that_is_wild(multiplier, least, most):
    scatter = white(1e-6)
    model = Functions(
        [0, 0], np.sum, np.ones_like, lambda x: x[0] + scatter(x), lambda x: [[1, 0]], count=1
    )
    stuck = case_at(STUCK, model, [0, 0], multipliers=np.array([multiplier]))
    assert least < noise.fine_noise(stuck).noise.value < most


@pytest.mark.threshold("WALL_HEIGHT")
def test_noise_that_grows_with_f_is_not_measured_up_a_wall():
    scatter = white(1e-6)
    model = Functions(0.0, lambda x: (1 + 1e12 * x @ x) * (1 + scatter(x)), np.zeros_like)
    assert noise.fine_noise(case_at(STUCK, model, 0.0)).noise.value < 1e-4


@pytest.mark.threshold("COARSE_SPACINGS[0]", "COARSE_SPACINGS[1]")
@pytest.mark.parametrize(
    ("width", "height", "steepness"),
    [
        pytest.param(1e-4, 1e-6, 5, id="small, on a steep curve"),
        pytest.param(4e-2, 1e-4, 0, id="far apart"),
    ],
)
def test_jumps_are_found_even_from_the_middle_of_a_smooth_piece(width, height, steepness):
    def jumps(x):
        piece = np.floor(x.sum() / width + 0.1)
        return np.exp(steepness * x.sum()) + height * np.sin((piece + 7) ** 2)

    found = noise.simulation_jumps(case_at(SLOW, bowl(jumps), [0, 0])).noise
    assert height / 30 < found.value < 10 * height


@pytest.mark.threshold("FINE_OFFSET")
def test_noise_is_measured_where_the_run_is():
    scatter = white(1.0)
    model = bowl(lambda x: scatter(x) * (1e-9 if abs(x).max() < 0.01 else 1e-4))
    assert noise.fine_noise(case_at(STUCK, model, [0, 0])).noise.value < 1e-8


@pytest.mark.threshold("noise.DIFFERENT")
@pytest.mark.parametrize(("size", "is_news"), [(1e-8, False), (1e-6, True)])
def test_only_noise_well_above_the_known_is_a_finding(size, is_news):
    scatter = white(size)
    model = Functions([0, 0], lambda x: 1 + scatter(x), np.zeros_like, noise=Noise(1e-8), **CENTRAL)
    assert (noise.fine_noise(case_at(STUCK, model, [0, 0])) is not None) == is_news


@pytest.mark.threshold("noise_estimate.INWARD_SHARE")
def test_noise_is_measured_on_a_curved_boundary():
    scatter = white(1e-4)
    model = Functions(
        [1, 0],
        lambda x: 1 + scatter(x),
        np.zeros_like,
        lambda x: x @ x - 1,
        lambda x: [2 * x],
        1,
        1,
        **CENTRAL,
    )
    assert 1e-5 < noise.simulation_jumps(case_at(SLOW, model, [1 - 1e-12, 0])).noise.value < 1e-3


@pytest.mark.threshold("noise_estimate.INWARD_SHARE")
def test_on_a_boundary_the_printed_digits_of_a_variable_that_runs_along_it_are_found():
    model = Functions(
        [0, 0],
        lambda x: 1 + round(0.7 * x[1], 6),
        np.zeros_like,
        lambda x: x[0] - 1e-12,
        lambda x: [[1, 0]],
        1,
        1,
        **FORWARD,
    )
    assert 1e-7 < noise.fine_noise(case_at(STUCK, model, [0, 0])).noise.value < 1e-6
