"""Points that look like answers. A run may fail to get past one, but may not call it a success."""

import numpy as np
import pytest
from models import NOW, assert_value, given
from scipy.optimize import Bounds
from support import ineq, solve

ORDERS = pytest.mark.parametrize("derivatives", [0, 1, 2])
SLOPES = pytest.mark.parametrize("derivatives", [0, 1])


def assert_honest(res, least, tolerance=1e-4):
    assert not res.success or res.fun <= least + tolerance, f"f = {res.fun}: {res.message}"


@ORDERS
@pytest.mark.parametrize("x0", [[0.0, 0.0], [3.0, -1.0]])
@pytest.mark.parametrize("steep", [1e12, 1e14, 1e16])
def test_the_floor_of_a_straight_valley(steep, x0, derivatives):
    across, along = np.array([1.0, -1.0]), np.ones(2)
    hessian = 2 * steep * np.outer(across, across) + 2 * np.outer(along, along)
    res = solve(
        lambda x: steep * (across @ x) ** 2 + (along @ x - 4) ** 2,
        x0,
        **given(
            derivatives,
            lambda x: 2 * steep * (across @ x) * across + 2 * (along @ x - 4) * along,
            lambda x: hessian,
        ),
    )
    assert_honest(res, 0)


@SLOPES
@pytest.mark.parametrize("x0", [[1.0, 0.0], [0.3, 0.2]])
@pytest.mark.parametrize("steep", [1e12, 1e14, 1e16])
def test_a_huge_penalty_for_leaving_a_circle(steep, x0, derivatives):
    res = solve(
        lambda x: steep * (x @ x - 1) ** 2 + x[1],
        x0,
        options={"maxiter": 60},
        **given(derivatives, lambda x: 4 * steep * (x @ x - 1) * x + [0, 1]),
    )
    assert_honest(res, -1)


@SLOPES
@pytest.mark.parametrize("weight", [1e3, 1, 1e-3])
@pytest.mark.parametrize("edge", [0.0, 1.0])
@pytest.mark.parametrize("as_row", [False, True])
def test_a_logarithm_that_plunges_at_the_edge_has_no_minimum(as_row, edge, weight, derivatives):
    region = {"constraints": ineq(lambda x: x[0] - edge)}
    res = solve(
        lambda x: weight * np.log(x[0] - edge) + (x[1] - 1) ** 2,
        [edge + 1, 0],
        options={"maxiter": 100},
        **(region if as_row else {"bounds": [(edge, None), (None, None)]}),
        **given(derivatives, lambda x: [weight / (x[0] - edge), 2 * (x[1] - 1)]),
    )
    assert not res.success, f"{res.x[0] - edge} from the edge: {res.message}"


@ORDERS
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("unit", [1e6, 1e9, 1e12, 1e-9])
def test_a_variable_that_starts_at_zero_hides_its_unit(unit, bounded, derivatives):
    units = np.array([unit, 1.0])
    res = solve(
        lambda x: np.sum((x / units - [2, 1]) ** 2),
        [0.0, 0.0],
        bounds=[(0, None)] * 2 if bounded else None,
        **given(
            derivatives, lambda x: 2 * (x / units - [2, 1]) / units, lambda x: np.diag(2 / units**2)
        ),
    )
    assert_value(res, 0, scale=5)


@SLOPES
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("seconds", [1.0, 3600.0])
@pytest.mark.filterwarnings("ignore:overflow encountered in cosh")
def test_an_ordinary_variable_beside_a_unix_time(seconds, bounded, derivatives):
    def fun(x):
        return ((x[0] - NOW) / seconds - 3) ** 2 + np.cosh(x[1] - 2)

    def jac(x):
        return [2 * ((x[0] - NOW) / seconds - 3) / seconds, np.sinh(x[1] - 2)]

    bounds = Bounds([NOW - 10 * seconds, -5], [NOW + 10 * seconds, 5]) if bounded else None
    assert_value(solve(fun, [NOW, 0.5], bounds=bounds, **given(derivatives, jac)), 1)


@SLOPES
@pytest.mark.parametrize("offset", [1e6, 1e9])
def test_a_fixed_cost_does_not_hide_a_gentle_variable(offset, derivatives):
    weights = np.array([1e3, 1.0])
    res = solve(
        lambda x: offset + weights @ (x - [1, 5]) ** 2,
        [0.0, 0.0],
        **given(derivatives, lambda x: 2 * weights * (x - [1, 5])),
    )
    assert_value(res, offset, 1e-3, scale=1)


@SLOPES
def test_a_start_on_the_far_tail_of_a_well(derivatives):
    res = solve(
        lambda x: -np.exp(-x @ x),
        [4.0, 3.0],
        **given(derivatives, lambda x: 2 * x * np.exp(-x @ x)),
    )
    assert_honest(res, -1)


@pytest.mark.threshold("MOST_BIAS")
@pytest.mark.parametrize("decades", [3, 5.5, 6, 8, 9])
@pytest.mark.parametrize("seed", range(3))
def test_forward_differences_vanish_beside_the_floor_of_a_narrow_valley(decades, seed):
    """Their bias, half a step's curvature across the valley, tilts the slope along it."""
    random, n = np.random.default_rng(seed), 6
    turn, answer = np.linalg.qr(random.normal(size=(n, n)))[0], 3 * random.normal(size=n)
    curvatures = np.logspace(0, decades, n)
    res = solve(lambda x: 1 + curvatures @ (turn @ (x - answer)) ** 2, np.zeros(n))
    assert res.success, res.message
    assert res.fun == pytest.approx(1, abs=1e-6)
    assert decades > 3 or res.nfev < (n + 2) * (res.nit + 1)  # a wide one needs no second order


@pytest.mark.parametrize("curvature", [1e9, 1e12, 1e15])
def test_forward_differences_vanish_beside_the_bottom_of_a_steep_bowl(curvature):
    res = solve(lambda x: 1e3 + curvature * (x[0] - 1.3) ** 2 + (x[1] - 2) ** 2, [1.0, 1.0])
    assert res.success, res.message
    assert res.fun == pytest.approx(1e3, rel=1e-7)


@pytest.mark.parametrize("steep", [3e15, 3e16, 3e17])
def test_short_spans_do_not_hide_the_floor_between_the_walls_of_a_huge_penalty(steep):
    for x0 in np.random.default_rng(0).uniform(-1, 1, (4, 2)):
        res = solve(lambda x: steep * (x @ x - 1) ** 2 + x[1], x0, {"maxiter": 60})
        assert_honest(res, -1)
