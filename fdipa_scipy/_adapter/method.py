"""`fdipa`, the callable that `scipy.optimize.minimize` takes as its method."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._engine.problem import Problem
from .._engine.solve import solve
from .._engine.status import Status
from . import warm_start
from .bounds import read_bounds, read_point
from .callback import Callback
from .constraints import read_constraints, read_objective
from .messages import message
from .options import read_options
from .progress import Progress
from .result import describe
from .workers import Workers


def fdipa(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> OptimizeResult:
    """DOC"""
    x0 = read_point(x0, "x0")
    notes: list[str] = []
    chosen = read_options(options, len(x0), notes)
    objective = read_objective(fun, args, jac, hess, hessp)
    lower, upper = read_bounds(bounds, len(x0))
    constraints = read_constraints(constraints, len(x0), notes)
    callback = None if callback is None else Callback(callback)
    saved = None if chosen.warm_start is None else warm_start.read(chosen.warm_start, len(x0))
    for note in notes:
        warnings.warn(note, OptimizeWarning, stacklevel=3)

    settings, workers = chosen.settings, None
    if chosen.workers not in (None, 1):
        workers = Workers(chosen.workers)
        workers.check(objective)
        settings = replace(settings, workers=workers)
    try:
        with np.errstate(all="ignore"):
            start = x0 if saved is None else read_point(saved["x"], "warm_start.x")
            problem = Problem(objective, constraints, lower, upper, start, settings)
            if settings.hessian == "exact" and problem.missing_hessians:
                missing = ", ".join(f"`{name}`" for name in problem.missing_hessians)
                raise ValueError(f"Option `hessian='exact'` needs a callable {missing}.")
            progress = Progress(problem, chosen, callback, bounds is not None)
            warm = None if saved is None else warm_start.fit(saved, problem)
            status, state, interrupt = solve(problem, settings, progress, warm)
            result = describe(problem, state, bounds is not None)
    finally:
        if workers is not None:
            workers.close()

    result.update(
        success=status == Status.CONVERGED,
        status=int(status),
        message=message(status, problem, state),
        warm_state=warm_start.save(problem, state),
    )
    if chosen.history:
        result["history"] = progress.history()
    progress.finish(result)
    if interrupt is not None:
        interrupt.result = result  # type: ignore[attr-defined]
        raise interrupt
    return result


def _custom() -> str:
    return "_custom"


# `shgo` calls `method.lower()`, and forwards bounds and constraints under this name.
fdipa.lower = _custom  # type: ignore[attr-defined]
