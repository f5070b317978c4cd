"""The invariants of the rules for B, and what each value of `hessian` means."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from structured import Watch, network, quadratic, solve_and_count
from support import assert_solves, solve

from fdipa_scipy._engine.curvature.bfgs import PAIRS, Bfgs, LimitedBfgs
from fdipa_scipy._engine.curvature.elements import Elements

seeds, sizes = st.integers(0, 2**32 - 1), st.integers(2, 8)
RULES = {
    "block": lambda diagonal: Bfgs(diagonal, scaled=True, reuses_pairs=True),
    "plain": lambda diagonal: Bfgs(diagonal, scaled=True, reuses_pairs=False),
    "limited": lambda diagonal: LimitedBfgs(diagonal, scaled=True),
}


def teach(rule, steps, changes):
    """The pairs are in the order in which they were taken."""
    for k in range(len(steps)):
        rule.learn(steps[k::-1][: rule.depth], changes[k::-1][: rule.depth], rows_curve=True)
    return np.array([rule.times(axis) for axis in np.eye(steps.shape[1])])


def spanning_steps(random, n):
    """Far from dependent, and of different lengths."""
    axes = np.linalg.qr(random.normal(size=(n, n)))[0]
    return (axes + 0.3 * np.roll(axes, 1, 0)) * random.uniform(0.3, 3, (n, 1))


@pytest.mark.parametrize("name", RULES)
@given(seeds, sizes, st.sampled_from([0, 0.03, 1, 30]))
def test_bfgs_stays_symmetric_and_positive_definite_whatever_the_pairs(name, seed, n, disorder):
    random = np.random.default_rng(seed)
    steps = random.normal(size=(6, n))
    changes = steps @ quadratic(n, 10, seed)[0] + disorder * random.normal(size=(6, n))
    b = teach(RULES[name](np.ones(n)), steps, changes)
    assert_allclose(b, b.T, atol=1e-9 * abs(b).max())
    assert np.linalg.eigvalsh(b).min() > 0


@pytest.mark.parametrize("name", RULES)
@given(seeds, sizes)
def test_bfgs_meets_the_newest_secant_equation_though_the_hessian_drifts(name, seed, n):
    random = np.random.default_rng(seed)
    steps = random.normal(size=(5, n))
    changes = steps @ quadratic(n, 1.5, seed)[0] + 0.05 * steps * random.uniform(size=(5, n))
    b = teach(RULES[name](np.ones(n)), steps, changes)
    assert_allclose(b @ steps[-1], changes[-1], atol=1e-8)


@given(seeds, st.integers(2, PAIRS))
def test_block_bfgs_has_a_quadratics_hessian_after_n_steps_and_plain_bfgs_has_not(seed, n):
    h, steps = quadratic(n, 4, seed)[0], spanning_steps(np.random.default_rng(seed), n)
    assert_allclose(teach(RULES["block"](np.ones(n)), steps, steps @ h), h, atol=1e-8)
    assert abs(teach(RULES["plain"](np.ones(n)), steps, steps @ h) - h).max() > 1e-8


@pytest.mark.parametrize("reuses_pairs", [True, False])
@given(seeds, sizes)
def test_the_bfgs_update_does_not_depend_on_units(reuses_pairs, seed, n):
    random = np.random.default_rng(seed)
    steps, unit, of_f = random.normal(size=(6, n)), 10 ** random.uniform(-6, 6, n), 1e-7
    changes = steps @ quadratic(n, 10, seed)[0] + 0.03 * random.normal(size=(6, n))
    b = teach(Bfgs(np.ones(n), False, reuses_pairs), steps, changes)
    other = teach(Bfgs(of_f / unit**2, False, reuses_pairs), steps * unit, of_f * changes / unit)
    assert_allclose(other * np.outer(unit, unit) / of_f, b, atol=1e-7)


class Quadratics:
    """Three indefinite quadratics, each on some of n variables, and their elements."""

    def __init__(self, random, n):
        self.n, self.hessians = n, np.zeros((3, n, n))
        for h in self.hessians:
            own = random.choice(n, random.integers(1, n + 1), replace=False)
            part = random.normal(size=(len(own), len(own)))
            h[np.ix_(own, own)] = part + part.T
        self.function, self.column = self.hessians.any(1).nonzero()

    def changes(self, steps):
        return steps @ self.hessians[self.function, self.column].T

    def elements(self):
        return Elements(self.function, self.column, np.ones(len(self.column), bool), self.n)

    def fit(self, steps, changes, metric):
        """Each function's fitted Hessian."""
        (elements := self.elements()).fit(steps, changes, metric)
        return np.array(
            [elements.weighted_sum(w, np.zeros(self.n), False).toarray() for w in np.eye(3)]
        )


@given(seeds, sizes)
def test_elements_have_their_quadratics_hessians_after_enough_steps(seed, n):
    problem = Quadratics(random := np.random.default_rng(seed), n)
    steps = spanning_steps(random, n)
    fitted = problem.fit(steps, problem.changes(steps), np.ones(n))
    assert_allclose(fitted, problem.hessians, atol=1e-3)


@given(seeds, sizes)
def test_elements_meet_the_secant_equations_of_fewer_steps_too(seed, n):
    problem = Quadratics(random := np.random.default_rng(seed), n)
    steps = spanning_steps(random, n)[:2]
    (elements := problem.elements()).fit(steps, changes := problem.changes(steps), np.ones(n))
    assert_allclose([elements.times(step) for step in steps], changes, atol=1e-2)


@given(seeds, sizes)
def test_elements_are_symmetric_and_independent_of_units_whatever_the_pairs(seed, n):
    problem = Quadratics(random := np.random.default_rng(seed), n)
    steps, changes = random.normal(size=(4, n)), random.normal(size=(4, len(problem.column)))
    fitted = problem.fit(steps, changes, np.ones(n))
    assert_array_equal(fitted, fitted.swapaxes(1, 2))
    unit, of_rows = 10 ** random.uniform(-6, 6, n), 10 ** random.uniform(-6, 6, 3)
    scaled = changes * of_rows[problem.function] / unit[problem.column]
    other = problem.fit(steps * unit, scaled, 1e3 / unit)
    back = other * np.outer(unit, unit) / of_rows[:, None, None]
    assert_allclose(back, fitted, atol=1e-6 * abs(fitted).max())


def test_earlier_pairs_save_runs_and_bfgs_by_name_goes_without_them():
    _, arguments = quadratic(12)
    auto, plain = solve_and_count(arguments), solve_and_count(arguments, hessian="bfgs")
    assert_solves(auto, np.ones(12))
    assert_solves(plain, np.ones(12))
    assert auto.runs <= 30 < plain.runs


@pytest.mark.parametrize(
    ("name", "rule"),
    [("bfgs", "Bfgs"), ("lbfgs", "LimitedBfgs"), ("identity", "Approximation"), ("exact", "Exact")],
)
def test_a_named_rule_is_kept_whatever_the_structure_and_the_hessians(name, rule, monkeypatch):
    watch = Watch(monkeypatch)
    hessians = ("cost", "balance", "lines") if name == "exact" else ("cost", "balance")
    res = solve(**network(20, hessians=hessians), options={"hessian": name, "maxiter": 5})
    assert set(watch.rules) == {rule}
    assert (res.nhev > 0, res.constr_nhev[0] > 0) == (name == "exact",) * 2


def test_exact_still_needs_every_hessian():
    with pytest.raises(ValueError, match=r"needs a callable `constraints\[1\].hess`"):
        solve(**network(8, hessians=("cost", "balance")), options={"hessian": "exact"})
