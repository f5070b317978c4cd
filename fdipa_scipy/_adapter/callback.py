"""Calls the user's callback in the form that its signature asks for."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._engine.terms.arrays import Array
from .._engine.terms.status import Status, Stop


class Callback:
    def __init__(self, callback: Any) -> None:
        if not callable(callback):
            raise TypeError(f"`callback` must be callable, not {type(callback).__name__}.")
        try:
            parameters = inspect.signature(callback).parameters
        except (TypeError, ValueError):  # some built-ins have no signature
            parameters = inspect.Signature().parameters
        required = [
            p
            for p in parameters.values()
            if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        self.by_keyword = set(parameters) == {"intermediate_result"}
        self.with_state = len(required) >= 2
        self.callback, self.errstate = callback, np.geterr()

    def __call__(self, x: Array, state: Callable[[], OptimizeResult]) -> None:
        """`state` is built only if the callback takes it."""
        if self.by_keyword:
            args, keywords = (), {"intermediate_result": state()}
        else:
            args, keywords = (x.copy(), state()) if self.with_state else (x.copy(),), {}  # type: ignore[assignment]
        try:
            with np.errstate(**self.errstate):
                answer = self.callback(*args, **keywords)
        except StopIteration:
            raise Stop(Status.CALLBACK) from None
        if (self.by_keyword or self.with_state) and isinstance(answer, bool | np.bool_) and answer:
            raise Stop(Status.CALLBACK)
