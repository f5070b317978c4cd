"""Finds ties: inequalities that can only hold with equality, and so leave no interior."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from ..feasibility.multistart import LIKENESS, other_starts
from ..problem.limits import Tie
from ..problem.problem import Problem
from ..terms.arrays import EMPTY, EPS, TINY, Array, dense, some
from ..terms.model import Model
from ..terms.point import Linearized
from .least_violation import ROUNDINGS

# The active rows are written out and factored only if they have at most this many entries, which
# bounds the memory and the time. Larger ties are loosened instead.
FACTORED_UP_TO = 4_000_000


def opposing_pairs(model: Problem, point: Linearized, rounding: Array) -> Tie | None:
    """Rows that are a negative multiple of another, to `rounding`, here and at a second point.

    The second point tells them from rows that only touch here. It costs an evaluation, so the
    Jacobian picks the suspects first.
    """
    first, other, slopes = _multiples(model, point)
    if not some(slopes < 0) or (second := next(other_starts(model, point), None)) is None:
        return None
    g = np.array([point.rows, second.rows])
    # The larger value gives the ratio most exactly, and the smaller one must then agree.
    larger = abs(g[:, first]).argmax(axis=0)
    ratio = g[larger, other] / g[larger, first]
    mismatch = abs(g[1 - larger, other] - ratio * g[1 - larger, first])
    alike = mismatch <= rounding[other] + abs(ratio) * rounding[first]
    alike &= abs(ratio / slopes - 1) < LIKENESS**0.5
    alike &= _match_in_each_entry(point, first, other, ratio, model.differenced)
    opposed = np.bincount(first, alike * np.maximum(-ratio, 0.0) ** 2, model.m)
    if not (kept := np.flatnonzero(opposed > 0)).size:
        return None
    alike &= opposed[first] > 0
    rows, group = np.append(kept, other[alike]), np.append(kept, first[alike])
    weights = np.append(opposed[kept], np.maximum(-ratio[alike], 0.0))
    return Tie(rows, weights, group, rows == group)


def _match_in_each_entry(
    point: Linearized, first: Array, other: Array, ratio: Array, differenced: bool
) -> Array:
    """Whether each slope of the `other` rows is `ratio` times that of the `first`.

    A variable with a steep slope may swamp the others in the values, but not here.
    """
    jacobian = sparse.csr_matrix(point.jacobian)
    ours, theirs = jacobian[other], sparse.diags(ratio) @ jacobian[first]
    excess = (abs(ours - theirs) - LIKENESS**0.5 * (abs(ours) + abs(theirs))).maximum(0)
    terms = abs(point.rows[other]) + abs(ours).dot(abs(point.x))
    return excess.dot(point.span) <= (LIKENESS if differenced else ROUNDINGS * EPS) * terms


def _multiples(model: Model, point: Linearized) -> tuple[Array, Array, Array]:
    """Rows whose linearizations are multiples: the first of each kind, another, and their ratio."""
    rows = np.flatnonzero(~model.guards & (point.row_scale[: model.m] > 0))
    # Equal rows are found by hashing: each row's value and its slopes along two arbitrary
    # directions are scaled, rounded and mixed into one number, which a negative factor negates.
    directions = np.cos(np.outer(np.arange(1.0, model.n + 1) ** 2, (1.0, 2.5)))
    slopes = point.jacobian.dot(directions * point.span[:, None])[rows]
    marks = np.column_stack((slopes, point.g[rows])) / point.row_scale[rows, None]
    fingerprints = np.round(np.arcsinh(marks) / LIKENESS).dot((1.0, 1e4 * np.pi, 1e8 * np.e))
    if len(set(abs(fingerprints).tolist())) == len(rows):
        return rows[:0], rows[:0], EMPTY
    _, first, kind = np.unique(abs(fingerprints), return_index=True, return_inverse=True)
    others = np.flatnonzero(first[kind] != np.arange(len(rows)))
    first = first[kind[others]]
    return rows[first], rows[others], slopes[others, 0] / slopes[first, 0]


def implicit_equalities(model: Model, point: Linearized, rows: Array, weights: Array) -> Tie | None:
    """The tie of linear `rows` whose weighted sum is zero, or None if it cannot be made.

    A pivoted QR factorization picks the independent rows, which become equalities. Bounds among the
    rows fix their variables. A guard that is in force is never tied.
    """
    bound = rows < model.box.count
    if (
        bound.all()
        or model.guards[rows[~bound]].any()
        or len(rows[~bound]) * model.n > FACTORED_UP_TO
    ):
        return None
    normals = dense(point.jacobian[rows[~bound]]) * point.span
    normals[:, model.box.index[rows[bound]]] = 0.0
    normals /= point.row_scale[rows[~bound], None] + TINY
    triangle, order = qr(normals.T, mode="r", pivoting=True)
    independent = order[: np.count_nonzero(abs(triangle.diagonal()) > LIKENESS)]
    return Tie(rows, weights, np.zeros(len(rows), int), np.isin(rows, rows[~bound][independent]))
