"""AC optimal power flow, on PYPOWER's own networks and its cost, constraint and Hessian functions.

Every solver starts where PYPOWER starts its own, and gets the cost in $/h. A problem is solved if
the violation is at most 1e-6, each row relative to its largest slope if that is above 1, and the
cost is within 1e-5 of the best known.
"""

from __future__ import annotations

import importlib
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pypower import api, idx_brch, idx_bus, idx_gen
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from fdipa_scipy import fdipa

from ..request import Request
from ..solvers import MAXITER, NO_PATTERN, Triplets
from ..tables import GIVEN
from .compare import LABELS, PEERS, Outcome, Program, print_outcomes

SECONDS = 30.0  # of CPU time, for one solve
BEST_COSTS = {
    "case9": 5296.6862,
    "case9Q": 5301.1048,
    "case14": 8081.5263,
    "case24_ieee_rts": 63352.202,
    "case30": 576.89233,
    "case118": 129660.69,
    "case300": 719725.08,
}


class _LeadingColumns:
    """Stands in for a LIL matrix that PYPOWER fills at a cost quadratic in the buses."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape

    def __setitem__(self, key: tuple, block: Any) -> None:
        assert np.array_equal(key[1], np.arange(block.shape[1]))
        self.T = sparse.csr_matrix((block.data, block.indices, block.indptr), self.shape).T


def _mend_pypower() -> None:
    importlib.import_module("pypower.opf_consfcn").lil_matrix = _LeadingColumns
    # The built-in `any` fails on reactive costs.
    importlib.import_module("pypower.opf_hessfcn").any = np.any


class Network:
    """The nonlinear rows are the power balances, then the squared flows less their limits."""

    def __init__(self, name: str) -> None:
        case = getattr(api, name)()
        case.pop("areas", None)
        last = {"bus": idx_bus.MU_VMIN, "gen": idx_gen.MU_QMIN, "branch": idx_brch.MU_ANGMAX}
        for table, column in last.items():
            missing = column + 1 - case[table].shape[1]
            case[table] = np.pad(case[table].astype(float), ((0, 0), (0, missing)))
        options = api.ppoption(VERBOSE=0)
        self.model = api.opf_setup(api.ext2int(case), options)
        self.model.build_cost_params()
        case = self.model.get_ppc()
        bus, branch = case["bus"], case["branch"]
        limited = np.flatnonzero(branch[:, idx_brch.RATE_A])
        y_bus, y_from, y_to = api.makeYbus(case["baseMVA"], bus, branch)
        self.grid = y_bus, y_from[limited], y_to[limited], options, limited

        _, self.lb, self.ub = self.model.getv()
        self.n, self.balances = len(self.lb), 2 * len(bus)
        matrix, self.linear_lb, self.linear_ub = self.model.linear_constraints()
        self.linear = sparse.csr_matrix((0, self.n) if matrix is None else matrix)
        self.cl = np.r_[np.zeros(self.balances), np.full(2 * len(limited), -np.inf)]
        self.cu = np.zeros(len(self.cl))
        self.x0 = (self.lb.clip(-1e10) + self.ub.clip(None, 1e10)) / 2
        reference_bus = bus[bus[:, idx_bus.BUS_TYPE] == idx_bus.REF][0]
        self.x0[: len(bus)] = np.radians(reference_bus[idx_bus.VA])
        self.reset_counts()

    def reset_counts(self) -> None:
        self.points: set[int] = set()
        self.model_seconds = 0.0
        self._last: dict[Callable, tuple[int, Any]] = {}

    def _timed(self, function: Callable, *args: Any) -> Any:
        start = time.process_time()
        value = function(*args)
        self.model_seconds += time.process_time() - start
        return value

    def _at(self, x: np.ndarray, function: Callable, *args: Any) -> Any:
        """PYPOWER returns values and slopes together, so the last call is kept."""
        key = hash(x.tobytes())
        self.points.add(key)
        if self._last.get(function, (None,))[0] != key:
            self._last[function] = key, self._timed(function, np.array(x), self.model, *args)
        return self._last[function][1]

    def cost(self, x: np.ndarray) -> float:
        return float(self._at(x, api.opf_costfcn)[0])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._at(x, api.opf_costfcn)[1].copy()

    def rows(self, x: np.ndarray) -> np.ndarray:
        excess, balance, _, _ = self._at(x, api.opf_consfcn, *self.grid)
        return np.r_[balance, excess]

    def jacobian(self, x: np.ndarray) -> sparse.csr_matrix:
        _, _, excess, balance = self._at(x, api.opf_consfcn, *self.grid)
        return sparse.vstack([balance.T, excess.T], "csr")

    def hessian(self, x: np.ndarray, v: np.ndarray, cost_factor: float = 0.0) -> sparse.csr_matrix:
        multipliers = {
            "eqnonlin": v[: self.balances],
            "ineqnonlin": v[self.balances : len(self.cl)],
        }
        arguments = np.array(x), multipliers, self.model, *self.grid, cost_factor
        return self._timed(api.opf_hessfcn, *arguments).tocsr()

    def arguments(self, derivatives: int) -> dict:
        """For `minimize`."""
        hess = {"hess": self.hessian} if derivatives == 2 else {}
        constraints = [NonlinearConstraint(self.rows, self.cl, self.cu, self.jacobian, **hess)]
        if self.linear.shape[0]:
            constraints.append(LinearConstraint(self.linear, self.linear_lb, self.linear_ub))
        return {
            "fun": self.cost,
            "x0": self.x0,
            "jac": self.gradient,
            "hess": (lambda x: self.hessian(x, np.zeros(len(self.cl)), 1.0)) if hess else None,
            "bounds": Bounds(self.lb, self.ub),
            "constraints": constraints,
        }

    def _all_rows(self, x: np.ndarray) -> np.ndarray:
        return np.r_[self.rows(x), self.linear @ x]

    def _all_slopes(self, x: np.ndarray) -> sparse.csr_matrix:
        return sparse.vstack([self.jacobian(x), self.linear], "csr")

    def program(self, derivatives: int) -> Program:
        """For the peers. A point with no structure of its own shows the patterns."""
        random = np.random.default_rng(0)
        x, v = self.x0 + 0.1 * random.random(self.n), 1 + random.random(len(self.cl))
        in_jacobian = self._all_slopes(x).nonzero()
        jacobian = Triplets(in_jacobian, lambda x: np.ravel(self._all_slopes(x)[in_jacobian]))
        hessian = Triplets(NO_PATTERN, None)
        if derivatives == 2:
            lower = sparse.tril(self.hessian(x, v, 1.0)).nonzero()
            hessian = Triplets(lower, lambda *args: np.ravel(self.hessian(*args)[lower]))
        limits = {"lb": self.lb, "ub": self.ub}
        limits |= {"cl": np.r_[self.cl, self.linear_lb], "cu": np.r_[self.cu, self.linear_ub]}
        return Program(self.x0, limits, self.cost, self.gradient, self._all_rows, jacobian, hessian)

    def violation(self, x: np.ndarray) -> float:
        values = np.r_[x, self._all_rows(x)]
        lower, upper = (
            np.r_[self.lb, self.cl, self.linear_lb],
            np.r_[self.ub, self.cu, self.linear_ub],
        )
        slopes = np.r_[np.ones(self.n), abs(self._all_slopes(x)).max(axis=1).toarray().ravel()]
        return float(np.max(np.maximum(lower - values, values - upper) / np.maximum(1.0, slopes)))


def _solve(network: Network, best: float, label: str, derivatives: int) -> Outcome:
    program = network.program(derivatives)
    network.reset_counts()
    start = time.process_time()
    if label in PEERS:
        x, success = PEERS[label](program, MAXITER, SECONDS)
    else:

        def stop_when_late(_: np.ndarray) -> None:
            if time.process_time() > start + SECONDS:
                raise StopIteration

        result = minimize(
            **network.arguments(derivatives),
            method=fdipa,
            callback=stop_when_late,
            options={"maxiter": MAXITER},
        )
        x, success = result.x, result.success
    runs, own_seconds = len(network.points), time.process_time() - start - network.model_seconds
    miss = np.maximum(network.violation(x) / 1e-6, (network.cost(x) / best - 1) / 1e-5)
    return Outcome(runs, own_seconds, bool(success), float(miss))


def main(request: Request) -> None:
    _mend_pypower()
    networks = {name: Network(name) for name in BEST_COSTS if request.wants(name)}
    for derivatives in (1, 2):
        print_outcomes(
            f"Optimal power flow on PYPOWER's networks, {GIVEN[derivatives]}",
            (
                (name, net.n, {k: _solve(net, BEST_COSTS[name], k, derivatives) for k in LABELS})
                for name, net in networks.items()
            ),
        )
