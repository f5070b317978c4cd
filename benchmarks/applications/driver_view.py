"""An OpenMDAO driver's problem as functions of a vector, for the peers and for the judge.

Everything is in the driver's scaling. A problem is solved if the violation is at most 1e-6, each
row relative to its largest slope if that is above 1, and either the objective is within 1e-4 of
the best known or the KKT error is at most 1e-5 (another local solution).
"""

from __future__ import annotations

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver
from scipy.optimize import nnls

from ..solvers import NO_PATTERN, Triplets
from .compare import Program

SPARSE_FROM = 50  # variables; with fewer, the peers get a full Jacobian
LARGEST_KKT_TEST = 700  # variables


def joined(values: dict) -> np.ndarray:
    return np.concatenate([[], *map(np.ravel, values.values())])


def _limits(metadata: dict, values: dict) -> np.ndarray:
    """The lower limits and the upper limits, as two rows."""
    sides = [np.zeros((2, 0))]
    for name, value in values.items():
        meta, pair = metadata[name], []
        adder = np.ravel(0 if meta["total_adder"] is None else meta["total_adder"])
        scaler = np.ravel(1 if meta["total_scaler"] is None else meta["total_scaler"])
        for side, absent in (("lower", -np.inf), ("upper", np.inf)):
            limit = meta[side] if meta.get("equals") is None else meta["equals"]
            limit = np.ravel(absent if limit is None else limit) + np.zeros(np.size(value))
            pair.append((np.where(abs(limit) < 1e20, limit, absent) + adder) * scaler)
        sides.append(np.sort(pair, axis=0))
    return np.hstack(sides)


class DriverView:
    """The rows are the objective, then the constraints."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        variables, constraints = driver.get_design_var_values(), driver.get_constraint_values()
        self.x0, self.wrt, self.of = (
            joined(variables),
            list(variables),
            [*driver._objs, *constraints],
        )
        self.lb, self.ub = _limits(driver._designvars, variables)
        self.cl, self.cu = _limits(driver._cons, constraints)
        flags = ([driver._cons[name]["linear"]] * np.size(v) for name, v in constraints.items())
        self.linear = np.concatenate([[False], *flags])
        self._values_at = self._slopes_at = self._first_slopes = None

    def values(self, x: np.ndarray) -> np.ndarray:
        driver = self.driver
        if not np.array_equal(x, self._values_at):
            self._values_at = None
            driver._vectors["design_var"].set_data(x, driver_scaling=True)
            driver._set_design_vars(driver_scaling=True)
            try:
                driver._run_solve_nonlinear()
            except om.AnalysisError:
                return np.full(len(self.linear), np.nan)
            self._values_at = x.copy()
            objective, constraints = driver.get_objective_values(), driver.get_constraint_values()
            self._values = np.r_[joined(objective), joined(constraints)]
        return self._values

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """With the example's colouring, which covers the nonlinear rows."""
        driver = self.driver
        if not np.array_equal(x, self._slopes_at):
            self.values(x)
            if self._first_slopes is None:
                self._first_slopes, driver._total_jac = self._uncoloured_slopes(), None
                driver._problem().get_total_coloring(driver._coloring_info, run_model=False)
            self._slopes_at, self._slopes = x.copy(), self._first_slopes.copy()
            nonlinear = driver._get_ordered_nl_responses()
            self._slopes[~self.linear] = driver._compute_totals(nonlinear, self.wrt, "array")
        return self._slopes

    def _uncoloured_slopes(self) -> np.ndarray:
        totals = self.driver._problem().compute_totals(
            self.of, self.wrt, "array", driver_scaling=True, coloring_info=False
        )
        return totals.copy()

    def _pattern(self) -> np.ndarray:
        """Two points with no structure of their own show it. The model is left as it was."""
        x0, outputs = self.x0, self.driver._problem().model._outputs
        pattern = np.full((len(self.cl), len(x0)), len(x0) < SPARSE_FROM)
        if len(x0) >= SPARSE_FROM:
            first = outputs.asarray(copy=True)
            for shift in np.random.default_rng(0).uniform(-1e-2, 1e-2, (2, len(x0))):
                x = np.clip(x0 + shift * np.maximum(abs(x0), 0.1), self.lb, self.ub)
                pattern |= self.slopes(x)[1:] != 0
            outputs.set_val(first)
        return pattern

    def program(self) -> Program:
        pattern = self._pattern()
        return Program(
            self.x0,
            {"lb": self.lb, "ub": self.ub, "cl": self.cl, "cu": self.cu},
            objective=lambda x: self.values(x)[0],
            gradient=lambda x: self.slopes(x)[0],
            constraints=lambda x: self.values(x)[1:],
            jacobian=Triplets(pattern.nonzero(), lambda x: self.slopes(x)[1:][pattern]),
            hessian=Triplets(NO_PATTERN, None),
        )

    def miss(self, x: np.ndarray, best: float) -> float:
        """The error of an answer over its tolerance."""
        self._values_at = None
        values, totals = self.values(x), np.nan_to_num(self._uncoloured_slopes())
        size = np.maximum(1.0, abs(x))
        normals = np.vstack([np.eye(len(x)), totals[1:]]) * size
        scale = np.maximum(1.0, abs(normals).max(axis=1))
        rows, lower, upper = np.r_[x, values[1:]], np.r_[self.lb, self.cl], np.r_[self.ub, self.cu]
        slack = np.r_[(rows - lower) / scale, (upper - rows) / scale]
        violation, gap, kkt = np.maximum(-slack.min(), 0.0), (values[0] - best) / abs(best), np.inf
        if gap > 1e-4 and violation <= 1e-4 and len(x) <= LARGEST_KKT_TEST:
            normals /= scale[:, None]
            gaps, near = np.where(np.tile(lower == upper, 2), 0, slack.clip(0)), slack < 1e-2
            kkt = _kkt_error(totals[0] * size, np.vstack([-normals, normals])[near], gaps[near])
        return float(np.maximum(violation / 1e-6, np.minimum(gap / 1e-4, kkt / 1e-5)))


def _kkt_error(gradient: np.ndarray, normals: np.ndarray, gaps: np.ndarray) -> float:
    """The least residual of stationarity and complementarity, over non-negative multipliers."""
    system, target = np.vstack([normals.T, gaps]), np.r_[-gradient, 0.0]
    multipliers = nnls(system, target, maxiter=30 * len(gaps))[0] if len(gaps) else np.zeros(0)
    return abs(system @ multipliers - target).max() / (abs(target).max() or 1.0)
