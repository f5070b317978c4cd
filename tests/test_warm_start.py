import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, rosen, rosen_der
from support import HS71_SOLUTION, INF, assert_solves, distance_to, eq, hs71, ineq, solve


def frontier(seed, form, n=12):
    """The arguments for each of 20 target returns."""
    random = np.random.default_rng(seed)
    factors = random.standard_normal((n, 3))
    covariance = (factors @ factors.T + np.diag(random.uniform(0.5, 3, n))) / 100
    mean = random.uniform(0.02, 0.15, n)
    for target in np.linspace(mean.mean(), 0.97 * mean.max(), 20):
        if form == "dicts":
            rows = [eq(lambda w: w.sum() - 1), eq(lambda w, target=target: mean @ w - target)]
        else:
            rows = [
                LinearConstraint(
                    [np.ones(n), mean], [1, target], [1, target if form == "equality" else INF]
                )
            ]
        yield {
            "fun": lambda w: w @ covariance @ w,
            "jac": None if form == "dicts" else lambda w: 2 * covariance @ w,
            "x0": np.full(n, 1 / n),
            "bounds": [(0, 1)],
            "constraints": rows,
        }


@pytest.mark.parametrize("form", ["equality", "inequality", "dicts"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_frontier_takes_at_most_half_the_evaluations(seed, form):
    warm, cold_calls, warm_calls = None, 0, 0
    for arguments in frontier(seed, form):
        cold, warm = solve(**arguments), solve(**arguments, options={"warm_start": warm})
        assert_solves(warm, cold.x, 1e-4)
        cold_calls, warm_calls = cold_calls + cold.nfev, warm_calls + warm.nfev
    assert warm_calls <= cold_calls / 2


@pytest.mark.parametrize("hessian", ["bfgs", "lbfgs"])
def test_resuming_costs_about_what_was_left(hessian):
    arguments = {"fun": rosen, "x0": np.full(5, -1.0), "jac": rosen_der, "bounds": [(-2, 2)]}
    whole = solve(**arguments, options={"hessian": hessian})
    first = solve(**arguments, options={"hessian": hessian, "maxiter": whole.nit - 6})
    rest = solve(
        **arguments, options={"hessian": hessian, "warm_start": pickle.loads(pickle.dumps(first))}
    )
    assert_solves(rest, whole.x)
    assert rest.nit <= 10


@pytest.mark.parametrize("derivatives", [1, 2])
def test_a_finished_result_needs_hardly_a_step(derivatives):
    first = solve(**hs71(derivatives))
    stored = pickle.dumps(first)
    again = solve(**hs71(derivatives), options={"warm_start": first})
    assert_solves(again, HS71_SOLUTION)
    assert again.nfev <= 3
    assert pickle.dumps(first) == stored


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_a_finished_interior_minimum_is_confirmed(jac):
    first = solve(rosen, [-1.2, 1], jac=jac)
    again = solve(rosen, [-1.2, 1], jac=jac, options={"warm_start": first})
    assert_solves(again, [1, 1], 1e-4)
    assert again.nfev < first.nfev / 2


def test_a_state_from_other_units_does_not_make_success_false():
    first = solve(rosen, [0, 0])
    assert_solves(
        solve(lambda x: 1e-10 * distance_to(2, 3)(x), [0, 0], options={"warm_start": first}), [2, 3]
    )


def test_limits_may_change_and_a_failed_run_may_be_resumed():
    def run(limit, bounds, warm):
        return solve(
            distance_to(2, 1),
            [0, 0],
            bounds=bounds,
            constraints=ineq(lambda x: limit - x.sum()),
            options={"warm_start": warm},
        )

    failed = run(-1, [(0, 5)], None)
    assert failed.status == 4
    first = run(2, None, failed)
    assert_solves(first, [1.5, 0.5])
    assert_solves(run(2, [(None, 1.2)], first), [1.2, 0.8])
    assert_solves(run(2, [(1, 1), (0, 9)], first), [1, 1], 1e-4)


def test_another_shape_or_a_later_format_is_refused():
    first = solve(**hs71())
    with pytest.raises(ValueError, match="4 variables; this one has 2"):
        solve(rosen, [0, 0], options={"warm_start": first})
    with pytest.raises(ValueError, match=r"\[1, 1\] rows; this one's have \[\]"):
        solve(rosen, np.zeros(4), options={"warm_start": first})
    with pytest.raises(ValueError, match="format 99"):
        solve(**hs71(), options={"warm_start": first.warm_state | {"format": 99}})


@pytest.mark.parametrize("name", ["bfgs", "lbfgs"])
def test_a_stored_result_of_format_1_still_opens(name):
    """The files hold HS71 after three iterations. They must never be regenerated."""
    stored = pickle.loads(
        (Path(__file__).parent / "stored" / f"format1_{name}.pickle").read_bytes()
    )
    assert (stored.warm_state["format"], stored.nit) == (1, 3)
    res = solve(**hs71(), options={"warm_start": stored, "hessian": name, "history": True})
    assert_solves(res, HS71_SOLUTION)
    assert_allclose(res.history["x"][0], stored.x)


@pytest.mark.parametrize("name", ["bfgs", "lbfgs", "checkpoint"])
def test_a_result_stored_by_version_0_2_0_opens_and_resumes(name):
    """HS71 after three iterations: two results and a callback's. Never regenerate the files."""
    path = Path(__file__).parent / "stored" / f"version_0.2.0_{name}.pickle"
    stored = pickle.loads(path.read_bytes())
    assert stored.nit == 3
    assert "nit:" in repr(stored)
    options = {"warm_start": stored, "hessian": "lbfgs" if name == "lbfgs" else "bfgs"}
    res = solve(**hs71(), options={**options, "history": True})
    assert_solves(res, HS71_SOLUTION)
    assert_allclose(res.history["x"][0], stored.x)
    assert res.nit < solve(**hs71(), options={"hessian": options["hessian"]}).nit
