"""The arc search and its parabola, along made-up directions."""

from types import SimpleNamespace

import numpy as np
import pytest
from made_up import CENTRAL, FORWARD, Functions, model_of, point, vector

from fdipa_scipy._engine.curvature.forecast import SecondOrderTerms
from fdipa_scipy._engine.linear.system import KKTSystem
from fdipa_scipy._engine.step.direction import Direction
from fdipa_scipy._engine.step.merit import Merit
from fdipa_scipy._engine.step.parabola import Parabola
from fdipa_scipy._engine.step.search import Arc
from fdipa_scipy._engine.terms.point import Noise, Trial
from fdipa_scipy._engine.terms.settings import Settings

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")

KEEP = 0.01  # of each slack


def factored(model, at, curvature=1.0):
    """With B = curvature * I. A row's softness is its slack, so a far one hardly holds a step."""
    system, ones = KKTSystem(model.box), np.ones(model.n)
    softness = np.r_[1e6 * at.g**2, 0 * at.h]
    assert system.factor(curvature * np.eye(model.n), at.jacobian, softness, ones, convex=False)
    return system


def along(at, d, multiplier=0.0, **more):
    d = vector(d)
    return Direction(d, np.full(len(at.rows), multiplier), at.jacobian @ d, at.grad @ d, **more)


def first_step(model, d, terms=None, curvature=1.0, **more):
    """From zero. None if the search gives up."""
    at, forecast = model.at(np.zeros(model.n)), SimpleNamespace(second_order_terms=lambda _: terms)
    search = Arc(model, Settings(), factored(model, at, curvature), forecast)
    model.calls = 0
    return next(search(at, along(at, d, **more), Merit(model, at), KEEP), None)


def line(fun, slope, **accuracy):
    """A function of one variable, which claims this slope at zero."""
    return Functions(0.0, lambda x: fun(x[0]), lambda x: slope, **accuracy)


@pytest.mark.threshold("DEEPEST_CUT")
def test_one_cut_finds_the_least_of_a_parabola():
    model = line(lambda x: (x - 0.15) ** 2, -0.3)
    assert first_step(model, 1.0).t == pytest.approx(0.15)
    assert model.calls == 2


@pytest.mark.threshold("DEEPEST_CUT")
def test_a_wall_at_the_end_of_the_step_does_not_cut_it_to_nothing():
    assert first_step(line(lambda x: 1e9 * x**40 - x, -1.0), 1.0).t > 0.01


@pytest.mark.threshold("search.RESOLVED")
@pytest.mark.parametrize(("least_at", "found"), [(1e-5, True), (2e-8, False)])
def test_a_search_does_not_follow_forward_differences_down_to_their_own_step(least_at, found):
    model = line(lambda x: (x - least_at) ** 2, -2 * least_at, **FORWARD)
    assert (first_step(model, 1.0) is not None) == found


@pytest.mark.threshold("SHORTEST_SHARE")
@pytest.mark.parametrize(("valid_up_to", "found"), [(1e-22, True), (1e-26, False)])
def test_a_search_retreats_from_failures_over_any_unit_but_not_without_end(valid_up_to, found):
    model = line(lambda x: -x if x < valid_up_to else np.nan, -1.0)
    assert (first_step(model, 1.0) is not None) == found


@pytest.mark.threshold("search.SIGNIFICANT", "search.ROUNDING")
@pytest.mark.parametrize(("fall", "significant"), [(2e-15, False), (1e-12, True)])
def test_a_fall_of_a_few_roundings_is_no_progress(fall, significant):
    assert first_step(line(lambda x: 1 - fall * x, -fall), 1.0).significant == significant


@pytest.mark.threshold("search.SCATTER")
@pytest.mark.parametrize(("rise", "excused"), [(2e-6, True), (1e-4, False)])
def test_known_noise_excuses_a_rise_of_its_own_size(rise, excused):
    model = line(lambda x: 1 + rise * x * x, -1e-9, noise=Noise(1e-6, measured=True))
    assert (first_step(model, 1.0).t == 1) == excused


