"""The partitioned B, and the choice between it and BFGS, on made-up steps."""

import numpy as np
import pytest
from made_up import model_of, point
from numpy.testing import assert_allclose
from structured import quadratic

from fdipa_scipy._engine.curvature import structure
from fdipa_scipy._engine.curvature.approximation import Pair
from fdipa_scipy._engine.curvature.curvature import Curvature
from fdipa_scipy._engine.curvature.elements import Elements
from fdipa_scipy._engine.curvature.memory import SecantMemory
from fdipa_scipy._engine.curvature.partitioned import Partitioned
from fdipa_scipy._engine.terms.settings import Settings

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")


# The fit of an element.


def fitted(steps, changes, function=(0, 0)):
    """The sum of the elements' Hessians in two variables, from pairs with the newest first."""
    elements = Elements(np.array(function), np.arange(2), np.ones(2, bool), 2)
    elements.fit(np.array(steps, float), np.array(changes, float), np.ones(2))
    return elements.weighted_sum(np.ones(2), np.zeros(2), dense=True)


@pytest.mark.threshold("LEAST_RIDGE", "RIDGE_PER_ASYMMETRY")
@pytest.mark.parametrize(
    ("older_step", "error", "least", "most"),
    [
        pytest.param([1, 1e-2], [0, 0], 0.95, 1.05, id="a small angle is enough"),
        pytest.param([1, 1e-5], [0, 1e-4], 0, 1, id="a tiny angle amplifies no error"),
        pytest.param([0, 1], [0.3, 0], 0.8, 1.2, id="a slight drift is borne"),
        pytest.param([1, 3e-2], [0.5, 0.5], -3, 3, id="a strong drift is not amplified"),
    ],
)
def test_an_older_step_shows_the_curvature_across_the_newest(older_step, error, least, most):
    """The true Hessian is I."""
    steps = np.array([[1, 0], older_step])
    assert least < fitted(steps, steps + np.array([[0, 0], error]))[1, 1] < most


@pytest.mark.threshold("LEAST_STEP_SHARE")
@pytest.mark.parametrize(("move", "error", "least"), [(1e-5, 0.0, 0.9), (1e-9, 1e-7, 0.0)])
def test_an_element_learns_from_a_small_move_but_not_from_rounding(move, error, least):
    assert least < fitted([[1, move]], [[1, move + error]], function=(0, 1))[1, 1] < 1.1


# The structure.


@pytest.mark.threshold("WIDEST_ELEMENT", "ELEMENT_SHARE", "ALWAYS_NARROW")
@pytest.mark.parametrize(
    ("width", "n", "narrow"), [(8, 12, True), (20, 100, True), (35, 40, False), (200, 5000, False)]
)
def test_a_function_is_an_element_if_it_is_narrow_beside_the_problem(width, n, narrow):
    assert (width <= structure.widest_element(n)) == narrow


@pytest.mark.threshold("LEAST_NARROW_SHARE")
@pytest.mark.parametrize(("narrow_rows", "pays"), [(2, False), (100, True)])
def test_beside_a_wide_objective_only_many_narrow_rows_are_worth_partitioning(narrow_rows, pays):
    memory = SecantMemory(100, narrow_rows)
    memory.include(np.arange(narrow_rows), np.arange(narrow_rows))
    memory.curved_in_objective[:] = True
    assert structure.suits_partitioning(memory, np.ones(narrow_rows), np.ones(100)) == pays


# A run of made-up steps on a quadratic f.


class Walk:
    def __init__(self, hessian, given=None, **settings):
        """`hessian` is a matrix or a diagonal. `given` is what the user says that it is."""
        self.hessian, self.given, n = hessian, given, len(hessian)
        self.random, self.at = np.random.default_rng(0), point(np.zeros(n))
        model = model_of(self.at)
        if given is not None:
            model.__class__ = type("Given", (type(model),), {"with_hessian": np.ones(1, bool)})
            model.given_hessian = lambda *_: self.given
        self.curvature = Curvature(model, Settings(**settings))
        self.curvature.begin(self.at, np.zeros(0), np.ones(n), trusted=True)

    def go(self, count, shifted=False, lengths=1.0, error=0.0):
        """Whether B is partitioned after each of so many random steps."""
        chosen = []
        for _ in range(count):
            step = lengths * self.random.choice([-1, 1], len(self.hessian))
            step = step * self.random.uniform(0.5, 1.5, len(step))
            change = self.hessian @ step if self.hessian.ndim == 2 else self.hessian * step
            old, self.at = self.at, point(self.at.grad + change + error, x=self.at.x + step)
            self.curvature.update(Pair(old, self.at, np.zeros(0), False), shifted)
            chosen.append(isinstance(self.curvature.b, Partitioned))
        return chosen

    @property
    def b(self):
        return self.curvature.b.matrix(self.at, np.zeros(0))


def separable(n):
    return np.linspace(1, 10, n)


def coupled(n):
    return quadratic(n, 10)[0]


