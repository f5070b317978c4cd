"""The engine's entry: phase I, the iteration, and the point to return.

Some constraints may be called only where others hold, so they come in tiers. Phase I meets each
tier before the problem admits the next.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .iteration import Iteration
from .problem.problem import Problem
from .start.boundary import back_at_the_boundary
from .start.least_violation import ROUNDINGS
from .start.phase_one import PhaseOne
from .terms.arrays import EPS, TINY, max_norm
from .terms.point import Iterate, Trial
from .terms.state import Answer, Observer, Residuals, State, WarmStart
from .terms.status import Status, Stop, Verdict

Inspect = Callable[[Problem, Trial], None]  # called where a tier starts, and where the loop does
Resume = Callable[[Problem], WarmStart | None]  # called once phase I has settled the rows

# With every variable fixed, an equality must hold to this relative error. No step can mend it, and
# the values that the user fixed have often lost half of their digits.
FIXED_EQUALITY = math.sqrt(EPS)


class Outcome(NamedTuple):
    verdict: Verdict
    answer: Answer
    state: State | None  # None if the loop never began
    interrupt: KeyboardInterrupt | None


def solve(
    problem: Problem, observer: Observer, warm: Resume | None, inspect: Inspect | None
) -> Outcome:
    """Run it under `np.errstate(all="ignore")`: overflow and NaN are handled, not warned of."""
    run, interrupt = _Run(problem, observer), None
    try:
        verdict = run.optimize(warm, inspect)
    except Stop as stop:
        verdict = Verdict(stop.status)
    except KeyboardInterrupt as error:
        verdict, interrupt = Verdict(Status.INTERRUPTED), error
    except RuntimeError as error:
        if (original := _as_the_user_raised_it(error)) is error:
            raise
        raise original from None
    if run.state is None:
        answer = run.valued or Answer(run.phase_one.nearest)
    else:
        answer = run.state.answer if verdict.status == Status.CONVERGED else run.state.best
    return Outcome(verdict, answer, run.state, interrupt)


def _as_the_user_raised_it(error: RuntimeError) -> BaseException:
    """Python wraps a `StopIteration` that passes through one of the engine's generators."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    ours = frame.f_globals.get("__name__", "").startswith(f"{__package__}.")
    return error.__cause__ if ours and isinstance(error.__cause__, StopIteration) else error


class _Run:
    """Holds what has been found so far, since a limit may end the run at any call."""

    def __init__(self, problem: Problem, observer: Observer) -> None:
        self.problem, self.observer = problem, observer
        self.phase_one = PhaseOne(problem, observer)
        self.valued: Answer | None = None  # the last point before the loop at which f was called
        self.state: State | None = None

    def optimize(self, warm: Resume | None, inspect: Inspect | None) -> Verdict:
        problem = self.problem
        while True:
            if inspect and problem.n:
                inspect(problem, problem.start)
            if not (problem.waiting and problem.n):
                break
            if (guarded := next(self.phase_one.interior_points(), None)) is None:
                return self.phase_one.verdict
            problem.admit(guarded)
        for trial in self.phase_one.interior_points():
            if not problem.n:
                return self._judge_fixed_point()
            if (start := self._usable(trial)) is not None:
                break
        else:
            return self.phase_one.verdict
        if inspect:
            inspect(problem, start)
        if (nearer := back_at_the_boundary(problem, start, problem.box.start)) is not None:
            start = self._usable(nearer, start.f) or start
        iteration = Iteration(problem, problem.settings, start, self.observer)
        self.state = iteration.state
        verdict = iteration.run(warm(problem) if warm else None)
        if verdict.status != Status.CONVERGED:
            return verdict
        if not problem.ties_hold(self.state.point):
            return Verdict(Status.STALLED)
        if not self.state.nit and problem.settings.maxiter:
            iteration.count_start_as_step()
        return verdict

    def _judge_fixed_point(self) -> Verdict:
        """With no variable free, an inequality that holds to its rounding is loosened."""
        problem = self.problem
        while True:
            point, m = problem.start, problem.m
            magnitude = np.maximum(abs(problem.rows.offset), max_norm(problem.full(point.x)))
            rounding = ROUNDINGS * EPS * magnitude[:m] + TINY
            met = np.concatenate(
                (point.g < rounding, abs(point.h) <= FIXED_EQUALITY * magnitude[m:])
            )
            if met[:m].all() and (tight := np.flatnonzero(point.g >= 0)).size:
                problem.loosen(point, tight, rounding[tight])
            if not (problem.waiting and met[:m].all()):
                break
            problem.admit(problem.start)
        point = problem.start
        f = math.nan if problem.waiting else problem.objective(point)
        if not met.all():
            self.valued = Answer(point, f)
            return Verdict(Status.INFEASIBLE, np.flatnonzero(~met))
        self.valued = Answer(point, f, Residuals(np.zeros(len(point.rows))))
        return Verdict(Status.CONVERGED if math.isfinite(f) else Status.NOT_FINITE)

    def _usable(self, trial: Trial, ceiling: float = math.inf) -> Iterate | None:
        f = self.problem.objective(trial)
        if (good := -math.inf < f < ceiling) or self.valued is None:
            self.valued = Answer(trial, f)
        if not good or (start := self.problem.differentiate(trial, f)) is None:
            return None
        self.valued = Answer(start, f)
        return start
