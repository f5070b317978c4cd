"""Follows a run: the printed lines, the history and the callback."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.problem.problem import Problem
from .._engine.terms.arrays import Array, max_norm
from .._engine.terms.point import Trial
from .._engine.terms.state import State
from .callback import Callback
from .options import Options
from .result import describe, violation

_COLUMNS = ("fun", "constr_violation", "optimality", "step", "nfev")
_HEADER = (
    f"{'nit':>5} {'f':>17} {'violation':>10} {'optimality':>10} {'step':>9} {'nfev':>7}  phase"
)


def history_of(points: list[Array], records: list[tuple[float, ...]], n: int) -> dict[str, Any]:
    columns = np.array(records).reshape(-1, len(_COLUMNS)).T
    history = {name: column.copy() for name, column in zip(_COLUMNS, columns, strict=True)}
    history["nfev"] = history["nfev"].astype(int)
    return {"x": np.array(points).reshape(-1, n), **history}


class Progress:
    def __init__(
        self, problem: Problem, options: Options, callback: Callback | None, with_bounds: bool
    ) -> None:
        self.problem, self.options = problem, options
        self.callback, self.with_bounds = callback, with_bounds
        self.printing, self.lines, self.nit = options.verbosity >= 2, 0, 0
        self.points: list[Array] = []
        self.records: list[tuple[float, ...]] = []

    def seek(self, phase: str, trial: Trial) -> None:
        if self.printing:
            self._print(
                phase,
                math.nan,
                violation(self.problem, trial),
                math.nan,
                math.nan,
                self.problem.function.nfev,
            )

    def iterate(self, state: State) -> None:
        """Iteration 0 is the first interior point; the callback does not get it."""
        point, self.nit = state.point, state.nit
        if self.printing or self.options.history:
            optimality = max_norm(point.grad + point.transposed.dot(state.residuals.multipliers))
            record = (
                point.f,
                violation(self.problem, point),
                optimality,
                state.step_length,
                self.problem.function.nfev,
            )
            if self.options.history:
                self.points.append(self.problem.full(point.x))
                self.records.append(record)
            if self.printing:
                self._print("optimize", *record)
        if self.callback is not None and state.nit:
            x = self.problem.full(point.x)
            self.callback(
                x, lambda: describe(self.problem, state.answer, state, self.with_bounds, brief=True)
            )

    def history(self) -> dict[str, Any]:
        return history_of(self.points, self.records, self.problem.total)

    def finish(self, result: OptimizeResult) -> None:
        if self.options.verbosity >= 1:
            print(
                f"{result.message}\n"
                f"f = {result.fun:.10g}, violation {result.constr_violation:.1e}, "
                f"optimality {result.optimality:.1e}; {result.nit} iterations, "
                f"{result.nfev} evaluations, {result.njev} gradients."
            )

    def _print(
        self, phase: str, f: float, excess: float, optimality: float, step: float, nfev: int
    ) -> None:
        if not self.lines:
            print(_HEADER)
        self.lines += 1
        cells = ((f, 17, ".9e"), (excess, 10, ".2e"), (optimality, 10, ".2e"), (step, 9, ".2e"))
        text = " ".join(
            ("-" if math.isnan(v) else format(v, form)).rjust(width) for v, width, form in cells
        )
        print(f"{self.nit:5} {text} {nfev:7}  {phase}", flush=True)
