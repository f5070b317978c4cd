"""Dense arrays that are mostly zero take the sparse path."""

import numpy as np
import pytest
from canonical import linearized_start, problem_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint
from structured import Watch, collocation, network, with_jacobians
from support import INF, Recorded, assert_solves, solve

from fdipa_scipy._engine.problem.sparsity import Compressor


@pytest.mark.threshold("rows.COMPRESS_FROM", "rows.FEW_ROWS", "sparsity.MOST_DENSITY")
@pytest.mark.parametrize(
    ("matrix", "is_sparse"),
    [
        (np.eye(20), False),
        (np.eye(300), True),
        (np.tril(np.ones((300, 300))), False),
        (np.ones((3, 300)), True),
    ],
    ids=["small", "mostly zero", "half full", "a few full rows among the bounds"],
)
def test_the_storage_suits_the_jacobian(matrix, is_sparse):
    problem = problem_of(np.ones(matrix.shape[1]), LinearConstraint(matrix, 0), lower=0)
    assert sparse.issparse(linearized_start(problem).jacobian) == is_sparse


@given(st.integers(0, 2**32 - 1), st.sampled_from("CF"))
def test_compression_keeps_every_value_while_the_pattern_grows(seed, order):
    random, compress, seen = np.random.default_rng(seed), Compressor(np.arange(7)), False
    earlier = []
    for _ in range(6):
        matrix = random.normal(size=(5, 7)) * (random.uniform(size=(5, 7)) < random.uniform(0, 0.2))
        seen |= matrix != 0
        earlier.append((matrix, compress(np.array(matrix, order=order))))
        assert earlier[-1][1].nnz == seen.sum()
    for matrix, stored in earlier:
        assert_array_equal(stored.toarray(), matrix)


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_a_failure_shows_in_each_row_and_does_not_fill_the_pattern(failure):
    compress = Compressor(free := np.arange(1, 6))
    compress(np.eye(4, 6))
    failed = compress(np.full((4, 6), failure))
    assert not np.isfinite(failed.toarray()[:, free]).all(1).any()
    assert compress(np.eye(4, 6)).nnz == 5  # the first row had no entry in a free column


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, np.ndarray.tolist])
def test_a_dense_jacobian_gives_the_dense_paths_answer(layout, monkeypatch):
    """Two of the variables are fixed."""
    arguments, watch = with_jacobians(collocation(40), layout), Watch(monkeypatch)
    res = solve(**arguments)
    assert sparse.issparse(watch.point.jacobian)
    monkeypatch.setattr("fdipa_scipy._engine.problem.rows.COMPRESS_FROM", INF)
    expected = solve(**arguments)
    assert not sparse.issparse(watch.point.jacobian)
    assert_solves(res, expected.x)
    assert_allclose(res.v[0], expected.v[0], atol=1e-5)
    assert_allclose(res.v[1], expected.v[1], atol=1e-5)


@pytest.mark.parametrize("width", [2, 120])
def test_a_jacobian_that_is_zero_at_the_start(width, monkeypatch):
    """With the greater width it is full from the second point on."""
    n, watch = 120, Watch(monkeypatch)
    band = sum(np.roll(np.eye(n), k, 1) for k in range(width))[::2] / width
    band *= np.random.default_rng(0).uniform(0.5, 1.5, band.shape)
    rows = NonlinearConstraint(lambda x: band @ x**2, -INF, 1, lambda x: band * 2 * x)
    arguments = {"fun": lambda x: (x - 2) @ (x - 2), "jac": lambda x: 2 * (x - 2)}
    res = solve(**arguments, x0=np.zeros(n), constraints=rows)
    assert watch.point.jacobian.nnz == np.count_nonzero(band)
    assert res.success
    assert_allclose(2 * (res.x - 2) + rows.jac(res.x).T @ res.v[0], 0, atol=1e-5)
    assert_allclose(res.v[0] * (rows.fun(res.x) - 1), 0, atol=1e-6)
    assert res.v[0].min() >= 0 > rows.fun(res.x).max() - 1


def test_a_jacobian_that_fails_once_shortens_the_step_and_stays_sparse(monkeypatch):
    watch = Watch(monkeypatch)
    expected, stored = solve(**collocation(40)), watch.point.jacobian.nnz
    failing = Recorded(lambda matrix: matrix * (np.nan if len(failing.points) == 3 else 1))
    assert_solves(solve(**with_jacobians(collocation(40), failing)), expected.x)
    assert watch.point.jacobian.nnz == stored


def test_nan_in_a_fixed_variables_column_is_no_failure():
    def spoiled(matrix):
        matrix[:, 0] = np.nan
        return matrix

    assert_solves(solve(**with_jacobians(collocation(40), spoiled)), solve(**collocation(40)).x)


@pytest.mark.parametrize("fails_once", [False, True])
@pytest.mark.parametrize("hessians", [("cost", "balance", "lines"), ("cost", "balance")])
def test_dense_hessians_stay_sparse_too(hessians, fails_once, monkeypatch):
    expected = solve(**network(60, hessians=hessians))
    arguments = with_jacobians(network(60, hessians=hessians), lambda matrix: matrix.toarray())
    cost, (balance, _) = arguments["hess"], arguments["constraints"]
    balance.hess = lambda x, v, hess=balance.hess: hess(x, v).toarray()

    def hess(x):
        matrix = cost(x).toarray()
        if fails_once and len(arguments["hess"].points) == 3:
            matrix[70] = np.nan
        return matrix

    arguments["hess"], watch = Recorded(hess), Watch(monkeypatch)
    assert_solves(solve(**arguments), expected.x)
    assert watch.curvature.b.b.nnz < 6 * 120
