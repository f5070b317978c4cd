"""The engine's entry: phase I, the iteration, and the point to return."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .iteration import Iteration
from .problem.problem import Problem
from .start.phase_one import PhaseOne
from .terms.arrays import EPS, max_norm
from .terms.point import Point
from .terms.state import Observer, Residuals, State, WarmStart
from .terms.status import Status, Stop

Inspect = Callable[[Problem, Point], None]  # called at x0, and at the first interior point


class Outcome(NamedTuple):
    status: Status
    state: State  # its point and residuals are the answer
    interrupt: KeyboardInterrupt | None = None


def solve(
    problem: Problem, observer: Observer, warm: WarmStart | None, inspect: Inspect | None
) -> Outcome:
    """Run it under `np.errstate(all="ignore")`: overflow and NaN are handled, not warned of."""
    state, interrupt = State(problem.start), None
    try:
        if problem.n:
            status = _optimize(problem, state, observer, warm, inspect)
        else:
            status = _judge_fixed_point(problem, state)
    except Stop as stop:
        status = stop.status
    except KeyboardInterrupt as error:
        status, interrupt = Status.INTERRUPTED, error
    if status != Status.CONVERGED and state.best is not None:
        state.point, state.residuals = state.best, state.best_residuals
    return Outcome(status, state, interrupt)


def _optimize(
    problem: Problem,
    state: State,
    observer: Observer,
    warm: WarmStart | None,
    inspect: Inspect | None,
) -> Status:
    def usable(point: Point) -> bool:
        state.point = point
        if not math.isfinite(problem.objective(point)):
            return False
        state.best = point
        return problem.differentiate(point)

    settings = problem.settings
    if inspect:
        inspect(problem, problem.start)
    PhaseOne(problem, state, observer).run(usable)
    if inspect:
        inspect(problem, state.point)
    status = Iteration(problem, settings, state, observer, warm).run()
    if status == Status.CONVERGED and state.nit == 0 and settings.maxiter:
        state.nit, state.step_length = 1, 0.0  # as in SciPy, finding x0 optimal is one iteration
        observer.iterate(state)
    return status


def _judge_fixed_point(problem: Problem, state: State) -> Status:
    point = state.point
    sizes = np.maximum(abs(problem.rows.offset[problem.m :]), max_norm(problem.full(point.x)))
    unmet = np.concatenate((~(point.g < 0), ~(abs(point.h) <= math.sqrt(EPS) * sizes)))
    state.conflict = np.flatnonzero(unmet)
    f = problem.objective(point)
    if state.conflict.size:
        return Status.INFEASIBLE
    state.residuals = Residuals(np.zeros(len(point.rows)))
    return Status.CONVERGED if math.isfinite(f) else Status.NOT_FINITE
