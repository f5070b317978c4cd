"""The solvers under test, each at its defaults but for the iteration limit."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import casadi as ca
import ipyopt
import numpy as np
from scipy.optimize import OptimizeResult, minimize

from fdipa_scipy import fdipa

from .cutest import Problem, to_numpy

MAXITER = 3000

Solve = Callable[[dict], OptimizeResult]  # takes the arguments of `minimize`
Solver = Callable[[Problem, int], Solve]  # given a problem and the order of its derivatives


def method(name: Any, **options: Any) -> Solver:
    return lambda *_: (
        lambda given: minimize(**given, method=name, options={"maxiter": MAXITER, **options})
    )


def fdipa_without_qdldl(problem: Problem, derivatives: int) -> Solve:
    def solve(given: dict) -> OptimizeResult:
        with mock.patch.dict(sys.modules, qdldl=None):
            return FDIPA(problem, derivatives)(given)

    return solve


def ipopt(problem: Problem, derivatives: int) -> Solve:
    """IPOPT behind Python callbacks, as a SciPy user would run it."""
    x, v, s = problem.x, ca.SX.sym("v", problem.m), ca.SX.sym("s")

    def sparse_callback(inputs: list, matrix: ca.SX) -> tuple:
        values = to_numpy(inputs, ca.vertcat(ca.SX(0, 1), *matrix.nonzeros()), (matrix.nnz(),))
        return tuple(np.array(i, dtype=int) for i in matrix.sparsity().get_triplet()), into(values)

    def into(function: Callable) -> Callable:
        def write(*args: np.ndarray) -> np.ndarray:
            args[-1][:] = function(*args[:-1])
            return args[-1]

        return write

    jac_pattern, jac = sparse_callback([x], ca.jacobian(problem.c_sx, x))
    hess_pattern, hess = (np.zeros(0, dtype=int),) * 2, None
    if derivatives == 2:
        lagrangian = s * problem.f_sx + ca.dot(v, problem.c_sx)
        hess_pattern, hess = sparse_callback([x, v, s], ca.tril(ca.hessian(lagrangian, x)[0]))

    def solve(given: dict) -> OptimizeResult:
        options = {"print_level": 0, "sb": "yes", "max_iter": MAXITER}
        if hess is None:
            options["hessian_approximation"] = "limited-memory"
        nlp = ipyopt.Problem(
            problem.n,
            problem.lb,
            problem.ub,
            problem.m,
            problem.cl,
            problem.cu,
            jac_pattern,
            hess_pattern,
            given["fun"],
            into(given["jac"]),
            into(problem.con),
            jac,
            hess,
            ipopt_options=options,
        )
        point, _, status = nlp.solve(given["x0"].copy())
        return OptimizeResult(
            x=point, success=status in (0, 1), status=status, nit=nlp.stats["n_iter"]
        )

    return solve


FDIPA = method(fdipa)
SLSQP = method("SLSQP")
SLSQP_TIGHT = method("SLSQP", ftol=1e-10)
TRUST_CONSTR = method("trust-constr")
