"""The paper's algorithms as printed, and what it says of them."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import (
    HS71_SOLUTION,
    INF,
    assert_solves,
    distance_to,
    eq,
    gradient_to,
    hs71,
    ineq,
    solve,
)


def transcription(f, df, g, dg, h, dh, x, iterations, alpha=0.7, eta=0.1, phi=1.0, nu=0.8):
    """Algorithm II, or I without equalities, with (5.1) and Powell's BFGS. Needs g < 0, h <= 0."""
    n, m, p = len(x), len(g(x)), len(h(x))
    lam, b, c, iterates = np.ones(m), np.eye(n), np.ones(p), [x]
    for _ in range(iterations):
        a, e = dg(x), dh(x)
        matrix = np.block(
            [
                [b, a.T, e.T],
                [lam[:, None] * a, np.diag(g(x)), np.zeros((m, p))],
                [e, np.zeros((p, m + p))],
            ]
        )
        d0, lam0, mu0 = np.split(
            np.linalg.solve(matrix, np.r_[-df(x), np.zeros(m), -h(x)]), [n, n + m]
        )
        d1, lam1, _ = np.split(
            np.linalg.solve(matrix, np.r_[np.zeros(n), -lam, -np.ones(p)]), [n, n + m]
        )
        c = np.where(c < -1.2 * mu0, -2 * mu0, c)
        gradient = df(x) - e.T @ c
        rho = phi * d0 @ d0
        if d1 @ gradient > 0:
            rho = min(rho, (alpha - 1) * (d0 @ gradient) / (d1 @ gradient))
        d, lam_bar, t = d0 + rho * d1, lam0 + rho * lam1, 1.0
        while True:
            y = x + t * d
            allowed = np.where(lam_bar >= 0, g(y) < 0, g(y) <= g(x)).all() and (h(y) <= 0).all()
            if allowed and f(y) - c @ h(y) <= f(x) - c @ h(x) + t * eta * d @ gradient:
                break
            t *= nu
        s = y - x
        r = df(y) - df(x) + (dg(y) - a).T @ np.maximum(lam0, 0) + (dh(y) - e).T @ mu0
        if s @ r < 0.2 * s @ b @ s:
            theta = 0.8 * s @ b @ s / (s @ b @ s - s @ r)
            r = theta * r + (1 - theta) * b @ s
        b = b + np.outer(r, r) / (s @ r) - np.outer(b @ s, b @ s) / (s @ b @ s)
        x, lam = y, np.maximum(lam0, 0.01 * d0 @ d0)
        lam[(g(x) >= -1e-3) & (lam < 1e-8)] = 1e-8
        iterates.append(x)
    return np.array(iterates)


@pytest.mark.parametrize(
    "side", [None, 1, -1], ids=["Algorithm I", "Algorithm II", "h starts positive"]
)
def test_the_iterates_match_a_plain_transcription(side):
    f, df = hs71()["fun"], hs71()["jac"]
    x0, p = np.array([2.0, 3, 3, 2.5]), int(side is not None)
    expected = transcription(
        f,
        df,
        lambda x: np.r_[25 - np.prod(x), 1 - x, x - 5],
        lambda x: np.vstack([-np.prod(x) / x, -np.eye(4), np.eye(4)]),
        lambda x: np.array([x @ x - 40])[:p],
        lambda x: 2 * x[None][:p],
        x0,
        iterations=8,
    )
    sphere = [eq(lambda x: side * (x @ x - 40), jac=lambda x: side * 2 * x)] * p
    rows = [hs71()["constraints"][0], *sphere]
    options = {"variant": "paper", "history": True, "maxiter": 8}
    res = solve(f, x0, jac=df, bounds=[(1, 5)], constraints=rows, options=options)
    assert_allclose(res.history["x"], expected, rtol=1e-7)


RULES = {
    "multiplier_update": ["centered", "newton", "dikin"],
    "hessian": ["bfgs", "lbfgs", "exact", "identity"],
    "weights": ["corrector", "constant", "curvature"],
    "search": ["arc", "line"],
    "equalities": ["two-sided", "one-sided"],
    "variant": ["default", "paper"],
}


