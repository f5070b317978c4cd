"""Jumps in the value, as an adaptive solver makes them, are told from kinks and count as noise."""

import numpy as np
import pytest
from made_up import FORWARD, STUCK, Functions, case, case_at, point

from fdipa_scipy._engine.diagnosis import kinks, noise

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def with_steps(height):
    """A bowl, with the steps that `height` adds along the first variable."""
    return Functions([0, 0], lambda x: 1 + x @ x + height(x[0]), lambda x: 2 * x, **FORWARD)


def stairs(size):
    """Up and down by `size`, every 0.03 of the first variable."""
    return with_steps(lambda x: size * (np.floor(x / 0.03) % 2))


def test_a_slight_jump_at_the_point_is_noise():
    stuck = case_at(STUCK, with_steps(lambda x: 2e-5 * (x > 0)), [-1e-9, 0])
    assert kinks.kink_or_jump(stuck).noise.value == pytest.approx(2e-5, rel=0.01)


def test_a_single_high_step_is_not():
    stuck = case_at(STUCK, with_steps(lambda x: 0.05 * (x > 0)), [1e-9, 0])
    assert kinks.kink_or_jump(stuck).noise is None


def test_a_high_step_among_others_is():
    stuck = case_at(STUCK, stairs(0.01), [1e-9, 0])
    assert 1e-3 < kinks.kink_or_jump(stuck).noise.value < 2e-2


@pytest.mark.threshold("KINK_LEVEL")
@pytest.mark.parametrize(
    ("model", "noisy"),
    [
        pytest.param(stairs(0.01), True, id="jumps"),
        pytest.param(with_steps(lambda x: abs(x - 0.03) + abs(x - 0.08)), False, id="kinks"),
    ],
)
def test_a_long_table_tells_jumps_from_kinks(model, noisy):
    stuck = case_at(STUCK, model, [1e-3, 0])
    stuck.progress.at_kink = True
    assert (noise.simulation_jumps(stuck) is not None) == noisy


@pytest.mark.parametrize(("slope_close_by", "blamed"), [(1.0, True), (-1.0, False)])
def test_forward_differences_are_not_blamed_where_the_gradient_has_jumped(slope_close_by, blamed):
    stuck = case(STUCK, point(1.0, **FORWARD), error=1e-5)
    stuck.progress.iterates.append(point(slope_close_by, x=1e-6, **FORWARD))
    assert (noise.forward_differences_near_the_answer(stuck) is not None) == blamed
