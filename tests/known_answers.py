"""Convex problems in their users' own units, each with its least f from an independent method."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, linprog, nnls
from support import eq, ineq


class Known(NamedTuple):
    arguments: dict  # for `minimize`
    least: float


def least_squares(columns, data, rows, limits, start, gradient):
    """min |columns p - data|^2 with rows p <= limits. The answer is by the dual problem."""
    norms = np.linalg.norm(columns, axis=0)
    q, r = np.linalg.qr(columns / norms)
    normals, free = np.linalg.solve(r.T, (rows / norms).T), q.T @ data
    offset = np.linalg.lstsq(normals.T, limits, rcond=None)[0]
    best = free - normals @ nnls(normals, free - offset)[0]
    n = columns.shape[1]
    starts = {"zeros": np.zeros(n), "ones": np.ones(n), "small": 0.02 * np.cos(np.arange(n) + 1)}
    arguments = {
        "fun": lambda p: np.sum((columns @ p - data) ** 2),
        "x0": starts[start],
        "constraints": ineq(lambda p: limits - rows @ p),
    }
    if gradient:
        arguments["jac"] = lambda p: 2 * columns.T @ (columns @ p - data)
        arguments["constraints"]["jac"] = lambda p: -rows
    return Known(arguments, np.sum((q @ best - data) ** 2))


def pump_curve(top, degree, start, gradient, seed=0):
    """The head of a pump in raw powers of its flow, with a cap on the head at the least flow."""
    share = np.linspace(0.15, 1, 20)
    head = 60 * np.cos(1.3 * share) + np.random.default_rng(seed).normal(size=20)
    powers = (top * share[:, None]) ** np.arange(degree + 1)
    return least_squares(powers, head, powers[:1], np.array([54.0]), start, gradient)


def wide_regression(decades, start, gradient, seed=0):
    """A regression whose columns lie in units of these powers of ten, with two fitted caps."""
    random = np.random.default_rng(seed)
    columns = 1 + random.normal(size=(25, len(decades)))
    data = columns @ random.uniform(1, 3, len(decades)) + 0.3 * random.normal(size=25)
    columns, highest = columns * 10.0 ** np.array(decades), np.argsort(data)[-2:]
    return least_squares(columns, data, columns[highest], 0.9 * data[highest], start, gradient)


def histogram(total, bins=8, seed=0, gradient=False):
    """Unblurs counts that sum to `total`, from shares that sum to 1."""
    random = np.random.default_rng(seed)
    blur = 0.8 * np.eye(bins) + 0.1 * (np.roll(np.eye(bins), 1, 0) + np.roll(np.eye(bins), -1, 0))
    seen = total * random.dirichlet(np.full(bins, 0.5))
    weight = 1e6
    best = nnls(np.r_[blur, np.full((1, bins), weight)], np.r_[seen, weight * total])[0]
    arguments = {
        "fun": lambda c: np.sum((blur @ c - seen) ** 2),
        "jac": (lambda c: 2 * blur.T @ (blur @ c - seen)) if gradient else None,
        "x0": random.dirichlet(np.full(bins, 3.0)),
        "bounds": [(0, total)] * bins,
        "constraints": eq(lambda c: c.sum() - total),
    }
    return Known(arguments, arguments["fun"](best))


def trades(size, seed=0, assets=6, gradient=False):
    """The least fees, in proportion to |trade|, that cancel a portfolio's two exposures."""
    random = np.random.default_rng(seed)
    exposures, fees = random.normal(size=(2, assets)), random.uniform(1, 3, assets)
    wanted = random.normal(size=2)
    best = linprog(np.r_[fees, fees], A_eq=np.c_[exposures, -exposures], b_eq=wanted)
    arguments = {
        "fun": lambda x: fees @ abs(x),
        "jac": (lambda x: fees * np.sign(x)) if gradient else None,
        "x0": np.zeros(assets),
        "constraints": eq(lambda x: exposures @ x - size * wanted),
    }
    return Known(arguments, size * best.fun)


def battery(size, seed=0, hours=4):
    """Buys dearer than it sells. When it idles while empty, active rows pin it on the kink."""
    price = np.random.default_rng(seed).uniform(20, 60, hours)
    sums, charge, capacity = np.tri(hours), 0.5, 3.0
    both = np.c_[sums, -sums]
    limits = np.repeat([capacity - charge, charge], hours)
    best = linprog(np.r_[1.3 * price, -0.8 * price], np.r_[both, -both], limits, bounds=(0, 1))
    arguments = {
        "fun": lambda q: price @ np.maximum(1.3 * q, 0.8 * q),
        "x0": np.full(hours, 0.1 * size),
        "bounds": [(-size, size)] * hours,
        "constraints": LinearConstraint(sums, -charge * size, (capacity - charge) * size),
    }
    return Known(arguments, size * best.fun)


def _units(decades, seed):
    random = np.random.default_rng(seed)
    return random, 10.0 ** np.array(decades), len(decades)


def blend(decades, seed=0, gradient=False):
    """The nearest recipe to a wish under linear limits that zeros break, in wide units."""
    random, units, n = _units(decades, seed)
    rows = random.uniform(0.5, 2, (3, n)) * np.array([[-1], [1], [-1]])
    limits = rows @ random.uniform(1, 2, n) + 0.2
    wish = random.uniform(1, 2, n) + 2 * rows[0]
    best = least_squares(np.eye(n), wish, rows, limits, "zeros", False)
    arguments = {
        "fun": lambda x: np.sum((x / units - wish) ** 2),
        "jac": (lambda x: 2 * (x / units - wish) / units) if gradient else None,
        "x0": np.zeros(n),
        "constraints": LinearConstraint(rows / units, -np.inf, limits),
    }
    return Known(arguments, best.least)


def reactor(decades, seed=0, gradient=False):
    """Each u = x / unit obeys a balance u + u^3 / 10 = feed, but for the last, which is free."""
    random, units, n = _units(decades, seed)
    answer = random.uniform(1, 2, n)
    feed = (answer + answer**3 / 10)[:-1]
    wish = np.r_[np.zeros(n - 1), answer[-1]]
    balance = eq(lambda x: (x / units + (x / units) ** 3 / 10)[:-1] - feed)
    if gradient:
        balance["jac"] = lambda x: np.diag((1 + 0.3 * (x / units) ** 2) / units)[:-1]
    arguments = {
        "fun": lambda x: np.sum((x / units - wish) ** 2),
        "jac": (lambda x: 2 * (x / units - wish) / units) if gradient else None,
        "x0": np.zeros(n),
        "constraints": balance,
    }
    return Known(arguments, np.sum(answer[:-1] ** 2))


def ball(origins, decades):
    """The point of a ball that is nearest to one outside, with far origins and in wide units."""
    random, units, n = _units(decades, 0)
    answer, origins = random.uniform(1, 2, n), np.array(origins)
    arguments = {
        "fun": lambda x: np.sum(((x - origins) / units - 3 * answer) ** 2),
        "x0": origins + 0.3 * units,
        "constraints": ineq(lambda x: answer @ answer - np.sum(((x - origins) / units) ** 2)),
    }
    return Known(arguments, 4 * answer @ answer)
