"""The user's functions, wrapped: each call gets a copy of x, is counted and has its shape checked.

Only `Problem` calls these wrappers; it decides where they may be called.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..terms.arrays import EPS, Array, Matrix, Sparse, every, some
from ..terms.settings import Mapper
from .values import as_matrix, as_numbers, as_operator

# A check that raises `Stop` once `maxtime` is up, or None if there is no such limit.
Pause = Callable[[], None] | None

CACHE_ADVICE = (
    "depends on a cache that the objective fills, it is read too early, because fdipa calls the "
    "constraints first. Compute both in one function, and use `fdipa_scipy.Simulation`."
)
GUARD_ADVICE = (
    "depends on a cache that an unmarked constraint fills, it is read too early, because rows "
    "marked `keep_feasible` are called first. Drop the mark, or mark both constraints."
)


@dataclass
class Call:
    """x -> function(x, *args), in a form that can be sent to another process."""

    function: Callable[..., Any]
    args: Sequence[Any] = ()

    def __call__(self, x: Array, *more: Any) -> Any:
        return self.function(x, *more, *self.args)


def in_callers_errstate(call: Call | None, errors: Any) -> Any:
    """The call under the user's own settings for NumPy's warnings, which the engine silences."""
    if call is None:
        return None
    # Not the user's callable itself: decorating copies its attributes.
    return np.errstate(**errors)(partial(call if call.args else call.function))


class Recount(Exception):
    """A constraint has shown how many rows the single NaN of its first call stood for."""


class Function:
    """A function with its first and second derivatives, where the user gave them."""

    def __init__(self, fun: Call | None, jac: Call | None, hess: Call | None) -> None:
        self.portable = fun  # in the form that can be sent to a worker
        self._errors = errors = fun and np.geterr()
        self._fun, self._jac, self._hess = (
            in_callers_errstate(c, errors) for c in (fun, jac, hess)
        )
        self.differenced = fun is not None and jac is None
        self.has_hessian = hess is not None
        self.nfev = self.njev = self.nhev = 0
        self.pause: Pause = None  # run before each call of a derivative or a constraint
        self.precision = EPS  # of the coarsest type that the function or its `jac` has returned

    def read(self, value: Any, dtype: type = float) -> Any:
        """Checks what the function returned, and converts it to numbers of `dtype`."""
        raise NotImplementedError

    def values(self, points: Array, workers: Mapper | None, pause: Pause = None) -> Array:
        """The value at each row of `points`, which may be complex. `pause` runs between calls."""
        dtype, found = complex if points.dtype.kind == "c" else float, [None] * len(points)

        def receive(k: int, value: Any) -> None:
            self.nfev += 1
            found[k] = self.read(value, dtype)

        if workers is not None:
            workers(self.portable, list(points), receive)
            return np.array(found)
        for k, x in enumerate(points):
            if pause is not None:
                pause()
            self.nfev += 1
            found[k] = self.read(self._fun(x.copy()), dtype)
        return np.array(found)

    def _numbers(self, value: Any, name: str, dtype: type = float) -> Array:
        numbers, precision = as_numbers(value, name, dtype)
        self.precision = max(self.precision, precision)
        return numbers

    def _hessian(self, name: str, x: Array, *weights: Array) -> Matrix:
        if self.pause:
            self.pause()
        self.nhev += 1
        matrix, _ = as_matrix(self._hess(x.copy(), *weights), (len(x), len(x)), name)
        if isinstance(matrix, LinearOperator):
            return self._operator(in_callers_errstate(Call(matrix.matvec), self._errors), x, name)
        return matrix

    def _operator(self, product: Callable[[Array], Any], x: Array, name: str) -> Matrix:
        """A Hessian that is given by its products, with a check of the time before each."""

        def timed(vector: Array) -> Any:
            if self.pause:
                self.pause()
            return product(vector)

        return as_operator(timed, (len(x), len(x)), name)


class Objective(Function):
    """The objective f, with its gradient and either its Hessian or the products with it."""

    def __init__(self, fun: Call, jac: Call | None, hess: Call | None, hessp: Call | None) -> None:
        super().__init__(fun, jac, hess)
        self._hessp = in_callers_errstate(hessp, self._errors)
        self.has_hessian = hess is not None or hessp is not None
        # For `jac=True`, SciPy passes an object that remembers one point, and a method of it.
        owner = jac and getattr(jac.function, "__self__", None)
        self._combined = owner is fun.function and type(owner).__name__ == "MemoizeJac"
        self._latest: Array | None = None

    def read(self, value: Any, dtype: type = float) -> Any:
        if isinstance(value, float) and dtype is float:
            return float(value)
        numbers = self._numbers(value, "fun", dtype)
        if numbers.size != 1:
            raise ValueError(
                "The user-provided objective function must return a scalar value, "
                f"but `fun` returned shape {numbers.shape}."
            )
        return numbers.item()

    def value(self, x: Array) -> float:
        self.nfev += 1
        if self._combined:
            self._latest = x.copy()
        return self.read(self._fun(x.copy()))

    def values(self, points: Array, workers: Mapper | None, pause: Pause = None) -> Array:
        if self._combined:  # threads would share its one remembered point
            self._latest, workers = points[-1].copy(), None
        return super().values(points, workers, pause)

    def gradient_runs_fun(self, x: Array) -> bool:
        """Whether the gradient at x costs a call of f, as it does at a new x under `jac=True`."""
        return self._combined and (self._latest is None or not every(x == self._latest))

    def gradient(self, x: Array) -> Array:
        if self.pause:
            self.pause()
        if self.gradient_runs_fun(x):
            self.value(x)
        self.njev += 1
        value = self._jac(x.copy())
        if type(value) is np.ndarray and value.shape == x.shape and value.dtype == float:
            return value.copy()
        numbers = self._numbers(value, "jac")
        if numbers.size != x.size or numbers.squeeze().ndim > 1:
            raise ValueError(f"`jac` must return shape {x.shape}, not {numbers.shape}.")
        return numbers.ravel()

    def hessian(self, x: Array) -> Matrix:
        if self._hess is None:
            return self._operator(partial(self._product, x), x, "hessp")
        return self._hessian("hess", x)

    def _product(self, x: Array, vector: Array) -> Any:
        self.nhev += 1
        return self._hessp(x.copy(), vector)


class Constraint(Function):
    """lower <= c(x) <= upper, where c is `matrix @ x` or else `fun(x)`."""

    def __init__(
        self,
        name: str,
        lower: Array,
        upper: Array,
        *,
        matrix: Matrix | None = None,
        fun: Call | None = None,
        jac: Call | None = None,
        hess: Call | None = None,
        scheme: str | None = None,
        relative_step: Array | None = None,
        sparsity: Sparse | None = None,
        keep_feasible: Array | bool = False,
    ) -> None:
        super().__init__(fun, jac, hess)
        self.name, self.lower, self.upper, self.matrix = name, lower, upper, matrix
        self.scheme, self.relative_step, self.sparsity = scheme, relative_step, sparsity
        self.linear = matrix is not None
        self.may_be_stale = not self.linear  # see `CacheWatch`
        self.guard = self.linear | np.asarray(keep_feasible, bool).ravel()  # for each row, or all
        self.overtakes = False  # as a guard, it is called ahead of a function listed before it
        self.count = -1 if matrix is None else matrix.shape[0]  # known after the first call
        self._guessed = False  # the count rests on a single NaN
        self._uses_workers: bool | None = None  # None until they have been asked

    def check_limits(self) -> None:
        """Raises unless the limits and the marks of `keep_feasible` fit the number of values."""
        if self.lower.size not in (1, self.count):
            raise ValueError(f"`{self.name}` has {self.lower.size} limits for {self.count} values.")
        if self.guard.size not in (1, self.count):
            raise ValueError(
                f"`{self.name}.keep_feasible` has {self.guard.size} flags for {self.count} values."
            )

    @property
    def has_guards(self) -> bool:
        """Whether an inequality is marked as a guard. Equalities and unlimited rows never are."""
        limited = (self.lower < self.upper) & (np.isfinite(self.lower) | np.isfinite(self.upper))
        if self.guard.size != limited.size:
            return some(self.guard) and some(limited)
        return some(self.guard & limited)

    def read(self, value: Any, dtype: type = float) -> Array:
        if type(value) is np.ndarray and value.shape == (self.count,) and value.dtype == dtype:
            return value.copy()
        if isinstance(value, dtype) and self.count == 1:
            return np.array((value,))
        numbers = self._numbers(value, f"{self.name}.fun", dtype)
        if numbers.ndim > 1 and numbers.squeeze().ndim > 1:
            raise ValueError(f"`{self.name}.fun` must return a vector, not shape {numbers.shape}.")
        if numbers.size == 1 and np.isnan(numbers).all():  # a failure, of however many rows
            if self.count < 0:
                self.count = self.lower.size if self.sparsity is None else self.sparsity.shape[0]
                self._guessed = self.count == 1
            return np.full(self.count, numbers.item())
        if self.count < 0:
            self.count = numbers.size
        elif numbers.size != self.count and self._guessed:
            self.count, self._guessed = numbers.size, False
            raise Recount
        elif numbers.size != self.count:
            raise ValueError(
                f"`{self.name}.fun` returned {self.count} values at first, then {numbers.size}."
            )
        return numbers.ravel()

    def value(self, x: Array) -> Any:
        if self.matrix is not None:
            return self.matrix.dot(x)
        if self.pause:
            self.pause()
        self.nfev += 1
        return self.read(self._fun(x.copy())) if self.nfev > 1 else self._first_value(x)

    def _first_value(self, x: Array) -> Array:
        """The first value, with advice if the call fails as a read of an empty cache would.

        A constraint that reads the cache of a function that is called later finds it empty.
        """
        advice = f"If `{self.name}` {CACHE_ADVICE}"
        if self.overtakes:
            advice = f"If `{self.name}` {GUARD_ADVICE} {advice}"
        try:
            value = self._fun(x.copy())
        except (LookupError, AttributeError, NameError, TypeError) as error:
            if self.may_be_stale and hasattr(error, "add_note"):
                error.add_note(advice)
            raise
        if value is None:
            raise ValueError(f"`{self.name}.fun` must return real numbers, not None. {advice}")
        return self.read(value)

    def values(self, points: Array, workers: Mapper | None, pause: Pause = None) -> Array:
        if self.matrix is not None:
            return self.matrix.dot(points.T).T
        if workers is not None and self._uses_workers is None:
            self._uses_workers = workers.takes(self.portable)
        return super().values(points, workers if self._uses_workers else None, pause)

    def jacobian(self, x: Array) -> Matrix:
        if self.pause:
            self.pause()
        self.njev += 1
        matrix, precision = as_matrix(self._jac(x.copy()), (self.count, len(x)), f"{self.name}.jac")
        self.precision = max(self.precision, precision)
        if isinstance(matrix, LinearOperator):
            raise ValueError(f"`{self.name}.jac` must return an array or a sparse matrix.")
        return matrix

    def hessian(self, x: Array, weights: Array) -> Matrix:
        return self._hessian(f"{self.name}.hess", x, weights.copy())