@pytest.mark.threshold("search.MOST_NOISE")
@pytest.mark.parametrize(("jump", "is_noise"), [(1e-6, True), (1e-2, False)])
def test_a_small_rise_that_stays_is_noise_and_a_large_one_is_a_wall(jump, is_noise):
    model = line(lambda x: 1 - 1e-7 * x + jump * (x > 1e-4), -1e-7)
    assert (first_step(model, 1.0) is None) == is_noise


@pytest.mark.threshold("LONGEST_EXTENSION", "EXTENSION_ROOM")
@pytest.mark.parametrize(("edge", "least", "most"), [(np.inf, 2, 20), (2.0, 1.1, 1.9)])
def test_a_shifted_step_is_lengthened_but_keeps_away_from_the_rows(edge, least, most):
    model = line(lambda x: -1e-3 * x - x * x / 2, -1e-3)
    assert least < first_step(model, 1e-3, curvature=-1.0, edge=edge).t < most


@pytest.mark.threshold("FAR_FROM_MET", "search.MET")
@pytest.mark.parametrize(
    ("h", "term", "accuracy", "bent"),
    [
        (1e-3, 1e-3, {}, True),
        (1e-1, 1e-3, {}, False),
        (1e-8, 1e-10, CENTRAL, True),
        (1e-5, 1e-10, CENTRAL, False),
    ],
)
def test_the_path_bends_only_for_an_equality_that_is_nearly_met(h, term, accuracy, bent):
    model = Functions(
        [0, 0],
        lambda x: -x[1],
        lambda x: [0, -1],
        lambda x: h + x[0] + term * x[1] ** 2,
        lambda x: [[1, 0]],
        count=1,
        **accuracy,
    )
    step = first_step(model, [0, 1], SecondOrderTerms(vector(term), vector(0.0)))
    assert step.trial.x[0] == pytest.approx(-term * bent, abs=term / 10)


# The parabola, along the inequality x + term * y^2 < slack.


def parabola(term, error=0.0, slack=1e-9, multiplier=0.0, gain=1.0):
    at = point([0, -gain], g=-slack)
    model, terms = model_of(at), SecondOrderTerms(vector(term), vector(error))
    direction = along(at, [0, 1], multiplier)
    return Parabola(model, factored(model, at), at, direction, KEEP, 1.0, terms)


def depth(path, term):
    x, y = path.advance()
    return -(x + term * y * y)


@pytest.mark.threshold("parabola.MARGIN", "parabola.ERROR_MARGIN")
@pytest.mark.parametrize(("term", "error"), [(1e-3, 0.0), (0.0, 1e-3)])
def test_the_path_aims_inside_by_a_part_of_the_rows_curvature_and_of_its_doubt(term, error):
    assert 5e-5 < depth(parabola(term, error), term) < 2e-3


@pytest.mark.threshold("MARGIN_COST")
def test_the_margin_costs_a_part_of_the_gain_but_never_all():
    assert 1e-7 < depth(parabola(0.0, 1e-2, multiplier=1.0, gain=1e-6), 0.0) < 1e-6


@pytest.mark.threshold("LONGEST_BEND", "parabola.LEAST_SHARE")
@pytest.mark.parametrize(
    ("term", "least", "most"), [(0.1, 1, 1), (2.0, 0.1, 0.5), (1e6, 0.01, 0.5)]
)
def test_a_sharp_bend_shortens_the_step_but_not_to_nothing(term, least, most):
    assert least <= parabola(term).t <= most


@pytest.mark.threshold("parabola.RETREAT")
def test_the_step_stops_a_little_short_of_where_a_far_row_is_expected():
    """That is at t = 0.5."""
    assert 0.3 < parabola(4.0, slack=1.0).t < 0.48


@pytest.mark.threshold("CONVERGING")
@pytest.mark.parametrize(("second_miss", "worth_it"), [(1e-4, True), (9e-4, False)])
def test_the_same_t_is_tried_again_only_while_the_bends_converge(second_miss, worth_it):
    path = parabola(0.0, multiplier=1.0)

    def corrected(term):
        x = path.advance()
        return path.correct(Trial(x, path.point.g + x[0] + term * x[1] ** 2, 1, None))

    assert corrected(1e-3)
    assert corrected(1e-3 + second_miss) == worth_it
