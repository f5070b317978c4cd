"""The solvers under test, each at its defaults but for the limits on iterations and time."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import casadi as ca
import ipyopt
import numpy as np
import pounce as pounce_solver
import unopy
from scipy.optimize import OptimizeResult, minimize

from fdipa_scipy import fdipa

from .cutest import Problem, to_numpy

MAXITER = 3000
NO_PATTERN = (np.zeros(0, dtype=int),) * 2


@dataclass(frozen=True)
class Task:
    problem: Problem
    best: float  # the least feasible objective known
    derivatives: int  # the highest order given
    seconds: float  # of CPU time, for one solve


# Takes the arguments of `minimize`, and all the constraints as one function.
Solve = Callable[[dict, Callable], OptimizeResult]
Solver = Callable[[Task], Solve]  # does the set-up that is not timed


def method(name: Any, **options: Any) -> Solver:
    def solve(given: dict, _: Callable) -> OptimizeResult:
        return minimize(**given, method=name, options={"maxiter": MAXITER, **options})

    return lambda _: solve


def fdipa_without_qdldl(task: Task) -> Solve:
    def solve(given: dict, constraints: Callable) -> OptimizeResult:
        with mock.patch.dict(sys.modules, qdldl=None):
            return FDIPA(task)(given, constraints)

    return solve


def into(function: Callable) -> Callable:
    """The same function, writing its value into one more argument."""

    def write(*args: np.ndarray) -> np.ndarray:
        args[-1][:] = function(*args[:-1])
        return args[-1]

    return write


class Triplets(NamedTuple):
    pattern: tuple[np.ndarray, ...]  # rows and columns
    values: Callable | None


def _derivatives(task: Task) -> tuple[Triplets, Triplets]:
    """The Jacobian at x, and the lower half of the Lagrangian's Hessian at x, v and f's factor."""
    problem = task.problem
    x, v, s = problem.x, ca.SX.sym("v", problem.m), ca.SX.sym("s")

    def triplets(inputs: list, matrix: ca.SX) -> Triplets:
        pattern = tuple(np.array(i, dtype=int) for i in matrix.sparsity().get_triplet())
        entries = ca.vertcat(ca.SX(0, 1), *matrix.nonzeros())
        return Triplets(pattern, to_numpy(inputs, entries, (matrix.nnz(),)))

    jacobian = triplets([x], ca.jacobian(problem.c_sx, x))
    if task.derivatives < 2:
        return jacobian, Triplets(NO_PATTERN, None)
    lagrangian = s * problem.f_sx + ca.dot(v, problem.c_sx)
    return jacobian, triplets([x, v, s], ca.tril(ca.hessian(lagrangian, x)[0]))


def ipopt(task: Task) -> Solve:
    """IPOPT behind Python callbacks, as a SciPy user would run it."""
    problem, (jacobian, hessian) = task.problem, _derivatives(task)
    options = {"print_level": 0, "sb": "yes", "max_iter": MAXITER, "max_cpu_time": task.seconds}
    if hessian.values is None:
        options["hessian_approximation"] = "limited-memory"

    def solve(given: dict, constraints: Callable) -> OptimizeResult:
        x, _, status = ipyopt.Problem(
            *(problem.n, problem.lb, problem.ub, problem.m, problem.cl, problem.cu),
            *(jacobian.pattern, hessian.pattern),
            *(given["fun"], into(given["jac"]), into(constraints), into(jacobian.values)),
            hessian.values and into(hessian.values),
            ipopt_options=options,
        ).solve(given["x0"])
        return OptimizeResult(x=x, success=status in (0, 1))

    return solve


def uno(task: Task) -> Solve:
    """Uno's filterSQP preset; without Hessians it takes its own limited-memory model."""
    problem, (jacobian, hessian) = task.problem, _derivatives(task)
    options = {"logger": "SILENT", "max_iterations": MAXITER, "time_limit": task.seconds}

    def solve(given: dict, constraints: Callable) -> OptimizeResult:
        model = unopy.Model(
            unopy.PROBLEM_NONLINEAR, problem.n, problem.lb, problem.ub, unopy.ZERO_BASED_INDEXING
        )
        model.set_objective(unopy.MINIMIZE, given["fun"], into(given["jac"]))
        if problem.m:
            model.set_constraints(
                *(problem.m, into(constraints), problem.cl, problem.cu),
                *(len(jacobian.pattern[0]), *jacobian.pattern, into(jacobian.values)),
            )
        if hessian.values is not None:
            model.set_lagrangian_hessian(
                *(len(hessian.pattern[0]), unopy.LOWER_TRIANGLE, *hessian.pattern),
                into(lambda x, s, v: hessian.values(x, v, s)),
            )
        model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
        model.set_initial_primal_iterate(given["x0"])
        solver = unopy.UnoSolver()
        solver.set_preset("filtersqp")
        for option in options.items():
            solver.set_option(*option)
        found = solver.optimize(model)
        return OptimizeResult(
            x=np.array(found.primal_solution)[: problem.n],
            success=found.solution_status.name == "FEASIBLE_KKT_POINT",
        )

    return solve


def pounce(task: Task) -> Solve:
    """POUNCE, a port of IPOPT to Rust, through its sparse interface."""
    problem, (jacobian, hessian) = task.problem, _derivatives(task)
    limits = {"lb": problem.lb, "ub": problem.ub, "cl": problem.cl, "cu": problem.cu}
    options = {"print_level": 0, "max_iter": MAXITER, "max_cpu_time": task.seconds}

    def solve(given: dict, constraints: Callable) -> OptimizeResult:
        calls = SimpleNamespace(
            objective=given["fun"],
            gradient=given["jac"],
            constraints=constraints,
            jacobian=jacobian.values,
            jacobianstructure=lambda: jacobian.pattern,
        )
        if hessian.values is not None:
            calls.hessian, calls.hessianstructure = hessian.values, lambda: hessian.pattern
        nlp = pounce_solver.Problem(n=problem.n, m=problem.m, problem_obj=calls, **limits)
        for option in options.items():
            nlp.add_option(*option)
        x, info = nlp.solve(x0=given["x0"])
        return OptimizeResult(x=x, success=info["status"] in (0, 1))

    return solve


FDIPA = method(fdipa)
SOLVERS: dict[str, Solver] = {
    "fdipa": FDIPA,
    "fdipa, SuperLU": fdipa_without_qdldl,
    "SLSQP": method("SLSQP"),
    "SLSQP-tight": method("SLSQP", ftol=1e-10),
    "Uno": uno,
    "IPOPT": ipopt,
    "POUNCE": pounce,
    "trust-constr": method("trust-constr"),
}
