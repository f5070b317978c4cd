"""Large problems: sparse storage, limited memory, many rows and parallel differences."""

import gc
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen
from scipy.sparse.linalg import aslinearoperator
from support import INF, Recorded, assert_solves, distance_to, gradient_to, ineq, solve

from fdipa_scipy._engine.linear.sparse import SparseFactorization


def chain(n, second=None):
    """min |x - 2|^2 with x_i^2 + x_(i+1)^2 <= 2 and a budget, from outside. The answer is 0.9."""

    def jac(x):
        return sparse.diags([2 * x[:-1], 2 * x[1:]], [0, 1], shape=(n - 1, n))

    def hess(x, v):
        return sparse.diags(2 * (np.r_[v, 0] + np.r_[0, v]))

    rows = NonlinearConstraint(
        lambda x: x[:-1] ** 2 + x[1:] ** 2, -INF, 2, jac, *([hess] if second else [])
    )
    return {
        "fun": lambda x: (x - 2) @ (x - 2),
        "jac": lambda x: 2 * (x - 2),
        "x0": 2 + np.cos(np.arange(n)),
        "bounds": Bounds(0, 5),
        "constraints": [rows, LinearConstraint(np.ones((1, n)), 0.9 * n, 0.9 * n)],
        **(second or {}),
    }


def twice_identity(x):
    return 2 * sparse.identity(len(x))


SECOND = {
    "none": None,
    "sparse": {"hess": twice_identity},
    "operator": {"hess": lambda x: aslinearoperator(twice_identity(x))},
    "hessp": {"hessp": lambda x, p: 2 * p},
}


