"""Problems with structure, as the arguments of `minimize`, and a view of the rule for B in use."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import INF, Recorded, solve

from fdipa_scipy._engine.curvature.curvature import Curvature


def network(nodes=40, load=1.0, hessians=()):
    """A ring with chords. The variables are each node's angle and its supply.

    A line carries sinh(difference of angles), and loses a share of the square of that difference.
    `hessians` names the functions that come with one: "cost", "balance" or "lines".
    """
    random = np.random.default_rng(0)
    tails = np.r_[np.arange(nodes), np.arange(0, nodes, 3)]
    heads = np.r_[np.arange(1, nodes + 1), np.arange(0, nodes, 3) + 5] % nodes
    eye = sparse.identity(nodes, format="csr")
    across = eye[tails] - eye[heads]
    ends, loss = abs(across), np.exp(random.uniform(-4, 0, len(tails)))
    price, demand = np.exp(random.uniform(-3, 3, nodes)), load * random.uniform(0.5, 1.5, nodes)
    angles = sparse.hstack((across, 0 * across), "csr")
    supply = sparse.hstack((0 * eye, eye), "csr")
    angles.eliminate_zeros()
    supply.eliminate_zeros()

    def balance(x):
        a = angles @ x
        return supply @ x - across.T @ np.sinh(a) - ends.T @ (loss * a * a) - demand

    def balance_jacobian(x):
        a = angles @ x
        slopes = across.T @ sparse.diags(np.cosh(a)) + ends.T @ sparse.diags(2 * loss * a)
        return supply - slopes @ angles

    def balance_hessian(x, v):
        curvatures = (across @ v) * np.sinh(angles @ x) + 2 * loss * (ends @ v)
        return -angles.T @ sparse.diags(curvatures) @ angles

    def hess(name, function):
        return {"hess": function} if name in hessians else {}

    lower, upper = np.repeat([-9.0, 0], nodes), np.repeat([9.0, 9], nodes)
    lower[0] = upper[0] = 0.0  # the angles' reference
    return {
        "fun": lambda x: price @ x[nodes:] ** 2,
        "x0": np.repeat([0.0, 1], nodes),
        "jac": lambda x: np.r_[np.zeros(nodes), 2 * price * x[nodes:]],
        **hess("cost", lambda x: sparse.diags(np.r_[np.zeros(nodes), 2 * price])),
        "bounds": Bounds(lower, upper),
        "constraints": [
            NonlinearConstraint(
                balance, 0, 0, balance_jacobian, **hess("balance", balance_hessian)
            ),
            NonlinearConstraint(
                lambda x: np.sinh(angles @ x),
                -1.2,
                1.2,
                lambda x: sparse.diags(np.cosh(angles @ x)) @ angles,
                **hess(
                    "lines", lambda x, v: angles.T @ sparse.diags(v * np.sinh(angles @ x)) @ angles
                ),
            ),
        ],
    }


def collocation(knots=30):
    """Brings Van der Pol's oscillator to rest, by the trapezoidal rule. The Jacobian is dense."""
    h, eye = 5 / (knots - 1), np.eye(knots)
    change, mean = eye[1:] - eye[:-1], h * (eye[1:] + eye[:-1]) / 2

    def defects(x):
        p, v, u = x.reshape(3, -1)
        return np.r_[change @ p - mean @ v, change @ v - mean @ (2 * (1 - p * p) * v - p + u)]

    def jacobian(x):
        p, v, _ = x.reshape(3, -1)
        by_p, by_v = mean * (4 * p * v + 1), change - mean * (2 * (1 - p * p))
        return np.block([[change, -mean, 0 * mean], [by_p, by_v, -mean]])

    weights = h * np.repeat([1, 1, 0.05], knots)
    lower, upper = np.repeat([-INF, -INF, -4], knots), np.repeat([INF, INF, 4], knots)
    lower[[0, knots]] = upper[[0, knots]] = 2, 0
    return {
        "fun": lambda x: weights @ x**2,
        "x0": np.r_[np.linspace(2, 0, knots), np.zeros(2 * knots)],
        "jac": lambda x: 2 * weights * x,
        "bounds": Bounds(lower, upper),
        "constraints": [NonlinearConstraint(defects, 0, 0, jacobian)],
    }


def separable(n=100):
    """Curvatures over four decades, and a budget."""
    random = np.random.default_rng(0)
    weights, targets = 10 ** random.uniform(-2, 2, n), random.uniform(0, 2, n)
    return {
        "fun": lambda x: weights @ np.cosh(x - targets),
        "x0": np.full(n, 0.5),
        "jac": lambda x: weights * np.sinh(x - targets),
        "constraints": [LinearConstraint(np.ones(n), -INF, 0.9 * n)],
    }


def chain(n, wide="objective"):
    """Narrow rows beside an "objective" or a "row" that couples every variable with every other."""
    random = np.random.default_rng(0)
    mix, targets = random.normal(size=(3, n)) / np.sqrt(n), random.uniform(0, 1.2, n)
    pairs = sparse.diags([1.0, 1.0], [0, 1], (n - 1, n), "csr")
    links = NonlinearConstraint(
        lambda x: pairs @ x**2, -INF, 1, lambda x: pairs @ sparse.diags(2 * x)
    )

    def coupled(x):
        return np.sum((mix @ x) ** 2) * 10

    def slopes(x):
        return 20 * (mix @ x) @ mix

    share = wide == "objective"
    row = NonlinearConstraint(coupled, -INF, 0.5, lambda x: sparse.csr_matrix(slopes(x)))
    return {
        "fun": lambda x: share * coupled(x) - targets @ x + 0.05 * x @ x,
        "x0": np.full(n, 0.01),
        "jac": lambda x: share * slopes(x) - targets + 0.1 * x,
        "constraints": [links] if share else [links, row],
    }


def quadratic(n, condition=1e3, seed=0):
    """A Hessian with no structure, and the arguments that minimize (x - 1)'H (x - 1) / 2."""
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    h = (axes * np.geomspace(1, condition, n)) @ axes.T
    h = (h + h.T) / 2
    return h, {
        "fun": lambda x: (x - 1) @ h @ (x - 1) / 2,
        "x0": np.full(n, 3.0),
        "jac": lambda x: h @ (x - 1),
    }


def with_jacobians(arguments, convert):
    """The same problem, with `convert` applied to what each constraint's `jac` returns."""
    rows = [
        NonlinearConstraint(c.fun, c.lb, c.ub, lambda x, c=c: convert(c.jac(x)), c.hess)
        for c in arguments["constraints"]
    ]
    return arguments | {"constraints": rows}


def solve_and_count(arguments, **options):
    """The result has `runs`: the distinct points at which f or a nonlinear row was evaluated."""
    fun, rows = Recorded(arguments["fun"]), list(arguments.get("constraints", []))
    recorded = [fun]
    for k, c in enumerate(rows):
        if isinstance(c, NonlinearConstraint):
            recorded.append(Recorded(c.fun))
            rows[k] = NonlinearConstraint(recorded[-1], c.lb, c.ub, c.jac, c.hess)
    res = solve(**arguments | {"fun": fun, "constraints": rows}, options=options)
    res.runs = len({x.tobytes() for function in recorded for x in function.points})
    return res


class Watch:
    """Notes the class of the rule for B after each step, and keeps the latest `Curvature`."""

    def __init__(self, monkeypatch):
        self.rules, update = [], Curvature.update

        def noting(curvature, pair, *more):
            update(curvature, pair, *more)
            self.curvature, self.point = curvature, pair.new
            self.rules.append(type(curvature.b).__name__)

        monkeypatch.setattr(Curvature, "update", noting)
