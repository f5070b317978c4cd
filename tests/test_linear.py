"""Every storage of the KKT matrix gives NumPy's solution."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg.lapack import dgetrf, dpotrf

from fdipa_scipy._engine.linear import dense, fill, gram, schur
from fdipa_scipy._engine.linear.assembly import Assembly, Placement, coordinates
from fdipa_scipy._engine.linear.fill import column_counts
from fdipa_scipy._engine.linear.ldl import SuperLu
from fdipa_scipy._engine.linear.lowrank import LowRank
from fdipa_scipy._engine.linear.system import KKTSystem
from fdipa_scipy._engine.problem.differences.colouring import colour_columns
from fdipa_scipy._engine.terms.box import Box


@pytest.fixture(params=["dense", "mixed", "qdldl", "superlu"])
def store(request, monkeypatch):
    """How to store B and how to store the Jacobian."""
    if request.param == "qdldl":
        pytest.importorskip("qdldl")
    if request.param == "superlu":
        monkeypatch.setitem(sys.modules, "qdldl", None)
    b = np.asarray if request.param in ("dense", "mixed") else sparse.csr_matrix
    return b, np.asarray if request.param == "dense" else sparse.csr_matrix


def blocks(n, inequalities, equalities=2):
    random = np.random.default_rng(n)
    box = Box(
        np.r_[np.zeros(n // 2), np.full(n - n // 2, -np.inf)],
        np.r_[1, np.full(n - 1, np.inf)],
        np.ones(n),
    )
    rows = random.standard_normal((inequalities + equalities, n))
    jacobian = np.vstack([np.eye(n)[box.index] * box.sign[:, None], rows])
    softness = np.r_[10 ** random.uniform(-1, 6, box.count + inequalities), np.zeros(equalities)]
    softness[[1, box.count]] = 1e-9
    root, rhs = random.standard_normal((n, n)), random.standard_normal(n + len(softness))
    rhs[n:][softness == 1e-9] *= 1e-9  # a row is stiff because its slack is small
    return box, root @ root.T + np.eye(n), jacobian, softness, rhs


def reference(b, jacobian, softness, rhs):
    return np.linalg.solve(np.block([[b, jacobian.T], [jacobian, -np.diag(softness)]]), rhs)


@pytest.mark.threshold("sparse.REGULARIZATION", "BOOSTS[0]")
@pytest.mark.parametrize(("n", "inequalities"), [(6, 3), (40, 30), (6, 300), (70, 0), (70, 200)])
def test_solve_and_solve_again_with_another_softness(store, n, inequalities):
    box, b, jacobian, softness, rhs = blocks(n, inequalities)
    system, stored = KKTSystem(box), (store[0](b), store[1](jacobian))
    for factor in (1.0, 7.0):
        assert system.factor(*stored, factor * softness, np.ones(n))
        assert_allclose(
            system.solve(rhs), reference(b, jacobian, factor * softness, rhs), rtol=1e-5, atol=1e-6
        )


def unbounded(n):
    return Box(np.full(n, -np.inf), np.full(n, np.inf), np.ones(n))


@pytest.mark.threshold("CHOLESKY_ABOVE")
@pytest.mark.parametrize("rows", [0, 30])
@pytest.mark.parametrize("diagonal", [False, True])
def test_a_convex_b_is_factored_once_for_every_softness(rows, diagonal, monkeypatch):
    n, orders, random = 80, [], np.random.default_rng(0)
    _, b, *_ = blocks(n, 3)
    b = b.diagonal() if diagonal else b
    jacobian, rhs = random.standard_normal((rows, n)), random.standard_normal(n + rows)
    monkeypatch.setattr(schur, "dpotrf", lambda a, **k: orders.append(len(a)) or dpotrf(a, **k))
    system = KKTSystem(unbounded(n))
    for softness in (np.zeros(rows), np.ones(rows), np.geomspace(1e-12, 1e12, rows)):
        assert system.factor(b, jacobian, softness, np.ones(n))
        expected = reference(np.diag(b) if diagonal else b, jacobian, softness, rhs)
        assert_allclose(system.solve(rhs), expected, atol=1e-9)
    assert orders == [n] * (not diagonal) + [rows] * (3 if rows else 0)


@pytest.mark.threshold("LEAST_PIVOT")
def test_a_b_that_is_nearly_flat_across_the_equalities_loses_no_digits():
    n, random = 80, np.random.default_rng(0)
    axes = np.linalg.qr(random.standard_normal((n, n)))[0]
    b = axes.T * np.r_[np.full(10, 1e-12), np.ones(n - 10)] @ axes
    jacobian, rhs = axes[:10] + 0.1 * axes[10:20], random.standard_normal(n + 10)
    system = KKTSystem(unbounded(n))
    assert system.factor(b, jacobian, np.zeros(10), np.ones(n))
    assert_allclose(system.solve(rhs), reference(b, jacobian, np.zeros(10), rhs), atol=1e-9)


def test_a_low_rank_update(store):
    box, _, jacobian, softness, rhs = blocks(30, 20)
    vectors, middle = np.random.default_rng(0).standard_normal((2, 30)), np.diag([-1.0, 500])
    system = KKTSystem(box)
    assert system.factor(
        LowRank(np.full(30, 2.0), vectors, middle), store[1](jacobian), softness, np.ones(30)
    )
    b = 2 * np.eye(30) - vectors.T @ np.linalg.solve(middle, vectors)
    assert_allclose(system.solve(rhs), reference(b, jacobian, softness, rhs), rtol=1e-5, atol=1e-6)


@pytest.mark.threshold("dense.BLOCK")
@pytest.mark.parametrize("n", [8, 40])
def test_an_indefinite_matrix_is_shifted_until_it_is_convex_on_the_equalities(store, n):
    box, b, jacobian, softness, rhs = blocks(n, 3)
    system, b = KKTSystem(box), b - 5 * n * np.eye(n)
    assert system.factor(store[0](b), store[1](jacobian), softness, np.ones(n), convex=False)
    shifted = b + system.last_shift * np.eye(n)
    matrix = np.block([[shifted, jacobian.T], [jacobian, -np.diag(softness)]])
    assert system.last_shift > 0
    assert np.count_nonzero(np.linalg.eigvalsh(matrix) > 0) == n
    assert_allclose(
        system.solve(rhs), reference(shifted, jacobian, softness, rhs), rtol=1e-5, atol=1e-6
    )


def factored(store, b, jacobian, softness):
    n, system = len(b), KKTSystem(unbounded(len(b)))
    assert system.factor(store[0](b), store[1](jacobian), softness, np.ones(n))
    return system


@pytest.mark.threshold("dense.REGULARIZATION", "sparse.REGULARIZATION")
@pytest.mark.parametrize("n", [3, 70])
@pytest.mark.parametrize("second_row", [1.0, 0.0])
def test_a_repeated_or_an_empty_equality_needs_no_shift(store, n, second_row):
    jacobian = np.outer([1, second_row], np.arange(n) == 0)
    system = factored(store, np.eye(n), jacobian, np.zeros(2))
    assert system.last_shift == 0
    assert_allclose(
        system.solve(np.r_[np.ones(n), 2, 2 * second_row])[:n], np.r_[2, np.ones(n - 1)]
    )


@pytest.mark.threshold("elimination.STIFF")
def test_a_stiff_row_among_many_keeps_its_multipliers_digits(store):
    _, b, *_ = blocks(6, 3)
    random = np.random.default_rng(0)
    jacobian, rhs = random.standard_normal((100, 6)), random.standard_normal(106)
    softness = np.r_[1e-14, np.ones(99)]
    found = factored(store, b, jacobian, softness).solve(rhs)
    assert_allclose(found, reference(b, jacobian, softness, rhs), atol=1e-8)


@pytest.mark.threshold("UNFOLDED_UP_TO", "CHOLESKY_ABOVE")
def test_many_stiff_rows_do_not_enlarge_the_dense_matrix(monkeypatch):
    orders, jacobian = [], np.random.default_rng(0).standard_normal((500, 6))
    monkeypatch.setattr(dense, "dgetrf", lambda a, _: orders.append(len(a)) or dgetrf(a))
    factored((np.asarray, np.asarray), np.eye(6), jacobian, np.full(500, 1e-12))
    assert orders == [12]


@pytest.mark.threshold("sparse.REGULARIZATION", "REFINEMENTS", "sparse.ACCURACY")
def test_refinement_meets_a_long_chain_of_equalities():
    n = 1500
    bends = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(n - 2, n), format="csr")
    system = KKTSystem(unbounded(n))
    assert system.factor(np.ones(n), bends, np.zeros(n - 2), np.ones(n))
    t = np.linspace(-1, 1, n)
    assert_allclose(system.solve(np.r_[t * t, np.zeros(n - 2)])[:n], np.mean(t * t), atol=1e-4)


@pytest.mark.threshold("gram.MOSTLY_ZERO", "SKIP_ZEROS_ABOVE")
def test_mostly_zero_rows_are_folded_once_for_all_the_shifts(monkeypatch):
    n, rows, random = 80, 400, np.random.default_rng(0)
    jacobian = random.standard_normal((rows, n)) * (random.random((rows, n)) < 0.05)
    skipped_zeros, product = [], gram.Gram._product

    def recording(self, weights):
        skipped_zeros.append(self.columns is not None)
        return product(self, weights)

    monkeypatch.setattr(gram.Gram, "_product", recording)
    system, b, rhs = KKTSystem(unbounded(n)), -np.eye(n), random.standard_normal(n + rows)
    for softness in (np.full(rows, 100.0), np.r_[1e-12, np.geomspace(10, 1e4, rows - 1)]):
        assert system.factor(b, jacobian, softness, np.ones(n), convex=False)
        expected = reference(b + system.last_shift * np.eye(n), jacobian, softness, rhs)
        assert system.last_shift > 0
        assert_allclose(system.solve(rhs), expected, atol=1e-8)
    assert skipped_zeros == [True, True]


def half_flat(jacobian):
    """A sparse system whose first variables have no curvature, and its matrix."""
    rows, n = jacobian.shape
    b = np.diag(np.arange(n) >= n // 2).astype(float)
    system = factored((sparse.csr_matrix, sparse.csr_matrix), b, jacobian, np.zeros(rows))
    return system, np.block([[b, jacobian.T], [jacobian, np.zeros((rows, rows))]])


@pytest.mark.threshold("FLAT_REGULARIZATION", "sparse.FLAT")
def test_variables_without_curvature_leave_a_factor_that_is_nearly_exact():
    for seed in range(5):
        system, matrix = half_flat(np.random.default_rng(seed).standard_normal((60, 80)))
        assert_allclose(matrix @ system.solve(np.ones(140), refine=False), 1, atol=1e-3)


@pytest.mark.threshold("BOOSTS[0]", "BOOSTS[1]", "BOOSTS[2]", "FLAT_REGULARIZATION")
def test_a_pivot_that_cancels_exactly_is_mended_without_shifting_b():
    for seed in range(30):
        system, matrix = half_flat(np.random.default_rng(seed).integers(-1, 2, (15, 20)) * 1.0)
        assert_allclose(matrix @ system.solve(np.ones(35)), 1, atol=1e-7)


class TestTheSearchForAShift:
    @pytest.fixture
    def attempts(self, monkeypatch):
        """The factorizations that one system spends on a Hessian."""
        system, calls, count = KKTSystem(unbounded(2)), [], dense._positive_eigenvalues
        monkeypatch.setattr(dense, "_positive_eigenvalues", lambda a: calls.append(a) or count(a))

        def spend(hessian, succeeds=True):
            calls.clear()
            found = system.factor(hessian, np.zeros((0, 2)), np.zeros(0), np.ones(2), convex=False)
            assert found == succeeds
            return len(calls)

        return spend

    @pytest.mark.threshold("FIRST_SHIFT", "system.GROWTH", "system.DECAY")
    def test_it_starts_near_the_last_one(self, attempts):
        assert attempts(-np.eye(2)) > 5
        assert attempts(-np.eye(2)) <= 3

    def test_a_hessian_that_needed_one_is_not_tried_without(self, attempts):
        attempts(hessian := -1e-9 * np.eye(2))
        assert attempts(hessian) == 1

    @pytest.mark.threshold("SMALLEST_SHIFT")
    def test_it_recovers_from_a_long_run_of_tiny_ones(self, attempts):
        for _ in range(200):
            attempts(np.zeros((2, 2)))
        assert attempts(-np.eye(2)) < 20

    @pytest.mark.threshold("LARGEST_SHIFT")
    def test_it_ends(self, attempts):
        assert attempts(np.diag([1, -1e30]), succeeds=False) < 40


def test_a_singular_low_rank_update_leaves_the_diagonal(store):
    system, b = KKTSystem(unbounded(2)), LowRank(np.ones(2), np.zeros((1, 2)), np.zeros((1, 1)))
    assert system.factor(b, store[1](np.zeros((0, 2))), np.zeros(0), np.ones(2))
    assert_allclose(system.solve(np.array([1.0, 2.0])), [1, 2])


def arrow(n):
    chain = sparse.diags([-1.0, 4.0, -1.0], [-1, 0, 1], shape=(n, n))
    return sparse.bmat([[-np.eye(1), np.ones((1, n))], [np.ones((n, 1)), chain]], "csr")


@pytest.mark.threshold("CROWDED")
def test_a_dense_row_does_not_fill_superlus_factor():
    n, matrix = 3000, arrow(3000)
    factors = SuperLu(matrix, *coordinates(matrix))
    factors.load(matrix.data)
    assert factors.factor(matrix.diagonal()) is not None
    assert factors.lu.L.nnz < 5 * n
    assert_allclose(matrix @ factors.solve(np.ones(n + 1)), 1)


def grid(k):
    line = sparse.diags([-1.0, 4.0, -1.0], [-1, 0, 1], shape=(k, k))
    return sparse.kronsum(line, line, format="csr")


@pytest.mark.threshold("CROWDED")
@pytest.mark.parametrize("piece", [100, 10_000])
def test_the_fill_is_counted_exactly_where_the_envelope_is_too_rough(piece, monkeypatch):
    monkeypatch.setattr(fill, "FIRST_PIECE", piece)
    matrix = grid(40)
    factors = SuperLu(matrix, *coordinates(matrix))
    factors.load(matrix.data)
    factors.factor(matrix.diagonal())
    counts = np.diff(factors.lu.L.indptr) - 1
    work = counts @ counts
    assert column_counts(matrix, np.inf).sum() > 1.5 * counts.sum()
    assert column_counts(matrix, work).sum() == counts.sum()
    assert column_counts(matrix, work - 1) is None


@pytest.mark.threshold("CROWDED")
def test_a_band_with_a_dense_row_is_passed_by_its_envelope_alone(monkeypatch):
    monkeypatch.setattr(fill, "minimum_degree", None)
    assert column_counts(arrow(3000), 1e5).sum() < 2.1 * 3000


def test_the_assembled_pattern_grows_but_never_shrinks():
    def place(part, row, column):
        return Placement(np.arange(len(row)), row, column, np.ones(len(row)))

    assembly = Assembly((2, 2))
    patterns = []
    for values in ([[1, 0], [0, 2]], [[0, 3], [0, 4]], [[5, 0], [0, 0]]):
        found = assembly([sparse.csc_matrix(values), sparse.identity(2, format="csr")], place)
        assert_allclose(found.toarray(), np.eye(2) + values)
        patterns.append(assembly.template)
    assert patterns[0] is not patterns[1]
    assert patterns[1] is patterns[2]


def test_columns_of_one_colour_share_no_row():
    pattern = sparse.csc_matrix(np.random.default_rng(0).random((60, 80)) < 0.05)
    colours = colour_columns(pattern)
    assert colours.max() < 20
    assert (pattern @ np.eye(colours.max() + 1)[colours]).max() == 1
