"""The HS problems in other units and from other starts, judged in their own units."""

from __future__ import annotations

import zlib

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from .cutest import Problem
from .solvers import FDIPA, Solve, Solver
from .tables import compare, print_table

SEED = 0


def changed(
    solver: Solver, f: float = 1.0, rows: float = 0.0, variables: float = 0.0, start: float = 0.0
) -> Solver:
    """Multiplies the objective by `f`, and each row and variable by its own random factor.

    `rows` and `variables` are the decades that those factors span either side of 1. `start` is the
    standard deviation of a random move of x0, relative to max(1, |x0|).
    """

    def prepare(problem: Problem, derivatives: int) -> Solve:
        def solve(given: dict) -> OptimizeResult:
            random = np.random.default_rng([SEED, zlib.crc32(problem.name.encode())])
            unit = 10 ** random.uniform(-variables, variables, problem.n)  # y = unit * x
            x0 = given["x0"]
            x0 = x0 + start * np.maximum(1, abs(x0)) * random.standard_normal(problem.n)
            arguments = {
                "fun": lambda y: f * given["fun"](y / unit),
                "x0": x0 * unit,
                "bounds": Bounds(given["bounds"].lb * unit, given["bounds"].ub * unit),
                "constraints": [
                    _scaled(c, 10 ** random.uniform(-rows, rows, len(c.lb)), unit)
                    for c in given["constraints"]
                ],
            }
            if "jac" in given:
                arguments["jac"] = lambda y: f * given["jac"](y / unit) / unit
            result = solver(problem, derivatives)(arguments)
            result.x = result.x / unit
            return result

        return solve

    return prepare


def _scaled(
    c: LinearConstraint | NonlinearConstraint, factor: np.ndarray, unit: np.ndarray
) -> object:
    limits, entries = (factor * c.lb, factor * c.ub), factor[:, None] / unit
    if isinstance(c, LinearConstraint):
        return LinearConstraint(entries * c.A, *limits)
    jac = (lambda y: entries * c.jac(y / unit)) if callable(c.jac) else c.jac
    return NonlinearConstraint(lambda y: factor * c.fun(y / unit), *limits, jac=jac)


def main() -> None:
    solvers = {
        "as published": FDIPA,
        "f times 1e-8": changed(FDIPA, f=1e-8),
        "f times 1e8": changed(FDIPA, f=1e8),
        "rows times 1e-6 to 1e6": changed(FDIPA, rows=6),
        "variables times 1e-3 to 1e3": changed(FDIPA, variables=3),
        "another start": changed(FDIPA, start=0.5),
    }
    for derivatives, given in ((1, "gradients"), (0, "no derivatives")):
        results = compare("HS", derivatives, solvers, repeat=0)
        print_table(f"Units, {given}", results, "as published")
