"""The check for a kink, and its bundle of gradients, on made-up cases."""

import numpy as np
import pytest
from made_up import CENTRAL, STUCK, Functions, case_at, point

from fdipa_scipy._engine.diagnosis import kinks
from fdipa_scipy._engine.diagnosis.bundle import Bundle
from fdipa_scipy._engine.terms.status import Cause, Status

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


def vee(slope_along=0.0, jump=1.0, n=2, **accuracy):
    """A kink across the first variable, and a slope along it in the second."""
    along = slope_along * np.eye(n)[1]
    return Functions(
        np.zeros(n),
        lambda x: 1 + jump * abs(x[0]) + along @ x + x @ x,
        lambda x: jump * np.sign(x) * np.eye(n)[0] + along + 2 * x,
        **accuracy,
    )


@pytest.mark.threshold(
    "bundle.STATIONARITY",
    "bundle.GAP",
    "SAMPLE_RADIUS",
    "CLEAR_STEPS",
    "gradient_sampling.PATIENCE",
    "MOST_SAMPLES",
    "roughness.LENGTH_RATIO",
    "RATIO_SPREAD",
    "MOST_GAP_PER_F",
    "RANDOM_SHARE",
)
@pytest.mark.parametrize("accuracy", [{}, CENTRAL])
def test_the_bottom_of_a_kink_is_an_answer_after_few_calls(accuracy):
    stuck = case_at(STUCK, vee(1e-4, **accuracy), [1e-8, 0])
    verdict = kinks.kink_or_jump(stuck).verdict
    assert (verdict.status, verdict.cause) == (Status.CONVERGED, Cause.KINK)
    assert stuck.model.calls < 20


@pytest.mark.threshold(
    "bundle.STATIONARITY",
    "gradient_sampling.PATIENCE",
    "gradient_sampling.SAMPLE_GAIN",
    "MOST_DESCENTS",
    "RANDOM_SHARE",
)
def test_a_slope_along_a_kink_is_followed_and_not_called_an_answer():
    stuck = case_at(STUCK, vee(0.03), [1e-12, 0])
    finding = kinks.kink_or_jump(stuck)
    assert finding.verdict is None
    assert finding.point.f < stuck.point.f - 1e-6
    assert stuck.model.calls < 40


@pytest.mark.threshold("TEST_LENGTH", "bundle.GAP")
def test_a_kink_nearby_does_not_make_its_wall_an_answer():
    assert kinks.kink_or_jump(case_at(STUCK, vee(), [5e-3, 0])).verdict is None
    finding = kinks.kink_or_jump(case_at(STUCK, vee(), [3e-6, 0]))
    assert finding.at_kink
    assert finding.verdict is None


@pytest.mark.threshold("TEST_LENGTH", "RATIO_SPREAD", "roughness.LENGTH_RATIO")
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
    assert kinks.kink_or_jump(case_at(STUCK, model, [0, 0])).at_kink is False


@pytest.mark.threshold("kinks.FALL_BEFORE_NEXT_LOOK")
@pytest.mark.parametrize(("fall", "again"), [(1e-10, False), (1e-7, True)])
def test_a_kink_is_looked_for_again_only_after_a_fall(fall, again):
    stuck = case_at(STUCK, vee(), [1e-12, 0])
    stuck.log["kink"].append(stuck.point.f + fall)
    assert (kinks.kink_or_jump(stuck) is not None) == again


@pytest.mark.threshold("gradient_sampling.MOST_VARIABLES", "gradient_sampling.MOST_INFEASIBILITY")
@pytest.mark.parametrize(
    ("n", "infeasibility", "is_answer"), [(20, 1e-9, True), (20, 1e-5, False), (1000, 0.0, False)]
)
def test_a_kink_is_judged_only_if_feasible_and_not_too_large(n, infeasibility, is_answer):
    stuck = case_at(STUCK, vee(n=n), 1e-12 * np.eye(n)[0], infeasibility=infeasibility)
    assert (kinks.kink_or_jump(stuck).verdict is not None) == is_answer


@pytest.mark.threshold("LEAST_TURN")
@pytest.mark.parametrize(("turn", "cancels"), [(1e-3, False), (0.5, True)])
def test_only_a_row_that_turns_sharply_can_cancel_a_slope_along_it(turn, cancels):
    at = point([-1, -turn / 2], g=-1e-12)
    bundle = Bundle(at, 1.0)
    bundle.add(at)
    bundle.add(point([-1, -turn / 2], g=-1e-12, jacobian=[[1, turn]]))
    assert (abs(bundle.least_norm_combination()[0]).max() < 1e-3 * turn) == cancels


def ends_at(model, x, **more):
    return kinks.kink_or_jump(case_at(STUCK, model, x, **more)).verdict is not None


