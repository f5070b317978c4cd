"""Which differenced functions share their points, and which variables step together."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._engine.problem.differences.colouring import colour_columns
from .._engine.terms.arrays import Array
from .family import Family
from .gate import OBJECTIVE

COLOURED_FROM = 30  # Variables; with fewer, sharing the objective's points saves more than colours.


class Group:
    """Functions without a gradient. Entry e of their Jacobian is at (`row[e]`, `axis[e]`).

    `row` counts within `rows`. Variables of one colour share no row, so they step together.
    """

    def __init__(self, family: Family, parts: list[int], sparsity: object = None) -> None:
        self.family, self.parts, self.rows = family, parts, family.rows_of(parts)
        self.is_dense = sparsity is None
        if self.is_dense:
            self.colours = np.arange(family.n)
            self.row, self.axis = np.indices((len(self.rows), family.n)).reshape(2, -1)
        else:
            stacked = family.gate.rows
            own = stacked.index[self.rows] - stacked.starts[parts[0]]
            pattern = sparse.csr_matrix(sparsity)[own][:, family.gate.free].tocsc()
            self.colours = colour_columns(pattern)
            self.row, self.axis = pattern.nonzero()
        self.count = int(self.colours.max(initial=-1)) + 1

    def values(
        self, points: Iterator[Array], q: Array | None = None, parts: list[int] | None = None
    ) -> Array:
        """The rows at each point. If only some `parts` are called, the others' have no meaning."""
        return self.family.many(points, parts or self.parts, q, lambda rows: rows[:, self.rows])

    def along(
        self,
        centre: Array,
        steps: Array,
        colours: Array,
        q: Array | None = None,
        parts: list[int] | None = None,
    ) -> Array:
        """The rows after a step of each of these colours."""
        return self.values((centre + steps * (self.colours == c) for c in colours), q, parts)

    def entries(self, by_colour: Array) -> Array:
        """Picks each entry's own number from an array with one line for each colour."""
        return by_colour[self.colours[self.axis], self.row]


def groups_of(family: Family) -> list[Group]:
    constraints = family.gate.constraints
    worth_colours = family.n >= COLOURED_FROM and family.gate.basis is None
    coloured = [
        k
        for k in family.differenced
        if k != OBJECTIVE and constraints[k].sparsity is not None and worth_colours
    ]
    groups = [Group(family, [k], constraints[k].sparsity) for k in coloured]
    groups.append(Group(family, [k for k in family.differenced if k not in coloured]))
    return [group for group in groups if len(group.row)]
