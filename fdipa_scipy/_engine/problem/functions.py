"""The user's functions, wrapped: each call gets a copy of x, is counted and has its shape checked.

Only `Problem` calls these wrappers; it decides where they may be called.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from ..terms.arrays import EPS, Array, Matrix, Sparse
from ..terms.settings import Mapper

Pause = Callable[[], None] | None


@dataclass
class Call:
    """x -> function(x, *args), in a form that can be sent to another process."""

    function: Callable[..., Any]
    args: Sequence[Any] = ()

    def __call__(self, x: Array, *more: Any) -> Any:
        return self.function(x, *more, *self.args)


def in_callers_errstate(call: Call | None, errors: Any) -> Any:
    """The engine silences NumPy's warnings; the user's code keeps the user's settings."""
    if call is None:
        return None
    # Not the user's callable itself: decorating copies its attributes.
    return np.errstate(**errors)(partial(call if call.args else call.function))


def as_numbers(value: Any, name: str, dtype: type = float) -> Array:
    """A fresh array, since the user may reuse theirs."""
    if dtype is complex and not np.iscomplexobj(value):
        raise ValueError(
            f"Differences by 'cs' need `{name}` to return complex values for complex x."
        )
    try:
        if value is None or (dtype is float and np.iscomplexobj(value)):
            raise TypeError
        return np.array(value, dtype=dtype)
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must return real numbers, not {value!r:.80}.") from None


def as_matrix(value: Any, shape: tuple[int, int], name: str) -> Matrix:
    """A dense array, a CSR or CSC matrix, or a LinearOperator, of the given shape."""
    if type(value) is np.ndarray and value.shape == shape and value.dtype.kind == "f":
        return value.astype(float)
    if sparse.issparse(value):
        if value.ndim == 1:
            value = value.reshape((1, -1))
        matrix = value if value.format in ("csr", "csc") else value.tocsr()
    elif isinstance(value, LinearOperator):
        matrix = value
    else:
        matrix = as_numbers(value, name)
        if matrix.ndim < 2 and matrix.size == shape[0] * shape[1] and min(shape) <= 1:
            matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(f"`{name}` must return shape {shape}, not {matrix.shape}.")
    return matrix


class Function:
    """A function with its first and second derivatives, where the user gave them."""

    def __init__(self, fun: Call | None, jac: Call | None, hess: Call | None) -> None:
        self._portable = fun
        self._errors = errors = fun and np.geterr()
        self._fun, self._jac, self._hess = (
            in_callers_errstate(c, errors) for c in (fun, jac, hess)
        )
        self.differenced = fun is not None and jac is None
        self.has_hessian = hess is not None
        self.nfev = self.njev = self.nhev = 0
        self.precision = EPS  # of the type that the function returns

    def read(self, value: Any, dtype: type = float) -> Any:
        raise NotImplementedError

    def values(self, points: Array, workers: Mapper | None, pause: Pause = None) -> Array:
        """The value at each row of `points`, which may be complex. `pause` runs between calls."""
        dtype = complex if points.dtype.kind == "c" else float
        if workers is None:
            found = []
            for x in points.copy():
                if pause is not None:
                    pause()
                self.nfev += 1
                found.append(self.read(self._fun(x), dtype))
            return np.array(found)
        assert self._portable is not None
        self.nfev += len(points)
        return np.array([self.read(v, dtype) for v in workers(self._portable, list(points.copy()))])

    @cached_property
    def picklable(self) -> bool:
        try:
            pickle.dumps(self._portable)
        except (pickle.PicklingError, AttributeError, TypeError):
            return False
        return True

    def _note_precision(self, value: Any) -> None:
        dtype = getattr(value, "dtype", None)
        if dtype is not None and dtype.kind == "f" and dtype.itemsize < 8:
            self.precision = float(np.finfo(dtype).eps)