@pytest.mark.parametrize("backend", ["qdldl", "superlu"])
@pytest.mark.parametrize("second", SECOND)
def test_nothing_n_by_n_is_dense(backend, second, monkeypatch):
    if backend == "superlu":
        monkeypatch.setitem(sys.modules, "qdldl", None)
    else:
        pytest.importorskip("qdldl")
    n = 4000
    tracemalloc.start()
    try:
        res = solve(**chain(n, SECOND[second]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_solves(res, np.full(n, 0.9))
    assert peak < 8 * n * n / 4


def test_sparse_and_dense_agree_with_a_fixed_variable():
    n = 300
    arguments = chain(n, SECOND["sparse"]) | {"bounds": [(0.5, 0.5)] + [(0, 5)] * (n - 1)}
    as_sparse = solve(**arguments)
    rows = arguments["constraints"][0]
    sparse_jac, rows.jac = rows.jac, lambda x: sparse_jac(x).toarray()
    as_dense = solve(**arguments)
    assert_solves(as_sparse, np.r_[0.5, np.full(n - 1, (0.9 * n - 0.5) / (n - 1))])
    assert_allclose(np.concatenate(as_sparse.v), np.concatenate(as_dense.v), atol=1e-5)


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_sparse_differences_need_a_few_calls(scheme):
    n = 1500
    arguments = chain(n) | {"constraints": []}
    pattern = sparse.diags([1.0, 1.0], [0, 1], shape=(n - 1, n))
    rows = NonlinearConstraint(
        lambda x: x[:-1] ** 2 + x[1:] ** 2, -INF, 2, scheme, finite_diff_jac_sparsity=pattern
    )
    res = solve(**arguments | {"constraints": rows})
    assert_solves(res, np.ones(n), 1e-3)
    assert res.constr_nfev[0] < 10 * res.constr_njev[0]


def test_a_differenced_gradient_on_the_sparse_path():
    n = 300
    arguments = chain(n)
    fun = Recorded(arguments["fun"])
    res = solve(**arguments | {"fun": fun, "jac": None, "constraints": arguments["constraints"][0]})
    assert_solves(res, np.ones(n), 1e-3)
    squares = np.array(fun.points) ** 2
    assert (squares[:, :-1] + squares[:, 1:] < 2).all()


def test_many_rows_take_few_iterations():
    angles = np.linspace(0, 2 * np.pi, 20000, endpoint=False)
    polygon = LinearConstraint(np.column_stack((np.cos(angles), np.sin(angles))), -INF, 1)
    res = solve(lambda x: x[1], [0.8, 0.5], jac=lambda x: [0, 1], constraints=polygon)
    assert_solves(res, [0, -1], 1e-3)
    assert res.nit < 50


def test_lbfgs_on_a_small_problem():
    res = solve(
        distance_to(2, 1),
        [0, 0],
        jac=gradient_to(2, 1),
        constraints=ineq(lambda x: 2 - x.sum()),
        options={"hessian": "lbfgs"},
    )
    assert_solves(res, [1.5, 0.5])


@pytest.mark.parametrize(
    "change",
    [{"options": {"hessian": "bfgs"}}, {"constraints": NonlinearConstraint(np.square, -INF, 4)}],
)
def test_too_large_to_be_dense_is_refused_with_advice(change):
    with pytest.raises(ValueError, match=r"the limit is .* scipy\.sparse"):
        solve(**{"fun": np.sum, "jac": np.ones_like, "x0": np.ones(50_000)} | change)


@pytest.fixture
def four_gib():
    """Leaves this process what a fresh one has under a limit of 4 GiB."""
    if sys.platform != "linux":
        pytest.skip("only Linux enforces the limit")
    import resource

    gc.collect()  # or what an earlier test left would be room for this one
    before = resource.getrlimit(resource.RLIMIT_AS)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + int(3.6 * 2**30), before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


def towards_ones(n, rows, **more):
    arguments = {"fun": lambda x: (x - 1) @ (x - 1), "jac": lambda x: 2 * (x - 1)}
    return solve(
        **arguments | {"x0": np.zeros(n)} | more, constraints=LinearConstraint(rows, -INF, 1)
    )


def random_rows(m, n):
    random = np.random.default_rng(0)
    places = np.arange(m).repeat(5), random.integers(0, n, 5 * m)
    return sparse.csr_matrix((random.normal(size=5 * m), places), shape=(m, n))


@pytest.mark.usefixtures("four_gib")
class TestTheRefusalComesBeforeTheAllocation:
    @pytest.mark.parametrize("shape", [(4000, 15_000), (500, 30_000), (800_000, 55)])
    def test_dense_rows(self, shape):
        with pytest.raises(ValueError, match="the limit is"):
            towards_ones(shape[1], np.broadcast_to(1.0, shape))

    def test_nonlinear_rows_need_more_than_linear_ones(self):
        m, n = 400_000, 50
        rows = NonlinearConstraint(lambda x: np.zeros(m), -INF, 1, lambda x: np.ones((m, n)))
        with pytest.raises(ValueError, match="GiB more for a dense 400000 by 50 Jacobian"):
            solve(np.sum, np.zeros(n), jac=np.ones_like, constraints=rows)

    def test_a_dense_hessian_and_many_sparse_rows(self):
        n = 7000
        rows = sparse.vstack([sparse.eye(n) + sparse.eye(n, k=k) for k in (1, 2, 3, 4)], "csr")
        with pytest.raises(ValueError, match=r"GiB more for dense matrices .* the limit is"):
            towards_ones(n, rows, hess=lambda x: np.ones((n, n)), options={"maxiter": 0})

    def test_a_matrix_too_large_to_copy(self):
        n = 17_000
        with pytest.raises(ValueError, match="a copy of what `hess` returns"):
            towards_ones(n, np.ones(n), hess=lambda x: np.zeros((n, n)))
        rows = LinearConstraint(np.ones(n), -INF, 1)
        rows.A = np.zeros((n, n))
        with pytest.raises(ValueError, match=r"a copy of `constraints\.A`"):
            solve(np.sum, np.zeros(n), constraints=rows)

    def test_too_many_variables(self):
        with pytest.raises(ValueError, match="vectors as long as `x0`"):
            solve(np.sum, np.zeros(16_000_000))

    def test_sparse_rows_whose_factor_fills_in(self):
        with pytest.raises(ValueError, match=r"fills in; the limit is 1e\+10 operations"):
            towards_ones(20_000, random_rows(40_000, 20_000), hess=twice_identity)


def test_sparse_rows_that_fill_in_are_factored_densely_while_that_fits(monkeypatch):
    rows = random_rows(600, 300)
    expected = towards_ones(300, rows, hess=twice_identity)
    monkeypatch.setattr("fdipa_scipy._engine.linear.sparse.QUICK_WORK", 0)
    monkeypatch.setattr("fdipa_scipy._engine.linear.sparse.best_ldl", None)
    assert_solves(towards_ones(300, rows, hess=twice_identity), expected.x)


@pytest.mark.parametrize("start", [0.0, 5.0])
def test_maxtime_is_checked_between_the_factorizations_of_one_step(start, monkeypatch):
    """Each factorization takes a minute, by a clock of the test's own."""
    minutes, factor, clock = [], SparseFactorization.factor, time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 60 * len(minutes))
    monkeypatch.setattr(SparseFactorization, "factor", lambda *a: minutes.append(1) or factor(*a))
    res = towards_ones(300, random_rows(600, 300), x0=np.full(300, start), options={"maxtime": 30})
    assert "maxtime" in res.message
    assert len(minutes) == 1


def failing(x):
    if x[1] != 0.5:
        raise ZeroDivisionError("in a worker")
    return rosen(x)


@pytest.fixture(scope="module", params=["count", "process pool", "dask"])
def workers(request):
    if request.param == "count":
        yield 2
    elif request.param == "process pool":
        with ProcessPoolExecutor(2) as pool:
            yield pool.map
    else:
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"
        )
        with cluster, distributed.Client(cluster) as client:
            yield client.map


class TestWorkers:
    def test_the_same_bits_as_in_series(self, workers):
        arguments = {"fun": rosen, "x0": [0.5, 0.2, 0.3], "constraints": ineq(lambda x: 1 - x @ x)}
        series, parallel = solve(**arguments), solve(**arguments, options={"workers": workers})
        assert parallel.success
        assert_array_equal(parallel.x, series.x)
        assert parallel.nfev == series.nfev

    def test_a_workers_exception_reaches_the_caller(self, workers):
        with pytest.raises(ZeroDivisionError, match="in a worker"):
            solve(failing, [0.5, 0.5], options={"workers": workers})

    def test_a_gradients_points_go_out_in_one_batch(self):
        batches = []

        def recording_map(function, points):
            batches.append(len(points))
            return map(function, points)

        solve(rosen, np.zeros(5), options={"workers": recording_map, "maxiter": 2})
        assert batches == [5, 5, 5]
