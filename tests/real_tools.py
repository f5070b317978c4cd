"""The recipes of docs/tools.md, and more, against the real packages. `.ci/tools` runs this."""

import re
from pathlib import Path

import jax.numpy as jnp
import lmfit
import numpy as np
import polars
import pytest
import torch
from arch import arch_model
from arch.data import sp500
from scipy.optimize import LinearConstraint
from support import assert_solves
from test_arrays import in_disc, solve

from fdipa_scipy import Simulation, fdipa, inverse_hessian
from fdipa_scipy._engine.problem.values import as_numbers

PAGE = (Path(__file__).parent.parent / "docs" / "tools.md").read_text("utf-8")
SECTIONS = {text.split("\n")[0]: text for text in PAGE.split("\n## ")[1:]}
FORMS = {
    "torch": torch.tensor,
    "torch with a gradient": lambda v: torch.tensor(np.asarray(v), requires_grad=True) * 1,
    "a list of those": lambda v: list(torch.tensor(np.atleast_1d(v), requires_grad=True)),
    "polars": lambda v: polars.DataFrame(v) if np.ndim(v) == 2 else polars.Series(np.ravel(v)),
}


@pytest.mark.parametrize("section", SECTIONS)
def test_the_recipe(section):
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```$", SECTIONS[section], re.M | re.S):
        exec(compile(block, section, "exec"), namespace)
    assert "res" in namespace


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("derivatives", [0, 1, 2])
def test_their_arrays(form, derivatives):
    problem = in_disc(lambda v: FORMS[form](np.asarray(v)), derivatives)
    assert_solves(solve(**problem), [0.6, 0.8])


def test_a_simulation_in_torch():
    def model(x):
        x = torch.tensor(x, requires_grad=True)
        return -3 * x[0] - 4 * x[1], [x @ x - 1, x[0] - 5]

    sim = Simulation(model)
    assert_solves(solve(sim.fun, [0, 0], constraints=sim.constraint), [0.6, 0.8])


def test_bfloat16_is_read_with_its_precision_or_refused_with_the_reason():
    assert as_numbers(jnp.ones(2, jnp.bfloat16), "fun")[1] == 2.0**-7
    with pytest.raises(ValueError, match=r"NumPy cannot read it.*BFloat16"):
        as_numbers(torch.ones(2, dtype=torch.bfloat16), "fun")


def test_lmfit_cannot_run_another_method_unnoticed():
    with pytest.raises(TypeError, match="scalar_minimize"):
        lmfit.minimize(lambda p: [p["a"] - 1, 0], lmfit.create_params(a=0), method=fdipa)
    with pytest.raises(TypeError, match="scalar_minimize"):
        lmfit.Model(lambda x, a=0: a * x).fit(np.ones(3), x=np.ones(3), method=fdipa)


@pytest.mark.parametrize(("asymmetric", "errors"), [(0, "normal"), (0, "t"), (1, "normal")])
def test_the_standard_errors_of_a_garch_fit_are_those_of_arch(asymmetric, errors):
    """On the S&P 500's daily returns, in percent. arch differences its own Hessian."""
    returns = 100 * sp500.load()["Adj Close"].pct_change().dropna()
    model = arch_model(returns, p=1 - asymmetric, o=asymmetric, dist=errors)
    theirs = model.fit(disp="off", cov_type="classic", tol=1e-12)
    residuals = model.resids(model.starting_values())
    process, n = model.volatility, len(theirs.params)
    backcast, variance_bounds = process.backcast(residuals), process.variance_bounds(residuals)

    def negative_log_likelihood(x):
        residuals, variances = model.resids(x[:1]), np.zeros(len(returns))
        process.compute_variance(x[1:4], residuals, variances, backcast, variance_bounds)
        return -model.distribution.loglikelihood(x[4:], residuals, variances)

    problem = {
        "bounds": [(None, None), (0, None), (0, 2), (0, 1), (2.05, 500)][:n],
        "constraints": LinearConstraint([0, 0, 1 - asymmetric / 2, 1, 0][:n], ub=1),
    }
    res = solve(negative_log_likelihood, [0, 0.1, 0.1, 0.8, 8][:n], **problem)
    covariance = inverse_hessian(res, negative_log_likelihood, **problem)
    np.testing.assert_allclose(res.x, theirs.params, rtol=1e-3)
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), theirs.std_err, rtol=1e-3)
