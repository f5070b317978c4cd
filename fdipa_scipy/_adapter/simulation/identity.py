"""Tells a simulation in a worker process from the others that a function may use."""

from __future__ import annotations

import inspect
import os
import uuid
from collections import Counter

_MADE_AT: Counter[str] = Counter()  # simulations in this process, by the place in the source


class Identity:
    """A worker has a simulation by unpickling, by a fork, or by importing its module anew.

    The first two keep its token. An import makes another object, but at the same place in the
    source, which identifies it if no other simulation was made there.
    """

    def __init__(self, place: str = "") -> None:
        self.token, self.place = uuid.uuid4().bytes, place
        self.process = os.getpid()  # in which the original lives

    @classmethod
    def of_a_new_simulation(cls) -> Identity:
        """The place is the chain of calls that leads here from a module's top level."""
        lines, frame = [], inspect.currentframe()
        while frame is not None:
            lines.append(f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}")
            frame = None if frame.f_code.co_name == "<module>" else frame.f_back
        _MADE_AT[place := " ".join(lines)] += 1
        return cls(place)

    @property
    def names(self) -> frozenset[bytes | str]:
        """Two simulations in different processes are the same if they share a name."""
        return frozenset((self.token, self.place) if _MADE_AT[self.place] == 1 else (self.token,))
