"""Calls a simulation's `model` and `jac`, and reads what they return."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._engine.problem.values import as_array
from ..._engine.terms.arrays import Array, Matrix
from .memory import ModelRun

DENSE_FAILURE = 1_000_000  # entries; a larger Jacobian that failed is sparse, whatever `jac` gives

Failures = tuple[type[BaseException], ...]


class Derivatives(NamedTuple):
    """Both are None where the model or `jac` failed."""

    gradient: Array | None = None
    jacobian: Any = None

    @property
    def sparse(self) -> bool:
        return sparse.issparse(self.jacobian)


def run_model(model: Callable[[Array], Any], fails: Failures, x: Array) -> ModelRun:
    # trust-constr shrinks its region at inf, but not at NaN.
    failed = ModelRun(math.inf if x.dtype == float else complex(math.nan, math.nan), None)
    try:
        returned = model(x.copy())
    except fails:
        return failed
    f, c = (as_array(part, "model") for part in _pair(returned, "model", "(f, c)"))
    if f.size != 1:
        raise ValueError(f"`model` must return (f, c) with a scalar f, not shape {f.shape}.")
    if c.squeeze().ndim > 1:
        raise ValueError(f"`model` must return (f, c) with a vector c, not shape {c.shape}.")
    # One value that is not finite stands for a failure of however many rows.
    if c.size == 1 and not (np.isfinite(f).all() or np.isfinite(c).all()):
        return failed
    return ModelRun(f.ravel()[0], None if _is_one_nan(c) else c.ravel())


def run_jac(jac: Callable[[Array], Any], fails: Failures, x: Array, m: int | None) -> Derivatives:
    try:
        returned = jac(x.copy())
    except fails:
        return Derivatives()
    return _read_derivatives(returned, m, len(x))


def failed_jacobian(shape: tuple[int, int], row: int, as_sparse: bool) -> Matrix:
    """A sparse one has NaN in one whole row, which must have a limit for a solver to see it."""
    m, n = shape
    if m == 0 or (m * n <= DENSE_FAILURE and not as_sparse):
        return np.full(shape, math.nan)
    return sparse.csr_matrix((np.full(n, math.nan), (np.full(n, row), np.arange(n))), shape)


def _is_one_nan(value: Any) -> bool:
    if not isinstance(value, float | complex | np.inexact | np.ndarray) or np.size(value) != 1:
        return False
    return bool(np.all(value != value))


def _read_derivatives(returned: Any, m: int | None, n: int) -> Derivatives:
    df, dc = _pair(returned, "jac", "(df, dc)")
    df, dc = as_array(df, "jac"), dc.copy() if sparse.issparse(dc) else as_array(dc, "jac")
    if _is_one_nan(df) or _is_one_nan(dc):
        return Derivatives()
    if df.size != n or df.squeeze().ndim > 1:
        raise ValueError(f"`jac` must return (df, dc) with df of shape {(n,)}, not {df.shape}.")
    given = dc.shape
    if dc.ndim < 2 and (math.prod(given) in (0, n) or n == 1):
        dc = dc.reshape((-1, n))
    if dc.ndim != 2 or dc.shape != (dc.shape[0] if m is None else m, n):
        rows = "m" if m is None else m
        raise ValueError(f"`jac` must return (df, dc) with dc of shape ({rows}, {n}), not {given}.")
    return Derivatives(df.ravel(), dc)


def _pair(returned: Any, name: str, form: str) -> tuple[Any, Any]:
    if _is_one_nan(returned):
        return returned, returned
    try:
        if isinstance(returned, dict | set | str):
            raise TypeError
        first, second = returned
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must return a pair {form}, not {returned!r:.80}.") from None
    return first, second


def read_failures(fails: Any) -> Failures:
    types = tuple(fails) if isinstance(fails, tuple | list | set | frozenset) else (fails,)
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in types):
        raise TypeError(f"`fails` must be an exception type or a tuple of them, not {fails!r:.60}.")
    return types
