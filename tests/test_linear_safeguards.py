"""Regularization, refinement, shifts and the least-squares step, on systems that strain them."""

import numpy as np
import pytest
from made_up import box_around
from numpy.testing import assert_allclose
from scipy import sparse

from fdipa_scipy._engine.linear.system import KKTSystem
from fdipa_scipy._engine.linear.violations import least_squared_violation


def unbounded(n):
    return KKTSystem(box_around(np.ones(n)))


def factored(b, jacobian, softness, convex=True):
    system = unbounded(jacobian.shape[1])
    assert system.factor(b, jacobian, softness, np.ones(system.n), convex)
    return system


# Dense factors.


@pytest.mark.threshold("dense.REGULARIZATION")
def test_two_equalities_at_a_tiny_angle_are_both_met():
    system = factored(np.eye(2), np.array([[1, 0], [1, 1e-6]]), np.zeros(2))
    assert_allclose(system.solve(np.array([0, 0, 0, 1e-6]))[:2], [0, 1], atol=0.05)


@pytest.mark.threshold("dense.REGULARIZATION")
def test_redundant_equalities_in_any_direction_need_no_shift():
    for first, second in np.random.default_rng(0).standard_normal((30, 2, 4)):
        rows = np.array([first, second, first + second])
        assert factored(np.eye(4), rows, np.zeros(3), convex=False).shift == 0


@pytest.mark.threshold("elimination.STIFF", "LEAST_PIVOT")
@pytest.mark.parametrize("case", ["a stiff row", "a flat direction"])
def test_eight_decades_between_the_parts_of_a_system_cost_no_digits(case):
    random, n = np.random.default_rng(0), 70
    if case == "a stiff row":
        b, jacobian = np.eye(n), random.standard_normal((2 * n, n)) / np.sqrt(n)
        softness = np.r_[1e-8, np.ones(2 * n - 1)]
    else:
        jacobian = np.r_[1.0, 1.0, np.zeros(n - 2)][None] / np.sqrt(2)
        b, softness = np.eye(n) - (1 - 1e-9) * jacobian.T @ jacobian, np.zeros(1)
    matrix = np.block([[b, jacobian.T], [jacobian, -np.diag(softness)]])
    z = random.standard_normal(len(matrix))
    assert_allclose(factored(b, jacobian, softness).solve(matrix @ z), z, atol=1e-11, rtol=0)


# Sparse factors.


@pytest.fixture
def sparse_solve(monkeypatch):
    """Solves curvature * d = 1, and returns the relative error and the solves with the factors.

    A factorization fails, as at a zero pivot, if it has less than the `needed` regularization.
    """

    def solve(curvature, needed=0.0, refine=True):
        solves = []

        class DiagonalFactors:
            def load(self, data):
                pass

            def factor(self, main):
                self.pivots = main
                return main if main[0] - curvature >= needed else None

            def solve(self, rhs):
                solves.append(rhs)
                return rhs / self.pivots

        monkeypatch.setattr(
            "fdipa_scipy._engine.linear.sparse.best_ldl", lambda *_: DiagonalFactors()
        )
        system = factored(np.full(2, curvature), sparse.csr_matrix((0, 2)), np.zeros(0))
        assert system.shift == 0
        return abs(curvature * system.solve(np.ones(2), refine)[0] - 1), len(solves)

    return solve


@pytest.mark.threshold("sparse.FLAT", "sparse.ACCURACY", "BOOSTS[0]")
def test_a_well_conditioned_system_needs_no_refinement(sparse_solve):
    error, solves = sparse_solve(1.0)
    assert error < 1e-11
    assert solves == 1


@pytest.mark.threshold("FLAT_REGULARIZATION", "sparse.ACCURACY")
def test_refinement_recovers_a_tiny_curvature(sparse_solve):
    assert sparse_solve(1e-8)[0] < 1e-9


@pytest.mark.threshold("REFINEMENTS")
def test_refinement_that_hardly_converges_ends_soon(sparse_solve):
    assert sparse_solve(1e-11)[1] < 20


@pytest.mark.threshold("BOOSTS[1]", "BOOSTS[2]")
@pytest.mark.parametrize("needed", [1e-11, 1e-8])
def test_a_zero_pivot_gets_little_more_regularization_than_it_needs(sparse_solve, needed):
    assert sparse_solve(1.0, needed, refine=False)[0] < 1e3 * needed


# Shifts.


def last_shift(curvatures):
    """For a series of Hessians of one variable, and the factorizations that the last one took."""
    pauses = []
    system = KKTSystem(box_around(1.0), pause=lambda: pauses.append(None))
    for curvature in curvatures:
        pauses.clear()
        b = np.array([[curvature]])
        if not system.factor(b, np.zeros((0, 1)), np.zeros(0), np.ones(1), convex=False):
            return None, len(pauses)
    return system.shift, len(pauses) + 1


@pytest.mark.threshold("FIRST_SHIFT", "SMALLEST_SHIFT", "system.DECAY")
@pytest.mark.parametrize(
    ("curvatures", "most"),
    [([-1e-6], 1e-4), ([-1.0] + [-0.01] * 10, 0.1), ([-1e-9] * 30, 1e-8)],
    ids=["the first", "after a large one", "a tiny one"],
)
def test_a_shift_is_not_far_larger_than_needed(curvatures, most):
    assert last_shift(curvatures)[0] < most


@pytest.mark.threshold("FIRST_SHIFT", "SMALLEST_SHIFT")
@pytest.mark.parametrize(("before", "most"), [([], 10), ([0.0] * 100, 15)])
def test_a_shift_of_order_one_is_found_in_few_factorizations(before, most):
    assert last_shift([*before, -1.0])[1] <= most


@pytest.mark.threshold("LARGEST_SHIFT")
@pytest.mark.parametrize(("curvature", "found"), [(-1e18, True), (-2e21, False)])
def test_only_a_curvature_that_no_unit_explains_counts_as_singular(curvature, found):
    assert (last_shift([curvature])[0] is not None) == found


# The least squared violation of excess + jacobian @ d <= 0.


def least_violation(jacobian, excess):
    """The step, and the factorizations that it took."""
    jacobian, (m, n) = np.array(jacobian, float), np.shape(jacobian)
    system, calls = unbounded(n), []
    factor = system.factor
    system.factor = lambda *arguments: calls.append(None) or factor(*arguments)
    metric, excess = np.full(n, 1e-3), np.array(excess, float)
    return least_squared_violation(system, metric, jacobian, excess, np.ones(m), m), len(calls)


@pytest.mark.threshold("violations.ROUNDS", "FREE_ROUNDS")
def test_a_row_that_the_step_satisfies_does_not_hold_it_back():
    assert_allclose(least_violation([[-1], [-1]], [1, 0.1])[0], 1, rtol=0.01)


@pytest.mark.threshold("violations.ROUNDS")
def test_a_long_chain_of_rows_that_violate_each_other_in_turn_is_cut_short():
    chain = np.eye(40, k=-1) - np.eye(40)
    assert least_violation(chain, np.r_[1, np.full(39, -1e-3)])[1] < 20


@pytest.mark.threshold("FREE_ROUNDS")
def test_a_set_of_violated_rows_that_would_cycle_still_gives_a_better_point():
    rows, excess = np.array([[-6, -5], [8, -5], [5, 2], [3, 8], [-6, 9]]), [-1, -8, 2, -1, -2]
    assert (excess + rows @ least_violation(rows, excess)[0]).max() < max(excess)
