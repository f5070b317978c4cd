"""Saves and reads the state from which a later run resumes: plain data, with a format number."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._engine.problem.problem import Problem
from .._engine.problem.rows import Rows
from .._engine.problem.values import as_floats
from .._engine.terms.arrays import Array, every, is_finite
from .._engine.terms.state import Answer, State, WarmStart

FORMAT = 1
OBJECTIVE = -1  # its number among the functions whose Hessians were learned
UNCALLED = -1  # the number of rows of a constraint whose guards were never met


def save(problem: Problem, answer: Answer, state: State | None, brief: bool) -> dict[str, Any]:
    """Multipliers are stored by the user's rows, so they outlive a change of limits.

    A callback may keep every result, so its states are `brief`: linear in the variables.
    """
    saved = {
        "format": FORMAT,
        "x": problem.full(answer.point.x).copy(),
        "rows": [constraint.count for constraint in problem.given],
        "free": problem.free.copy(),
    }
    if state is not None and state.curvature is not None:
        estimate = answer.residuals.multipliers
        multipliers = estimate if estimate.size else state.multipliers
        saved["multipliers"] = problem.rows.unstack(multipliers)
        curvature = state.curvature.save(brief)
        if "elements" in curvature:
            curvature["elements"] = _by_user_rows(curvature["elements"], problem.rows)
        # SciPy cannot print a result that holds an empty dict.
        saved["curvature"] = curvature or {"kept": False}
    return saved


def save_point(x: Array) -> dict[str, Any]:
    """For a run that ended before its rows were counted; -1 matches any."""
    return {"format": FORMAT, "x": x.copy(), "rows": [-1], "free": np.arange(len(x))}


def read(result: Any, n: int) -> dict[str, Any]:
    """A checked copy, so that damage shows here and not deep in the run."""
    given = result.get("warm_state", result) if isinstance(result, Mapping) else None
    if not (isinstance(given, Mapping) and "format" in given):
        raise ValueError("Option `warm_start` must be a result of fdipa, or its `warm_state`.")
    if np.ndim(given["format"]) or given["format"] != FORMAT:
        raise ValueError(
            f"Option `warm_start` has format {given['format']!r:.60}, and this version reads "
            f"format {FORMAT}. Upgrade fdipa_scipy."
        )
    x = _entry(given, "x", (None,))
    if len(x) != n:
        raise ValueError(
            f"Option `warm_start` comes from a problem with {len(x)} variables; this one has {n}."
        )
    rows, free = _entry(given, "rows", (None,)), _entry(given, "free", (None,))
    _require(every((rows % 1 == 0) & (rows >= -1)), "rows", "must hold counts")
    _require(every(np.isin(free, np.arange(n))), "free", "must hold indices of variables")
    saved: dict[str, Any] = {"x": x, "rows": [int(count) for count in rows], "free": free}
    if "multipliers" in given or "curvature" in given:
        # A run that failed may leave NaN here; then only the point carries over.
        size = len(free) + sum(saved["rows"])
        saved["multipliers"] = _entry(given, "multipliers", (size,), finite=False)
        saved["curvature"] = _read_curvature(given.get("curvature"), len(free), size)
    return saved


def fit(saved: Mapping[str, Any], problem: Problem) -> WarmStart | None:
    """None if only the point carries over."""
    counts = [constraint.count for constraint in problem.constraints]
    fits = len(saved["rows"]) == len(counts) and all(
        before in (now, UNCALLED) for before, now in zip(saved["rows"], counts, strict=True)
    )
    if not fits and saved["rows"] != [UNCALLED]:
        raise ValueError(
            f"Option `warm_start` comes from a problem whose constraints have "
            f"{saved['rows']} rows; this one's have {counts}."
        )
    if "multipliers" not in saved or not np.array_equal(saved["free"], problem.free):
        return None
    rows = problem.rows
    multipliers: Array = saved["multipliers"][rows.index] * rows.sign
    if not is_finite(multipliers):
        return None
    multipliers[: rows.m] = np.maximum(multipliers[: rows.m], 0.0)
    curvature = dict(saved["curvature"])
    if "elements" in curvature:
        curvature["elements"] = _by_engine_rows(curvature["elements"], rows)
    return WarmStart(multipliers, curvature)


def _by_user_rows(entries: dict[str, Array], rows: Rows) -> dict[str, Array]:
    """Each function is numbered as its multiplier is. Of a row's two sides, one is kept."""
    index, sign = np.append(rows.index, OBJECTIVE), np.append(rows.sign, 1.0)
    function = entries["function"]
    kept = np.isin(function, np.unique(index, return_index=True)[1])
    entries = entries | {"function": index[function], "value": sign[function] * entries["value"]}
    return {key: column[kept] for key, column in entries.items()}


