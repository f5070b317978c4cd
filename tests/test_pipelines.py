"""fdipa inside other tools."""

from functools import partial

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy.optimize import (
    LinearConstraint,
    basinhopping,
    differential_evolution,
    dual_annealing,
    minimize,
    shgo,
)
from support import INF, ineq

from fdipa_scipy import fdipa

BOX = [(-2, 2), (-2, 2)]
# Of the two wells, the left one is deeper.
LEFT_WELL = min(np.roots([4, 0, -4, 0.3]).real)
SCIPY = tuple(int(part) for part in scipy.__version__.split(".")[:2])


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2


def test_basinhopping():
    local = {"method": fdipa, "bounds": BOX, "constraints": ineq(lambda x: x[1] - 0.5)}
    res = basinhopping(wells, [1, 1], niter=15, stepsize=2, minimizer_kwargs=local, seed=1)
    assert res.lowest_optimization_result.method == "fdipa"
    assert_allclose(res.x, [LEFT_WELL, 0.5], atol=1e-5)


def test_shgo():
    row = ineq(lambda x: x[1] - 0.5)
    local = {"method": fdipa, "bounds": BOX, "constraints": row}
    res = shgo(wells, BOX, constraints=row, n=32, sampling_method="sobol", minimizer_kwargs=local)
    assert_allclose(res.x, [LEFT_WELL, 0.5], atol=1e-5)


def test_dual_annealing():
    box = [(-2, 2), (0.5, 2)]
    res = dual_annealing(
        wells, box, maxiter=20, minimizer_kwargs={"method": fdipa, "bounds": box}, seed=1
    )
    assert_allclose(res.x, [LEFT_WELL, 0.5], atol=1e-5)


@pytest.mark.skipif(SCIPY < (1, 17), reason="`polish` takes a callable from SciPy 1.17")
@pytest.mark.parametrize("polish", [fdipa, partial(minimize, method=fdipa)])
def test_the_polish_of_differential_evolution(polish):
    row = LinearConstraint([0, 1], 0.5, INF)
    res = differential_evolution(wells, BOX, constraints=row, maxiter=8, polish=polish, seed=1)
    assert_allclose(res.x, [LEFT_WELL, 0.5], atol=1e-5)


def test_pyportfolioopt():
    pypfopt = pytest.importorskip("pypfopt")
    mean, variance = np.array([0.04, 0.09, -0.03, 0.06]), np.array([0.02, 0.09, 0.05, 0.03])
    frontier = pypfopt.EfficientFrontier(mean, np.diag(variance))
    weights = frontier.nonconvex_objective(
        lambda w, mean: -(mean @ w) / np.sqrt(variance @ w**2), (mean,), solver=fdipa
    )
    assert_allclose(list(weights.values()), [0.4, 0.2, 0, 0.4], atol=1e-5)


def test_a_caller_that_matches_names_by_their_start_is_stopped():
    with pytest.raises(TypeError, match="scalar_minimize"):
        fdipa.lower().startswith("leasts")  # as `lmfit.minimize` does
