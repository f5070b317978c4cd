"""The rules for lambda, omega and c, and looking ahead, at made-up points."""

from types import SimpleNamespace

import numpy as np
import pytest
from made_up import model_of, point, vector

from fdipa_scipy._engine.curvature.approximation import Approximation
from fdipa_scipy._engine.linear.lowrank import LowRank
from fdipa_scipy._engine.linear.system import KKTSystem
from fdipa_scipy._engine.step import multipliers, scaling, weights
from fdipa_scipy._engine.step.direction import Direction, deflected_direction
from fdipa_scipy._engine.step.lookahead import BoundaryTarget, look_ahead
from fdipa_scipy._engine.step.merit import Merit, OneSided, TwoSided
from fdipa_scipy._engine.step.subproblem import Subproblem
from fdipa_scipy._engine.terms.settings import Settings

pytestmark = pytest.mark.usefixtures("quiet_arithmetic")

ONE = np.ones(1)


# The penalty.


def penalties(kind, estimates):
    """After each estimate of mu, where f and h have slopes of 1."""
    at = point(1.0, h=-1e-3)
    merit = kind(model_of(at), at)
    for mu in estimates:
        merit.update(vector(mu), at.h)
        yield merit.c.item()


@pytest.mark.threshold("LEAST_PENALTY", "merit.AMPLE", "merit.DECAY", "merit.EXCESSIVE")
@pytest.mark.parametrize(
    ("estimates", "least", "most"),
    [
        pytest.param([0.0], 1e-7, 1e-3, id="no mu: h still costs a little"),
        pytest.param([1.0], 1.1, 5, id="safely above mu"),
        pytest.param([1.0, 0.2], 0.6, 5, id="one dip is not followed"),
        pytest.param([1.0] + [0.2] * 20, 0.22, 1, id="a lasting fall is"),
        pytest.param([1e9, 1.0], 1.1, 100, id="a wild estimate is dropped at once"),
    ],
)
def test_the_penalty_follows_the_multiplier(estimates, least, most):
    assert least < list(penalties(TwoSided, estimates))[-1] < most


@pytest.mark.threshold("merit.ENOUGH")
def test_the_papers_penalty_is_raised_only_when_it_is_too_small():
    kept, raised = penalties(OneSided, [-0.3, -1.5])
    assert kept == 1
    assert raised > 1.5


# The next lambda.


def seen(g, lam0, d0=0.0, lam=1.0, centre=0.0):
    direction = Direction(vector(d0), vector(lam0), vector(0.0))
    return multipliers.StepMultipliers(vector(lam), vector(g), direction, direction, centre)


@pytest.mark.threshold("EPSILON", "multipliers.BETA", "LAMBDA_LOW")
@pytest.mark.parametrize(
    ("slack", "d0", "least", "most"),
    [
        pytest.param(1.0, 1.0, 1e-4, 0.5, id="a long step keeps each row in view"),
        pytest.param(1e-5, 1e-8, 1e-10, 1e-6, id="so does a near boundary"),
        pytest.param(0.1, 1e-8, 0, 1e-14, id="a far row fades at the answer"),
    ],
)
def test_newtons_rule_replaces_a_negative_estimate(slack, d0, least, most):
    assert least < multipliers.newton(seen(-slack, -1.0, d0)).item() < most


@pytest.mark.threshold("multipliers.KEPT")
def test_a_row_that_seems_inactive_fades_but_is_not_forgotten():
    assert 1e-6 < multipliers.centered(seen(-1.0, -1.0, centre=1e-2)).item() < 5e-3


@pytest.mark.threshold("multipliers.CAP", "SHARED_CAP")
def test_dikins_rule_is_capped_near_lambda0_and_keeps_an_idle_row_in_view():
    active, idle = multipliers.dikin(seen([-1e-9] * 2, [1.0, 0.0]))
    assert 1 <= active < 10
    assert 1e-5 < idle < 0.1


