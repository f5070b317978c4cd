"""Phase I: a strictly interior point on the linear equalities, found without the objective."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .arrays import Array, is_finite, largest, row_norms
from .elastic import Elastic
from .iteration import Iteration
from .point import Point
from .problem import Problem
from .restoration import other_starts, reduce_violation
from .settings import Settings
from .state import Observer, State
from .status import Status, Stop
from .termination import equality_error

ON_EQUALITY = 1e-12  # relative
RELAXATION = 1e-8  # relative
ATTEMPTS, TIGHT_ATTEMPTS = 8, 3
QUICK_MARGIN = 5e-6
SQUEEZED = 1e-8
ELASTIC = Settings(maxiter=200, gtol=1e-10, barrier_tol=1e-11)


class PhaseOne:
    """Tries Levenberg-Marquardt, which is cheap, then the engine on min z, then other starts."""

    def __init__(self, problem: Problem, state: State, observer: Observer) -> None:
        self.problem, self.state, self.observer = problem, state, observer
        self.linear = problem.curved[problem.m :] == 0
        self.has_linear = bool(problem.p and self.linear.any())
        self.least_violation = math.inf
        self.tight: tuple[Point, Array] | None = None  # feasible but not inside, with row scales

    def run(self) -> Point:
        """Raises `Stop` if there is no such point, with the closest one in the state."""
        problem, start = self.problem, self.problem.start
        if is_finite(start.rows) and self._ready(start):
            return start
        attempts = ATTEMPTS if problem.curved[: problem.m].any() or not is_finite(start.rows) else 0
        others = map(problem.evaluate, other_starts(problem, start.x, attempts))
        for attempt, point in enumerate(itertools.chain([start], filter(None, others))):
            if is_finite(point.rows) and (found := self._search_from(point)) is not None:
                return found
            if self.tight is not None and attempt >= TIGHT_ATTEMPTS:
                break
        if self.tight is not None and (found := self._relax(*self.tight)) is not None:
            return found
        finite = math.isfinite(self.least_violation)
        raise Stop(Status.INFEASIBLE if finite else Status.NOT_FINITE)

    def _search_from(self, start: Point) -> Point | None:
        problem = self.problem
        if self._ready(start):
            return start
        point = reduce_violation(problem, start, self._ready, self._report, QUICK_MARGIN)
        if self._ready(point):
            return point
        if not self._linearized(point) or not self._linearized(start):
            return point if point.inside else None
        scale = np.maximum(row_norms(start.jacobian, start.size), 1e-4 * abs(start.rows))
        scale = np.maximum(np.minimum(scale, 1.0), row_norms(point.jacobian, point.size))
        scale[scale == 0] = 1.0
        if self.has_linear:
            final, _ = self._minimize_violation(point, scale, equalities=True)
            if self._ready(final) and not _squeezed(final):
                return final
            # The equalities lie in the boundary, so a start on them would be jammed against it.
            if start.inside:
                return start
            point = reduce_violation(problem, start, lambda p: p.inside, self._report, QUICK_MARGIN, 1.0)
            if point.inside:
                return point
        final, weights = self._minimize_violation(point, scale, equalities=False)
        if final.inside:
            return final
        violation = largest((final.rows / scale)[: self.problem.m])
        if violation < self.least_violation:
            self.least_violation, self.state.point = violation, final
            self.state.conflict = np.flatnonzero(weights > 1e-4 * largest(weights))
        if violation < 0.5 * RELAXATION and self.tight is None:
            self.tight = final, scale
        return None

    def _minimize_violation(self, point: Point, scale: Array, equalities: bool) -> tuple[Point, Array]:
        """The last point, and how hard each inequality resists there."""
        model = Elastic(self.problem, point, scale, equalities)
        state = State(model.start)
        state.best = model.start
        model.objective(model.start)
        self._wants_equalities = equalities
        try:
            if model.differentiate(model.start):
                Iteration(model, ELASTIC, state, self).run()
        except Stop as stop:
            if stop.status != Status.CONVERGED:
                raise
        m, multipliers = self.problem.m, state.residuals.multipliers
        weights = multipliers[:m] * scale[:m] if multipliers.size else np.maximum(point.g, 0.0)
        return state.point.origin, weights

    def begin(self, point: Point) -> None:
        pass

    def iterate(self, state: State) -> None:
        point = state.point.origin
        self._report(point)
        done = self._ready(point) if self._wants_equalities else point.inside
        if done and (not _squeezed(point) or state.residuals.error < 1e-8):
            raise Stop(Status.CONVERGED)

    def seek(self, phase: str, point: Point) -> None:
        self._report(point.origin)

    def _report(self, point: Point) -> None:
        self.observer.seek("start", point)

    def _linearized(self, point: Point) -> bool:
        if point.jacobian is None:
            return self.problem.linearize(point)
        return is_finite(point.row_scale)

    def _ready(self, point: Point) -> bool:
        if not point.inside:
            return False
        if not self.has_linear:
            return True
        return self._linearized(point) and (
            largest(equality_error(self.problem, point) * self.linear) <= ON_EQUALITY
        )

    def _relax(self, point: Point, scale: Array) -> Point | None:
        """Gives a set with no interior a thin one."""
        amounts = RELAXATION * scale[: self.problem.m]
        amounts[point.g <= -amounts] = 0.0
        amounts[: self.problem.box.count] = 0.0
        self.problem.relax(amounts)
        self.state.conflict = np.flatnonzero(amounts)
        relaxed = self.problem.evaluate(point.x)
        if relaxed is None or self._ready(relaxed):
            return relaxed
        moved = reduce_violation(self.problem, relaxed, self._ready, self._report)
        return moved if moved.inside else relaxed


def _squeezed(point: Point) -> bool:
    return largest(point.g + SQUEEZED * point.row_scale[: len(point.g)]) > 0