@pytest.mark.threshold("MOST_GAP_PER_F", "VANISHING_GAP_PER_F", "LIKELY_MOVE", "SAMPLE_RADIUS")
@pytest.mark.parametrize(
    ("least_f", "off", "slope_along", "is_answer"),
    [
        pytest.param(1e-2, 1e-7, 0.0, True, id="f is right to five digits"),
        pytest.param(1e-5, 3e-7, 0.0, False, id="f is 3% too high"),
        pytest.param(0.0, 1e-7, 0.0, True, id="f has vanished"),
        pytest.param(1.0, 1e-12, 5e-4, True, id="the slope is small beside f"),
        pytest.param(1e-4, 1e-12, 5e-4, False, id="the slope is large beside f"),
    ],
)
def test_what_is_left_at_a_kink_is_held_against_f_itself(least_f, off, slope_along, is_answer):
    model = Functions(
        [0, 0],
        lambda x: least_f + abs(x[0]) + slope_along * x[1],
        lambda x: [np.sign(x[0]), slope_along],
    )
    assert ends_at(model, [off, 0]) == is_answer


@pytest.mark.threshold("CLEAR_STEPS")
def test_differences_across_a_kink_do_not_make_it_an_answer():
    """Central differences of this f are zero at the origin, but it falls along (1, 1, 1)."""

    def fun(x):
        return 1 + x.max() - x.sum() / 2

    def differences(x):
        return [(fun(x + s) - fun(x - s)) / (2 * s.sum()) for s in CENTRAL["step"] * np.eye(3)]

    assert not ends_at(Functions(np.zeros(3), fun, differences, **CENTRAL), np.zeros(3))


@pytest.mark.threshold("gradient_sampling.SAMPLE_GAIN", "MOST_SAMPLES")
def test_sampling_goes_on_while_it_gains():
    """The least of 1 + sum |x| + tilt'x is at zero, with a kink in each variable."""
    tilt = np.linspace(-0.5, 0.7, 10)
    model = Functions(0 * tilt, lambda x: 1 + abs(x).sum() + tilt @ x, lambda x: np.sign(x) + tilt)
    assert ends_at(model, np.full(10, 1e-12))


@pytest.mark.threshold("MOST_SAMPLES")
def test_sampling_has_a_budget_even_while_it_gains():
    """Each sample's gradient is 4% shorter than the last, as among hundreds of kinks."""
    slopes = iter(0.96 ** np.arange(1000))
    model = Functions(
        0.0, lambda x: 1.0, lambda x: next(slopes), lambda x: x - 1, lambda x: [[1]], 1, 1
    )
    assert kinks.kink_between_active_rows(case_at(STUCK, model, 0.0)) is None
    assert model.calls < 150


@pytest.mark.threshold("MOST_DESCENTS")
def test_a_run_cannot_descend_along_a_kink_without_end():
    model = Functions([0, 0], lambda x: 100 + abs(x[0]) + x[1] / 10, lambda x: [np.sign(x[0]), 0.1])
    stuck = case_at(STUCK, model, [1e-12, 0])
    descents = 0
    while (
        descents < 100
        and kinks.kink_or_jump(stuck._replace(point=model.at([1e-12, -descents / 100]))).point
    ):
        descents += 1
    assert 3 < descents < 100


@pytest.mark.threshold("RANDOM_SHARE")
def test_a_kink_in_an_equality_is_seen():
    model = Functions(
        [0, 0], lambda x: 1.0, np.zeros_like, lambda x: abs(x[0]), lambda x: [[1, 0]], count=1
    )
    finding = kinks.kink_or_jump(case_at(STUCK, model, [1e-12, 0]))
    assert finding.at_kink or finding.verdict.cause is Cause.KINK


@pytest.mark.threshold("roughness.INWARD_SHARE")
def test_a_kink_that_meets_a_sharply_curved_boundary_at_an_angle_is_seen():
    model = Functions(
        [0, 0],
        lambda x: 1 + abs(x[1] + 3 * x[0]) - 5 * x[0],
        lambda x: np.sign(x[1] + 3 * x[0]) * np.array([3, 1]) - [5, 0],
        lambda x: x[0] + 10 * x[1] ** 2 - 1e-13,
        lambda x: [[1, 20 * x[1]]],
        m=1,
        count=1,
    )
    finding = kinks.kink_or_jump(case_at(STUCK, model, [0, 1e-12]))
    assert finding.at_kink or finding.verdict is not None


@pytest.mark.threshold("RANDOM_SHARE")
def test_a_descent_along_a_kink_leans_inside_a_curved_boundary_to_get_far():
    model = Functions(
        np.zeros(3),
        lambda x: 1 - x[0] + x[1] / 10 + abs(x[2]),
        lambda x: [-1, 0.1, np.sign(x[2])],
        lambda x: x[0] + x[1] ** 2 - 1e-13,
        lambda x: [[1, 2 * x[1], 0]],
        m=1,
        count=1,
    )
    stuck = case_at(STUCK, model, [0, 0, 1e-12], multipliers=np.ones(1))
    assert kinks.kink_or_jump(stuck).point.f < 1 - 2e-5
