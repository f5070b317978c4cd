"""How made-up steps correct the spans and the size of the gradient."""

import numpy as np
import pytest
from made_up import CENTRAL, FORWARD, box_around, point

from fdipa_scipy._engine.scales.scales import Scales
from fdipa_scipy._engine.scales.spans import lengthened_first_spans, shortened_spans
from fdipa_scipy._engine.terms.point import Noise


def scales_after(old, new):
    scales = Scales(old)
    scales.record_step(old, new, new.relative_length(new.x - old.x))
    return scales


def shortened_after(old, new):
    return shortened_spans(new, box_around(0 * new.x), scales_after(old, new))


def in_bowl(width, f_error=0.0):
    """A step to the bottom of 1 + (x / width)^2, with a span of 1."""
    return shortened_after(point(2 / width, 2 + f_error, x=width), point())


@pytest.mark.threshold("SPAN_MARGIN", "TOO_LONG")
@pytest.mark.parametrize("width", [1e-4, 1e-12])
def test_a_narrow_bowl_gets_a_span_somewhat_above_its_width(width):
    spans = in_bowl(width)
    assert spans.chosen.all()
    assert width < spans.span.item() < 100 * width


@pytest.mark.threshold("TOO_LONG")
def test_a_span_that_is_roughly_right_is_kept():
    assert in_bowl(0.05) is None


@pytest.mark.threshold("SECANT_MISMATCH")
@pytest.mark.parametrize(("f_error", "believed"), [(0.2, True), (10.0, False)])
def test_a_secant_counts_only_if_f_bears_it_out(f_error, believed):
    assert (in_bowl(1e-4, f_error) is not None) == believed


def test_the_curvature_of_a_kink_shortens_no_span():
    old, new = point([1, 1e6], 1 + 1e-9, x=[1e-9, 0]), point([-1, 1e6], 1 + 1e-9, x=[-1e-9, 0])
    assert shortened_after(old, new) is None


def test_the_slope_of_a_costly_linear_variable_shortens_no_span():
    assert shortened_after(point(1e6, 2.0, x=1e-6), point(1e6)) is None


@pytest.mark.threshold("COARSE_DIFFERENCE")
@pytest.mark.parametrize(
    ("at", "shortened"),
    [
        (point(1e7, **FORWARD), True),
        (point(1e4, **FORWARD), False),
        (point(1e6, curvature=np.array([1e9]), **CENTRAL), True),
        (point(1e6, curvature=np.array([1e6]), **CENTRAL), False),
    ],
)
def test_a_difference_step_that_changes_f_visibly_is_too_long(at, shortened):
    assert (shortened_spans(at, box_around(0.0), Scales(at)) is not None) == shortened


def first_spans(entry, slope, width=np.inf):
    """At x0 = (1, entry), where f has the slopes (1, slope)."""
    x0 = np.array([1.0, entry])
    return lengthened_first_spans(point([1, slope], x=x0, span=x0), box_around(x0, width))


@pytest.mark.threshold("LEAST_FIRST_GROWTH")
def test_a_small_entry_that_hardly_matters_is_no_unit():
    spans = first_spans(1e-2, slope=1.0)
    assert list(spans.chosen) == [False, True]
    assert 0.05 < spans.span[1] <= 1


@pytest.mark.threshold("LEAST_FIRST_GROWTH")
@pytest.mark.parametrize("slope", [50.0, 100.0])
def test_a_small_entry_that_matters_is_a_unit(slope):
    assert first_spans(1e-2, slope) is None


@pytest.mark.threshold("MOST_FIRST_GROWTH")
def test_a_tiny_entry_is_doubted_only_within_bounds_and_only_by_a_few_decades():
    assert first_spans(1e-8, slope=0.0) is None
    assert 1e-7 < first_spans(1e-8, slope=0.0, width=4.0).span[1] < 1e-3


@pytest.mark.threshold("FORGETTING_DISTANCE", "REMEMBERED_SHARE")
@pytest.mark.parametrize(("distance", "least", "most"), [(1e-2, 8e5, 1e6), (2.0, 0.0, 1.0)])
def test_a_steep_start_is_forgotten_with_distance(distance, least, most):
    new = point(1e-3, x=distance)
    assert least < scales_after(point(1e6), new).gradient_scale(new) <= most


@pytest.mark.threshold("scales.NEARBY", "SHORTEST_SECANT")
def test_the_gradient_around_a_minimum_is_found_from_the_curvature():
    new = point()
    assert 1e-2 < scales_after(point(1e-4, x=1e-4), new).gradient_scale(new) < 1


@pytest.mark.threshold("SHORTEST_SECANT")
def test_the_error_of_slopes_over_a_tiny_step_is_not_taken_for_curvature():
    new = point()
    assert scales_after(point(1e-8, x=1e-10), new).gradient_scale(new) < 1e-2


@pytest.mark.threshold("SHORTEST_PROBE")
@pytest.mark.parametrize(("t", "counts"), [(1e-5, False), (1e-2, True), (10.0, False)])
def test_a_rejected_trial_gives_a_scale_unless_it_is_very_near_or_far(t, counts):
    scales = Scales(at := point())
    scales.record_rises(at, np.ones(1), [(t, 1 + t)])
    assert scales.gradient_scale(at) == pytest.approx(float(counts))


@pytest.mark.threshold("HARMLESS_NOISE")
@pytest.mark.parametrize("f", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(("share", "is_noise"), [(1e-14, False), (1e-10, True)])
def test_rounding_is_not_noise(f, share, is_noise):
    scales = Scales(at := point(f, f))
    scales.record_noise(Noise(share * f, measured=True), at)
    assert scales.is_noisy(at) == is_noise


def test_slopes_that_were_differenced_across_noise_are_no_scale():
    scales = Scales(at := point(1e5, 3.0, **FORWARD))
    scales.record_noise(Noise(1e-3, measured=True), at)
    assert scales.gradient_scale(at) == pytest.approx(at.f)
