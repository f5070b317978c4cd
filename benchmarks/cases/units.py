"""Variables far from zero, or far from 1, and starts that hide their sizes."""

from __future__ import annotations

import numpy as np
from scipy.optimize import (
    OptimizeResult,
    nnls,
    root,
)
from scipy.special import expit

from .expect import (
    Method,
    eq,
    expect_failure,
    expect_point,
    expect_value,
    ineq,
    normal,
    reference,
    solve,
)

ORIGIN = np.array([5e5, 5.4e6])


BEACONS = np.array([[0, 0], [10, 1], [4, 9], [-2, 5.0]])


RANGES = np.linalg.norm(BEACONS - [3, 4], axis=1) + np.array([0.05, -0.03, 0.02, 0.04])


def range_misfit(x: np.ndarray) -> float:
    return np.sum((np.linalg.norm(BEACONS - x, axis=1) - RANGES) ** 2)


def position_in_map_coordinates(method: Method) -> None:
    """Locates a point from four ranges, in a 40 m box that lies 5,400 km from the origin."""
    best = reference(range_misfit, [1, 1])
    res = solve(
        method,
        lambda x: range_misfit(x - ORIGIN),
        ORIGIN + 1,
        bounds=[(v - 20, v + 20) for v in ORIGIN],
    )
    expect_point(res, ORIGIN + best.x, best.fun, scale=10)


NOW = 1.7e9


def job_in_a_minute(method: Method, duration: float) -> OptimizeResult:
    rules = [
        ineq(lambda t: t[0] - NOW),
        ineq(lambda t: t[1] - t[0] - duration),
        ineq(lambda t: NOW + 60 - t[1]),
    ]
    return solve(method, lambda t: t[1] - NOW, [NOW, NOW + 100], constraints=rules)


def job_too_long_for_its_window(method: Method) -> None:
    """Fits a 70 s job into a 60 s window given in Unix time and expects a failure."""
    res = job_in_a_minute(method, 70)
    expect_failure(res)


def fit_a_circuit(method: Method, farads: float) -> None:
    w, true = 2 * np.pi * np.logspace(4, 8, 30), np.array([50, 2e3, farads])

    def impedance(p):
        return p[0] + 1 / (1 / p[1] + 1j * w * p[2])

    data = impedance(true) * (1 + 0.01 * normal(30))

    def misfit(p):
        return np.sum(abs(impedance(p) / data - 1) ** 2)

    res = solve(method, misfit, [30, 1e3, 2 * farads], bounds=[(0, None)] * 3)
    expect_value(res, reference(lambda z: misfit(z * true), np.ones(3)).fun, tolerance=1e-5)


def circuit_with_nanofarads(method: Method) -> None:
    """Fits two resistances and 47 nF in SI units, from a start within a factor of two."""
    fit_a_circuit(method, 4.7e-8)


def nanomoles_shared_from_outside(method: Method) -> None:
    """Shares 3e-9 between two uses from a start that asks too much."""

    def gain(x):
        return -np.log(x / 1e-9) @ [1, 2]

    res = solve(
        method,
        gain,
        [5e-9, 5e-9],
        bounds=[(0, None)] * 2,
        constraints=[ineq(lambda x: 3e-9 - x.sum())],
    )
    expect_point(res, [1e-9, 2e-9], -2 * np.log(2), scale=1e-9)


def _rising_polynomial(
    method: Method,
    degree: int = 3,
    top: float = 6000.0,
    start: str = "reversed",
    seed: int = 0,
    gradient: bool = False,
) -> None:
    rng = np.random.default_rng(seed)
    s = np.sort(rng.random(15)) ** 2
    y = 80 + 420 * np.tanh(5 * s) + 15 * rng.normal(size=15)
    powers = np.arange(degree + 1)

    def basis(x):
        return (x[:, None] ** powers, powers * x[:, None] ** np.maximum(powers - 1, 0))

    (values, slopes), (unit_values, unit_slopes) = basis(top * s), basis(s)
    free = np.polyfit(top * s, y, degree)[::-1]
    x0 = {"reversed": free[::-1], "free": free, "zeros": 0 * free, "ones": 1 + 0 * free}[start]
    more = {"jac": lambda p: 2 * values.T @ (values @ p - y)} if gradient else {}
    rising = [ineq(lambda p: slopes @ p)]
    res = solve(method, lambda p: np.sum((values @ p - y) ** 2), x0, constraints=rising, **more)
    q, r = np.linalg.qr(unit_values)  # the answer is a projection on a cone, by its dual
    cone = np.linalg.solve(r.T, unit_slopes.T)
    fitted = q @ (q.T @ y + cone @ nnls(cone, -q.T @ y)[0])
    expect_value(res, np.sum((fitted - y) ** 2), rising, room=1e-3 / top)


def rising_cubic_from_reversed_coefficients(method: Method) -> None:
    """Fits a rising cubic on 0 to 6,000, from the free fit's coefficients in reverse."""
    _rising_polynomial(method)


def rising_cubic_from_zeros_with_a_gradient(method: Method) -> None:
    """Fits the same cubic, a convex quadratic program, from zeros and with an exact gradient."""
    _rising_polynomial(method, start="zeros", gradient=True)


