"""Pictures of a run made with ``options={"history": True}``. Needs the extra ``[plot]``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._adapter.bounds import read_bounds
from ._adapter.constraints import read_constraints, read_objective
from ._engine.problem.problem import Problem
from ._engine.terms.arrays import Array
from ._engine.terms.settings import Settings
from ._extras import missing_extra

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise missing_extra("plot", "matplotlib") from error

__all__ = ["convergence", "path"]

_GRID = 121


def convergence(res: OptimizeResult, *, ax: Axes | None = None) -> Axes:
    """Plot the optimality, the violation and the distance of f from its last value.

    Parameters
    ----------
    res : OptimizeResult
        From a run with ``options={"history": True}``.
    ax : matplotlib.axes.Axes, optional
        By default, a new figure's.

    Returns
    -------
    ax : matplotlib.axes.Axes
    """
    history = _history(res)
    ax = plt.subplots()[1] if ax is None else ax
    curves = {
        "optimality": history["optimality"],
        "constraint violation": history["constr_violation"],
        "|f - final f|": abs(history["fun"] - res.fun),
    }
    for label, values in curves.items():
        if values.any() or label == "optimality":
            ax.plot(np.where(values > 0, values, np.nan), ".-", label=label)
    if any(values.any() for values in curves.values()):
        ax.set_yscale("log")
    ax.set_xlabel("iteration")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def path(
    res: OptimizeResult,
    fun: Callable[..., Any],
    *,
    bounds: Any = None,
    constraints: Any = (),
    args: Any = (),
    ax: Axes | None = None,
) -> Axes:
    """Plot the iterates of a problem in two variables, over its feasible region and contours.

    `fun` is called on a grid of up to 14,641 points, all strictly inside the bounds and
    inequalities. Equalities are drawn as dashed lines.

    Parameters
    ----------
    res : OptimizeResult
        From a run with ``options={"history": True}``.
    fun, bounds, constraints, args
        As they were passed to `minimize`.
    ax : matplotlib.axes.Axes, optional
        By default, a new figure's. Limits already set on it are kept.

    Returns
    -------
    ax : matplotlib.axes.Axes
    """
    iterates = _history(res)["x"]
    if iterates.shape[1] != 2:
        raise ValueError(f"`path` draws two variables, but `res` has {iterates.shape[1]}.")
    lower, upper = read_bounds(bounds, 2)
    objective = read_objective(_without_gradient(fun), args, None, None, None)
    blocks = read_constraints(constraints, 2, [])
    with np.errstate(all="ignore"):
        problem = Problem(objective, blocks, lower, upper, iterates[-1], Settings())
    if problem.n != 2:
        raise ValueError("`path` draws two free variables, but `bounds` fixes one.")

    ax = plt.subplots()[1] if ax is None else ax
    view = _view(ax, iterates, lower, upper)
    low, high = np.maximum(view[:, 0], lower), np.minimum(view[:, 1], upper)
    if (low < high).all():
        _draw_problem(ax, problem, low + 1e-6 * (high - low), high - 1e-6 * (high - low))
    ax.plot(*iterates.T, "o-", color="C0", markersize=4, label="fdipa")
    ax.plot(*res.x, "*", color="C0", markersize=14, markeredgecolor="black", zorder=5)
    ax.set(xlim=view[0], ylim=view[1], xlabel="x[0]", ylabel="x[1]")
    return ax


def _without_gradient(fun: Any) -> Any:
    """With ``jac=True``, `fun` returns a pair."""

    def value(*arguments: Any) -> Any:
        found = fun(*arguments)
        return found[0] if isinstance(found, tuple | list) and len(found) == 2 else found

    return value if callable(fun) else fun


def _history(res: OptimizeResult) -> dict[str, Array]:
    if "history" not in res:
        raise ValueError('`res` has no history. Run `minimize` with options={"history": True}.')
    if not len(res["history"]["x"]):
        raise ValueError(f"`res` has no iterate to draw: {res.message}")
    return res["history"]


def _view(ax: Axes, iterates: Array, lower: Array, upper: Array) -> Array:
    """The limits of each axis: around the iterates, and not far beyond the bounds."""
    low, high = iterates.min(axis=0), iterates.max(axis=0)
    margin = np.maximum(0.6 * (high - low), 0.2 * np.maximum(abs(low), abs(high)))
    margin[margin == 0] = 1.0
    low, high = np.maximum(low - margin, lower), np.minimum(high + margin, upper)
    view = np.column_stack((low - 0.04 * (high - low), high + 0.04 * (high - low)))
    if not ax.get_autoscalex_on():
        view[0] = ax.get_xlim()
    if not ax.get_autoscaley_on():
        view[1] = ax.get_ylim()
    return view


def _draw_problem(ax: Axes, problem: Problem, low: Array, high: Array) -> None:
    x, y = np.meshgrid(*np.linspace(low, high, _GRID).T)
    points = np.column_stack((x.ravel(), y.ravel()))
    rows = np.full((len(points), problem.m + problem.p), np.nan)
    f = np.full(len(points), np.nan)
    with np.errstate(all="ignore"):
        for k, grid_point in enumerate(points):
            if (point := problem.evaluate(grid_point)) is not None:
                rows[k], f[k] = point.rows, problem.objective(point)

    g = rows[:, problem.box.count : problem.m]
    worst = g.max(axis=1) if g.size else np.full(len(points), -1.0)
    if (worst < 0).any():
        levels = np.array([np.nanmin(worst) - 1, 0.0])
        ax.contourf(x, y, worst.reshape(x.shape), levels, colors=["#e3f0dc"])
    if (worst < 0).any() and (worst > 0).any():
        ax.contour(x, y, worst.reshape(x.shape), [0.0], colors="#4d7a3a", linewidths=1.2)
    if (finite := np.isfinite(f)).any() and np.ptp(f[finite]) > 0:
        levels = np.unique(np.quantile(f[finite], np.linspace(0.02, 0.98, 12)))
        masked = np.ma.masked_invalid(f.reshape(x.shape))
        ax.contour(x, y, masked, levels, colors="0.55", linewidths=0.6, linestyles="solid")
    for h in rows[:, problem.m :].T:
        if (h < 0).any() and (h > 0).any():
            ax.contour(x, y, h.reshape(x.shape), [0.0], colors="black", linestyles="dashed")
