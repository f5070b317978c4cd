"""Starts at saddles, on the boundary, or with small entries that are not units."""

from __future__ import annotations

import numpy as np
from scipy.optimize import (
    LinearConstraint,
    NonlinearConstraint,
    brentq,
    minimize,
    nnls,
)
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from .expect import (
    Method,
    eq,
    expect_value,
    ineq,
    reference,
    solve,
)


def _steer(
    method: Method, steps: int = 4, horizon: int = 10, centre: tuple = (2.0, 1.7), dt: float = 0.3
) -> None:
    """Runs a controller in closed loop. Each start is the last plan, shifted."""
    k = np.arange(horizon)
    push = dt * dt * np.maximum(k[:, None] - k + 0.5, 0)
    position, speed, plan = np.zeros(2), np.zeros(2), np.zeros(2 * horizon)

    def path(u):
        return position + dt * np.outer(k + 1, speed) + push @ u.reshape(-1, 2)

    def cost(u):
        return np.sum((path(u) - 4) ** 2) + 0.1 * u @ u

    for _ in range(steps):
        clear = [ineq(lambda u: np.sum((path(u) - centre) ** 2, axis=1) - 1)]
        more = {"bounds": [(-2, 2)] * plan.size, "constraints": clear}
        res = solve(method, cost, plan, **more)
        expect_value(res, 100 * reference(lambda u: cost(u) / 100, res.x, **more).fun, clear)
        position, speed = path(res.x)[0], speed + dt * res.x[:2]
        plan = np.r_[res.x[2:], res.x[-2:]]


def controller_steers_round_a_disc(method: Method) -> None:
    """Expects a local minimum at each step of a predictive controller that skirts a disc."""
    _steer(method)


def _readout(
    method: Method,
    qubits: int = 5,
    shots: int = 8192,
    seed: int = 0,
    start: str = "random",
    gradient: bool = False,
) -> None:
    rng, mixing, n = np.random.default_rng(seed), np.ones((1, 1)), 2**qubits
    for up, down in rng.uniform(0.01, 0.06, (qubits, 2)):
        mixing = np.kron(mixing, [[1 - up, down], [up, 1 - down]])
    seen = rng.multinomial(shots, (mixing[:, 0] + mixing[:, -1]) / 2).astype(float)
    misfit, total = lambda c: np.sum((seen - mixing @ c) ** 2), [eq(lambda c: shots - c.sum())]
    x0 = rng.random(n)
    more = {"jac": lambda c: 2 * mixing.T @ (mixing @ c - seen)} if gradient else {}
    res = solve(
        method,
        misfit,
        x0 / x0.sum() if start == "random" else seen,
        bounds=[(0, shots)] * n,
        constraints=total,
        **more,
    )
    best = nnls(np.r_[mixing, np.full((1, n), 1e5)], np.r_[seen, 1e5 * shots], maxiter=100 * n)[0]
    expect_value(res, misfit(best), total, room=1e-6 * shots)


def readout_errors_of_five_qubits(method: Method) -> None:
    """Unfolds 32 counts that sum to 8,192 shots, from small random numbers and with no gradient."""
    _readout(method)


def product_on_a_line_from_zeros(method: Method) -> None:
    """Minimizes x y on x + y = 8 from zeros and expects an end of the segment, not its top."""
    line = [eq(lambda x: x.sum() - 8)]
    res = solve(method, np.prod, [0, 0], bounds=[(0, 8)] * 2, constraints=line)
    expect_value(res, 0, constraints=line, scale=16)


def leading_direction_from_zeros(method: Method) -> None:
    """Maximizes a variance in the unit ball, with its gradient, from the minimum."""
    c = np.array([[3, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])
    res = solve(
        method,
        lambda x: -x @ c @ x,
        np.zeros(3),
        jac=lambda x: -2 * c @ x,
        constraints=[ineq(lambda x: 1 - x @ x)],
    )
    expect_value(res, -np.linalg.eigvalsh(c)[-1])


def hand(angles: np.ndarray) -> np.ndarray:
    lengths, turned = np.array([0.5, 0.4, 0.3]), np.cumsum(angles)
    return np.array([lengths @ np.cos(turned), lengths @ np.sin(turned)])


def stretched_arm_reaches_inward(method: Method) -> None:
    """Starts an arm stretched out and expects it to bend to a target straight ahead."""
    res = solve(
        method, lambda q: np.sum((hand(q) - [0.8, 0]) ** 2), np.zeros(3), bounds=[(-2.6, 2.6)] * 3
    )
    expect_value(res, 0, scale=0.16)


def _attitude(method: Method, seed: int = 0, angle: float = 1.0, size: float = 1.0) -> None:
    rng = np.random.default_rng(seed)
    axis, marks = rng.normal(size=3), size * rng.normal(size=(6, 3))
    seen = Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).apply(marks)
    seen += 0.05 * size * rng.normal(size=(6, 3))

    def turned(q):
        return marks + 2 * np.cross(q[1:], np.cross(q[1:], marks) + q[0] * marks)

    unit = [eq(lambda q: q @ q - 1)]
    res = solve(
        method,
        lambda q: np.sum((turned(q) - seen) ** 2),
        [1, 0, 0, 0],
        bounds=[(-1, 1)] * 4,
        constraints=unit,
    )
    expect_value(res, Rotation.align_vectors(seen, marks)[1] ** 2, unit)


def unit_quaternion_from_the_identity(method: Method) -> None:
    """Fits a rotation from (1, 0, 0, 0), where the unit sphere touches the bound of 1."""
    _attitude(method)


