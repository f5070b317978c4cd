"""Turns the option `workers` into a map that keeps the time limit and stops at the first error."""

from __future__ import annotations

import math
import multiprocessing.pool
import os
import time
from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from contextlib import closing
from functools import partial
from typing import Any

from .._engine.problem.functions import Call, Function
from .._engine.terms.arrays import Array
from .._engine.terms.settings import Receiver
from .._engine.terms.status import Status, Stop
from .error_settings import ErrorSettings
from .processes import Processes
from .simulation.errands import Errands
from .simulation.simulation import simulation_behind
from .simulation.solves import Solve
from .task import Failure, Late, Sealed, Task

SETTLING = 1.0  # seconds; calls that take longer are seldom caught answering
_EXECUTOR_MAPS = futures.Executor.map, futures.ProcessPoolExecutor.map


class Workers:
    """A `Mapper`. Processes of our own start at the first call and end at `close`."""

    def __init__(self, workers: Any, solve: Solve, maxtime: float = math.inf) -> None:
        self.solve, self.errands = solve, Errands(solve)
        self.kept_here: list[Call] = []  # constraints that do not go to the workers
        self.deadline = time.time() + maxtime  # by the wall clock, which other machines share
        self.errors = ErrorSettings()
        self.map = workers
        if not callable(workers):
            self.map = Processes(_cores() if workers == -1 else int(workers))
        self.pool = getattr(workers, "__self__", self.map)
        self.pickles = isinstance(
            self.pool, Processes | futures.ProcessPoolExecutor | multiprocessing.pool.Pool
        ) and not isinstance(self.pool, multiprocessing.pool.ThreadPool)

    def check(self, objective: Function) -> None:
        """Refuses an objective that cannot be sent, before any work is spent on it."""
        if objective.differenced and self.pickles:
            assert objective.portable is not None
            simulation = simulation_behind(objective.portable.function)
            Sealed(objective.portable if simulation is None else simulation._model)

    def takes(self, call: Call) -> bool:
        """Constraints are often lambdas, or not written for threads, beside an objective that is.

        A simulation runs when its constraints are called, so that is where it must be spread. A
        constraint that stays may still use one, and the objective's workers then need its runs.
        """
        if simulation_behind(call.function) is not None or Sealed.can_hold(call):
            return True
        self.kept_here.append(call)
        return bool(self.solve.memories)

    def __call__(self, function: Call, points: Sequence[Array], receive: Receiver) -> None:
        simulation = simulation_behind(function.function)
        if simulation is not None:
            simulation._run_all(
                self.solve, points, self._spread, lambda k: receive(k, function(points[k]))
            )
        elif self.solve.memories:
            self._spread_with_runs(function, points, receive)
        else:
            self._spread(function, points, receive)

    def close(self) -> None:
        if isinstance(self.map, Processes):
            self.map.close()

    def _spread_with_runs(self, function: Call, points: Sequence[Array], receive: Receiver) -> None:
        """For a function that may be wrapped round a simulation. What is left is done here."""
        left = list(range(len(points)))
        if self.errands.possible:
            here = any(function is call for call in self.kept_here)
            left = self.errands(function, points, partial(self._spread, here=here), receive)
        remaining = [points[k] for k in left]
        self._spread(function, remaining, lambda k, value: receive(left[k], value), here=True)

    def _spread(
        self,
        function: Callable[[Any], Any],
        points: Sequence[Any],
        receive: Receiver,
        here: bool = False,
    ) -> None:
        """If `here`, the calls are made one by one in this process."""
        if not points:
            return
        sealed = self.pickles and not here
        task = Task(Sealed(function) if sealed else function, self.errors, self.deadline)
        in_series = (task.numbered(point) for point in enumerate(points))
        count, late, failure = 0, False, None
        try:
            with closing(in_series if here else self._answers(task, list(points))) as answers:
                for index, value in answers:
                    count += 1
                    if isinstance(value, Late):
                        late = True
                    elif index < len(points):
                        receive(index, self.errors.replay(value))
        except Failure as error:
            failure = error
        finally:
            task.deadline = -math.inf  # threads skip what is left
        if failure is not None:
            raise failure.unpack()
        if count != len(points):
            raise ValueError(f"Option `workers` gave {count} values for {len(points)} points.")
        if late:
            raise Stop(Status.MAXTIME)

    def _answers(self, task: Task, points: list[Array]) -> Generator[tuple[int, Any]]:
        """The standard pools' maps hold an error back, so their answers are taken as they come."""
        method = getattr(self.map, "__func__", None)
        pending: dict[futures.Future[Any], int] = {}
        try:
            if isinstance(self.map, Processes):
                yield from self.map(task.numbered, list(enumerate(points)))
            elif method is multiprocessing.pool.Pool.map:
                yield from self._from_pool(task, points)
            elif method in _EXECUTOR_MAPS:
                pending.update((self.pool.submit(task, x), k) for k, x in enumerate(points))
                yield from ((pending[f], f.result()) for f in futures.as_completed(pending))
            else:
                found = self.map(task, [x.copy() for x in points])
                if isinstance(found, list):
                    pending = {f: k for k, f in enumerate(found) if isinstance(f, futures.Future)}
                # Dask's `Client.map` and its like return futures.
                yield from enumerate(v.result() if hasattr(v, "result") else v for v in found)
        finally:
            for future in pending:
                future.cancel()

    def _from_pool(self, task: Task, points: list[Array]) -> Generator[tuple[int, Any]]:
        """A pool that is terminated while a process sends its answer may hang, so let it settle."""
        answers = self.pool.imap_unordered(task.numbered, enumerate(points))
        try:
            yield from answers
        except Exception:
            end = time.monotonic() + SETTLING * self.pickles
            while (left := end - time.monotonic()) > 0:
                try:
                    answers.next(left)
                except StopIteration:
                    break
                except Exception:  # another call's error, or the end of the wait
                    continue
            raise


def _cores() -> int:
    """Those that this process may use, which on a cluster are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
