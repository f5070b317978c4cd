"""One run on inputs that have been read: the workers' lifetime, the engine, and the result."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.problem.functions import CACHE_ADVICE, Constraint, Objective, Recount
from .._engine.problem.problem import Problem
from .._engine.solve import solve
from .._engine.terms.arrays import Array
from .._engine.terms.point import Iterate, Trial
from .._engine.terms.settings import Settings
from .._engine.terms.state import Answer
from .._engine.terms.status import Status, Stop, Verdict
from . import warm_start
from .callback import Callback
from .derivative_check import check_derivatives
from .messages import RUNS_SPENT, as_limit_on_runs, message
from .options import Options
from .progress import Progress, history_of
from .result import describe, describe_unstarted
from .simulation.solves import Solve, within
from .workers import Workers

Ending: TypeAlias = tuple[OptimizeResult, KeyboardInterrupt | None]

_CUT_SHORT = Status.MAXITER, Status.MAXFEV, Status.MAXTIME, Status.INTERRUPTED, Status.CALLBACK
_UNSTARTED = "Interrupted from the keyboard, before the constraints' first values were known."


@dataclass
class Run:
    objective: Objective
    constraints: Sequence[Constraint]
    bounds: tuple[Array, Array]
    with_bounds: bool
    options: Options
    callback: Callback | None

    def __call__(self, start: Array, saved: dict[str, Any] | None) -> OptimizeResult:
        self.started = time.perf_counter()
        self.simulations = Solve(self.options.maxruns)
        settings, workers = self.options.settings, None
        if self.options.workers is not None:
            workers = Workers(self.options.workers, self.simulations, settings.maxtime)
            workers.check(self.objective)
            settings = replace(settings, workers=workers)
        self.simulations.begin()
        try:
            with np.errstate(all="ignore"):
                result, interrupt = within(self.simulations, self._solve, start, saved, settings)
        finally:
            self.simulations.end()
            if workers is not None:
                workers.close()
        if interrupt is not None:
            interrupt.result = result  # type: ignore[attr-defined]
            raise interrupt
        return result

    def _solve(self, start: Array, saved: dict[str, Any] | None, settings: Settings) -> Ending:
        while True:
            try:
                return self._attempt(start, saved, settings)
            except Recount:  # before the first step, and at most once for each constraint
                for constraint in self.constraints:
                    constraint.pause = None
            except KeyboardInterrupt as interrupt:
                return self._unstarted(start, Status.INTERRUPTED, _UNSTARTED), interrupt
            except Stop as stop:  # only the budget of runs can end the first call
                return self._unstarted(start, stop.status, RUNS_SPENT), None

    def _attempt(self, start: Array, saved: dict[str, Any] | None, settings: Settings) -> Ending:
        problem = Problem(self.objective, self.constraints, *self.bounds, start, settings)
        problem.started = self.started
        if settings.hessian == "exact" and problem.missing_hessians:
            missing = ", ".join(f"`{name}`" for name in problem.missing_hessians)
            raise ValueError(f"Option `hessian='exact'` needs a callable {missing}.")
        progress = Progress(problem, self.options, self.callback, self.with_bounds)
        warm = None if saved is None else partial(warm_start.fit, saved)
        verdict, answer, state, interrupt = solve(problem, progress, warm, self._inspect)
        out_of_runs = self.simulations.budget.refused and interrupt is None
        if out_of_runs:  # even if a wrapper has caught the `Stop`, and returned a value of its own
            verdict = Verdict(Status.MAXFEV)
        if verdict.status not in _CUT_SHORT:
            try:
                with contextlib.suppress(Stop):
                    problem.watch.before_verdict(
                        problem, problem.full(answer.point.x), answer.point
                    )
            except KeyboardInterrupt as error:
                verdict, interrupt = Verdict(Status.INTERRUPTED), error

        result = describe(problem, answer, state, self.with_bounds)
        text = _explain(verdict, problem, answer)
        result.update(
            success=verdict.status == Status.CONVERGED,
            status=int(verdict.status),
            message=as_limit_on_runs(text) if out_of_runs else text,
        )
        if self.options.history:
            result["history"] = progress.history()
        progress.finish(result)
        return result, interrupt

    def _inspect(self, problem: Problem, point: Trial) -> None:
        """Every function has been called by the first iterate, so any simulation has shown."""
        limited = self.options.maxruns < math.inf
        if limited and isinstance(point, Iterate) and not self.simulations.memories:
            raise ValueError(
                "Option `maxruns` limits the runs of a `Simulation`, but no function uses one. "
                "To limit the calls of `fun`, use `maxfev`."
            )
        if self.options.check_derivatives:
            check_derivatives(problem, point)

    def _unstarted(self, start: Array, status: Status, text: str) -> OptimizeResult:
        blocks = len(self.constraints) + self.with_bounds
        result = describe_unstarted(start, blocks, time.perf_counter() - self.started)
        result.update(success=False, status=int(status), message=text)
        if self.options.history:
            result["history"] = history_of([], [], len(start))
        return result


def _explain(verdict: Verdict, problem: Problem, answer: Answer) -> str:
    """A constraint that never moved is no evidence that the set is empty."""
    status, text = verdict.status, message(verdict, problem, answer)
    if status == Status.CONVERGED or status in _CUT_SHORT:
        return text
    if not (unmoved := problem.watch.unmoved_rows(answer.point)).size:
        return text
    row = problem.rows.describe(unmoved[0])
    doubt = f"{row} is not met, and no move of x has changed it. If it {CACHE_ADVICE}"
    if status == Status.INFEASIBLE and unmoved[0] in verdict.conflict:
        return f"No feasible point was found: {doubt} If not, the problem may be infeasible."
    return f"{text} Also, {doubt}"
