"""Watches the functions of one solve.

A simulation is a distinct point at which the objective or a nonlinear constraint is evaluated:
the cost when one run of a model gives them all.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import NonlinearConstraint

RECORDED_ENTRIES = 2e7  # of the points that are checked for being outside


class Record:
    def __init__(self) -> None:
        self.calls = dict.fromkeys(("fun", "jac", "hess"), 0)
        self.points: set[bytes] = set()  # of the objective and its derivatives
        self.simulated: set[int] = set()

    def simulating(self, function: Callable) -> Callable:
        def call(x: np.ndarray) -> object:
            self.simulated.add(hash(np.asarray(x, dtype=float).tobytes()))
            return function(x)

        return call

    def _counting(self, key: str, function: Callable) -> Callable:
        def call(x: np.ndarray) -> object:
            self.calls[key] += 1
            if len(self.points) * len(x) < RECORDED_ENTRIES:
                self.points.add(np.asarray(x, dtype=float).tobytes())
            return function(x)

        return call

    def watch(self, given: dict) -> dict:
        """The same arguments for `minimize`, with their functions recorded."""
        watched = given | {"fun": self.simulating(given["fun"])}
        watched |= {key: self._counting(key, watched[key]) for key in self.calls if key in given}
        watched["constraints"] = [
            NonlinearConstraint(self.simulating(c.fun), c.lb, c.ub, c.jac, c.hess)
            if isinstance(c, NonlinearConstraint)
            else c
            for c in given["constraints"]
        ]
        return watched
