"""A driver that takes whatever an example sets, runs one solver, and counts the model's runs."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from openmdao.core.driver import Driver
from openmdao.utils import coloring

from fdipa_scipy.openmdao import FDIPADriver

from .compare import PEERS, Outcome
from .driver_view import DriverView, joined

MAXITER = 1000
FEATURES = (
    "optimization",
    "gradients",
    "inequality_constraints",
    "equality_constraints",
    "two_sided_constraints",
    "linear_constraints",
    "simultaneous_derivatives",
)


class Finished(BaseException):
    """Leaves the example after its first optimization, with its size and the outcome."""


class OutOfTime(BaseException):
    """fdipa passed the limit on CPU time, which the peers keep by themselves."""


class PeerDriver(Driver):
    def __init__(self) -> None:
        super().__init__()
        for feature in FEATURES:
            self.supports[feature] = True


def stand_in(label: str, best: float, seconds: float) -> type[Driver]:
    """The class for one solver on one example."""

    class StandIn(PeerDriver if label in PEERS else FDIPADriver):
        def __init__(self, **_: Any) -> None:
            super().__init__()
            self.opt_settings, self.deadline = {}, np.inf
            for name in ("optimizer", "print_results", "tol", "maxiter", "disp"):
                self.options.declare(name, default=None)
            self._reset_counts()

        def add_recorder(self, recorder: Any) -> None:
            """Recording would count as the solver's time."""

        def _reset_counts(self) -> None:
            self.points, self.model_seconds, self.start = set(), 0.0, time.process_time()

        def _timed(self, function: Callable, *args: Any, **kwargs: Any) -> Any:
            start, before = time.process_time(), self.model_seconds
            if start > self.deadline:
                raise OutOfTime
            try:
                return function(*args, **kwargs)
            finally:
                self.model_seconds = before + time.process_time() - start  # calls may nest

        def _run_solve_nonlinear(self) -> None:
            self.points.add(joined(self.get_design_var_values()).tobytes())
            self._timed(super()._run_solve_nonlinear)

        def _compute_totals(self, *args: Any, **kwargs: Any) -> Any:
            return self._timed(super()._compute_totals, *args, **kwargs)

        def _optimize(self, view: DriverView) -> tuple[np.ndarray, bool]:
            if label in PEERS:
                program = view.program()
                self._reset_counts()
                return PEERS[label](program, MAXITER, seconds)
            self.options.update({"tol": None, "maxiter": MAXITER, "disp": False})
            self.opt_settings = {}
            self._reset_counts()
            self.deadline = self.start + seconds
            try:
                super().run()
            except OutOfTime:
                return joined(self.get_design_var_values()), False
            finally:
                self.deadline = np.inf
            return self._scipy_optimize_result.x, self._scipy_optimize_result.success

        def run(self) -> None:
            # The colouring is the same work for every solver, so it counts as the model's.
            colour = coloring.dynamic_total_coloring
            coloring.dynamic_total_coloring = lambda *a, **k: self._timed(colour, *a, **k)
            view = DriverView(self)
            x, success = self._optimize(view)
            runs, own = len(self.points), time.process_time() - self.start - self.model_seconds
            raise Finished(len(x), Outcome(runs, own, bool(success), view.miss(x, best)))

    return StandIn
