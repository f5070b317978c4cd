"""A constraint served from the objective's cache is named as such, and no other is."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import INF, Recorded, assert_solves, eq, ineq, solve

TARGET = np.array([1.2, 1.6])
ROWS = {
    "disc": lambda x, last: [1 - last @ last],
    "linear": lambda x, last: [1 - last.sum()],
    "one row of two": lambda x, last: [5 - x[0], 1 - last @ last],
    "half of a row": lambda x, last: [1 - x[0] ** 2 - last[1] ** 2],
    "flat at first": lambda x, last: [0.5 - max(last @ last, 0.4) / 2],
}


def distance(x):
    return (x - TARGET) @ (x - TARGET)


def gradient(x):
    return 2 * (x - TARGET)


def verdict(*arguments, **keywords):
    try:
        res = solve(*arguments, **keywords)
    except ValueError as error:
        return str(error)
    assert not res.success, res.x
    return res.message


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("kind", [ineq, eq])
@pytest.mark.parametrize("jac", [None, gradient])
@pytest.mark.parametrize(
    ("x0", "cached"),
    [([0.1, 0.1], [0.1, 0.1]), ([2, 2], [2, 2]), ([0.1, 0.1], [0, 0]), ([1.2, 1.6], [0, 0])],
)
@pytest.mark.threshold("stale.LEAST_EFFECT", "stale.ROUNDING")
def test_a_cache_is_named(rows, kind, jac, x0, cached):
    last = np.array(cached, float)

    def fun(x):
        last[:] = x
        return distance(x)

    text = verdict(fun, x0, jac=jac, constraints=kind(lambda x: ROWS[rows](x, last)))
    if (rows, kind, x0) == ("half of a row", ineq, [2, 2]):
        assert "infeasible" in text  # it moves with x, and the objective may not be called
    else:
        assert "cache" in text
        assert "Simulation" in text


@pytest.mark.parametrize("x0", [[0.1, 0.1], [2.0, 1.0]])
def test_a_noisy_cache_with_its_jacobian(x0):
    random, last = np.random.default_rng(0), {}

    def fun(x):
        last.update(c=1 - x @ x + 1e-9 * random.normal(), dc=-2 * x)
        return distance(x)

    fun(np.array(x0))
    row = ineq(lambda _: last["c"], jac=lambda _: last["dc"])
    for options in ({"check_derivatives": True}, {}):
        assert "cache" in verdict(fun, x0, options, jac=gradient, constraints=row)


@pytest.mark.parametrize("x0", [[0.1, 0.1], [0.5, -0.5]])
def test_a_jacobian_from_the_gradients_cache_gives_no_wrong_answer(x0):
    last = np.array(x0)

    def jac(x):
        last[:] = x
        return gradient(x)

    row = ineq(lambda x: 1 - x @ x, jac=lambda _: -2 * last)
    res = solve(distance, x0, jac=jac, constraints=row)
    assert not res.success or abs(res.x - [0.6, 0.8]).max() < 1e-5


def test_a_cache_that_is_still_empty():
    with pytest.raises(KeyError) as caught:
        solve(distance, [0, 0], constraints=ineq(lambda _: {}["stress"]))
    if hasattr(caught.value, "add_note"):
        assert "Simulation" in caught.value.__notes__[0]
    assert "cache" in verdict(distance, [0, 0], constraints=ineq(lambda _: None))


NOISES = {
    "white": lambda random, calls: random.normal(size=2),
    "two values": lambda random, calls: random.integers(0, 2, 2),
    "rare": lambda random, calls: random.random(2) < 0.1,
    "drawn by the objective": lambda random, calls: np.random.default_rng(calls).normal(size=2),
    "drifting": lambda random, calls: np.full(2, calls),
}


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("size", [1e-12, 1e-3])
@pytest.mark.threshold("stale.ABOVE_SCATTER")
def test_noise_is_no_cache(noise, size):
    for seed in range(15):
        random, fun = np.random.default_rng(seed), Recorded(distance)

        def rows(x, random=random, fun=fun, seed=seed):
            return [x @ x, 0] + size * NOISES[noise](random, seed + len(fun.points))

        row = NonlinearConstraint(rows, -INF, 1, jac=lambda x: [2 * x, [0, 0]])
        res = solve(fun, [0.1, 0.1], {"maxiter": 3}, jac=gradient, constraints=row)
        assert "cache" not in res.message


@pytest.mark.parametrize("x0", [[0.1, 0.1], [0.6, 0.8 - 1e-9]])
def test_a_solver_that_starts_from_its_last_state_is_no_cache(x0):
    state = [1.0]

    def norm(x, tolerance):
        while abs(state[0] ** 2 - x @ x) > tolerance:
            state[0] = (state[0] + x @ x / state[0]) / 2
        return state[0]

    row = ineq(lambda x: 1 - norm(x, 1e-9), jac=lambda x: -x / np.hypot(*x))
    res = solve(lambda x: norm(x, 1e-14) ** 2 - 2 * TARGET @ x, x0, jac=gradient, constraints=row)
    np.testing.assert_allclose(res.x, [0.6, 0.8], atol=1e-5)


def solve_with_memory(row, fun):
    """row(x, last) also sees the point at which the objective was last called."""
    slopes = ineq(lambda x: row(x, (fun.points or [x])[-1]), jac=lambda x: [-2 * x, [0, 0]])
    return solve(fun, [0.1, 0.1], {"maxiter": 3}, jac=gradient, constraints=slopes)


@pytest.mark.threshold("stale.ROUNDS", "stale.ABOVE_SCATTER")
def test_a_cache_of_a_model_with_three_digits_is_named_after_a_few_calls():
    fun = Recorded(distance)

    def row(x, last):
        assert len(fun.points) < 30
        return [1 - last @ last + 1e-3 * np.sin(len(fun.points)), 1]

    with pytest.raises(ValueError, match="cache"):
        solve_with_memory(row, fun)


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(
            lambda x, last: [1 - x @ x + 1e-4 * (x @ x - last @ last), 1],
            marks=pytest.mark.threshold("stale.LEAST_EFFECT"),
            id="a loose solver",
        ),
        pytest.param(
            lambda x, last: [1 - x @ x, 1 + 1e-10 * last.sum()],
            marks=pytest.mark.threshold("stale.ROUNDING"),
            id="the last digits of a constant row",
        ),
    ],
)
def test_a_faint_memory_of_the_last_point_is_no_cache(row):
    assert "cache" not in solve_with_memory(row, Recorded(distance)).message


def test_an_honest_constraint_pays_one_call_at_a_point_already_visited(monkeypatch):
    def points():
        row = Recorded(lambda x: 1 - x @ x)
        res = solve(distance, [0.1, 0.1], jac=gradient, constraints=ineq(row, jac=lambda x: -2 * x))
        assert_solves(res, [0.6, 0.8])
        return [x.tobytes() for x in row.points], res.nfev

    watched, nfev = points()
    for method in ("after_objective", "before_verdict"):
        monkeypatch.setattr(f"fdipa_scipy._engine.problem.stale.CacheWatch.{method}", lambda *_: 0)
    assert (set(watched), len(watched) - 1, nfev) == (
        set(points()[0]),
        len(points()[0]),
        points()[1],
    )
