"""`hessian="auto"` finds a problem's structure. Budgets lie between the costs with and without."""

import tracemalloc

import numpy as np
import pytest
from models import assert_value, in_units
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import NonlinearConstraint
from structured import (
    Watch,
    chain,
    collocation,
    network,
    quadratic,
    separable,
    solve_and_count,
    with_jacobians,
)
from support import INF, assert_solves, solve

from fdipa_scipy._engine.curvature.curvature import PATIENCE, Curvature
from fdipa_scipy._engine.linear.limits import TooMuchFill
from fdipa_scipy._engine.linear.system import KKTSystem


@pytest.mark.parametrize(("problem", "budget"), [(network, 30), (collocation, 13), (separable, 30)])
def test_structure_saves_runs(problem, budget):
    auto, plain = solve_and_count(problem()), solve_and_count(problem(), hessian="bfgs")
    assert_solves(auto, plain.x, 1e-3)
    assert auto.runs <= budget < plain.runs


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_it_saves_them_in_other_units_too(unit):
    arguments = with_jacobians(network(), lambda matrix: matrix.toarray())
    res = solve_and_count(in_units(arguments, unit))
    assert_solves(res, unit * solve(**arguments).x, 1e-5 * unit)
    assert res.runs <= 30


def test_a_problem_without_structure_keeps_bfgs(monkeypatch):
    watch = Watch(monkeypatch)
    assert_solves(solve(**quadratic(40, 30)[1]), np.ones(40))
    assert watch.rules.count("Bfgs") >= 0.9 * len(watch.rules)  # two pairs may look separable


@pytest.mark.parametrize("wide", ["objective", "row"])
def test_a_wide_function_beside_narrow_rows_costs_no_more_runs(wide):
    auto, plain = (solve_and_count(chain(300, wide), hessian=name) for name in ("auto", "lbfgs"))
    assert_value(auto, plain.fun, 1e-8)
    assert auto.runs <= plain.runs


@pytest.mark.parametrize("wide", ["objective", "row"])
def test_a_wide_function_gets_no_dense_block(wide, monkeypatch):
    """Each iteration's work is a few passes over what is stored, so it is linear if that is."""
    watch, peaks = Watch(monkeypatch), []
    for n in (1000, 4000):
        arguments = chain(n, wide)
        tracemalloc.start()
        solve(**arguments, options={"maxiter": 6})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        partitioned = watch.curvature._partitioned
        assert partitioned.has_remainder
        b = partitioned.matrix(watch.point, np.ones(len(watch.point.rows)))
        assert b.base.nnz + b.vectors.size <= 20 * n
    assert peaks[1] < min(5 * peaks[0], 8 * n * n / 2)


def test_bfgs_takes_over_for_a_while_if_the_elements_keep_needing_a_shift(monkeypatch):
    monkeypatch.setattr("fdipa_scipy._engine.curvature.curvature.PATIENCE", few := PATIENCE // 5)
    expected, watch = solve(**network()), Watch(monkeypatch)
    update = Curvature.update
    monkeypatch.setattr(
        Curvature, "update", lambda self, pair, _: update(self, pair, 1 <= len(watch.rules) <= few)
    )
    assert_solves(solve(**network()), expected.x)
    assert watch.rules[few : 2 * few] == ["Bfgs"] * few
    assert watch.rules[few - 1] == watch.rules[2 * few] == "Partitioned"


@pytest.mark.parametrize("hessians", [(), ("balance",)])
def test_bfgs_takes_over_for_good_if_the_elements_fill_the_factor(hessians, monkeypatch):
    """A true refusal needs thousands of variables, so this one is staged."""
    expected, watch, factor = solve(**chain(260)), Watch(monkeypatch), KKTSystem.factor
    arguments = chain(260)
    if hessians:
        links = arguments["constraints"][0]
        links.hess = lambda x, v: sparse.diags(2 * (np.r_[v, 0] + np.r_[0, v]))
    refused = []

    def refusing(system, b, *more):
        if sparse.issparse(getattr(b, "base", b)):
            refused.append(len(watch.rules))
            raise TooMuchFill
        return factor(system, b, *more)

    monkeypatch.setattr(KKTSystem, "factor", refusing)
    assert_solves(solve(**arguments), expected.x, 1e-4)
    assert len(refused) == 1
    assert set(watch.rules[refused[0] :]) == {"LimitedBfgs"}


def test_differences_show_the_structure_and_their_error_is_not_learned(monkeypatch):
    arguments, weights = network(20), np.linspace(0.1, 3, 40)
    expected, (balance, _) = solve(**arguments), arguments["constraints"]
    rows = [NonlinearConstraint(c.fun, c.lb, c.ub) for c in arguments["constraints"]]
    linear = NonlinearConstraint(lambda x: weights @ x, -INF, 1e3)
    watch = Watch(monkeypatch)
    res = solve_and_count(arguments | {"jac": None, "constraints": [*rows, linear]})
    assert_solves(res, expected.x, 1e-4)
    assert res.runs <= 700
    memory, first_equality = watch.curvature.memory, len(watch.point.g)
    assert first_equality - 1 not in memory.row  # the linear row
    assert_allclose(memory.curved_in_objective, np.arange(39) >= 19)  # only the supplies
    learned = np.zeros((20, 39), bool)
    equal = memory.row >= first_equality
    learned[memory.row[equal] - first_equality, memory.column[equal]] = True
    assert_allclose(learned, (balance.jac(res.x).toarray()[:, 1:] != 0) & (np.arange(39) < 19))
