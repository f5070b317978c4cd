"""Phase I: a strictly interior point on the linear equalities, found without the objective.

Each search tries the Levenberg-Marquardt method on the violations, which is cheap, and then the
elastic problem, min z subject to g(x) <= z scale. If z stays positive, other starts are tried. If
its least value is zero, the set has no interior, and the rows that are in the way are relaxed.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np

from ..feasibility.multistart import agree, are_straight, other_starts
from ..feasibility.restoration import reduce_violation
from ..iteration import Iteration
from ..problem.problem import Problem
from ..terms.arrays import EMPTY, EPS, Array, every, is_finite, largest, max_norm, row_norms, some
from ..terms.point import Linearized, Noise, Trial
from ..terms.settings import Settings
from ..terms.state import Observer, State
from ..terms.status import Status, Stop, Verdict
from .axes import coordinate_step
from .conflict import conflicting_linear_rows
from .elastic import Elastic
from .least_violation import DIFFERENCE_STEP, ROUNDINGS, LeastViolation
from .ties import implicit_equalities, opposing_pairs

# A linear equality holds if its error is below this share of its scale. The iteration keeps such
# rows without a penalty, so the first point must meet them nearly to rounding.
EQUALITY_TOLERANCE = 1e-12
# A start is interior only if each slack exceeds this many rounding errors. It is less than the
# iteration leaves, so that a run can resume from its own answer.
LEAST_SLACK = 4
# A set with no interior is widened by this many rounding errors, so that it surely has one.
LOOSENING = 2 * ROUNDINGS
# After this many slow steps of Levenberg-Marquardt, the elastic problem takes over. It costs more
# for each step, but does not crawl along curved rows.
PATIENCE = 8
# A variable within this share of its span from zero may have a far smaller unit than was guessed.
NEAR_ZERO = 1e-6
# The set is taken to have no interior once this many searches have found none, and one has found a
# feasible point. A single search may have ended at an isolated point beside an interior.
SEARCHES_WITHOUT_INTERIOR = 4
# The elastic problem is solved until its duality gap is rounding, since the sign of the least z
# tells a thin set from an empty one. A run that crawls soon gives way to another start.
ELASTIC = Settings(maxiter=200, barrier_tol=EPS, diagnosis=False, restarts=False)


class PhaseOne:
    """The searches for an interior point of one problem, and the verdict if there is none.

    It is also the observer of its own runs on the elastic problem.
    """

    def __init__(self, problem: Problem, observer: Observer) -> None:
        self.problem, self.observer = problem, observer
        self.holds_equalities = True  # the linear ones; until they prove to lie in the boundary
        self.verdict = Verdict(Status.NOT_FINITE)  # if no point will do
        self.ends: list[LeastViolation] = []  # of the searches that failed, the least first
        self.blocked_by_linear_rows = False  # then any other start would end the same
        self._nearest = problem.rows, problem.start

    @property
    def nearest(self) -> Trial:
        """The least violating point so far, of the rows as they now are."""
        rows, point = self._nearest
        return point if rows is self.problem.rows else self.problem.start

    def interior_points(self) -> Iterator[Trial]:
        """Points to start from. The caller asks for another if f or a derivative is not finite."""
        problem, start = self.problem, self.problem.start
        finite, self.ends, self.blocked_by_linear_rows = is_finite(start.rows), [], False
        if not problem.n or (finite and self._is_start(start)):
            yield start
            return
        has_interior = False
        for point in chain([start] * finite, other_starts(problem, start)):
            if (found := self._search_from(point)) is not None:
                self._nearest, has_interior = (problem.rows, found), True
                yield found
            if self.blocked_by_linear_rows or self._has_searched_enough():
                break
        if not has_interior and self.ends and self.ends[0].is_feasible:
            yield from self._relax(self.ends[0])
        elif not has_interior and (found := self._search_along_the_axes()) is not None:
            yield found
            self.verdict = Verdict(Status.NOT_FINITE)
        elif has_interior or not (finite and self.verdict.conflict.size):
            self.verdict = Verdict(Status.NOT_FINITE)
        elif len(self.ends) > 1 and not (self.blocked_by_linear_rows or self._least_end_recurs()):
            self.verdict = self.verdict._replace(status=Status.STALLED)

    def _least_end_recurs(self) -> bool:
        """A violation that only one search has ended at may not be the least, even locally."""
        return agree([end.point for end in self.ends], 2)

    def _has_searched_enough(self) -> bool:
        """Whether the searches that failed are evidence enough that there is no interior."""
        if self.ends and self.ends[0].is_feasible:
            return len(self.ends) >= SEARCHES_WITHOUT_INTERIOR
        return bool(self.ends) and agree([end.point for end in self.ends])

    def _search_from(self, start: Trial) -> Trial | None:
        """An interior point, or None after noting why there is none near `start`."""
        if self._is_start(start := self._tie_pairs(start)):
            return start
        point, stalled = reduce_violation(
            self.problem, start, self._is_start, self._report, PATIENCE
        )
        if self._is_start(point):
            return point
        if (tied := self._tie_pairs(point)) is not point:  # they were flat at the start
            return self._search_from(tied)
        here, first = self.problem.linearize(point), self.problem.linearize(start)
        if here is None or first is None:
            return point if point.inside else None
        scale = _violation_scale(first, here)
        if not (stalled or self.ends) and (found := self._search_on_all_equalities(here, scale)):
            return found
        if some(self._held_equalities):
            return self._search_on_linear_equalities(start, here, scale)
        least = self._refined(self._minimize_violation(here, scale, self._held_equalities))
        if self._has_slack(least.point):
            return least.point
        self.ends = sorted([*self.ends, least], key=lambda end: end.violation)
        if self.ends[0] is least:
            self._note_infeasible(least.point, least.active_rows)
            self.blocked_by_linear_rows = are_straight(self.problem, least.point, least.active_rows)
        return None

    def _search_along_the_axes(self) -> Trial | None:
        """An interior point that the searches have missed, since steep variables swamped the rest.

        Before the rows are said to conflict, each variable tries Newton's step by itself.
        """
        if not self.ends:
            return None
        better = coordinate_step(self.problem, self.ends[0].point)
        return None if better is None else self._search_from(better)

    def _search_on_all_equalities(self, here: Linearized, scale: Array) -> Trial | None:
        """An interior point from the elastic problem with the nonlinear equalities too, or None.

        It may fail although an interior exists. But without them, the search gives up what had been
        gained on them, and leaves the iteration far from h = 0 with its slacks too small to get
        there.
        """
        if not some(curved := self.problem.curved[self.problem.m :] > 0):
            return None
        found = self._minimize_violation(here, scale, curved | self._held_equalities).point
        return found if self._is_start(found) and not self._is_near_boundary(found) else None

    def _search_on_linear_equalities(
        self, start: Trial, here: Linearized, scale: Array
    ) -> Trial | None:
        """An interior point on the linear equalities, or off them if they lie in the boundary."""
        found = self._minimize_violation(here, scale, self._held_equalities).point
        if self._is_start(found) and not self._is_near_boundary(found):
            return found
        if (conflict := conflicting_linear_rows(self.problem, here)).size:
            self.blocked_by_linear_rows = True
            self._note_infeasible(here, conflict)
            return None
        # The equalities lie in the boundary, so a start on them would be jammed against it.
        self.holds_equalities = False
        return self._search_from(start)

    def _minimize_violation(
        self, point: Linearized, scale: Array, equalities: Array
    ) -> LeastViolation:
        """Runs the engine on the elastic problem, with the marked `equalities` as constraints."""
        m = self.problem.m
        model, multipliers = Elastic(self.problem, point, scale, equalities), EMPTY
        final: Trial = point
        if (start := model.differentiate(model.start, model.objective(model.start))) is not None:
            iteration = Iteration(model, ELASTIC, start, self)
            try:
                iteration.run()
            except Stop as stop:
                if stop.status != Status.CONVERGED:
                    raise
            final, multipliers = iteration.state.point.source, iteration.state.residuals.multipliers
        multipliers = multipliers[:m] if multipliers.size else (final.g > 0) / scale[:m]
        return LeastViolation(self.problem.linearize(final) or point, multipliers, scale[:m])

    def _refined(self, least: LeastViolation) -> LeastViolation:
        """Searches on with second-order differences, where forward ones may have ended short.

        Their error leaves some violation where curved rows touch, which would pass for a gap.
        """
        problem = self.problem
        differenced = any(c.differenced for c in problem.constraints)
        unresolved = differenced and least.is_within_a_step and not least.is_feasible
        if not (unresolved and problem.sharpen(Noise(), 1.0)):
            return least
        if (point := problem.linearize(least.point.bare())) is not None:
            least = self._minimize_violation(point, least.scale, self._held_equalities)
        problem.coarsen()
        return least

    def iterate(self, state: State) -> None:
        """Observes the run on the elastic problem, and ends it once it is well inside."""
        point = state.point.source
        self._report(point)
        if self._is_start(point) and not self._is_near_boundary(point):
            raise Stop(Status.CONVERGED)

    def seek(self, phase: str, trial: Trial) -> None:
        self._report(trial.source)

    def _report(self, point: Trial) -> None:
        """Tells the observer, and keeps the least violating point, in case a limit ends the run."""
        if not (self.ends or self._violation(point) >= self._violation(self.nearest)):
            self._nearest = self.problem.rows, point
        self.observer.seek("start", point)

    def _violation(self, point: Trial) -> float:
        """The largest violation of the rows that phase I must meet."""
        return max_norm(np.concatenate((np.maximum(point.g, 0.0), point.h[self._held_equalities])))

    def _note_infeasible(self, point: Trial, conflict: Array) -> None:
        self._nearest = self.problem.rows, point
        self.verdict = Verdict(Status.INFEASIBLE, conflict)

    @property
    def _held_equalities(self) -> Array:
        """Marks the equalities that phase I must meet: the linear ones, unless it gave them up."""
        return (self.problem.curved[self.problem.m :] == 0) & self.holds_equalities

    def _is_start(self, point: Trial) -> bool:
        """Whether the point is interior by more than rounding, and meets the held equalities."""
        if not point.inside or (every(self.problem.guards) and not some(self._held_equalities)):
            return point.inside
        if (here := self.problem.linearize(point)) is None:
            return True  # the caller will find that out, and say so
        on_equalities = max_norm(here.equality_error[self._held_equalities]) <= EQUALITY_TOLERANCE
        return on_equalities and self._has_slack(here, LEAST_SLACK)

    def _has_slack(self, point: Trial, roundings: float = ROUNDINGS) -> bool:
        """Whether each inequality but the guards has a slack of more than so many roundings."""
        if not point.inside or (here := self.problem.linearize(point)) is None:
            return False
        return every((here.g < -roundings * here.row_rounding[: len(here.g)]) | self.problem.guards)

    def _is_near_boundary(self, point: Trial) -> bool:
        """Whether some slack is less than its row changes over one step of the differences."""
        m, here = self.problem.m, self.problem.linearize(point)
        return m > 0 and (not here or largest(here.g + DIFFERENCE_STEP * here.row_scale[:m]) > 0)

    def _tie_pairs(self, point: Trial) -> Trial:
        """The point, in new rows if opposing inequalities have turned out to be equalities."""
        problem = self.problem
        too_few = problem.m - np.count_nonzero(problem.guards) < 2
        if too_few or self._is_start(point) or (here := problem.linearize(point)) is None:
            return point
        rounding = ROUNDINGS * (here.row_rounding + EPS * (here.row_scale + abs(here.rows)))
        if (pairs := opposing_pairs(problem, here, rounding)) is None:
            return point
        problem.tie(here, pairs)
        self.ends = []
        return problem.start

    def _relax(self, least: LeastViolation) -> Iterator[Trial]:
        """Points to start from in a set that is feasible but has shown no interior.

        If the active rows are linear, they become equalities. Otherwise they are loosened, which
        gives the set a thin interior.
        """
        problem, point, rows = self.problem, least.point, least.active_rows
        linear = self.blocked_by_linear_rows
        # A search from far off measures the rows by steeper slopes than they have here.
        scale = np.min([end.scale for end in self.ends], axis=0)
        found, self.verdict = self._search_with_shorter_spans(point), Verdict(Status.NOT_FINITE)
        if found is not None:
            yield found
            return
        if len(point.g) != problem.m:  # that search has tied a pair of rows
            yield from self.interior_points()
            return
        if linear and (tie := implicit_equalities(problem, point, rows, least.multipliers[rows])):
            problem.tie(point, tie)
            self.holds_equalities = True
            yield from self.interior_points()
            return
        room_for_differences = DIFFERENCE_STEP * scale * problem.differenced
        amounts = point.g + LOOSENING * least.rounding + room_for_differences
        tight = np.flatnonzero((amounts > 0) & ~problem.guards)
        problem.loosen(point, tight, amounts[tight])
        yield problem.start

    def _search_with_shorter_spans(self, point: Linearized) -> Trial | None:
        """An interior point, found with |x| as the span of each variable near zero, or None.

        A set that is tiny beside the guessed spans looks like one that has no interior.
        """
        box = self.problem.box
        if not (near_zero := (abs(point.x) < NEAR_ZERO * point.span) & (point.x != 0)).any():
            return None
        unit, box.unit = box.unit, np.where(near_zero, abs(point.x), box.unit)
        if (found := self._search_from(point.bare())) is None:
            box.unit = unit
        return found


def _violation_scale(first: Linearized, here: Linearized) -> Array:
    """Each row's slope here, or at the start if it has flattened on the way."""
    scale = row_norms(first.jacobian, first.span)
    scale = np.maximum(np.minimum(scale, 1.0), row_norms(here.jacobian, here.span))
    scale[scale == 0] = 1.0
    return scale