class Objective(Function):
    def __init__(self, fun: Call, jac: Call | None, hess: Call | None, hessp: Call | None) -> None:
        super().__init__(fun, jac, hess)
        self._hessp = in_callers_errstate(hessp, self._errors)
        self.has_hessian = hess is not None or hessp is not None

    def read(self, value: Any, dtype: type = float) -> Any:
        if isinstance(value, float) and dtype is float:
            return float(value)
        self._note_precision(value)
        numbers = as_numbers(value, "fun", dtype)
        if numbers.size != 1:
            raise ValueError(
                "The user-provided objective function must return a scalar value, "
                f"but `fun` returned shape {numbers.shape}."
            )
        return numbers.item()

    def value(self, x: Array) -> float:
        self.nfev += 1
        return self.read(self._fun(x.copy()))

    def gradient(self, x: Array) -> Array:
        self.njev += 1
        value = self._jac(x.copy())
        if type(value) is np.ndarray and value.shape == x.shape and value.dtype == float:
            return value.copy()
        self._note_precision(value)
        numbers = as_numbers(value, "jac")
        if numbers.size != x.size or numbers.squeeze().ndim > 1:
            raise ValueError(f"`jac` must return shape {x.shape}, not {numbers.shape}.")
        return numbers.ravel()

    def hessian(self, x: Array) -> Matrix:
        shape = (len(x), len(x))
        if self._hess is None:
            return LinearOperator(shape, lambda v: self._product(x, v.ravel()), dtype=float)
        self.nhev += 1
        return as_matrix(self._hess(x.copy()), shape, "hess")

    def _product(self, x: Array, vector: Array) -> Array:
        self.nhev += 1
        product = as_numbers(self._hessp(x.copy(), vector.copy()), "hessp")
        if product.size != x.size:
            raise ValueError(f"`hessp` must return shape {x.shape}, not {product.shape}.")
        return product.ravel()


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
    ) -> None:
        super().__init__(fun, jac, hess)
        self.name, self.lower, self.upper, self.matrix = name, lower, upper, matrix
        self.scheme, self.relative_step, self.sparsity = scheme, relative_step, sparsity
        self.linear = matrix is not None
        self.count = -1 if matrix is None else matrix.shape[0]  # known after the first call

    def check_limits(self) -> None:
        if self.lower.size not in (1, self.count):
            raise ValueError(f"`{self.name}` has {self.lower.size} limits for {self.count} values.")

    def read(self, value: Any, dtype: type = float) -> Array:
        if type(value) is np.ndarray and value.shape == (self.count,) and value.dtype == dtype:
            return value.copy()
        if isinstance(value, dtype) and self.count == 1:
            return np.array((value,))
        self._note_precision(value)
        numbers = as_numbers(value, f"{self.name}.fun", dtype)
        if numbers.ndim > 1 and numbers.squeeze().ndim > 1:
            raise ValueError(f"`{self.name}.fun` must return a vector, not shape {numbers.shape}.")
        if self.count < 0:
            self.count = numbers.size
        elif numbers.size != self.count:
            raise ValueError(
                f"`{self.name}.fun` returned {self.count} values at first, then {numbers.size}."
            )
        return numbers.ravel()

    def value(self, x: Array) -> Any:
        if self.matrix is not None:
            return self.matrix.dot(x)
        self.nfev += 1
        return self.read(self._fun(x.copy()))

    def values(self, points: Array, workers: Mapper | None, pause: Pause = None) -> Array:
        if self.matrix is not None:
            return self.matrix.dot(points.T).T
        # Constraints are often lambdas beside an objective written for a process pool.
        return super().values(points, workers if workers and self.picklable else None, pause)

    def jacobian(self, x: Array) -> Matrix:
        self.njev += 1
        matrix = as_matrix(self._jac(x.copy()), (self.count, len(x)), f"{self.name}.jac")
        if isinstance(matrix, LinearOperator):
            raise ValueError(f"`{self.name}.jac` must return an array or a sparse matrix.")
        return matrix

    def hessian(self, x: Array, weights: Array) -> Matrix:
        self.nhev += 1
        return as_matrix(
            self._hess(x.copy(), weights.copy()), (len(x), len(x)), f"{self.name}.hess"
        )
