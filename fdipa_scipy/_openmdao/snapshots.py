"""The model's variables as its latest runs left them, to put it back without another run."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

from .._adapter.simulation.memory import Latest, key_of
from .._engine.terms.arrays import Array

KEPT_BYTES = 100_000_000
MOST_SNAPSHOTS = 10_000
FEWEST_SNAPSHOTS = 4  # the iterate's, and a few trials'


class Snapshot(NamedTuple):
    point: Array  # at which the model was run, in the driver's scaling
    vectors: list[Array]
    discrete: list[dict[str, Any]]


class Snapshots:
    """Each is filed under the point that fdipa asked for."""

    def __init__(self, model: Any) -> None:
        self.vectors = model._inputs, model._outputs, model._residuals
        self.discrete = model._discrete_inputs, model._discrete_outputs
        size = sum(vector.asarray().nbytes for vector in self.vectors)
        self.room = min(max(KEPT_BYTES // size, FEWEST_SNAPSHOTS), MOST_SNAPSHOTS)
        self._latest = Latest()

    def take(self, x: Array, point: Array) -> None:
        vectors = [vector.asarray(copy=True) for vector in self.vectors]
        discrete = [{name: _copy(value) for name, value in part.items()} for part in self.discrete]
        self._latest.put(key_of(x), Snapshot(point, vectors, discrete), self.room)

    def find(self, x: Array) -> Snapshot | None:
        return self._latest.get(key_of(x))

    def restore(self, snapshot: Snapshot) -> None:
        for vector, values in zip(self.vectors, snapshot.vectors, strict=True):
            vector.set_val(values)
        for variables, saved in zip(self.discrete, snapshot.discrete, strict=True):
            for name, value in saved.items():
                variables[name] = value


def _copy(value: Any) -> Any:
    """Another kind of object may be large, or a handle, so it is kept as it is."""
    return copy.copy(value) if isinstance(value, list | dict | set) else value