def start_at_an_answer_on_the_boundary(method: Method) -> None:
    """Starts at SLSQP's answer, as a receding horizon does."""
    random = np.random.RandomState(0)
    a, b, e = random.randn(40, 25) * np.logspace(0, 1, 25), random.randn(40), random.randn(10, 25)
    rows = [eq(lambda x: e @ x), ineq(lambda x: np.r_[0.1 - x, x + 0.1])]

    def run(method, x0):
        return minimize(lambda x: np.sum((a @ x - b) ** 2), x0, method=method, constraints=rows)

    first = run("SLSQP", np.zeros(25))
    expect_value(run(method, first.x), first.fun)


def _size_a_tube(method: Method, wall: LinearConstraint, x0: list) -> None:
    """The lightest tube that is stiff enough. Its model refuses a wall of under 0.05."""

    def sag(x):
        if not x[0] - x[1] > 0.05:
            raise ValueError(f"the model was run with a wall of {x[0] - x[1]:.3g}")
        return 1 / (x[0] ** 4 - x[1] ** 4)

    res = minimize(
        lambda x: x[0] ** 2 - x[1] ** 2,
        x0,
        method=method,
        bounds=[(0.1, 3)] * 2,
        constraints=[NonlinearConstraint(sag, -np.inf, 1), wall],
    )
    outer = brentq(lambda r: r**4 - (r - 0.05) ** 4 - 1, 1, 3)
    expect_value(res, 0.1 * outer - 0.05**2)


def model_runs_only_inside_linear_limits(method: Method) -> None:
    """Starts with a negative wall, and expects the model never to be run outside a linear limit."""
    _size_a_tube(method, LinearConstraint([[1, -1]], 0.05, np.inf), [0.5, 0.6])


def _growth(
    method: Method,
    periods: int = 30,
    money: float = 1.0,
    aversion: float = 1.0,
    discount: float = 0.95,
) -> None:
    """Consumption and capital are both variables. The answer is by shooting on Euler's equation."""
    first, output = 2.0 * money, lambda k: money * (k / money) ** 0.3 + 0.92 * k
    weights = discount ** np.arange(periods)
    utility = np.log if aversion == 1 else lambda c: c ** (1 - aversion) / (1 - aversion)

    def shoot(c):
        k, eaten = first, []
        for _ in range(periods):
            eaten.append(c)
            k = output(k) - c
            if k <= 0:
                return -first, eaten
            c *= (discount * (0.3 * (k / money) ** -0.7 + 0.92)) ** (1 / aversion)
        return k - first, eaten

    best = np.array(shoot(brentq(lambda c: shoot(c)[0], 0.1 * money, 3 * money, xtol=1e-15))[1])
    rules = [
        eq(lambda x: output(np.r_[first, x[periods:-1]]) - x[:periods] - x[periods:]),
        ineq(lambda x: x[-1] - first),
    ]
    res = solve(
        method,
        lambda x: -weights @ utility(x[:periods]),
        np.full(2 * periods, money),
        bounds=[(1e-3, None)] * (2 * periods),
        constraints=rules,
    )
    expect_value(
        res,
        -weights @ utility(best),
        rules,
        room=1e-6 * money,
        scale=weights @ best ** (1 - aversion),
    )


def savings_over_thirty_years(method: Method) -> None:
    """Solves a growth model of 60 variables and 30 nonlinear equalities from ones."""
    _growth(method)


def _wind_farm(
    method: Method, count: int = 9, seed: int = 0, side: float = 600.0, spacing: float = 160.0
) -> None:
    angles = np.arange(8) * np.pi / 4 + 0.2
    winds, often = np.c_[np.cos(angles), np.sin(angles)], np.array([3, 2, 1, 1, 2, 1, 1, 1]) / 12

    def energy(x):
        gaps = x.reshape(-1, 1, 2) - x.reshape(-1, 2)
        along, across = gaps @ winds.T, gaps @ (winds[:, ::-1] * [1, -1]).T
        width = 30 + 0.05 * np.hypot(along, 20)
        wake = (1 + np.tanh(along / 20)) * 150 / width**2 * np.exp(-0.5 * (across / width) ** 2)
        wake[np.arange(count), np.arange(count)] = 0
        return 8760 * 900 * np.sum((1 - wake.sum(axis=1)) ** 3 @ often)  # kWh

    def apart(x):
        return pdist(x.reshape(-1, 2)) - spacing

    x0 = np.random.default_rng(seed).uniform(0, side, 2 * count)
    res = solve(
        method, lambda x: -energy(x), x0, bounds=[(0, side)] * x0.size, constraints=[ineq(apart)]
    )
    near = reference(
        lambda z: -energy(100 * z) / 1e8,
        res.x / 100,
        bounds=[(0, side / 100)] * x0.size,
        constraints=ineq(lambda z: apart(100 * z) / 100),
    )
    expect_value(res, 1e8 * near.fun, [ineq(apart)], room=1e-4)


def wind_farm_in_metres_and_kilowatt_hours(method: Method) -> None:
    """Places nine turbines at least 160 m apart from a random layout; any local maximum will do."""
    _wind_farm(method)


CASES = [
    controller_steers_round_a_disc,
    readout_errors_of_five_qubits,
    product_on_a_line_from_zeros,
    leading_direction_from_zeros,
    stretched_arm_reaches_inward,
    unit_quaternion_from_the_identity,
    start_at_an_answer_on_the_boundary,
    model_runs_only_inside_linear_limits,
    savings_over_thirty_years,
    wind_farm_in_metres_and_kilowatt_hours,
]
