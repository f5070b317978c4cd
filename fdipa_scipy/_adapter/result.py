"""The fields of the result, in the order and with the signs of SLSQP and trust-constr."""

from __future__ import annotations

import math
import time

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.problem.functions import Constraint
from .._engine.problem.limits import Limits
from .._engine.problem.problem import Problem
from .._engine.problem.rows import Rows
from .._engine.terms.arrays import Array, largest, max_norm
from .._engine.terms.point import Iterate, Trial
from .._engine.terms.state import Answer, State
from . import warm_start
from .brief_result import BriefResult


def violation(problem: Problem, point: Trial) -> float:
    """Of the limits as the user gave them, even if they were relaxed."""
    if problem.relaxed:
        pairs = zip(problem.constraints, point.source, strict=True)
        return max(float(np.fmax(c.lower - v, v - c.upper).max(initial=0.0)) for c, v in pairs)
    return max(largest(point.g) if point.g.size else 0.0, max_norm(point.h), 0.0)


def describe(
    problem: Problem, answer: Answer, state: State | None, with_bounds: bool, brief: bool = False
) -> OptimizeResult:
    """Everything about the answer. It calls none of the user's functions."""
    point, rows, objective = answer.point, problem.rows, problem.function
    nit = state.nit if state else 0
    multipliers = answer.residuals.multipliers
    if len(multipliers) != len(point.rows):
        multipliers = np.full(len(point.rows), np.nan)
    signed = rows.unstack(multipliers)
    v = [signed[span] for span in rows.slices]
    grad = _gradient(problem, point)
    lagrangian = np.full(problem.n, np.nan)
    if isinstance(point, Iterate):
        lagrangian = point.grad + point.transposed.dot(multipliers)
    x = problem.full(point.x).copy()
    constr = [values.copy() for values in point.source]
    if with_bounds or problem.limits.ties:
        v.append(_bound_multipliers(problem, point, grad, signed[: problem.n], v))
    if problem.limits.ties:
        rows, multipliers, v = _as_stated(problem, np.concatenate(v))
        v = v if with_bounds else v[:-1]
    if with_bounds:
        constr.append(x.copy())
    multipliers = _slsqp_multipliers(rows, multipliers)
    for k in (k for tier in problem.waiting for k in tier):  # the guards kept these from a call
        count, sides = _stated_size(problem.given[k])
        constr[k], v[k] = np.full(count, np.nan), np.full(count, np.nan)
        multipliers = np.append(multipliers, np.full(sides, np.nan))
    bounds_count = [0] * with_bounds
    return BriefResult(
        x=x,
        fun=answer.f,
        jac=grad,
        nit=nit,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        multipliers=multipliers,
        v=v,
        constr=constr,
        grad=grad.copy(),
        lagrangian_grad=_spread(problem, lagrangian, 0.0),
        optimality=max_norm(lagrangian),
        constr_violation=violation(problem, point),
        constr_nfev=[c.nfev for c in problem.constraints] + bounds_count,
        constr_njev=[c.njev for c in problem.constraints] + bounds_count,
        constr_nhev=[c.nhev for c in problem.constraints] + bounds_count,
        niter=nit,
        execution_time=time.perf_counter() - problem.started,
        method="fdipa",
        relaxed=problem.relaxed,
        warm_state=warm_start.save(problem, answer, state, brief),
    )


def describe_unstarted(x: Array, blocks: int, seconds: float) -> OptimizeResult:
    """The same fields for a run that ended before the constraints' first values were known."""
    vectors = {name: np.full(len(x), np.nan) for name in ("jac", "grad", "lagrangian_grad")}
    return BriefResult(
        x=x.copy(),
        **vectors,
        **dict.fromkeys(("fun", "optimality", "constr_violation"), math.nan),
        **dict.fromkeys(("nit", "niter", "nfev", "njev", "nhev"), 0),
        **{name: [np.zeros(0)] * blocks for name in ("v", "constr")},
        **{name: [0] * blocks for name in ("constr_nfev", "constr_njev", "constr_nhev")},
        multipliers=np.zeros(0),
        execution_time=seconds,
        method="fdipa",
        relaxed=False,
        warm_state=warm_start.save_point(x),
    )


def _stated_size(constraint: Constraint) -> tuple[int, int]:
    """The numbers of values and of multipliers, as far as they show without a call."""
    in_pattern = 0 if constraint.sparsity is None else constraint.sparsity.shape[0]
    count = max(constraint.lower.size, constraint.guard.size, in_pattern)
    lower, upper = np.resize(constraint.lower, count), np.resize(constraint.upper, count)
    return count, int(np.isfinite(lower).sum() + (np.isfinite(upper) & (lower < upper)).sum())


def _spread(problem: Problem, values: Array, at_fixed: float) -> Array:
    if problem.n == problem.total:
        return values
    full = np.full(problem.total, at_fixed)
    full[problem.free] = values
    return full


def _gradient(problem: Problem, point: Trial) -> Array:
    """As in SLSQP, it is NaN at the fixed variables if any derivative is differenced."""
    if not isinstance(point, Iterate):
        return np.full(problem.total, np.nan)
    if problem.differenced or point.user_grad is None:
        return _spread(problem, point.grad.copy(), math.nan)
    return point.user_grad.copy()


def _bound_multipliers(
    problem: Problem, point: Trial, grad: Array, own: Array, v: list[Array]
) -> Array:
    """A fixed variable's bound takes up whatever force is left on it."""
    if problem.n == problem.total:
        return own
    full = -grad
    jacobians = point.user_jacobians if isinstance(point, Iterate) else ()
    for jacobian, weights in zip(jacobians, v, strict=False):
        full -= jacobian.T.dot(weights)
    full[problem.free] = own
    return full


def _as_stated(problem: Problem, signed: Array) -> tuple[Rows, Array, list[Array]]:
    """The user's own rows, their multipliers and `v`, where inequalities became equalities."""
    problem.limits.restore_signs(signed)
    rows = Rows(problem.box, Limits(problem.constraints), problem.free, problem.total)
    multipliers = signed[rows.entries] * rows.sign
    multipliers[: rows.m] = np.maximum(multipliers[: rows.m], 0.0)
    return rows, multipliers, np.split(signed, problem.limits.starts[1:])


def _slsqp_multipliers(rows: Rows, multipliers: Array) -> Array:
    """Equalities first; then inequalities by constraint, those of mixed constraints last."""
    equalities, inequalities = -multipliers[rows.m :], multipliers[rows.bounds : rows.m]
    if len(rows.slices) > 1 and inequalities.size:
        owner = np.searchsorted(rows.starts, rows.index[rows.bounds :], side="right")
        mixed = np.zeros(len(rows.starts), int)
        mixed[owner[len(inequalities) :]] = len(rows.starts)
        rank = (owner + mixed[owner])[: len(inequalities)]
        inequalities = inequalities[rank.argsort(kind="stable")]
    return np.concatenate((equalities, inequalities))
