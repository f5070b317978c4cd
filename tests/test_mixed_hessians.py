"""Where only some functions come with a Hessian, those are used and the others are learned."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from structured import Watch, network, quadratic, solve_and_count
from support import HS71_SOLUTION, INF, Recorded, assert_solves, hs71, solve

from fdipa_scipy._engine.curvature.curvature import Curvature


def in_a_ball(n):
    h, arguments = quadratic(n, 100)
    ball = NonlinearConstraint(lambda x: x @ x, -INF, n / 2, lambda x: 2 * x)
    return h, arguments | {"constraints": [ball]}


@pytest.mark.parametrize(
    ("nodes", "hessians"),
    [
        (8, ["cost"]),
        (8, ["cost", "balance"]),
        (8, ["cost", "lines"]),
        (40, ["balance"]),
        (40, ["balance", "lines"]),
        (40, ["cost", "balance"]),
    ],
)
def test_some_hessians_take_fewer_runs_than_none(nodes, hessians):
    none = solve_and_count(network(nodes))
    some = solve_and_count(network(nodes, hessians=hessians))
    assert_solves(some, none.x)
    assert some.runs <= 0.8 * none.runs
    used = [count > 0 for count in (some.nhev, *some.constr_nhev[:2])]
    assert used == [name in hessians for name in ("cost", "balance", "lines")]


@pytest.mark.parametrize("n", [20, 60])
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, aslinearoperator, "hessp"])
def test_every_form_of_the_objectives_hessian(form, n):
    h, arguments = in_a_ball(n)
    given = {"hessp": lambda x, p: h @ p} if form == "hessp" else {"hess": lambda x: form(h)}
    none, some = solve_and_count(arguments), solve_and_count(arguments | given)
    assert_solves(some, none.x)
    assert some.runs <= 0.75 * none.runs


def test_an_operator_is_not_written_out_above_1000_variables():
    weights = np.linspace(1, 3, n := 1001)
    product = Recorded(lambda p: weights * p)
    res = solve(
        lambda x: weights @ (x - 1) ** 2 / 2,
        np.zeros(n),
        jac=lambda x: weights * (x - 1),
        hess=lambda x: LinearOperator((n, n), product, dtype=float),
        constraints=NonlinearConstraint(lambda x: x @ x, -INF, 2 * n, lambda x: 2 * x),
    )
    assert_solves(res, np.ones(n))
    assert not product.points


def test_a_dense_hessian_is_left_out_if_the_system_would_be_too_large(monkeypatch):
    for module in ("curvature.curvature", "linear.limits"):
        monkeypatch.setattr(f"fdipa_scipy._engine.{module}.DENSE_ORDER_LIMIT", 250)
    h, arguments = in_a_ball(260)
    assert_solves(solve(**arguments, hess=lambda x: h), solve(**arguments).x, 0)


def test_a_hessian_that_is_never_finite_costs_nothing():
    none = solve_and_count(network())
    res = solve_and_count(network() | {"hess": lambda x: np.full((80, 80), np.nan)})
    assert_solves(res, none.x, 0)
    assert res.runs == none.runs


@pytest.mark.parametrize("n", [20, 260])
def test_bfgs_takes_over_from_a_hessian_that_turns_nan(n):
    h, arguments = in_a_ball(n)
    hess = Recorded(lambda x: h if len(hess.points) < 3 else np.nan * h)
    none, res = solve_and_count(arguments), solve_and_count(arguments | {"hess": hess})
    assert_solves(res, none.x)
    assert res.runs <= 1.5 * none.runs


def test_a_wrong_hessian_costs_about_what_bfgs_does():
    plain = solve_and_count(network(20), hessian="bfgs")
    for factor in (0, -10, 1e4):
        res = solve_and_count(network(20) | {"hess": lambda x, c=factor: c * np.eye(40)})
        assert_solves(res, plain.x, 1e-4)
        assert res.runs <= 2 * plain.runs


def test_bfgs_takes_over_for_twice_as_long_after_each_shift(monkeypatch):
    h, arguments = in_a_ball(20)
    watch = Watch(monkeypatch)
    update = Curvature.update
    monkeypatch.setattr(
        Curvature, "update", lambda self, pair, _: update(self, pair, not self.b.convex)
    )
    assert solve(**arguments, hess=lambda x: h).success
    assert [k for k, rule in enumerate(watch.rules[:9]) if rule == "Partitioned"] == [0, 3, 8]


@pytest.mark.parametrize("kept", range(3))
def test_one_hessian_passes_check_derivatives_and_is_called_only_inside(kept):
    arguments = hs71(1)
    whole = hs71(2)
    hess = Recorded([whole["hess"], *(c.hess for c in whole["constraints"])][kept])
    if kept:
        arguments["constraints"][kept - 1].hess = hess
    else:
        arguments["hess"] = hess
    assert_solves(solve(**arguments, options={"check_derivatives": True}), HS71_SOLUTION)
    assert hess.points
    assert all(x.min() > 1 and x.max() < 5 and (kept or x.prod() > 25) for x in hess.points)
