"""The order in which to eliminate a sparse symmetric matrix, and the size of its factor."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from ..terms.arrays import Array, Sparse
from .assembly import coordinates

# A row counts as dense if its entries exceed this many times the root of the order.
CROWDED = 5
# This many unknowns are ordered in a moment, however they are linked.
FIRST_PIECE = 20_000
SUPERLU = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 2}
SYMMETRIC = {"SymmetricMode": True, "Equil": False}


def column_counts(pattern: Sparse, most_work: float) -> Array | None:
    """The entries in each column of the factor, or more; None if they cost over `most_work`."""
    links, crowded = _links(pattern)
    sequence = reverse_cuthill_mckee(links.tocsr())
    sequence = sequence[np.argsort(crowded[sequence], kind="stable")]
    # In this order, a row fills at most from its first entry to the diagonal.
    first = np.minimum.reduceat(np.argsort(sequence)[pattern.indices], pattern.indptr[:-1])
    envelope = np.cumsum(np.bincount(first, minlength=len(first)) - 1.0)
    if envelope.dot(envelope) <= most_work:
        return envelope
    # Ordering a matrix that fills in takes long, but a piece of it shows the fill too.
    piece = np.sort(sequence[-FIRST_PIECE:])
    while (counts := _eliminate(pattern[piece][:, piece], most_work)) is not None:
        if len(piece) == len(sequence):
            break
        piece = np.sort(sequence[-2 * len(piece) :])
    return counts


def minimum_degree(pattern: Sparse) -> Array:
    """The unknowns in the order of elimination, with the dense rows last so they fill nothing.

    SciPy gives COLAMD's ordering, which is for M'M, only with a factorization. So M has a row for
    each link of the pattern, and the factorization drops all it can.
    """
    order, (links, crowded) = pattern.shape[0], _links(pattern)
    own = np.arange(order + links.nnz)
    places = np.r_[own, own[order:], own[order:]], np.r_[own, links.row, links.col]
    stand_in = sparse.csc_matrix((np.where(places[0] == places[1], 4.0, 1.0), places))
    rank = spilu(stand_in, 1.0, 1, permc_spec="COLAMD", options=SYMMETRIC, **SUPERLU).perm_c
    return np.lexsort((rank[:order], crowded))


def _links(pattern: Sparse) -> tuple[sparse.coo_matrix, Array]:
    """The entries below the diagonal, but for those of the dense rows; and which rows are dense."""
    crowded = np.diff(pattern.indptr) > CROWDED * np.sqrt(pattern.shape[0])
    row, column = coordinates(pattern)
    kept = (column < row) & ~(crowded[row] | crowded[column])
    return sparse.coo_matrix((kept[kept], (row[kept], column[kept])), pattern.shape), crowded


def _eliminate(pattern: Sparse, most_work: float) -> Array | None:
    """The exact column counts: each column hands its entries on to the first of them."""
    sequence = minimum_degree(pattern)
    upper = sparse.triu(pattern[sequence][:, sequence], 1, format="csr")
    handed: dict[int, set[int]] = {}
    counts, work = np.zeros(len(sequence)), 0
    for j in range(len(sequence)):
        column = handed.pop(j, set())
        column.update(upper.indices[upper.indptr[j] : upper.indptr[j + 1]].tolist())
        column.discard(j)
        counts[j], work = len(column), work + len(column) ** 2
        if work > most_work:
            return None
        if column:
            parent = min(column)
            smaller, handed[parent] = sorted((column, handed.get(parent, set())), key=len)
            handed[parent] |= smaller
    return counts
