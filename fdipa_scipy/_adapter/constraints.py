"""Reads the objective and every form of `constraints`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from .._engine.linear.limits import COPY_BYTES, refuse_beyond_memory
from .._engine.problem.functions import Call, Constraint, Objective
from .._engine.problem.values import as_floats, to_numpy
from .._engine.terms.arrays import Matrix, is_finite
from .bounds import read_row_limits
from .options import SCHEMES, read_step
from .simulation.simulation import simulation_behind

_ZERO, _INFINITY = np.zeros(1), np.full(1, np.inf)


def read_objective(fun: Any, args: Any, jac: Any, hess: Any, hessp: Any) -> Objective:
    args = args if isinstance(args, tuple) else (args,)
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, not {type(fun).__name__}.")
    if args and simulation_behind(fun):
        raise TypeError("`args` cannot reach the model of a `Simulation`; bind them to it first.")
    if hessp is not None and not callable(hessp):
        raise TypeError(f"`hessp` must be callable, not {type(hessp).__name__}.")
    return Objective(
        Call(fun, args),
        _derivative(jac, args, "jac"),
        _derivative(hess, args, "hess"),
        Call(hessp, args) if hess is None and hessp is not None else None,
    )


def read_constraints(constraints: Any, n: int, notes: list[str]) -> list[Constraint]:
    """What is worth a warning is appended to `notes`."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return [_read(constraints, "constraints", n, notes)]
    return [_read(c, f"constraints[{k}]", n, notes) for k, c in enumerate(constraints)]


def _read(constraint: Any, name: str, n: int, notes: list[str]) -> Constraint:
    if isinstance(constraint, LinearConstraint):
        limits = read_row_limits(constraint.lb, constraint.ub, name)
        return Constraint(name, *limits, matrix=_matrix(constraint.A, name, n))
    if isinstance(constraint, NonlinearConstraint):
        return _nonlinear(constraint, name, n, notes)
    if isinstance(constraint, Mapping):
        if np.any(constraint.get("keep_feasible", False)):
            notes.append(
                f"'keep_feasible' in `{name}` is ignored, since a dict cannot be a guard. "
                "Use a `NonlinearConstraint` with `keep_feasible=True`."
            )
        return _from_dict(constraint, name)
    raise TypeError(
        f"`{name}` must be a dict, a `LinearConstraint` or a `NonlinearConstraint`, "
        f"not {type(constraint).__name__}."
    )


def _matrix(given: Any, name: str, n: int) -> Matrix:
    if sparse.issparse(given):
        matrix = sparse.csr_matrix(
            given.reshape((1, -1)) if given.ndim == 1 else given, dtype=float
        )
    else:
        refuse_beyond_memory(COPY_BYTES * np.size(given), f"a copy of `{name}.A`")
        matrix = np.atleast_2d(as_floats(given))
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(
            f"`{name}.A` must have {n} columns, as `x0` has, not shape {matrix.shape}."
        )
    if not is_finite(matrix):
        raise ValueError(f"`{name}.A` must be finite, but it holds NaN or inf.")
    return matrix


def _nonlinear(constraint: NonlinearConstraint, name: str, n: int, notes: list[str]) -> Constraint:
    if not callable(constraint.fun):
        raise TypeError(f"`{name}.fun` must be callable, not {type(constraint.fun).__name__}.")
    step = read_step(constraint.finite_diff_rel_step, f"{name}.finite_diff_rel_step", n)
    if step is not None and step.max() >= 1:
        notes.append(f"`{name}.finite_diff_rel_step` is ignored: a relative step must be below 1.")
        step = None
    sparsity = constraint.finite_diff_jac_sparsity
    if sparsity is not None:
        if sparse.issparse(sparsity) or np.ndim(sparsity) in (1, 2):
            pattern = sparsity if sparse.issparse(sparsity) else to_numpy(sparsity)
            pattern = pattern.reshape((1, -1)) if pattern.ndim == 1 else pattern
            sparsity = sparse.csc_matrix(pattern != 0)
        else:
            notes.append(f"`{name}.finite_diff_jac_sparsity` is ignored: it must be a matrix.")
            sparsity = None
    read = Constraint(
        name,
        *read_row_limits(constraint.lb, constraint.ub, name),
        fun=Call(constraint.fun),
        jac=_derivative(constraint.jac, (), f"{name}.jac"),
        hess=_derivative(constraint.hess, (), f"{name}.hess"),
        scheme=_scheme(constraint.jac),
        relative_step=step,
        sparsity=sparsity,
        keep_feasible=constraint.keep_feasible,
    )
    read.may_be_stale = simulation_behind(constraint.fun) is None
    return read


def _from_dict(constraint: Mapping[str, Any], name: str) -> Constraint:
    if "type" not in constraint:
        raise KeyError(f"`{name}` has no 'type'; give 'eq' or 'ineq'.")
    kind = constraint["type"]
    if not isinstance(kind, str):
        raise TypeError(f"The 'type' of `{name}` must be a string, not {type(kind).__name__}.")
    if kind.lower() not in ("eq", "ineq"):
        raise ValueError(f"Unknown constraint type {kind!r} in `{name}`; give 'eq' or 'ineq'.")
    if not callable(constraint.get("fun")):
        raise ValueError(f"`{name}` needs a callable under 'fun'.")
    args = constraint.get("args", ())
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    return Constraint(
        name,
        _ZERO,
        _ZERO if kind.lower() == "eq" else _INFINITY,
        fun=Call(constraint["fun"], args),
        jac=_derivative(constraint.get("jac"), args, f"{name}.jac"),
        scheme=_scheme(constraint.get("jac")),
    )


def _derivative(given: Any, args: tuple[Any, ...], name: str) -> Call | None:
    """None where the user leaves the derivative to us."""
    if callable(given):
        return Call(given, args)
    left_to_us = given is None or given is False or isinstance(given, HessianUpdateStrategy)
    if left_to_us or (isinstance(given, str) and given in SCHEMES):
        return None
    raise ValueError(f"`{name}` must be callable, None or one of {SCHEMES}, not {given!r:.60}.")


def _scheme(jac: Any) -> str | None:
    """'2-point' is SciPy's default, so it does not override the option `finite_diff`."""
    return jac if isinstance(jac, str) and jac != "2-point" else None
