"""Phase I: a strictly interior point on the linear equalities, found without the objective."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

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
from .conflict import conflicting_linear_rows
from .elastic import Elastic
from .ties import flat_face, opposing_pairs

# An equality holds if its error is below this share of its scale.
ON_EQUALITY = 1e-12
# A sum of many terms may lose this many roundings. A set no wider has no interior.
ROUNDINGS = 32
# A slack of fewer roundings than this is no room.
LEAST_SLACK = 4
# A set with no interior is widened by this many roundings.
LOOSENING = 64
# A slack below this share of the row's scale is one that min z may well improve on.
SQUEEZED = 1e-8
# A multiplier of min z above this is more than its error.
RESISTS = 1e-7
# A step of the differences needs this share of the row's scale as room.
DIFFERENCE = 1e-8

# After this many slow steps of Levenberg-Marquardt, min z takes over.
PATIENCE = 8
# A variable within this share of its span from zero may have a far smaller span.
LOST = 1e-6
# After this many searches that only touch the set, it is taken to have no interior.
TOUCHING_ENDS = 4
ELASTIC = Settings(maxiter=200, gtol=1e-9, barrier_tol=1e-15, diagnosis=False, restarts=False)


class _Least(NamedTuple):
    """Where a run on min z ended."""

    point: Linearized
    multipliers: Array  # of the inequalities
    scale: Array  # by which z measures each

    @property
    def violation(self) -> float:
        return float((self.point.g / self.scale).max(initial=-math.inf))

    @property
    def resisting(self) -> Array:
        """The rows that hold z up: their multiplier is larger than their slack."""
        slack = self.violation - self.point.g / self.scale
        slack[self.point.g < 0] = np.minimum(slack, -self.point.g / self.scale)[self.point.g < 0]
        return np.flatnonzero(self.multipliers * self.scale > np.maximum(slack, RESISTS))

    @property
    def rounding(self) -> Array:
        return np.maximum(self.point.row_rounding[: len(self.scale)], EPS * self.scale)

    @property
    def touches(self) -> bool:
        """Whether rounding explains all the violation that is left."""
        return every(self.point.g < ROUNDINGS * self.rounding)

    @property
    def within_a_step(self) -> bool:
        """Whether the violation is less than the rows change over one step of the differences."""
        return every(self.point.g < DIFFERENCE * self.scale)


class PhaseOne:
    """Tries Levenberg-Marquardt, which is cheap, then the engine on min z, then other starts."""

    def __init__(self, problem: Problem, observer: Observer) -> None:
        self.problem, self.observer = problem, observer
        self.holds_equalities = True  # the linear ones; until they prove to lie in the boundary
        self.verdict = Verdict(Status.NOT_FINITE)  # if no point will do
        self.ends: list[_Least] = []  # of the searches that found no interior, the least first
        self.hopeless = False  # linear rows are in the way, so another start would end the same
        self._nearest = problem.rows, problem.start

    @property
    def nearest(self) -> Trial:
        """The least violating point so far, of the rows as they now are."""
        rows, point = self._nearest
        return point if rows is self.problem.rows else self.problem.start

    def interior_points(self) -> Iterator[Trial]:
        """One after another, for as long as the caller finds f or a derivative not finite."""
        problem, start = self.problem, self.problem.start
        finite, self.ends, self.hopeless = is_finite(start.rows), [], False
        if not problem.n or (finite and self._ready(start)):
            yield start
            return
        has_interior = False
        for point in chain([start] * finite, other_starts(problem, start)):
            if (found := self._search_from(point)) is not None:
                self._nearest, has_interior = (problem.rows, found), True
                yield found
            if self.hopeless or self._settled():
                break
        if not has_interior and self.ends and self.ends[0].touches:
            yield from self._without_interior(self.ends[0])
        elif has_interior or not (finite and self.verdict.conflict.size):
            self.verdict = Verdict(Status.NOT_FINITE)

    def _settled(self) -> bool:
        if self.ends and self.ends[0].touches:
            return len(self.ends) >= TOUCHING_ENDS
        return bool(self.ends) and agree([end.point for end in self.ends])

    def _search_from(self, start: Trial) -> Trial | None:
        """An interior point, or None after noting why there is none near `start`."""
        if self._ready(start := self._join_pairs(start)):
            return start
        point, stalled = reduce_violation(self.problem, start, self._ready, self._report, PATIENCE)
        if self._ready(point):
            return point
        if (joined := self._join_pairs(point)) is not point:  # they were flat at the start
            return self._search_from(joined)
        here, first = self.problem.linearize(point), self.problem.linearize(start)
        if here is None or first is None:
            return point if point.inside else None
        scale = _violation_scale(first, here)
        if not (stalled or self.ends) and (found := self._search_on_curved(here, scale)):
            return found
        if some(self._equalities):
            return self._search_on_equalities(start, here, scale)
        least = self._refined(self._minimize_violation(here, scale, self._equalities))
        if self._has_room(least.point):
            return least.point
        self.ends = sorted([*self.ends, least], key=lambda end: end.violation)
        if self.ends[0] is least:
            self._refuse(least.point, least.resisting)
            self.hopeless = are_straight(self.problem, least.point, least.resisting)
        return None

    def _search_on_curved(self, here: Linearized, scale: Array) -> Trial | None:
        """min z with the nonlinear equalities too, which may fail although an interior exists.

        Without them, min z gives up whatever had been gained on them, and leaves the iteration
        far from h = 0 with its slacks too small to get there.
        """
        if not some(curved := self.problem.curved[self.problem.m :] > 0):
            return None
        found = self._minimize_violation(here, scale, curved | self._equalities).point
        return found if self._ready(found) and not self._squeezed(found) else None

    def _search_on_equalities(self, start: Trial, here: Linearized, scale: Array) -> Trial | None:
        found = self._minimize_violation(here, scale, self._equalities).point
        if self._ready(found) and not self._squeezed(found):
            return found
        if (conflict := conflicting_linear_rows(self.problem, here)).size:
            self.hopeless = True
            self._refuse(here, conflict)
            return None
        # The equalities lie in the boundary, so a start on them would be jammed against it.
        self.holds_equalities = False
        return self._search_from(start)

    def _minimize_violation(self, point: Linearized, scale: Array, equalities: Array) -> _Least:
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
        return _Least(self.problem.linearize(final) or point, multipliers, scale[:m])

    def _refined(self, least: _Least) -> _Least:
        """Searches on with second-order differences, where forward ones may have ended short.

        Their error leaves some violation where curved rows touch, which would pass for a gap.
        """
        problem = self.problem
        differenced = any(c.differenced for c in problem.constraints)
        unresolved = differenced and least.within_a_step and not least.touches
        if not (unresolved and problem.sharpen(Noise(), 1.0)):
            return least
        if (point := problem.linearize(least.point.bare())) is not None:
            least = self._minimize_violation(point, least.scale, self._equalities)
        problem.coarsen()
        return least

    def iterate(self, state: State) -> None:
        """Observes the run on min z, and ends it once there is room inside."""
        point = state.point.source
        self._report(point)
        if self._ready(point) and not self._squeezed(point):
            raise Stop(Status.CONVERGED)

    def seek(self, phase: str, trial: Trial) -> None:
        self._report(trial.source)

    def _report(self, point: Trial) -> None:
        """A limit may end the search at any call, so its progress is kept as it goes."""
        if not (self.ends or self._violation(point) >= self._violation(self.nearest)):
            self._nearest = self.problem.rows, point
        self.observer.seek("start", point)

    def _violation(self, point: Trial) -> float:
        return max_norm(np.concatenate((np.maximum(point.g, 0.0), point.h[self._equalities])))

    def _refuse(self, point: Trial, conflict: Array) -> None:
        self._nearest = self.problem.rows, point
        self.verdict = Verdict(Status.INFEASIBLE, conflict)

    @property
    def _equalities(self) -> Array:
        """Those that the point must meet."""
        return (self.problem.curved[self.problem.m :] == 0) & self.holds_equalities

    def _ready(self, point: Trial) -> bool:
        if not point.inside or (every(self.problem.guards) and not some(self._equalities)):
            return point.inside
        if (here := self.problem.linearize(point)) is None:
            return True  # the caller will find that out, and say so
        on_equalities = max_norm(here.equality_error[self._equalities]) <= ON_EQUALITY
        return on_equalities and self._has_room(here, LEAST_SLACK)

    def _has_room(self, point: Trial, roundings: float = ROUNDINGS) -> bool:
        """Whether each inequality that is still to be met has more slack than rounding."""
        if not point.inside or (here := self.problem.linearize(point)) is None:
            return False
        return every((here.g < -roundings * here.row_rounding[: len(here.g)]) | self.problem.guards)

    def _squeezed(self, point: Trial) -> bool:
        m, here = self.problem.m, self.problem.linearize(point)
        return m > 0 and (not here or largest(here.g + SQUEEZED * here.row_scale[:m]) > 0)

    def _join_pairs(self, point: Trial) -> Trial:
        """The point, in new rows if some inequalities have turned out to be equalities."""
        problem = self.problem
        if self._ready(point) or (here := problem.linearize(point)) is None:
            return point
        rounding = ROUNDINGS * (here.row_rounding + EPS * (here.row_scale + abs(here.rows)))
        if (pairs := opposing_pairs(problem, here, rounding)) is None:
            return point
        problem.tie(here, pairs)
        self.ends = []
        return problem.start

    def _without_interior(self, least: _Least) -> Iterator[Trial]:
        """Straight rows become equalities. Curved ones are loosened, to give a thin interior."""
        problem, point, rows, straight = self.problem, least.point, least.resisting, self.hopeless
        # A search from far off measures the rows by steeper slopes than they have here.
        scale = np.min([end.scale for end in self.ends], axis=0)
        found, self.verdict = self._look_closer(point), Verdict(Status.NOT_FINITE)
        if found is not None:
            yield found
            return
        if len(point.g) != problem.m:  # the closer look has joined a pair
            yield from self.interior_points()
            return
        if straight and (tie := flat_face(problem, point, rows, least.multipliers[rows])):
            problem.tie(point, tie)
            self.holds_equalities = True
            yield from self.interior_points()
            return
        amounts = point.g + LOOSENING * least.rounding + DIFFERENCE * scale * problem.differenced
        tight = np.flatnonzero((amounts > 0) & ~problem.guards)
        problem.loosen(point, tight, amounts[tight])
        yield problem.start

    def _look_closer(self, point: Linearized) -> Trial | None:
        """Where x is lost in its span, the set may be small rather than thin."""
        box = self.problem.box
        if not (lost := (abs(point.x) < LOST * point.size) & (point.x != 0)).any():
            return None
        unit, box.unit = box.unit, np.where(lost, abs(point.x), box.unit)
        if (found := self._search_from(point.bare())) is None:
            box.unit = unit
        return found


def _violation_scale(first: Linearized, here: Linearized) -> Array:
    """Each row's slope here, or at the start if it has flattened on the way."""
    scale = row_norms(first.jacobian, first.size)
    scale = np.maximum(np.minimum(scale, 1.0), row_norms(here.jacobian, here.size))
    scale[scale == 0] = 1.0
    return scale
