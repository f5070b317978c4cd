"""Brings runs back from worker processes that are not fdipa's, such as those of SciPy's methods.

Such a worker returns only the function's value. So the value is of a subclass whose pickle holds
the runs as well. Unpickling hands them to the original simulation, and gives the plain value.
"""

from __future__ import annotations

import multiprocessing
import numbers
import os
import weakref
from typing import Any

import numpy as np

from .errands import Runs, Visit
from .solves import receive_runs, solves_using
from .tracked import Tracked

_ORIGINALS: weakref.WeakValueDictionary[bytes | str, Tracked] = weakref.WeakValueDictionary()


def expect_parcels(simulation: Tracked) -> None:
    for name in simulation._identity.names:
        _ORIGINALS[name] = simulation


class Abroad(Visit):
    """One call in such a worker."""

    def __init__(self, homes: set[int], by_scipy: bool) -> None:
        super().__init__()
        self.homes, self.by_scipy = homes, by_scipy

    def charge(self, simulation: Tracked) -> None:
        super().charge(simulation)
        simulation._add_to_count(1)  # the copy here keeps a count of its own

    def pack(self, value: Any) -> Any:
        """SciPy's workers turn a float into an array, and only an array stays a parcel then."""
        parcel: Any
        if type(value) is np.float64 and not self.by_scipy:
            parcel = _Float(value)
        else:
            parcel = np.array(value).view(_Array if np.ndim(value) else _Scalar)
        parcel.visit = self
        return parcel


def homes_of(simulation: Tracked, by_scipy: bool) -> set[int]:
    """The processes that may be waiting for the value; none if this one is no worker."""
    parent, origin = multiprocessing.parent_process(), simulation._identity.process
    # Any one sign has an innocent cause: a pickle from a file, a child process with simulations of
    # its own, or a call such as `approx_fprime(x, sim.fun)`.
    signs = origin != os.getpid(), parent is not None, by_scipy
    return {origin, getattr(parent, "pid", origin)} - {os.getpid()} if sum(signs) > 1 else set()


class _Float(np.float64):  # type: ignore[misc]
    visit: Abroad

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _deliver, (np.float64(float(self)), self.visit.homes, self.visit.report())


class _Array(np.ndarray):
    """What is computed from it, such as its negative, is a parcel too."""

    visit: Abroad | None

    def __array_finalize__(self, source: Any) -> None:
        self.visit = getattr(source, "visit", None)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        homes, report = (self.visit.homes, self.visit.report()) if self.visit else (set(), [])
        return _deliver, (np.asarray(self)[()], homes, report)


@numbers.Number.register
class _Scalar(_Array):
    """It counts as a number, or SciPy would take its item."""

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)


def _deliver(value: Any, homes: set[int], report: list[Runs]) -> Any:
    """A pool unpickles in a thread of its own, and would hang on an error here."""
    for runs in report if os.getpid() in homes else ():
        for simulation in {_ORIGINALS.get(name) for name in runs.names}:
            if simulation is not None:
                solve = next(iter(solves_using(simulation)), None)
                receive_runs(simulation, solve, runs.by_point, runs.made)
    return value