@pytest.mark.threshold("multipliers.GROWN")
@pytest.mark.parametrize(("before", "limited"), [(1.0, True), (90.0, False)])
def test_only_multipliers_that_have_grown_fast_are_limited(before, limited):
    """On x = 1 with B = 100 and a gradient of 1, mu0 is 100 h - 1."""
    system = SimpleNamespace(solve=lambda rhs: np.linalg.solve([[100, 1], [1, 0]], rhs))
    mu = multipliers.limited_multipliers(system, point(1.0, h=1.0), 99 * ONE, before * ONE)
    assert (mu.item() < 99) == limited


# The first lambda and B.


@pytest.mark.threshold("FIRST_CURVATURE", "FIRST_PRODUCT")
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_first_step_is_about_a_span_long_and_a_far_row_adds_a_modest_gap(unit):
    at = point(7 / unit, span=unit, g=-100 * unit)
    lam, diagonal = scaling.in_units(at)
    assert 0.3 < (at.grad / diagonal).item() / unit < 30
    assert 0.01 < -(lam * at.g).item() / at.variation < 1


@pytest.mark.threshold("scaling.SPREAD")
@pytest.mark.parametrize(("ratio", "alike"), [(2.0, True), (1e4, False)])
def test_variables_of_like_size_get_one_curvature(ratio, alike):
    _, (first, second) = scaling.in_units(point([1, 1], span=np.array([1, ratio])))
    assert (first < 1.5 * second) == alike


@pytest.mark.threshold("LEAST_WARM_SHARE")
def test_a_warm_start_keeps_a_small_multiplier_but_raises_one_of_zero():
    small, zero = scaling.warm_multipliers(np.array([0.05, 0.0]), np.ones(2))
    assert small == 0.05
    assert zero > 1e-5


# Omega, and the gap that a step aims at.


@pytest.mark.threshold("CURVATURE_SHARE")
def test_a_step_that_could_close_the_gap_leaves_a_small_share_of_its_own_gain():
    _, centre = weights.corrector(-ONE, ONE, ONE, 0 * ONE, curvature=1.0, least_gap=0.0)
    assert 1e-4 < centre < 0.5


@pytest.mark.threshold("MOST_PUSH")
def test_while_x_drifts_a_row_still_pushes_but_by_less_than_its_slack():
    weights.limit_centring(omega := 1e6 * ONE, point(g=-10.0))
    assert 0.1 < omega.item() < 10


@pytest.mark.threshold("weights.DECAY")
def test_a_rows_curvature_fades_slowly_after_a_step_that_did_not_show_it():
    old = point(g=-1.0)
    rule = weights.Curvature(model_of(old), Settings())
    before = rule.omega.item()
    rule.moved(old, point(x=0.5, g=-0.5))
    assert 0.05 < rule.omega.item() / before < 1


def subproblem(at, b, lam, convex=True):
    rule = Approximation(np.ones(len(at.x)))
    rule.convex = convex
    problem = Subproblem(KKTSystem(model_of(at).box), at, at.rows, b, rule)
    assert problem.factor(at.g, lam)
    return problem


@pytest.mark.threshold("MANY_ROWS", "DUAL_RESIDUAL_SHARE")
@pytest.mark.parametrize(("rows", "least", "most"), [(2, 0, 0), (100, 0.01, 1)])
def test_among_many_rows_the_gap_does_not_close_ahead_of_the_dual_residual(rows, least, most):
    at, lam = point(1.0, g=np.full(rows, -1e6)), np.full(rows, 1e-3)
    assert least <= subproblem(at, np.eye(1), lam, False).descent(lam).least_gap <= most


@pytest.mark.threshold("SHIFT_RESIDUAL_SHARE")
def test_the_gap_does_not_close_ahead_of_the_residual_that_a_shift_leaves():
    at, lam = point(1.0, g=-1e9), 1e-3 * ONE
    problem = subproblem(at, -np.eye(1), lam, False)
    descent = problem.descent(lam)
    assert 0.03 < descent.least_gap / abs(problem.system.shift * descent.d.item()) < 1


