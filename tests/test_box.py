"""What a start and its bounds say of each variable's span, and how a start is moved inside."""

import numpy as np
import pytest
from made_up import vector
from scipy.optimize import Bounds
from support import INF, eq, solve

from fdipa_scipy._engine.terms.box import Box


def box(x0, lower=-INF, upper=INF):
    return Box(vector(lower), vector(upper), vector(x0))


@pytest.mark.threshold("box.START_DEPTH")
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_start_on_a_bound_moves_clearly_inside_but_stays_near(unit):
    moved = box(unit, lower=unit).move_inside(vector(unit)).item()
    assert 1.001 * unit < moved < 1.1 * unit


@pytest.mark.threshold("box.WIDE")
@pytest.mark.parametrize(("x0", "least", "most"), [(50.0, 0.5, 2), (1e5, 10, 1e4)])
def test_a_variable_that_passes_zero_keeps_a_long_span_only_after_a_huge_start(x0, least, most):
    assert least < box(x0).span(vector(0.0)).item() < most


@pytest.mark.threshold("box.NOTHING")
@pytest.mark.parametrize(("x0", "span"), [(1e-19, 1e-19), (1e-22, 1.0), (0.0, 1.0)])
def test_a_start_as_small_as_an_electrons_charge_is_a_unit_and_a_smaller_one_is_zero(x0, span):
    assert box(x0).span(vector(x0)).item() == pytest.approx(span, rel=0.5, abs=0)


@pytest.mark.threshold("box.OFFSET")
@pytest.mark.parametrize(("lower", "upper", "span"), [(2000, 2010, 10), (2000, 6000, 4000)])
def test_narrow_bounds_far_from_zero_give_the_span(lower, upper, span):
    x0 = (lower + upper) / 2
    assert box(x0, lower, upper).span(vector(x0)).item() == pytest.approx(span)


@pytest.mark.threshold("box.OFFSET")
def test_wide_bounds_leave_the_span_to_the_variables_size():
    assert box(2.0, 0, 1000).span(vector(2.0)).item() == pytest.approx(2)


@pytest.mark.threshold("FIXED_EQUALITY")
@pytest.mark.parametrize(("error", "holds"), [(1e-10, True), (1e-6, False)])
def test_with_every_variable_fixed_an_equality_must_hold_to_about_half_the_digits(error, holds):
    x = np.array([0.25, 0.75 + error])
    res = solve(np.sum, x, bounds=Bounds(x, x), constraints=eq(lambda x: x.sum() - 1))
    assert res.success == holds
