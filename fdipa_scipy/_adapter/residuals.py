"""`kkt_residuals`: how well a point from any solver meets the KKT conditions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .._engine.linear.limits import refuse_dense_jacobian
from .._engine.problem.differences.colouring import Colouring
from .._engine.problem.differences.placement import CENTRAL, ONE_SIDED, Stencil
from .._engine.problem.differences.slopes import coloured_slopes, dense_slopes
from .._engine.problem.differences.steps import Steps
from .._engine.problem.functions import Call, Constraint, Objective
from .._engine.problem.values import as_floats
from .._engine.terms.arrays import Array, Matrix, is_finite, max_norm
from .._engine.terms.box import Box
from .bounds import read_bounds, read_point
from .constraints import read_constraints


@dataclass(frozen=True)
class KKTResiduals:
    """Max norms, in the problem's own units; see `kkt_residuals`."""

    stationarity: float
    feasibility: float
    complementarity: float
    sign: float
    v: list[Array]


def kkt_residuals(
    x: Any, jac: Any, *, bounds: Any = None, constraints: Any = (), args: Any = (), v: Any = None
) -> KKTResiduals:
    """Measure the KKT conditions at a point, whichever solver it came from.

    Parameters
    ----------
    x : array_like, shape (n,)
        The point. It may be infeasible.
    jac : callable or array_like
        The objective's gradient, as ``jac(x, *args)`` or as its value at `x`.
    bounds, constraints
        As for `scipy.optimize.minimize`. A constraint without a Jacobian is differenced.
    args : tuple, optional
        Passed on to `jac`.
    v : list of arrays, optional
        Multipliers as in ``res.v``: one array for each constraint, then one for the bounds if
        there are any; positive at an upper limit and negative at a lower one. By default the
        multipliers of the right sign that minimize the larger of stationarity and complementarity.

    Returns
    -------
    residuals : object
        With these attributes, each but the last a max norm in the problem's own units:

        stationarity
            Of ``grad f + sum(J.T @ v)``.
        feasibility
            Of the violations of the bounds and constraints.
        complementarity
            Of each inequality's multiplier times its distance from the limit that it belongs to.
        sign
            Of the multipliers whose sign points at a limit that does not exist.
        v
            The multipliers used.

    Examples
    --------
    >>> from fdipa_scipy import kkt_residuals
    >>> residuals = kkt_residuals([1.0], lambda x: 2 * x, bounds=[(1, None)])
    >>> residuals.stationarity, residuals.v
    (0.0, [array([-2.])])
    """
    x = read_point(x, "x")
    n = len(x)
    gradient_call = (
        Call(jac, args if isinstance(args, tuple) else (args,))
        if callable(jac)
        else Call(lambda _: jac)
    )
    gradient = Objective(gradient_call, gradient_call, None, None).gradient(x)
    lower, upper = read_bounds(bounds, n)
    blocks = read_constraints(constraints, n, [])
    if bounds is not None:
        blocks.append(Constraint("bounds", lower, upper, matrix=sparse.identity(n, format="csr")))

    values = [block.value(x) for block in blocks]
    jacobians = [
        _jacobian(b, x, value, lower, upper) for b, value in zip(blocks, values, strict=True)
    ]
    jacobian = sparse.vstack([sparse.csr_matrix((0, n)), *map(sparse.csr_matrix, jacobians)], "csr")
    if not all(map(is_finite, [gradient, jacobian, *values])):
        raise ValueError("`jac` and `constraints` must be finite at `x`, with their derivatives.")
    for block in blocks:
        block.check_limits()
    above = np.concatenate(
        [[], *(value - b.lower for b, value in zip(blocks, values, strict=True))]
    )
    below = np.concatenate(
        [[], *(b.upper - value for b, value in zip(blocks, values, strict=True))]
    )
    equal = (
        np.concatenate([[], *(np.broadcast_to(b.lower == b.upper, b.count) for b in blocks)]) > 0
    )
    feasibility = max_norm(np.minimum(np.minimum(above, below), 0.0))
    above[equal] = below[equal] = 0.0

    counts = [block.count for block in blocks]
    flat = _best(gradient, jacobian, abs(above), abs(below)) if v is None else _read_v(v, counts)
    distance = abs(np.where(flat > 0, below, above))
    limited = np.isfinite(distance)
    return KKTResiduals(
        stationarity=max_norm(gradient + jacobian.T.dot(flat)),
        feasibility=feasibility,
        complementarity=max_norm(flat[limited] * distance[limited]),
        sign=max_norm(flat[~limited]),
        v=np.split(flat, np.cumsum(counts)[:-1]) if counts else [],
    )