def with_one_element(width, n):
    return np.pad(coupled(width), (0, n - width))


@pytest.mark.threshold("PARTITIONED_FROM", "SEPARABLE_MISMATCH", "FEWEST_PAIRS")
@pytest.mark.parametrize(
    ("hessian", "partitioned"),
    [
        pytest.param(separable(8), False, id="small"),
        pytest.param(np.diag(separable(60)) + 0.01 * coupled(60), True, id="all but separable"),
        pytest.param(coupled(60), False, id="coupled"),
        pytest.param(separable(1500), True, id="separable, with limited memory"),
    ],
)
def test_a_large_separable_problem_is_partitioned(hessian, partitioned):
    walk = Walk(hessian)
    assert walk.go(5)[-1] == partitioned
    if partitioned:
        assert not walk.curvature.b.has_remainder
    else:
        assert walk.curvature.save(brief=False).keys() == {"bfgs"}


@pytest.mark.threshold("bfgs.PAIRS", "partitioned.PAIRS", "FEWEST_PAIRS")
@pytest.mark.parametrize("hessian", [coupled(8), with_one_element(8, 40)], ids=["BFGS", "element"])
def test_eight_variables_are_learned_in_about_eight_steps_and_old_pairs_are_dropped(hessian):
    walk = Walk(hessian)
    walk.go(10)
    assert_allclose(walk.b, hessian, atol=0.05)
    walk.go(40)
    assert len(walk.curvature.memory.steps) < 40


@pytest.mark.threshold("curvature.curvature.PATIENCE")
def test_a_few_shifts_are_borne_but_many_hand_over_to_bfgs():
    walk = Walk(separable(40))
    walk.go(3)
    assert all(walk.go(3, shifted=True))
    assert not all(walk.go(50, shifted=True))


@pytest.mark.threshold("curvature.ADVANTAGE", "curvature.FADING", "MOST_ADVANTAGE")
def test_a_given_hessian_is_used_once_it_has_predicted_well_for_a_while():
    true = coupled(25)
    walk = Walk(true, given=true + 12 * np.eye(25))
    assert not any(walk.go(6))
    walk.given = true
    first, *_, last = walk.go(6)
    assert (first, last) == (False, True)


@pytest.mark.threshold("SAFETY_SHARE", "SAFETY_GROWTH", "SAFETY_DECAY")
def test_the_safety_term_follows_the_misses_and_neither_leaps_nor_vanishes_at_once():
    """The last variable has no curvature, so its entry of B is the safety term alone."""
    walk = Walk(with_one_element(1, 40))
    walk.go(2)
    before = walk.b[-1, -1]
    walk.go(1)
    assert 1e-3 < (settled := walk.b[-1, -1]) / before < 0.5
    walk.go(1, error=1e3 * np.eye(40)[0])
    assert 1 < walk.b[-1, -1] / settled < 20


@pytest.mark.threshold("SAFETY_SHARE")
def test_steady_misses_keep_a_small_safety_term():
    walk = Walk(with_one_element(1, 40))
    for k in range(12):
        walk.go(1, error=(-1) ** k * 6 * np.eye(40)[0])
    assert 1e-4 < walk.b[-1, -1] < 0.1


@pytest.mark.threshold("DIAGONAL_FADING")
def test_a_diagonal_follows_the_newest_step_except_where_x_has_stopped():
    walk, stopped = Walk(np.ones(40)), np.eye(40)[0]
    walk.go(4)
    walk.hessian = 1.5 * (1 - stopped)
    walk.go(1, lengths=1 - 0.997 * stopped)
    assert_allclose(walk.b.diagonal()[:2], [1, 1.5], rtol=0.1)


@pytest.mark.threshold("LEAST_SHIFT_SHARE")
def test_a_shift_goes_mostly_but_not_only_to_the_concave_variable():
    walk = Walk(np.r_[-1, np.ones(39)])
    walk.go(6)
    assert walk.b[0, 0] < 0
    concave, convex = walk.curvature.b.shift_shape[:2]
    assert 1e-3 < convex / concave < 0.2


@pytest.mark.threshold("BRIEF_ENTRIES")
@pytest.mark.parametrize(("width", "held"), [(4, True), (40, False)])
def test_a_checkpoint_holds_the_elements_only_while_they_are_small(width, held):
    """Ten rows are nonlinear in the same variables."""
    n, rows = 100, 10
    old, new = (
        point(
            np.zeros(n),
            x=x,
            g=-np.ones(rows),
            jacobian=np.tile(x * (np.arange(n) < width), (rows, 1)),
        )
        for x in (0.0, 1.0)
    )
    curvature = Curvature(model_of(old), Settings())
    curvature.begin(old, np.ones(rows), np.ones(n), trusted=True)
    curvature.update(Pair(old, new, np.ones(rows), False), False)
    assert "elements" in curvature.save(brief=False)
    assert ("elements" in curvature.save(brief=True)) == held