def _by_engine_rows(entries: dict[str, Array], rows: Rows) -> dict[str, Array]:
    """Each side of a nonlinear row gets that row's Hessian, with its own sign."""
    index, sign = np.append(rows.index, OBJECTIVE), np.append(rows.sign, 1.0)
    sides = []
    for side in (-1.0, 1.0):
        row_of = np.full(rows.starts[-1] + 1, -1)
        own = np.flatnonzero((sign == side) & (np.append(rows.curved, 1.0) > 0))
        row_of[index[own]] = own
        function = row_of[entries["function"]]
        moved = entries | {"function": function, "value": side * entries["value"]}
        sides.append({key: column[function >= 0] for key, column in moved.items()})
    return {key: np.concatenate([side[key] for side in sides]) for key in entries}


def _read_curvature(given: Any, n: int, rows: int) -> dict[str, Any]:
    _require(isinstance(given, Mapping), "curvature", "must be a dict")
    saved = dict(given)
    if "bfgs" in given:
        saved["bfgs"] = matrix = _entry(given, "bfgs", (n, n))
        _require(every(matrix.diagonal() > 0), "bfgs", "must have a positive diagonal")
    if given.keys() & {"diagonal", "steps", "changes"}:
        saved["diagonal"] = diagonal = _entry(given, "diagonal", (n,))
        saved["steps"] = steps = _entry(given, "steps", (None, n))
        saved["changes"] = changes = _entry(given, "changes", steps.shape)
        _require(every(diagonal > 0), "diagonal", "must be positive")
        _require(every((steps * changes).sum(axis=1) > 0), "changes", "must point along 'steps'")
    if "elements" in given:
        saved["elements"] = _read_elements(given["elements"], n, rows)
    if "remainder" in given:
        _require(isinstance(given["remainder"], Mapping), "remainder", "must be a dict")
        saved["remainder"] = _read_curvature(given["remainder"], n, rows)
    return saved


def _read_elements(given: Any, n: int, rows: int) -> dict[str, Array]:
    _require(isinstance(given, Mapping), "elements", "must be a dict")
    entries = {"value": _entry(given, "value", (None,))}
    for key, least, end in (("function", OBJECTIVE, rows), ("first", 0, n), ("second", 0, n)):
        index = _entry(given, key, entries["value"].shape)
        _require(
            every((index % 1 == 0) & (index >= least) & (index < end)), key, "must hold indices"
        )
        entries[key] = index.astype(np.int64)
    return entries


def _entry(
    given: Mapping[str, Any], key: str, shape: tuple[int | None, ...], finite: bool = True
) -> Array:
    """None in `shape` stands for any length."""
    _require(given.get(key) is not None, key, "is missing")
    try:
        array = as_floats(given[key])
    except (TypeError, ValueError):
        raise _damaged(key, "must hold real numbers") from None
    if array.shape == (0,) and len(shape) == 2:  # as lists keep a matrix of no rows
        array = array.reshape(0, shape[1] or 0)
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    _require(fits, key, f"has shape {array.shape}, not {str(shape).replace('None', 'k')}")
    _require(not finite or is_finite(array), key, "must be finite")
    return array


def _require(sound: bool, key: str, complaint: str) -> None:
    if not sound:
        raise _damaged(key, complaint)


def _damaged(key: str, complaint: str) -> ValueError:
    return ValueError(f"Option `warm_start` is damaged: its {key!r} {complaint}.")
