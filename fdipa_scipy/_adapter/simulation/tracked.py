"""The part of a `Simulation` that the bookkeeping of solves and workers needs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from ..._engine.terms.arrays import Array
from .identity import Identity


class Tracked:
    """Is recognized in other processes, and counts its runs. It knows of no solve.

    Stored pickles hold these attributes under their present names.
    """

    def __init__(self, jac: Callable[[Any], Array] | None) -> None:
        """Without a `jac` the model is differenced, so that a solve must remember more runs."""
        self._identity = Identity.of_a_new_simulation()
        self._lock, self.count = threading.Lock(), 0
        self.jac = jac

    def _add_to_count(self, runs: int) -> None:
        with self._lock:
            self.count += runs
