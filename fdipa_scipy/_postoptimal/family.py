"""The problems `problem(q)` for q near p, as one vector function of x and q."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import Any

import numpy as np

from .._engine.problem.functions import Recount
from .._engine.terms.arrays import Array
from .._engine.terms.settings import Settings
from .basis import Basis
from .gate import OBJECTIVE, Gate, Statement
from .refusals import Refusals

BATCH_ENTRIES = 1_000_000  # The most numbers in a batch of points and their rows.
SMALLEST_BATCH = 16  # Points; fewer would leave a pool of workers idle.
KEPT_ENTRIES = 200_000  # Problems are kept for reuse while their sizes add up to less.


class Family:
    """x holds the free variables only. Row number `count - 1` is the objective."""

    def __init__(
        self,
        statement_at: Callable[[Array], Statement | None],
        p: Array,
        statement: Statement,
        x: Array,
        settings: Settings,
        basis: Basis | None = None,
    ) -> None:
        """`statement` is the one at p, and x has every variable."""
        self.statement_at, self.p, self.settings = statement_at, p, settings
        self.statement, self.with_bounds = statement, statement.with_bounds
        self.gate = gate = Gate(statement, x, settings, basis)
        self.refuse = Refusals(gate)
        self.n, self.m, self.count = gate.n, gate.m, len(gate.rows.index) + 1
        self._latest = [p]  # The last q that the user's `problem` was called with.
        self._others: dict[bytes, Gate] = {}

        self.parts = [*range(len(gate.constraints)), OBJECTIVE]
        self.differenced = [k for k in self.parts if gate.part(k).differenced]
        self.with_gradient = [k for k in self.parts if k not in self.differenced]
        self.curved = [k for k in self.parts if k == OBJECTIVE or not gate.constraints[k].linear]
        # A given Hessian has lost a valley's curvature in the rounding of its entries.
        self.with_hessian = [k for k in self.curved if gate.part(k).has_hessian and basis is None]

    def in_basis(self, basis: Basis) -> Family:
        """The same problems in other variables."""
        self.at_p()
        y = basis.answer_in_y
        other = Family(self.statement_at, self.p, self.statement, y, self.settings, basis)
        other._latest = self._latest  # Both turn the same model of the user's.
        return other

    def rows_of(self, parts: Collection[int]) -> Array:
        rows = self.gate.rows
        owner = np.searchsorted(rows.starts, rows.index, side="right") - 1
        owned = (owner >= 0) & np.isin(owner, list(parts))
        return np.flatnonzero(np.append(owned, OBJECTIVE in parts))

    def values(self, x: Array, q: Array | None = None) -> Array:
        """Every row at one point."""
        return self.many([x], self.parts, q)[0]

    def many(
        self,
        points: Iterable[Array],
        parts: Collection[int],
        q: Array | None = None,
        keep: Callable[[Array], Array] = lambda rows: rows,
    ) -> Array:
        """What `keep` takes from the rows of `parts`, at each point.

        A batch is small enough for a `Simulation` to remember it from one function to the next.
        """
        size = max(min(BATCH_ENTRIES // (self.n + self.count), 4 * self.n), SMALLEST_BATCH)
        found, remaining = [keep(np.zeros((0, self.count)))], iter(points)
        while batch := list(islice(remaining, size)):
            gate = self.at(q, batch[0])
            failed = np.full((len(batch), self.count), np.nan)
            found.append(keep(failed if gate is None else gate.values(np.array(batch), parts)))
        return np.concatenate(found)

    def gradient(
        self, x: Array, weights: Array, parts: Collection[int], q: Array | None = None
    ) -> Array:
        """As `Gate.stated_gradient`, for the problem at q."""
        gate = self.at(q, x)
        if gate is None:
            return np.full(self.gate.total, np.nan)
        return gate.stated_gradient(x, weights, parts)

    def at(self, q: Array | None, x: Array) -> Gate | None:
        """The problem at q. None if it cannot be set up at x, which must be inside its guards."""
        if q is None or np.array_equal(q, self.p):
            return self.at_p()
        if (key := q.tobytes()) in self._others:
            self._turn_to(q)
        else:
            if (gate := self._set_up(q, x)) is None:
                return None
            if len(self._others) * (self.n + self.count + 1000) > KEPT_ENTRIES:
                del self._others[next(iter(self._others))]
            self._others[key] = gate
        return self._others[key]

    def at_p(self) -> Gate:
        """The problem at p, ready for its functions to be called."""
        self._turn_to(self.p)
        return self.gate

    def _turn_to(self, q: Array) -> None:
        """`problem(q)` may set the parameters of a model that all its functions share."""
        if not np.array_equal(q, self._latest[0]):
            self.statement_at(q)
            self._latest[0] = q

    def _set_up(self, q: Array, x: Array) -> Gate | None:
        statement, own, self._latest[0] = self.statement_at(q), self.gate, q
        if statement is None:
            return None
        full = own.full(x)
        if not np.all(((statement.lower < full) & (full < statement.upper))[own.free]):
            return None
        try:
            gate = Gate(statement, own.with_fixed(x), self.settings, own.basis)
        except Recount:  # The first call failed.
            return None
        if gate.waiting or not np.isfinite(gate.start.rows).all():
            return None
        return gate if _same_form(gate, own) else None


def _same_form(one: Gate, other: Gate) -> bool:
    def form(gate: Gate) -> list[Any]:
        given = [(f.differenced, f.has_hessian) for f in (gate.function, *gate.constraints)]
        return [gate.m, gate.free, gate.rows.index, gate.rows.sign, gate.rows.starts, given]

    return all(map(np.array_equal, form(one), form(other)))
