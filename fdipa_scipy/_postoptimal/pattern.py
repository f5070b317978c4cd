"""Finds which entries of a large Hessian are not zero, from few changes of the gradient."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._engine.linear.limits import refuse_dense_system
from .._engine.problem.differences.colouring import colour_columns
from .._engine.terms.arrays import Array

SEARCHED_FROM = 100  # Variables; with fewer, the search costs more than it can save.
SPLIT = 4  # Each block of variables is split into this many.
DENSE_ROW = 40  # A gradient entry that depends on more blocks is taken to depend on everything.


class Pattern(NamedTuple):
    """The entries that may not be zero. Columns of one colour share none of their rows.

    A dense row is left out, since by symmetry its column holds the same numbers.
    """

    row: Array
    column: Array
    colours: Array
    dense: Array  # Whether each variable's row is dense.


def find_pattern(n: int, changes: Callable[[Array], Array]) -> Pattern:
    """`changes(mask)` says which entries of the gradient change when these variables move.

    Blocks of variables are split until each holds one. Blocks that share no row move together,
    so a banded Hessian takes a number of calls that grows as log n.
    """
    dense = np.full(n, n < SEARCHED_FROM)
    size = SPLIT ** int(np.ceil(np.log(max(n, 1)) / np.log(SPLIT)))
    row = np.flatnonzero(~dense)
    block = np.zeros(len(row), int)
    while size > 1 and len(row):
        size //= SPLIT
        row, block = row.repeat(SPLIT), (SPLIT * block[:, None] + np.arange(SPLIT)).ravel()
        row, block = row[block * size < n], block[block * size < n]
        colours = _colours(row, block, n)
        found = np.zeros(len(row), bool)
        for colour in np.unique(colours[block]):
            own = colours[block] == colour
            found[own] = changes(colours[np.arange(n) // size] == colour)[row[own]]
        dense |= np.bincount(row[found], minlength=n) > DENSE_ROW
        found &= ~dense[row]
        row, block = row[found], block[found]

    full = np.flatnonzero(dense)
    refuse_dense_system(int(np.sqrt(n * len(full))))
    row, column = row[~dense[block]], block[~dense[block]]
    colours = _colours(row, column, n)
    colours[full] = colours[column].max(initial=-1) + 1 + np.arange(len(full))
    row = np.concatenate((row, np.tile(np.arange(n), len(full))))
    return Pattern(row, np.concatenate((column, full.repeat(n))), colours, dense)


def _colours(row: Array, column: Array, n: int) -> Array:
    return colour_columns(sparse.csc_matrix((np.ones(len(row)), (row, column)), (n, n)))
