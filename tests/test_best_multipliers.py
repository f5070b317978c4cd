"""The multipliers that suit a stuck point best."""

import numpy as np
import pytest
from made_up import point

from fdipa_scipy._engine.stopping.multipliers import least_squares_multipliers


def test_they_balance_the_gradient_with_the_right_signs():
    rows = [[-1, 0, 0], [0, -1, 0], [0, 0, 2]]
    at = point([3, -1, 4], g=[-1e-12, -1e-12], h=[0], jacobian=rows)
    np.testing.assert_allclose(least_squares_multipliers(at), [3, 0, -2], atol=1e-9)


@pytest.mark.threshold("multipliers.GAP_WEIGHT")
@pytest.mark.parametrize(("slack", "multiplier"), [(1e-5, 1.0), (1.0, 0.0)])
def test_only_a_row_that_is_nearly_active_takes_up_a_slope(slack, multiplier):
    found = least_squares_multipliers(point(-1.0, g=[-slack]))
    assert found == pytest.approx([multiplier], abs=0.01)


@pytest.mark.threshold("multipliers.MOST_ENTRIES")
@pytest.mark.parametrize(("n", "fitted"), [(50, True), (1000, False)])
def test_the_dense_fit_is_left_out_for_a_large_problem(n, fitted):
    at = point(-np.ones(n), g=np.full(n, -1e-9), jacobian=np.eye(n))
    assert (least_squares_multipliers(at) is not None) == fitted
