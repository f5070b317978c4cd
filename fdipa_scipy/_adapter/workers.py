"""Turns the option `workers` into a map."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from .._engine.problem.functions import Function


class Workers:
    """A map-like callable. A pool of our own starts at the first call and ends at `close`."""

    def __init__(self, workers: Any) -> None:
        self.workers = workers
        self.pool: ProcessPoolExecutor | None = None

    def check(self, objective: Function) -> None:
        if objective.differenced and not callable(self.workers) and not objective.picklable:
            raise ValueError(
                "Option `workers` sends `fun` and `args` to other processes, so they must be "
                "picklable: define `fun` at the top level of a module, or pass a thread pool's map."
            )

    def __call__(self, function: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
        points = list(points)
        if callable(self.workers):
            found = list(self.workers(function, points))
        else:
            if self.pool is None:
                count = os.cpu_count() if self.workers == -1 else int(self.workers)
                self.pool = ProcessPoolExecutor(count)
            found = list(self.pool.map(function, points))
        if len(found) != len(points):
            raise ValueError(f"Option `workers` gave {len(found)} values for {len(points)} points.")
        # Dask's `Client.map` and its like return futures.
        return [value.result() if hasattr(value, "result") else value for value in found]

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown(cancel_futures=True)
