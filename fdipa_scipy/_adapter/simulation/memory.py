"""What one solve remembers of one simulation's runs."""

from __future__ import annotations

import hashlib
import threading
from collections import OrderedDict
from typing import Any, NamedTuple

from ..._engine.terms.arrays import Array

KEPT_BYTES = 10_000_000  # of older runs, in case a solver comes back to one
BYTES_FOR_A_RUN = 4000  # charged beside its rows, so that a small model keeps thousands at most
RUNS_FOR_A_VARIABLE = 4  # second-order differences, of the constraints and of the objective
FEWEST_RUNS = 32  # a search, or the smallest batch of differences
KEPT_DERIVATIVES = 2  # the iterate's and a trial's


class ModelRun(NamedTuple):
    """What the model returned, in its own precision; `c` is None if it failed."""

    f: Any
    c: Array | None


class Key(NamedTuple):
    """Stands for a point. It is a digest, so that n difference points do not take n^2 numbers."""

    digest: bytes
    n: int


def key_of(x: Array) -> Key:
    """Adding 0 makes -0.0 the same point as 0.0."""
    return Key(x.dtype.char.encode() + hashlib.sha256((x + 0.0).tobytes()).digest(), len(x))


def runs_in_a_gradient(n: int) -> int:
    """The most runs that differences take around one point, with a search beside them."""
    return FEWEST_RUNS + RUNS_FOR_A_VARIABLE * n


class Latest:
    """A table that drops the entries used longest ago. Threads may share it."""

    def __init__(self) -> None:
        self._entries: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any) -> Any:
        """None if there is no such entry."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            return self._entries.get(key)

    def put(self, key: Any, value: Any, room: int) -> None:
        with self._lock:
            self._entries[key] = value
            self._entries.move_to_end(key)
            while len(self._entries) > room:
                self._entries.popitem(last=False)

    def items(self) -> list[tuple[Any, Any]]:
        with self._lock:
            return list(self._entries.items())


class Memory:
    def __init__(self, differenced: bool) -> None:
        self.differenced = differenced
        self.clear()

    def clear(self) -> None:
        self.runs, self.derivatives = Latest(), Latest()
        self.rows: int | None = None  # as the first sound run returned them

    def keep(self, key: Key, run: ModelRun) -> None:
        if self.rows is None and run.c is not None:
            self.rows = run.c.size
        needed = runs_in_a_gradient(key.n) if self.differenced else FEWEST_RUNS
        self.runs.put(key, run, max(needed, KEPT_BYTES // (BYTES_FOR_A_RUN + 8 * (self.rows or 0))))
