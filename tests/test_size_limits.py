"""Which sizes change the storage, and which are refused, on a made-up machine."""

import mmap

import numpy as np
import pytest
from made_up import model_of, point
from scipy import sparse
from scipy.optimize import LinearConstraint
from structured import Watch, chain
from support import solve

from fdipa_scipy._engine.curvature.curvature import Curvature
from fdipa_scipy._engine.linear import limits
from fdipa_scipy._engine.linear.blocks import Blocks
from fdipa_scipy._engine.linear.sparse import SparseFactorization
from fdipa_scipy._engine.terms.settings import Settings


@pytest.fixture
def memory(monkeypatch):
    """Call it with the MiB that the system will grant."""
    real = mmap.mmap

    def grant(mib):
        def limited(file, size):
            if size > mib * 2**20:
                raise OSError
            return real(file, 1)

        monkeypatch.setattr(mmap, "mmap", limited)

    return grant


def refusal(action):
    try:
        action()
    except ValueError as error:
        return str(error)
    return None


def band(n, width):
    return sparse.diags([1.0] * (2 * width + 1), range(-width, width + 1), (n, n), "csr")


def grid(k):
    return sparse.kronsum(band(k, 1), band(k, 1), "csr")


def factor(hessian):
    n = hessian.shape[0]
    blocks = Blocks(hessian, np.full(n, 1e3), sparse.csr_matrix((0, n)), np.zeros(0), np.ones(n))
    assert SparseFactorization(n, 0, 0).factor(blocks, False)


def start(n, rows=0):
    constraint = LinearConstraint(np.ones(n), ub=1)
    constraint.A = np.broadcast_to(1.0, (rows, n))
    given = {"jac": np.ones_like, "constraints": [constraint] if rows else []}
    solve(np.sum, np.zeros(n), {"maxiter": 0}, **given)


@pytest.mark.threshold("SQUARE_BYTES", "JACOBIAN_BYTES", "CURVED_BYTES", "STORED_BYTES")
@pytest.mark.threshold("FACTOR_BYTES", "VECTOR_BYTES", "COPY_BYTES", "SURELY_FREE")
@pytest.mark.parametrize(
    ("action", "fits", "too_large", "purpose"),
    [
        (limits.refuse_dense_system, [1000], [5000], "dense matrices"),
        (limits.refuse_dense_jacobian, [1000, 500, 1000], [4000, 2000], "Jacobian"),
        (limits.refuse_dense_jacobian, [2000, 1000], [2000, 1000, 2000], "Jacobian"),
        (lambda *shape: factor(band(*shape)), [2000, 5], [20_000, 20], "nonzeros"),
        (lambda k: factor(grid(k)), [10], [200], "a sparse factor"),
        (start, [5000], [2_000_000], "vectors"),
        (start, [10, 10_000], [1000, 100_000], "a copy"),
    ],
    ids=["square", "Jacobian", "curved", "stored", "factor", "vectors", "copy"],
)
def test_only_what_would_not_fit_in_256_mib_is_refused(memory, action, fits, too_large, purpose):
    memory(256)
    assert refusal(lambda: action(*fits)) is None
    assert purpose in refusal(lambda: action(*too_large))


@pytest.mark.threshold("DENSE_ORDER_LIMIT")
@pytest.mark.parametrize(("order", "refused"), [(3000, False), (50_000, True)])
def test_a_dense_matrix_that_would_take_hours_is_refused_on_any_machine(memory, order, refused):
    memory(np.inf)
    assert (refusal(lambda: limits.refuse_dense_system(order)) is not None) == refused


@pytest.mark.threshold("SPARSE_WORK_LIMIT", "DENSE_SPEEDUP", "QUICK_WORK", "ENTRIES_PER_UNKNOWN")
@pytest.mark.parametrize(
    ("order", "operations", "given_up"),
    [
        pytest.param(2000, 5e8, False, id="quick either way"),
        pytest.param(2000, 5e9, True, id="dense is faster"),
        pytest.param(10_000, 5e9, False, id="dense is slower"),
        pytest.param(30_000, 1e11, True, id="too slow either way"),
    ],
)
def test_a_sparse_factor_is_given_up_if_it_fills_in(order, operations, given_up, monkeypatch):
    """A true case of each would take long, so the count of the fill is staged."""
    monkeypatch.setattr(
        "fdipa_scipy._engine.linear.sparse.column_counts",
        lambda _, most_work: np.ones(order) if operations <= most_work else None,
    )
    assert (refusal(lambda: factor(band(order, 5))) is not None) == given_up


@pytest.mark.threshold("DENSE_BFGS_UP_TO", "SPARSE_BFGS_UP_TO")
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(("n", "rule"), [(100, "Bfgs"), (3000, "LimitedBfgs")])
def test_bfgs_keeps_a_full_matrix_only_for_a_moderate_number_of_variables(n, rule, store):
    at = point(np.zeros(n), g=-1.0)
    at.jacobian, curvature = store(at.jacobian), Curvature(model_of(at), Settings())
    curvature.begin(at, np.ones(1), np.ones(n), trusted=True)
    assert type(curvature.b).__name__ == rule


@pytest.mark.threshold("SPARSE_FROM")
@pytest.mark.parametrize(("n", "is_sparse"), [(10, False), (1000, True)])
def test_bounds_alone_make_only_a_large_jacobian_sparse(n, is_sparse, monkeypatch):
    watch = Watch(monkeypatch)
    solve(**chain(n) | {"constraints": [], "bounds": [(0, 1)] * n}, options={"maxiter": 1})
    assert sparse.issparse(watch.point.jacobian) == is_sparse