def _jacobian(block: Constraint, x: Array, values: Array, lower: Array, upper: Array) -> Matrix:
    if not block.differenced:
        return block.jacobian(x) if block.matrix is None else block.matrix
    fixed = lower == upper  # no step along these can respect the bounds
    lower, upper = np.where(fixed, -np.inf, lower), np.where(fixed, np.inf, upper)
    box = Box(np.minimum(lower, x), np.maximum(upper, x), x)
    lengths = Steps("3-point", None, None, np.arange(len(x))).lengths(x, box.span(x), box.width)
    up, down = x + lengths <= box.upper, x - lengths >= box.lower
    stencil = Stencil(
        (x + np.where(up, lengths, -lengths)) - x, np.where(up & down, CENTRAL, ONE_SIDED)
    )
    probe = partial(block.values, workers=None)
    if block.sparsity is not None and block.sparsity.shape == (len(values), len(x)):
        return coloured_slopes(
            probe, x, values, stencil, Colouring(block.sparsity, np.arange(len(x)))
        )
    refuse_dense_jacobian(len(values), len(x))
    return dense_slopes(probe, x, values, stencil).matrix


def _read_v(v: Any, counts: list[int]) -> Array:
    try:
        parts = [as_floats(part).ravel() for part in v]
    except (TypeError, ValueError):
        raise ValueError("`v` must be a list of arrays, as in `res.v`.") from None
    if (sizes := [part.size for part in parts]) != counts:
        raise ValueError(
            f"`v` must hold one array for each constraint and one for the bounds, "
            f"of sizes {counts}, not {sizes}."
        )
    return np.concatenate([[], *parts])


def _best(gradient: Array, jacobian: Matrix, above: Array, below: Array) -> Array:
    """Solves min t with |gradient + J'v| <= t and |v| distance <= t, for v of the right sign."""
    low, high = np.flatnonzero(np.isfinite(above)), np.flatnonzero(np.isfinite(below))
    rows, sign = np.concatenate((low, high)), np.repeat([-1.0, 1.0], [len(low), len(high)])
    if not rows.size or not gradient.any():
        return np.zeros(len(above))
    normals = jacobian[rows].T @ sparse.diags(sign)
    system = sparse.vstack(
        [normals, -normals, sparse.diags(np.concatenate((above[low], below[high])))]
    )
    norms = abs(system).max(axis=0).toarray().ravel()
    norms[norms == 0] = 1.0
    system = system @ sparse.diags(1 / norms)
    program = sparse.hstack([system, -np.ones((system.shape[0], 1))], "csc")
    cost = np.eye(1, len(rows) + 1, len(rows))[0]
    offset = np.concatenate((gradient, -gradient, np.zeros(len(rows))))
    y = np.zeros(len(rows))
    for _ in range(2):  # the LP is solved to 1e-7 only, so solve again for the correction
        residual = offset + system @ y
        scale = residual.max()
        if not scale > 0:
            break
        limits = np.column_stack((np.append(-y / scale, 0.0), np.full(len(cost), np.inf)))
        found = linprog(cost, program, -residual / scale, bounds=limits).x
        if found is not None:
            better = np.maximum(y + scale * found[:-1], 0.0)
            y = better if (offset + system @ better).max() < scale else y
    return np.bincount(rows, sign * y / norms, len(above))