@pytest.mark.parametrize("values", list(itertools.product(*RULES.values())), ids="-".join)
def test_every_combination_works(values):
    def sphere_hessian(x, v):
        return 2 * v[0] * np.eye(3)

    res = solve(
        distance_to(2, 2, 0.5),
        [0.3, 0.1, 0.2],
        jac=gradient_to(2, 2, 0.5),
        hess=lambda x: 2 * np.eye(3),
        bounds=[(0, 0.6), (None, None), (-1, 1)],
        constraints=[
            NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x, sphere_hessian),
            NonlinearConstraint(lambda x: x @ x, -INF, 4, lambda x: 2 * x, sphere_hessian),
        ],
        options=dict(zip(RULES, values, strict=True)) | {"tol": 1e-5},
    )
    assert_solves(res, [0.6, *(0.8 * np.array([2, 0.5]) / np.hypot(2, 0.5))], 1e-3)


def test_a_specific_option_overrides_the_preset():
    def steps(**options):
        res = solve(**hs71(), options={"variant": "paper", "history": True, **options})
        assert_solves(res, HS71_SOLUTION)
        return res.history["step"][1:]

    for nu, taken in ((0.8, steps()), (0.3, steps(nu=0.3))):
        powers = np.log(taken) / np.log(nu)
        assert powers.max() > 0
        assert_allclose(powers, powers.round(), atol=1e-9)


def test_one_sided_equalities_keep_their_sign():
    x = solve(**hs71(), options={"equalities": "one-sided", "history": True}).history["x"]
    h = np.sum(x**2, axis=1) - 40
    assert len(x) > 3
    assert (h * h[0] >= -1e-13).all()


def test_dependent_equalities_give_a_status_not_an_exception():
    """HS61: at the start the two equalities have parallel gradients."""
    res = solve(
        lambda x: 4 * x[0] ** 2 + 2 * x[1] ** 2 + 2 * x[2] ** 2 - 33 * x[0] + 16 * x[1] - 24 * x[2],
        np.zeros(3),
        constraints=eq(lambda x: [3 * x[0] - 2 * x[1] ** 2 - 7, 4 * x[0] - x[2] ** 2 - 11]),
        options={"variant": "paper"},
    )
    assert res.status in (6, 8, 9) or (res.success and res.constr_violation < 1e-6)


@pytest.mark.parametrize("variant", ["default", "paper"])
def test_theorem_4_7_it_leaves_a_stationary_point_with_a_negative_multiplier(variant):
    """(-1, 0) is the maximum on the disc: stationary, with lambda = -1/2."""
    disc = ineq(lambda x: 1 - x @ x, jac=lambda x: -2 * x)
    res = solve(
        lambda x: -x[0],
        [-1 + 1e-9, 0],
        jac=lambda x: [-1, 0],
        constraints=disc,
        options={"variant": variant},
    )
    assert_solves(res, [1, 0])
    assert_allclose(res.multipliers, [0.5], atol=1e-6)


def test_observed_orders():
    weights = np.array([1.0, 2, 3.5, 6])
    level = np.log(1.3 / weights)  # where each partial derivative is 1.3
    budget = LinearConstraint(np.ones(4), level.sum(), INF)

    def errors(hessian):
        res = solve(
            lambda x: weights @ np.exp(x) + (x - level) @ (weights * (x - level)) / 2,
            level + np.array([0.9, -0.3, 0.5, 0.1]),
            jac=lambda x: weights * np.exp(x) + weights * (x - level),
            hess=lambda x: np.diag(weights * np.exp(x) + weights),
            constraints=budget,
            options={"hessian": hessian, "history": True, "tol": 1e-11},
        )
        error = np.linalg.norm(res.history["x"] - level, axis=1)
        return error[: np.argmax(error < 1e-7) + 1]

    first_order, bfgs, exact = map(errors, ("identity", "bfgs", "exact"))
    assert len(exact) < len(bfgs) < len(first_order)
    assert 0.1 < (first_order[-1] / first_order[-7]) ** (1 / 6) < 0.95
    assert bfgs[-1] / bfgs[-3] < 0.1 * bfgs[2] / bfgs[0]
    assert exact[-1] < 10 * exact[-2] ** 2


@pytest.mark.parametrize("search", ["arc", "line"])
def test_on_maratos_example_only_the_arc_takes_full_steps(search):
    circle = NonlinearConstraint(
        lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2)
    )
    res = solve(
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(0.05), np.sin(0.05)],
        jac=lambda x: 4 * x - [1, 0],
        hess=lambda x: 4 * np.eye(2),
        constraints=circle,
        options={"search": search, "history": True},
    )
    assert_solves(res, [1, 0])
    assert (res.history["step"][1:] == 1).all() == (search == "arc")
