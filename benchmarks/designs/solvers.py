"""The optimizers that designers use. Each takes a run and returns its answer."""

from __future__ import annotations

from functools import partial
from typing import Any

import ipyopt
import nlopt
import numpy as np
from scipy.optimize import Bounds, minimize

from fdipa_scipy import fdipa

from ..solvers import NO_PATTERN, into
from .design import Design
from .run import FEASIBLE, Run, Stopped

LARGEST_SLSQP = 1000  # variables
IPOPT_STOPPED_BY_CALLBACK = 5


def scipy_method(method: Any, run: Run, **options: Any) -> np.ndarray:
    design, limits = run.design, {"type": "ineq", "fun": lambda x: -run.g(x)}
    if design.differentiable:
        limits["jac"] = lambda x: -run.dg(x)
    return minimize(
        run.f,
        design.x0,
        method=method,
        jac=run.df if design.differentiable else None,
        bounds=Bounds(design.lower, design.upper),
        constraints=limits,
        options={"maxiter": design.budget, **options},
    ).x


def mma(run: Run) -> np.ndarray:
    """NLopt's method of moving asymptotes."""
    scale = 10 / abs(run.first_f)  # MMA wants f between 1 and 100

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        if gradient.size:
            gradient[:] = np.nan_to_num(scale * run.df(x))
        return np.nan_to_num(scale * run.f(x), nan=1e10)  # NLopt cannot step back from NaN

    def limits(values: np.ndarray, x: np.ndarray, jacobian: np.ndarray) -> None:
        values[:] = np.nan_to_num(run.g(x), nan=1e10)
        if jacobian.size:
            jacobian[:] = np.nan_to_num(run.dg(x))

    solver = nlopt.opt(nlopt.LD_MMA, run.n)
    solver.set_min_objective(objective)
    solver.add_inequality_mconstraint(limits, np.full(run.m, FEASIBLE))
    solver.set_lower_bounds(run.design.lower)
    solver.set_upper_bounds(run.design.upper)
    solver.set_xtol_rel(1e-6)
    solver.set_param("dual_maxeval", 1000)  # or one step may take minutes
    try:
        return solver.optimize(run.design.x0)
    except nlopt.RoundoffLimited:
        raise Stopped from None


def ipopt(run: Run) -> np.ndarray:
    design, n, m = run.design, run.n, run.m
    run.may_raise = False  # ipyopt does not pass exceptions on
    x, _, status = ipyopt.Problem(
        *(n, design.lower, design.upper, m, np.full(m, -np.inf), np.zeros(m)),
        *(tuple(np.indices((m, n)).reshape(2, -1)), NO_PATTERN),
        *(run.f, into(run.df), into(run.g), into(lambda x: run.dg(x).ravel())),
        intermediate_callback=lambda *_: not run.exhausted(),
        ipopt_options={"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory"},
    ).solve(design.x0.copy())
    if status == IPOPT_STOPPED_BY_CALLBACK:
        raise Stopped
    return x


def optimality_criteria(run: Run, move: float = 0.2) -> np.ndarray:
    """For the least compliance at a given volume. Stops once no density changes by 0.001."""
    x = run.design.x0
    while True:
        (volume,), excess = run.dg(x), run.g(x)[0]
        ideal, low, high = x * np.sqrt(np.maximum(-run.df(x), 0) / volume), 1e-12, 1e12
        for _ in range(45):  # bisects the price of volume
            price = np.sqrt(low * high)
            new = np.clip(ideal / price, np.maximum(x - move, 0), np.minimum(x + move, 1))
            low, high = (price, high) if excess + volume @ (new - x) > 0 else (low, price)
        if max(abs(new - x)) < 1e-3:
            return x
        x = new


SOLVERS = {
    "fdipa": partial(scipy_method, fdipa),
    "IPOPT": ipopt,
    "MMA": mma,
    "SLSQP-tight": partial(scipy_method, "SLSQP", ftol=1e-10),
    "OC": optimality_criteria,
}


def solve_with_each(design: Design) -> dict[str, tuple[Run, np.ndarray | None]]:
    """The run of each solver that applies, with its answer, or None if it was stopped."""
    applies = {"SLSQP-tight": design.x0.size <= LARGEST_SLSQP, "OC": design.compliance}
    found = {}
    for label, solver in SOLVERS.items():
        if applies.get(label, True):
            run = Run(design)
            try:
                found[label] = run, solver(run)
            except Stopped:
                found[label] = run, None
    return found
