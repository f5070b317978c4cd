import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize
from support import INF, Recorded, eq, gradient_to, hs71, ineq, solve

from fdipa_scipy import kkt_residuals


def norms(residuals):
    return residuals.stationarity, residuals.feasibility, residuals.complementarity, residuals.sign


@pytest.mark.parametrize("derivatives", [0, 1])
def test_it_finds_the_multipliers_at_another_solvers_answer(derivatives):
    problem = hs71(derivatives)
    x = minimize(**hs71(), method="SLSQP", options={"ftol": 1e-13}).x
    residuals = kkt_residuals(
        x, hs71()["jac"], bounds=problem["bounds"], constraints=problem["constraints"]
    )
    assert max(norms(residuals)) < 1e-6
    assert_allclose(np.concatenate(residuals.v), np.concatenate(solve(**problem).v), atol=1e-4)


def test_each_residual_with_given_multipliers():
    rows = [LinearConstraint([1, 0], -INF, 3), eq(lambda x: x[1] - 1.5), ineq(lambda x: x[0])]
    residuals = kkt_residuals([1, 2], [4, 0], constraints=rows, v=[[0.25], [1], [0.125]])
    assert_allclose(norms(residuals), [4.375, 0.5, 0.5, 0.125])


def test_a_multiplier_of_the_wrong_sign_is_not_used():
    assert kkt_residuals([1.0], gradient_to(2), bounds=[(1, None)]).stationarity == 2


def test_an_inactive_row_cannot_hide_the_gradient():
    residuals = kkt_residuals([2.0], lambda x, k: [k], bounds=[(1, None)], args=(6,))
    assert_allclose(norms(residuals), [3, 0, 3, 0])


def test_differences_respect_the_bounds():
    row = Recorded(lambda x: x[0] ** 2 + x[1])
    residuals = kkt_residuals(
        [0, 1], [1, 1], bounds=[(0, 1), (None, None)], constraints=ineq(lambda x: row(x) - 1)
    )
    assert max(norms(residuals)) < 1e-9
    assert np.min(row.points, axis=0)[0] >= 0


def test_v_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"`v` must hold.*\[2\], not \[1\]"):
        kkt_residuals([0, 1], [1, 1], bounds=[(0, 1)], v=[[1]])
