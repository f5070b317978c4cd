"""Finds the solve that a call of a `Simulation` belongs to. Runs are remembered for that one alone.

The user may wrap `sim.fun` in functions of their own, so a solver cannot hand anything down to it.
The call stack tells instead: its innermost solver, fdipa or one of SciPy's, is the one that asks.
"""

from __future__ import annotations

import inspect
import itertools
import math
import os
import threading
import weakref
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

import scipy.optimize

from ..._engine.terms.status import Status, Stop
from .memory import Key, Memory, ModelRun
from .tracked import Tracked

Value = TypeVar("Value")

_SCIPY_SOLVERS = (
    "minimize",
    "basinhopping",
    "brute",
    "differential_evolution",
    "direct",
    "dual_annealing",
    "least_squares",
    "shgo",
    *(name for name in scipy.optimize.__all__ if name.startswith("fmin")),
)
_SOLVER_CODES = {id(inspect.unwrap(getattr(scipy.optimize, s)).__code__) for s in _SCIPY_SOLVERS}
_MARK = "__fdipa_solve__"  # the name under which a frame of SciPy's holds its `Solve`


class Budget:
    """The runs of the model that a solve may still make."""

    def __init__(self, limit: float = math.inf) -> None:
        self.left = math.floor(limit) if limit < math.inf else limit
        self.refused = False
        self._lock = threading.Lock()

    def spend(self, runs: int) -> None:
        """Ends the solve instead, if that many are not left."""
        with self._lock:
            if runs > self.left:
                self.refused = True
                raise Stop(Status.MAXFEV)
            self.left -= runs


class Solve:
    """One call of a solver: its memory of each simulation, and its budget."""

    by_scipy = False

    def __init__(self, maxruns: float = math.inf) -> None:
        self.budget, self.process = Budget(maxruns), os.getpid()
        self.memories: weakref.WeakKeyDictionary[Tracked, Memory] = weakref.WeakKeyDictionary()

    def begin(self) -> None:
        _BETWEEN_SOLVES.memories.clear()
        _RUNNING[next(_NUMBERS)] = self

    def end(self) -> None:
        self.memories.clear()

    def memory(self, simulation: Tracked) -> Memory:
        if (known := self.memories.get(simulation)) is not None:
            return known
        return self.memories.setdefault(simulation, self._first_memory(simulation))

    def charge(self, simulation: Tracked) -> None:
        """The model is about to run."""
        self.budget.spend(1)
        simulation._add_to_count(1)

    def note(self, simulation: Tracked, key: Key, run: ModelRun) -> None:
        """This run has answered a call."""

    def _first_memory(self, simulation: Tracked) -> Memory:
        return Memory(differenced=simulation.jac is None)


_NUMBERS = itertools.count()
_RUNNING: weakref.WeakValueDictionary[int, Solve] = weakref.WeakValueDictionary()
_BETWEEN_SOLVES = Solve()  # for direct calls, and for solvers that are not known here


def within(solve: Solve, function: Callable[..., Value], *arguments: Any) -> Value:
    """Calls the function on behalf of `solve`, which `find_solve` reads from this frame."""
    return function(*arguments)


def find_solve(simulation: Tracked) -> tuple[Solve | None, FrameType | None]:
    """The solve that is calling, if any. Otherwise also the frame of SciPy's that is, if any."""
    frame, caller = inspect.currentframe(), None
    while frame is not None:
        if frame.f_code is within.__code__ or id(frame.f_code) in _SOLVER_CODES:
            if (solve := _solve_at(frame)).process == os.getpid():
                return solve, None
            break  # a forked worker has its parent's frames below its own
        if caller is None and str(frame.f_globals.get("__name__")).startswith("scipy."):
            caller = frame
        frame = frame.f_back
    # A solver's threads have stacks of their own.
    return next(iter(solves_using(simulation)), None), caller


def solves_using(simulation: Tracked) -> list[Solve]:
    """Those that are running in this process, the latest first."""
    running = (reference() for reference in reversed(_RUNNING.valuerefs()))
    return [s for s in running if s and s.process == os.getpid() and simulation in s.memories]


def receive_runs(
    simulation: Tracked, solve: Solve | None, runs: dict[Key, ModelRun], made: int
) -> None:
    """Counts the runs that a worker has made, and keeps them for the solve that asked."""
    simulation._add_to_count(made)
    if solve is not None:
        for key, run in runs.items():
            solve.memory(simulation).keep(key, run)


def between_solves() -> Solve:
    return _BETWEEN_SOLVES


def held_by(frame: FrameType, make: Callable[[], Solve]) -> Solve:
    """A `Solve` that is stored among the frame's variables, and so lasts as long as its call."""
    variables = frame.f_locals
    if _MARK not in variables:
        variables[_MARK] = make()
    return variables[_MARK]


def _solve_at(frame: FrameType) -> Solve:
    if frame.f_code is within.__code__:
        return frame.f_locals["solve"]
    return held_by(frame, _begin_for_scipy)


def _begin_for_scipy() -> Solve:
    solve = Solve()
    solve.by_scipy = True
    solve.begin()
    return solve