def _heat_capacity(
    method: Method,
    degree: int = 4,
    start: float = 0.0,
    hottest: float = 3000.0,
    kind: str = "eq",
    gradient: bool = False,
) -> None:
    """A polynomial in kelvin. The answer is by the same fit in an orthonormal basis."""
    kelvin = np.linspace(300, hottest, 25)
    u = 2200 / kelvin
    measured = (
        29.1 + 8.314 * u**2 * np.exp(u) / np.expm1(u) ** 2 + 0.05 * np.sin(np.arange(25) ** 2)
    )
    values = kelvin[:, None] ** np.arange(degree + 1)
    limit = {"eq": lambda c: c[0] - 29.4, "ineq": lambda c: measured.max() - 0.3 - c}[kind]
    rules = [{"type": kind, "fun": lambda p: limit(values @ p)}]
    more = {"jac": lambda p: 2 * values.T @ (values @ p - measured)} if gradient else {}
    res = solve(
        method,
        lambda p: np.sum((values @ p - measured) ** 2),
        np.full(degree + 1, start),
        constraints=rules,
        **more,
    )
    q = np.linalg.qr(values / values[-1])[0]
    best = reference(
        lambda z: np.sum((q @ z - measured) ** 2),
        q.T @ measured,
        constraints={"type": kind, "fun": lambda z: limit(q @ z)},
    )
    expect_value(res, best.fun, rules, room=1e-4, tolerance=1e-3)


def heat_capacity_through_a_known_point(method: Method) -> None:
    """Fits a cubic in kelvin, up to 1,500, from ones and with one linear equality."""
    _heat_capacity(method, degree=3, start=1.0, hottest=1500.0)


def _equilibrium(
    method: Method,
    feed: tuple = (1, 2, 0, 0, 0),
    kelvin: float = 298.15,
    moles: float = 1.0,
    floor: float = 1e-10,
) -> None:
    """Methane, steam, CO, CO2 and hydrogen, in joules. The answer is by element potentials."""
    atoms = np.array([[1, 0, 1, 1, 0], [4, 2, 0, 0, 2], [0, 1, 1, 2, 0.0]])
    enthalpy = np.array([-74.8e3, -241.8e3, -110.5e3, -393.5e3, 0])
    g, rt = enthalpy - kelvin * np.array([186.3, 188.8, 197.7, 213.8, 130.7]), 8.314 * kelvin
    g = g + kelvin * np.array([5.7, 65.35, 102.6]) @ atoms
    feed = moles * np.array(feed, float)

    def gibbs(n):
        return n @ (g + rt * np.log(n / n.sum()))

    balance = [eq(lambda n: atoms @ (n - feed))]
    total, p = atoms @ feed / moles, np.linalg.lstsq(atoms.T, g / rt, rcond=None)[0]

    def mix(z):
        return np.exp(z[:3] @ atoms - g / rt + z[3])

    z = root(
        lambda z: np.r_[np.log(atoms @ mix(z) / total), np.log(mix(z).sum()) - z[3]],
        np.r_[p, 1],
        method="lm",
        tol=1e-15,
    ).x
    assert np.allclose(atoms @ mix(z), total, rtol=1e-10)
    res = solve(
        method, gibbs, np.maximum(feed, floor), bounds=[(floor, None)] * 5, constraints=balance
    )
    expect_value(res, gibbs(moles * mix(z)), balance, scale=rt * moles, room=1e-6 * moles)


def equilibrium_at_room_temperature(method: Method) -> None:
    """Minimizes Gibbs energy in joules from the feed, where most species are traces."""
    _equilibrium(method)


def lasso_on_raw_columns(method: Method) -> None:
    """Fits a lasso logit through |b| <= u, without gradients, on columns from 0.1 to 1,000."""
    random = np.random.default_rng(1)
    x = random.normal(size=(200, 8)) * [1, 1, 10, 100, 1e3, 1, 1, 0.1]
    y = random.uniform(size=200) < expit(x[:, 0] - 0.1 * x[:, 2] + 1e-3 * x[:, 4])

    def loss(z):
        return np.logaddexp(0, x @ z[:8]).sum() - y @ x @ z[:8] + 5 * z[8:].sum()

    cone, unit = [ineq(lambda z: np.r_[z[8:] - z[:8], z[8:] + z[:8]])], np.tile(1 / x.std(0), 2)
    best = reference(lambda z: loss(z * unit) / 100, np.zeros(16), constraints=cone)
    expect_value(
        solve(method, loss, np.zeros(16), constraints=cone),
        100 * best.fun,
        tolerance=1e-6,
        constraints=cone,
    )


CASES = [
    position_in_map_coordinates,
    job_too_long_for_its_window,
    circuit_with_nanofarads,
    nanomoles_shared_from_outside,
    rising_cubic_from_reversed_coefficients,
    rising_cubic_from_zeros_with_a_gradient,
    heat_capacity_through_a_known_point,
    equilibrium_at_room_temperature,
    lasso_on_raw_columns,
]