# Looking ahead.


def looked_ahead(problem, lam, first, merit, least_gap=0.0):
    """The direction, and the factorizations that it took."""
    factor, calls = problem.factor, []
    problem.factor = lambda *arguments: calls.append(None) or factor(*arguments)
    return look_ahead(problem, lam, first, merit, BoundaryTarget(0.01, least_gap)), len(calls)


@pytest.mark.threshold("UNBLOCKED", "lookahead.GAP_SHARE", "NEGLIGIBLE_GAP", "NEAR_LEAST_GAP")
@pytest.mark.threshold("lookahead.FAR")
@pytest.mark.parametrize(
    ("case", "looks"),
    [
        pytest.param({"lam": 0.01}, False, id="free, with a small gap"),
        pytest.param({"lam": 0.01, "edge": 0.3}, True, id="blocked"),
        pytest.param({}, True, id="a wide gap"),
        pytest.param({"least_gap": 0.1}, False, id="a gap near the tolerance"),
        pytest.param({"least_gap": 1e-3}, True, id="a gap far above the tolerance"),
        pytest.param({"called_for": 0.3}, False, id="a gap near the dual residual"),
        pytest.param({"called_for": 1e-2}, True, id="a gap far above the dual residual"),
        pytest.param({"d": 100.0}, False, id="far beyond the model's reach"),
    ],
)
def test_only_a_direction_that_can_be_bettered_costs_more_factorizations(case, looks):
    def factorizations(d=1.0, edge=2.0, lam=0.4, least_gap=0.0, called_for=0.0):
        at, lam = point(-1.0, g=-edge * d), lam * ONE
        problem, merit = subproblem(at, ONE, lam), Merit(model_of(at), at)
        problem.least_gap, first = called_for, Direction(d * ONE, lam, d * ONE, -d, edge=edge)
        return looked_ahead(problem, lam, first, merit, least_gap)[1]

    assert (factorizations(**case) > 0) == looks


def from_the_start(at, b, lam):
    """The first direction, the one found by looking ahead, and the factorizations for that."""
    problem, model = subproblem(at, b, lam), model_of(at)
    merit = (TwoSided if at.h.size else Merit)(model, at)
    descent = problem.descent(np.r_[lam, 0 * at.h])
    merit.update(descent.multipliers[model.m :], at.h)
    deflection = weights.Corrector(model, Settings())(at, lam, descent, 0.0)
    first = deflected_direction(problem.system, at, descent, deflection, merit, Settings().alpha)
    return first, *looked_ahead(problem, lam, first, merit)


@pytest.mark.threshold("lookahead.ROUNDS", "LOW_RANK_ROUNDS")
@pytest.mark.parametrize(("low_rank", "most"), [(False, 6), (True, 2)])
def test_looking_ahead_in_a_polygon_gains_much_for_a_few_factorizations(low_rank, most):
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    sides, b = np.c_[np.cos(angles), np.sin(angles)], np.full(2, 1e-6)
    at = point([0, 1], g=sides @ [0.8, 0.5] - 1, jacobian=sides)
    b = LowRank(b, np.zeros((2, 2)), np.diag([1.0, -1.0])) if low_rank else b
    first, better, factorizations = from_the_start(at, b, np.ones(200))
    assert better.slope < 2 * first.slope
    assert factorizations <= most


@pytest.mark.threshold("HEADWAY")
@pytest.mark.parametrize(("slack", "kept"), [(0.8, False), (0.01, True)])
def test_the_first_direction_is_kept_if_looking_ahead_hardly_reduces_h(slack, kept):
    """The equality is met at x = 1, beyond the inequality x < slack."""
    first, chosen, _ = from_the_start(point(-1.0, g=-slack, h=-1.0), ONE, ONE)
    assert (chosen is first) == kept
