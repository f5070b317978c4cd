"""Sends a function that may use simulations to fdipa's workers.

Each point takes along the runs that are known for it and a share of the budget. The runs that
the worker makes come back with the function's value.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from ..._engine.terms.arrays import Array
from ..._engine.terms.settings import Receiver
from ..._engine.terms.status import Stop
from ..task import copied
from .memory import Key, Latest, Memory, ModelRun, key_of, runs_in_a_gradient
from .solves import Solve, receive_runs, within
from .tracked import Tracked

# Calls a function at each point, and passes on each index and value.
Spread = Callable[[Callable[[Any], Any], Sequence[Any], Receiver], None]


class Runs(NamedTuple):
    """Some runs of one simulation, on their way between processes."""

    names: frozenset[bytes | str]  # see `Identity`
    by_point: dict[Key, ModelRun]
    rows: int | None = None
    made: int = 0  # how often the worker ran the model


class Visit(Solve):
    """A worker's part in a solve: one call of one function. The solve itself does the counting."""

    def __init__(self, known: Sequence[Runs] = (), maxruns: float = math.inf) -> None:
        super().__init__(maxruns)
        self._known = known
        self._used: dict[Tracked, dict[Key, ModelRun]] = {}
        self._made: Counter[Tracked] = Counter()

    def charge(self, simulation: Tracked) -> None:
        self.budget.spend(1)
        self._made[simulation] += 1

    def note(self, simulation: Tracked, key: Key, run: ModelRun) -> None:
        self._used.setdefault(simulation, {})[key] = run

    def report(self) -> list[Runs]:
        """The runs that have answered calls since the last report."""
        used, self._used = self._used, {}
        return [
            Runs(simulation._identity.names, by_point, made=self._made.pop(simulation, 0))
            for simulation, by_point in used.items()
        ]

    def _first_memory(self, simulation: Tracked) -> Memory:
        memory = super()._first_memory(simulation)
        for runs in self._known:
            if runs.names & simulation._identity.names:
                memory.rows = runs.rows
                for key, run in runs.by_point.items():
                    memory.keep(key, run)
        return memory


@dataclass
class _Errand:
    x: Array
    known: list[Runs]
    maxruns: float

    def copy(self) -> _Errand:
        return replace(self, x=self.x.copy())


class _Report(NamedTuple):
    value: Any
    runs: list[Runs]
    finished: bool  # or else its share of the budget was too small


def _carry_out(function: Callable[[Array], Any], errand: _Errand) -> _Report:
    visit, value = Visit(errand.known, errand.maxruns), None
    try:
        value = copied(within(visit, function, errand.x))
    except Stop:
        if not visit.budget.refused:
            raise
    return _Report(value, visit.report(), not visit.budget.refused)


class Errands:
    def __init__(self, solve: Solve) -> None:
        self.solve = solve
        # The model's points for each of the solver's, since a wrapper may transform x.
        self._model_points = Latest()

    @property
    def possible(self) -> bool:
        """Whether a worker can tell the simulations apart, as it cannot two loads of one pickle."""
        names = [name for simulation in self.solve.memories for name in simulation._identity.names]
        return len(set(names)) == len(names)

    def __call__(
        self,
        function: Callable[[Array], Any],
        points: Sequence[Array],
        spread: Spread,
        receive: Receiver,
    ) -> list[int]:
        """Returns the indices of the points whose share of the budget was too small."""
        keys, unfinished = [key_of(x) for x in points], []
        shares = _shares(self.solve.budget.left, len(points))
        errands = [_Errand(x, self._known(keys[k]), shares[k]) for k, x in enumerate(points)]

        def take(k: int, report: _Report) -> None:
            self._keep(keys[k], report.runs)
            if report.finished:
                receive(k, report.value)
            else:
                unfinished.append(k)

        spread(partial(_carry_out, function), errands, take)
        return sorted(unfinished)

    def _known(self, point: Key) -> list[Runs]:
        keys, known = self._model_points.get(point) or {point}, []
        for simulation, memory in self.solve.memories.items():
            by_point = {key: run for key in keys if (run := memory.runs.get(key)) is not None}
            known.append(Runs(simulation._identity.names, by_point, memory.rows))
        return known

    def _keep(self, point: Key, report: list[Runs]) -> None:
        keys = self._model_points.get(point) or {point}
        for runs in report:
            self.solve.budget.spend(runs.made)
            keys.update(runs.by_point)
            for simulation in list(self.solve.memories):
                if runs.names & simulation._identity.names:
                    receive_runs(simulation, self.solve, runs.by_point, runs.made)
        self._model_points.put(point, keys, runs_in_a_gradient(point.n))


def _shares(total: float, count: int) -> list[float]:
    if total == math.inf:
        return [total] * count
    return [total // count + (k < total % count) for k in range(count)]
