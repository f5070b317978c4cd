"""Fixed variables cost nothing dense, and fixing them all is judged fairly."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator
from support import INF, assert_solves, distance_to, gradient_to, ineq, solve

TOTAL, FREE = 30_000, 100
UPPER = np.where(np.arange(TOTAL) < FREE, 0.5, 0.0)
TWICE = 2 * sparse.identity(TOTAL, format="csr")
ROWS = sparse.eye(200, TOTAL, format="csr")


def curved(**derivatives):
    return NonlinearConstraint(lambda x: x[:200] ** 2, -INF, 1, **derivatives)


@pytest.mark.parametrize(
    "change",
    [
        {"hess": lambda x: TWICE},
        {"hess": lambda x: aslinearoperator(TWICE)},
        {"hessp": lambda x, p: 2 * p},
        {"constraints": LinearConstraint(ROWS, -INF, 1)},
        {"constraints": curved(jac=lambda x: ROWS.multiply(2 * x).tocsr())},
        {"constraints": curved(finite_diff_jac_sparsity=ROWS)},
        {"constraints": curved()},
        {"jac": None},
        {
            "constraints": curved(jac=lambda x: ROWS.multiply(2 * x).tocsr()),
            "options": {"check_derivatives": True},
        },
    ],
    ids=["sparse", "operator", "hessp", "linear", "jac", "sparsity", "rows", "no jac", "check"],
)
def test_few_free_variables_among_many(change):
    problem = {"fun": distance_to(1), "jac": gradient_to(1), "bounds": Bounds(-UPPER, UPPER)}
    tracemalloc.start()
    try:
        res = solve(x0=np.zeros(TOTAL), **problem | change)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_solves(res, UPPER, 1e-4)
    assert peak < 0.75 * FREE * TOTAL * 8


@pytest.mark.parametrize(
    "row",
    [
        LinearConstraint([[1, 1]], -INF, 0.3),
        LinearConstraint([[1, 1]], 0.1 + 0.2, INF),
        ineq(lambda x: [x[0] - 0.1, 5]),
    ],
)
def test_every_variable_fixed_on_an_inequality(row):
    res = solve(np.sum, [0, 0], bounds=[(0.1, 0.1), (0.2, 0.2)], constraints=row)
    assert (res.success, res.relaxed, res.fun) == (True, True, 0.1 + 0.2)


def test_every_variable_fixed_just_outside_one():
    row = LinearConstraint([[1, 1]], -INF, 0.3 - 1e-12)
    res = solve(lambda x: 1 / 0, [0, 0], bounds=[(0.1, 0.1), (0.2, 0.2)], constraints=row)
    assert (res.status, res.relaxed) == (4, False)
