"""Spans from the coefficients of the linear rows, by the scaling of Curtis and Reid (1972).

A start of zero shows no unit. If the units then differ by many decades, each row seems to depend
on one variable only, and phase I would take distinct rows for opposite ones.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ..terms.arrays import Array, Matrix

# Each span is drawn to its first guess with this weight, beside 1 for each coefficient. It is small
# so that it decides only what the rows leave open.
GUESS_WEIGHT = 1e-2


def equilibrated_spans(matrix: Matrix, constants: Array, span: Array, unknown: Array) -> Array:
    """The `unknown` spans that make the terms |a_ij| span_j of each row most alike.

    It minimizes the sum of (log |a_ij| + log span_j - r_i)^2 over the nonzeros. A row's constant
    counts as one more term.
    """
    entries = sparse.coo_matrix(matrix)
    stored, rows, n = entries.data != 0, matrix.shape[0], len(span)
    row, column = entries.row[stored], entries.col[stored]
    logs = np.log(abs(entries.data[stored]) * span[column])
    with_constant = np.flatnonzero(constants > 0)
    row, logs = np.append(row, with_constant), np.append(logs, np.log(constants[with_constant]))
    terms, free = np.arange(len(row)), np.flatnonzero(unknown[column])
    of_spans = sparse.csr_matrix((np.ones(len(free)), (free, column[free])), (len(row), n))
    of_rows = sparse.csr_matrix((-np.ones(len(row)), (terms, row)), (len(row), rows))
    guess = GUESS_WEIGHT * sparse.eye(n, n + rows)
    system = sparse.vstack((sparse.hstack((of_spans, of_rows)), guess), "csr")
    return span * np.exp(lsqr(system, np.append(-logs, np.zeros(n)))[0][:n])
