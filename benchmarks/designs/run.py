"""One solver's run on one design: the model behind a cache, with the counts and the limits."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import approx_fprime

from .design import Design

FEASIBLE = 1e-6  # the largest g of a design that counts


class Stopped(Exception):
    """The run ends without an answer of the solver's own."""


class Run:
    """A simulation is a distinct x at which f or g is asked for; one that fails gives NaN."""

    def __init__(self, design: Design) -> None:
        first = design.simulate(design.x0)
        self.design, self.n, self.m, self.first_f = design, design.x0.size, len(first) - 1, first[0]
        self.seen: dict[bytes, np.ndarray] = {}  # f and g, in the order of the simulations
        self.may_raise = True
        self._started = time.process_time()
        self._slopes: dict[bytes, np.ndarray] = {}  # the last only

    def exhausted(self) -> bool:
        late = time.process_time() - self._started > self.design.seconds
        return late or len(self.seen) >= self.design.budget

    def values(self, x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in self.seen:
            if self.may_raise and self.exhausted():
                raise Stopped
            self.seen[key] = _or_nan(self.design.simulate, x, (self.m + 1,))
        return self.seen[key]

    def slopes(self, x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in self._slopes:
            self.values(x)
            if self.design.differentiable:
                self._slopes = {key: _or_nan(self.design.sensitivities, x, (self.m + 1, self.n))}
            else:
                self._slopes = {key: approx_fprime(x, self.values)}
        return self._slopes[key]

    def f(self, x: np.ndarray) -> float:
        return self.values(x)[0]

    def g(self, x: np.ndarray) -> np.ndarray:
        return self.values(x)[1:].copy()

    def df(self, x: np.ndarray) -> np.ndarray:
        return self.slopes(x)[0].copy()  # contiguous, as SLSQP needs

    def dg(self, x: np.ndarray) -> np.ndarray:
        return self.slopes(x)[1:].copy()

    def gap(self, f: np.ndarray) -> np.ndarray:
        return (f - self.design.best) / abs(self.design.best)

    def gaps(self) -> np.ndarray:
        """For each simulation, f's relative excess over the best known; inf if infeasible."""
        table = np.array(list(self.seen.values()))[: self.design.budget]
        return np.where(table[:, 1:].max(axis=1) <= FEASIBLE, self.gap(table[:, 0]), np.inf)


def _or_nan(function: Callable, x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    try:
        return function(x)
    except np.linalg.LinAlgError:
        return np.full(shape, np.nan)
