"""Phase I: a strictly interior point on the linear equalities, found without the objective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from ..iteration import Iteration
from ..problem.problem import Problem
from ..stopping.restoration import other_starts, reduce_violation
from ..terms.arrays import Array, is_finite, largest, row_norms
from ..terms.point import Trial
from ..terms.settings import Settings
from ..terms.state import Observer, State
from ..terms.status import Status, Stop, Verdict
from .conflict import conflicting_linear_rows
from .elastic import Elastic

# Each is relative to the row's scale.
ON_EQUALITY = 1e-12
RELAXATION = 1e-8
SQUEEZED = 1e-8  # a slack too small to start from

ATTEMPTS_BEFORE_RELAXING = 3
ELASTIC = Settings(maxiter=200, gtol=1e-9, barrier_tol=1e-13)


class PhaseOne:
    """Tries Levenberg-Marquardt, which is cheap, then the engine on min z, then other starts."""

    def __init__(self, problem: Problem, observer: Observer) -> None:
        self.problem, self.observer = problem, observer
        self.linear = problem.curved[problem.m :] == 0
        self.has_linear = bool(problem.p and self.linear.any())
        self.nearest: Trial = problem.start  # the least violating point so far
        self.least_violation = math.inf
        self.verdict = Verdict(Status.NOT_FINITE)  # if no point will do
        self.hopeless = False  # the linear rows conflict
        self.tight: tuple[Trial, Array] | None = None  # feasible but not inside, with row scales
        self.wants_equalities = False

    def interior_points(self) -> Iterator[Trial]:
        """One after another, for as long as the caller finds f or a derivative not finite."""
        problem, start = self.problem, self.problem.start
        finite = is_finite(start.rows)
        if finite and self._ready(start):
            yield start
            return
        undefined = not finite
        others = (p for x in other_starts(problem, start.x) if (p := problem.evaluate(x)))
        for attempt, point in enumerate(chain([start] * finite, others)):
            if (found := self._search_from(point)) is not None:
                self.nearest, undefined = found, True
                yield found
            elif self.hopeless:
                return
            elif not problem.curved[: problem.m].any():
                break  # with linear rows, another start would end the same
            if self.tight is not None and attempt >= ATTEMPTS_BEFORE_RELAXING:
                break
        if self.tight is not None and (found := self._relax(*self.tight)) is not None:
            self.nearest, undefined = found, True
            yield found
        if undefined or not self.verdict.conflict.size:
            self.verdict = Verdict(Status.NOT_FINITE)

    def _search_from(self, start: Trial) -> Trial | None:
        problem = self.problem
        if self._ready(start):
            return start
        point = reduce_violation(problem, start, self._ready, self._report, quick=True)
        if self._ready(point):
            return point
        if not ((here := problem.linearize(point)) and (first := problem.linearize(start))):
            return point if point.inside else None
        scale = np.maximum(row_norms(first.jacobian, first.size), 1e-4 * abs(start.rows))
        scale = np.maximum(np.minimum(scale, 1.0), row_norms(here.jacobian, here.size))
        scale[scale == 0] = 1.0
        if self.has_linear:
            final, _ = self._minimize_violation(point, scale, equalities=True)
            if self._ready(final) and not self._squeezed(final):
                return final
            if (conflict := conflicting_linear_rows(problem, here)).size:
                self.nearest, self.verdict = point, Verdict(Status.INFEASIBLE, conflict)
                self.hopeless = True
                return None
            # The equalities lie in the boundary, so a start on them would be jammed against it.
            if start.inside:
                return start
            point = reduce_violation(
                problem, start, lambda p: p.inside, self._report, quick=True, linear_weight=1.0
            )
            if point.inside:
                return point
        final, resistance = self._minimize_violation(point, scale, equalities=False)
        if final.inside and not (self._squeezed(final, 1e-4) and problem.m > problem.box.count):
            return final
        violation = largest((final.rows / scale)[: problem.m])
        if violation < self.least_violation:
            self.least_violation, self.nearest = violation, final
            conflict = np.flatnonzero(resistance > 1e-4 * largest(resistance))
            self.verdict = Verdict(Status.INFEASIBLE, conflict)
        if violation < 0.5 * RELAXATION and self.tight is None:
            self.tight = final, scale
        return None

    def _minimize_violation(
        self, point: Trial, scale: Array, equalities: bool
    ) -> tuple[Trial, Array]:
        """The last point, and how hard each inequality resists there."""
        model = Elastic(self.problem, point, scale, equalities)
        self.wants_equalities = equalities
        if (start := model.differentiate(model.start, model.objective(model.start))) is None:
            return point, np.maximum(point.g, 0.0)
        iteration = Iteration(model, ELASTIC, start, self)
        try:
            iteration.run()
        except Stop as stop:
            if stop.status != Status.CONVERGED:
                raise
        m, multipliers = self.problem.m, iteration.state.residuals.multipliers
        resistance = multipliers[:m] * scale[:m] if multipliers.size else np.maximum(point.g, 0.0)
        return iteration.state.point.source, resistance

    def iterate(self, state: State) -> None:
        """Observes the run on min z, and ends it once there is room inside."""
        point = state.point.source
        self._report(point)
        done = self._ready(point) if self.wants_equalities else point.inside
        if done and not self._squeezed(point):
            raise Stop(Status.CONVERGED)

    def seek(self, phase: str, trial: Trial) -> None:
        self._report(trial.source)

    def _report(self, point: Trial) -> None:
        self.observer.seek("start", point)

    def _ready(self, point: Trial) -> bool:
        if not (point.inside and self.has_linear):
            return point.inside
        here = self.problem.linearize(point)
        return here is not None and largest(here.equality_error * self.linear) <= ON_EQUALITY

    def _squeezed(self, point: Trial, share: float = 1.0) -> bool:
        m, here = self.problem.m, self.problem.linearize(point)
        return m > 0 and (not here or largest(here.g + share * SQUEEZED * here.row_scale[:m]) > 0)

    def _relax(self, point: Trial, scale: Array) -> Trial | None:
        """Gives a set with no interior a thin one."""
        amounts = RELAXATION * scale[: self.problem.m]
        amounts[point.g <= -amounts] = 0.0
        amounts[: self.problem.box.count] = 0.0
        self.problem.relax(amounts)
        relaxed = self.problem.evaluate(point.x)
        if relaxed is None or self._ready(relaxed):
            return relaxed
        moved = reduce_violation(self.problem, relaxed, self._ready, self._report)
        return moved if moved.inside else relaxed
