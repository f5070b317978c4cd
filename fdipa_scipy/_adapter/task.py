"""One call of the user's function in a worker, with what must travel there and back."""

from __future__ import annotations

import contextlib
import pickle
import time
import traceback
from collections.abc import Callable
from typing import Any

from .._engine.problem.values import as_array
from .._engine.terms.arrays import Array
from .error_settings import ErrorSettings


class Late(float):
    """The NaN that is returned when the time was up, and the function was not called."""


def copied(value: Any) -> Any:
    """The function may reuse its array. What is no array is left for the caller to report."""
    if not isinstance(value, float | tuple):
        with contextlib.suppress(ValueError):
            return as_array(value, "")
    return value


class Task:
    def __init__(
        self, function: Callable[[Array], Any], errors: ErrorSettings, deadline: float
    ) -> None:
        self.function, self.errors, self.deadline = function, errors, deadline

    def __call__(self, x: Array) -> Any:
        if time.time() > self.deadline:
            return Late("nan")
        try:
            return self.errors.call(lambda: copied(self.function(x.copy())))
        except BaseException as error:
            ordinary = isinstance(error, Exception) and not isinstance(error, StopIteration)
            if ordinary and _survives(error):
                raise
            failure = Failure.of(error)
        raise failure  # out here it has no context, which might not pickle

    def numbered(self, point: tuple[int, Array]) -> tuple[int, Any]:
        return point[0], self(point[1])


class Sealed:
    """A function that is pickled here and unpickled by its call: pools hang on either failing."""

    def __init__(self, function: Any) -> None:
        try:
            self.pickled = pickle.dumps(function)
        except Exception as error:
            raise ValueError(
                "Option `workers` sends `fun` and `args`, or the model of a `Simulation`, to other "
                "processes, so they must be picklable: define functions at the top level of a "
                f"module, or pass a thread pool's map. Pickling gave: {error}"
            ) from None

    @staticmethod
    def can_hold(function: Any) -> bool:
        try:
            Sealed(function)
        except ValueError:
            return False
        return True

    def __call__(self, x: Array) -> Any:
        try:
            function = pickle.loads(self.pickled)
        except Exception as error:
            raise ValueError(
                "Option `workers`: another process could not unpickle the function. Define it in "
                f"a module that the workers can import. Unpickling gave: {error}"
            ) from None
        return function(x)


class Failure(Exception):
    """Carries the user's exception out of a worker.

    Bare, `SystemExit` or one that cannot be unpickled would hang a pool, and `StopIteration`
    would silently end a map.
    """

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        return error if isinstance(error, Failure) else cls(_Caught(error))

    def unpack(self) -> BaseException:
        caught = self.args[0]
        if caught.trace:
            caught.error.__cause__ = RuntimeError(f"In a worker:\n{caught.trace}")
        return caught.error


class _Caught:
    """An exception that pickles as much of itself as it can."""

    def __init__(self, error: BaseException, trace: str = "") -> None:
        self.error, self.trace = error, trace

    def __repr__(self) -> str:
        return repr(self.error)

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        trace = self.trace or "".join(traceback.format_exception(error))
        if _survives(error):
            return _Caught, (error, trace)
        args = tuple(value if _survives(value) else repr(value) for value in error.args)
        fields = {name: value for name, value in vars(error).items() if _survives(value)}
        return _rebuild, (type(error), args, fields, trace)


def _rebuild(kind: Any, args: tuple[Any, ...], fields: dict[str, Any], trace: str) -> _Caught:
    """Goes round the constructor, whose parameters need not be the exception's `args`."""
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(fields)
    return _Caught(error, trace)


def _survives(value: Any) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:
        return False
    return True
