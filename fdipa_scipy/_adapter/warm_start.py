"""Saves and reads the state from which a later run resumes: plain data, with a format number."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._engine.problem.problem import Problem
from .._engine.terms.arrays import Array, is_finite
from .._engine.terms.state import Answer, State, WarmStart

FORMAT = 1


def save(problem: Problem, answer: Answer, state: State | None) -> dict[str, Any]:
    """Multipliers are stored by the user's rows, so they outlive a change of limits."""
    saved = {
        "format": FORMAT,
        "x": problem.full(answer.point.x).copy(),
        "rows": [constraint.count for constraint in problem.constraints],
        "free": problem.free,
    }
    if state is not None and state.curvature is not None:
        estimate = answer.residuals.multipliers
        multipliers = estimate if estimate.size else state.multipliers
        saved["multipliers"] = problem.rows.unstack(multipliers)
        saved["curvature"] = state.curvature.save()
    return saved


def read(result: Any, n: int) -> Mapping[str, Any]:
    saved = result.get("warm_state", result) if isinstance(result, Mapping) else None
    if not (isinstance(saved, Mapping) and saved.keys() >= {"format", "x", "rows", "free"}):
        raise ValueError("Option `warm_start` must be a result of fdipa, or its `warm_state`.")
    if saved["format"] != FORMAT:
        raise ValueError(
            f"Option `warm_start` has format {saved['format']!r}, and this version reads format "
            f"{FORMAT}. Upgrade fdipa_scipy."
        )
    if len(saved["x"]) != n:
        raise ValueError(
            f"Option `warm_start` comes from a problem with {len(saved['x'])} variables; "
            f"this one has {n}."
        )
    return saved


def fit(saved: Mapping[str, Any], problem: Problem) -> WarmStart | None:
    """None if only the point carries over."""
    counts = [constraint.count for constraint in problem.constraints]
    if list(saved["rows"]) != counts:
        raise ValueError(
            f"Option `warm_start` comes from a problem whose constraints have "
            f"{list(saved['rows'])} rows; this one's have {counts}."
        )
    if "multipliers" not in saved or not np.array_equal(saved["free"], problem.free):
        return None
    rows = problem.rows
    multipliers: Array = np.array(saved["multipliers"], float)[rows.index] * rows.sign
    if not is_finite(multipliers):
        return None
    multipliers[: rows.m] = np.maximum(multipliers[: rows.m], 0.0)
    return WarmStart(multipliers, saved["curvature"])
