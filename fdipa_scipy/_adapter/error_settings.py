"""Takes the user's `numpy.errstate` to the workers, even if its handler cannot go along."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class _Recorder:
    """Stands in for the handler, which is a function for "call" and a file for "log"."""

    def __init__(self) -> None:
        self.events: list[str | tuple[str, int]] = []

    def __call__(self, kind: str, flags: int) -> None:
        self.events.append((kind, flags))

    def write(self, text: str) -> None:
        self.events.append(text)


class _WithEvents(NamedTuple):
    value: Any
    events: list[str | tuple[str, int]]


class ErrorSettings:
    """Those in force now. A handler that cannot be sent gets its events with the value."""

    def __init__(self) -> None:
        self.modes: dict[str, Any] = dict(np.geterr())
        self.handler: Any = np.geterrcall()
        self.left_behind = False

    def call(self, function: Callable[[], Any]) -> Any:
        """In the worker."""
        recorder = _Recorder()
        with np.errstate(**self.modes, call=recorder if self.left_behind else self.handler):
            value = function()
        return _WithEvents(value, recorder.events) if recorder.events else value

    def replay(self, answer: Any) -> Any:
        """Back at home: the value alone, once the handler has had its events."""
        if not isinstance(answer, _WithEvents):
            return answer
        for event in answer.events:
            if isinstance(event, str):
                self.handler.write(event)
            else:
                self.handler(*event)
        return answer.value

    def __getstate__(self) -> tuple[dict[str, Any], bytes | None]:
        """The handler is pickled apart, since a pool hangs if a task fails to unpickle."""
        try:
            return self.modes, None if self.left_behind else pickle.dumps(self.handler)
        except Exception:
            return self.modes, None

    def __setstate__(self, state: tuple[dict[str, Any], bytes | None]) -> None:
        self.modes, pickled = state
        try:
            self.handler, self.left_behind = pickle.loads(pickled or b""), False
        except Exception:
            self.handler, self.left_behind = None, True
