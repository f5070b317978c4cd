"""B as a sum over the functions, each with the kind of Hessian that suits it.

    B = given Hessians + elements + diagonals of separable functions + remainder + safety * D

An element is a function of few nonlinear variables, and has a small dense Hessian. The wide
functions that are not separable make up the remainder, which BFGS learns as one. The small
multiple of the diagonal D stands for the curvature that has not been seen yet.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..linear.lowrank import LowRank
from ..terms.arrays import (
    EMPTY,
    TINY,
    Array,
    Matrix,
    absolute,
    dense,
    is_dense,
    is_finite,
    some,
)
from ..terms.model import Model
from ..terms.point import Iterate
from .approximation import Pair
from .bfgs import QuasiNewton
from .elements import Elements, Entries
from .forecast import SecondOrderTerms
from .memory import SecantMemory
from .newton import Newton
from .structure import angle_sine, are_coupled, widest_element

# The secant pairs to which an element is fitted.
PAIRS = 16
# The safety term is this share of the curvature by which the last prediction missed,
SAFETY_SHARE = 3e-3
# but it changes by at most these factors in one step.
SAFETY_GROWTH = 2.0
SAFETY_DECAY = 3e-2
# Each older pair counts this much less for a diagonal, so it speaks only where x has now stopped.
DIAGONAL_FADING = 1e-3
# Every variable takes at least this share of the typical shift.
LEAST_SHIFT_SHARE = 1e-2
# A callback's checkpoint holds the elements if they have at most this many entries for a variable.
BRIEF_ENTRIES = 16


class Partitioned(Newton):
    """Functions are numbered as the rows are, and f comes last.

    Entry k of its arrays says that `function[k]` is nonlinear in the variable `column[k]`.
    """

    depth = PAIRS

    def __init__(
        self,
        diagonal: Array,
        model: Model,
        point: Iterate,
        quasi_newton: Callable[[Array], QuasiNewton],
    ) -> None:
        super().__init__(diagonal, model, point)
        self.count, self.safety, self._longest_spans = len(point.rows) + 1, 1.0, point.span
        self.function = self.column = self.wide_entries = np.zeros(0, np.intp)
        self.elements = Elements(self.function, self.column, EMPTY, model.n)
        self.given = self.is_element = self.in_remainder = np.zeros(self.count, bool)
        self.wide_diagonal = EMPTY  # for each of the wide entries
        self.remainder: QuasiNewton | None = None
        self._has_shape = False  # D has been made to follow the spans
        self._new_quasi_newton = quasi_newton
        self._errors = EMPTY  # of each element's last prediction, as a multiple of D
        self._given_at: tuple[Array, Array, Matrix | None] = EMPTY, EMPTY, None

    @property
    def has_remainder(self) -> bool:
        return self.remainder is not None and some(self.in_remainder)

    def use_given(self, point: Iterate, multipliers: Array, hessian: Matrix) -> None:
        """From now on it takes the user's Hessians where given. `hessian` is their first sum."""
        self.given, self._given_at = self.model.with_hessian, (point.x, multipliers, hessian)

    def update(self, memory: SecantMemory, pair: Pair) -> None:
        if pair.noisy:
            return
        self._follow_pattern(memory)
        self._follow_spans(pair.new.span)
        objective_changes = memory.gradient_changes[:, memory.curved_in_objective]
        changes = np.concatenate((memory.jacobian_changes, objective_changes), 1)
        weights, step = _with_objective(pair.multipliers) * ~self.given, memory.steps[0]
        predicted = self.elements.times(step)
        if (wide := self.wide_entries).size:
            predicted[wide] = self.wide_diagonal * step[self.column[wide]]
            self._fit_diagonals(memory.steps, changes[:, wide])
        misfits = (changes[0] - predicted) * ~self.in_remainder[self.function]
        if not self._judge(misfits, step, weights):
            return
        self.elements.fit(memory.steps, changes, np.sqrt(self.diagonal))
        if some(self.in_remainder):
            self._learn_remainder(memory, weights * self.in_remainder)
        if some(self.given):
            self.misfit = self.misfit + self._given_misfit(memory, pair)

    def improve(self, terms: SecondOrderTerms, d: Array) -> SecondOrderTerms:
        """Puts d'H d / 2 in place of the forecast, for each row that is an element."""
        if self._errors is EMPTY:
            return terms
        move, own = d[self.column], self.is_element[:-1]
        expected = self._per_function(self.elements.times(d) * move)[:-1] / 2
        error = (self._errors * self._per_function(move * move * self.diagonal[self.column]))[
            :-1
        ] / 2
        return SecondOrderTerms(
            np.where(own, expected, terms.expected), np.where(own, error, terms.error)
        )

    def damping(self, d: Array, curvature: float, share: float) -> float:
        super().damping(d, curvature, share)
        return 0.0  # it is a multiple of D and not of the metric, so `_form` adds it

    def save(self, brief: bool) -> dict[str, Any]:
        if brief and self.elements.size + len(self.wide_entries) > BRIEF_ENTRIES * self.model.n:
            return {}
        wide, n = self.wide_entries, self.model.n
        diagonals = self.function[wide], self.column[wide], self.column[wide], self.wide_diagonal
        entries = Entries(
            *map(np.concatenate, zip(self.elements.entries(), diagonals, strict=True))
        )
        if not len(entries.value):
            return {}
        saved: dict[str, Any] = {"elements": entries._asdict()}
        if self.has_remainder and self.remainder is not None and not (brief and n > BRIEF_ENTRIES):
            saved["remainder"] = self.remainder.save(False)
        return saved

    def adopt(self, memory: SecantMemory, saved: dict[str, Any]) -> None:
        """Takes over what `save` returned in an earlier run, with the structure that it shows."""
        entries = Entries(**saved["elements"])
        of_rows = entries.function < self.count - 1
        for variables in (entries.first, entries.second):
            memory.include(entries.function[of_rows], variables[of_rows])
            memory.curved_in_objective[variables[~of_rows]] = True
        self._follow_pattern(memory)
        self.elements.assign(entries)
        wide = self.wide_entries
        self.wide_diagonal = entries.at(self.function[wide], self.column[wide], self.column[wide])
        self.safety, self.x = SAFETY_SHARE, None
        if "remainder" in saved:
            self.in_remainder = self._per_function(np.ones(len(self.function))) > 0
            self.in_remainder &= ~(self.is_element | self.given)
            self.remainder = self._new_quasi_newton(self.diagonal.copy())
            self.remainder.load(saved["remainder"])

    def _follow_pattern(self, memory: SecantMemory) -> None:
        """Sorts the functions into elements and wide ones again, if more slopes have changed."""
        in_objective = memory.curved_in_objective.nonzero()[0]
        if len(memory.row) + len(in_objective) == len(self.function):
            return
        self.function = np.concatenate((memory.row, np.full(len(in_objective), self.count - 1)))
        self.column = np.concatenate((memory.column, in_objective))
        narrow = np.bincount(self.function, minlength=self.count) <= widest_element(memory.n)
        self.is_element, learned = narrow & ~self.given, self.elements.entries()
        chosen = self.is_element[self.function]
        self.elements = Elements(self.function, self.column, chosen, memory.n)
        self.elements.assign(learned)
        self.wide_entries = np.flatnonzero(~(narrow | self.given)[self.function])
        self.wide_diagonal, self._errors = np.zeros(len(self.wide_entries)), EMPTY

    def _follow_spans(self, span: Array) -> None:
        """Makes D proportional to 1 / span^2, by the longest span that each variable has had.

        x0 may have understated a span by far. The geometric mean of D stays as it is.
        """
        if self._has_shape and not some(span > self._longest_spans):
            return
        self._longest_spans, self._has_shape = np.maximum(self._longest_spans, span), True
        shape = self._longest_spans**-2.0
        self.diagonal = shape * math.exp(np.log(self.diagonal / shape).sum() / len(shape))

    def _fit_diagonals(self, steps: Array, changes: Array) -> None:
        """Fits H_jj to y_j = H_jj s_j for the wide functions, and finds those that it suits."""
        function, moves = self.function[self.wide_entries], steps[:, self.column[self.wide_entries]]
        if len(steps) > 1:
            sine = angle_sine(steps, self.diagonal)
            self.in_remainder = are_coupled(function, moves, changes, sine, self.count)
        elif self.remainder is None and not self.wide_diagonal.any():
            self.in_remainder = np.bincount(function, minlength=self.count) > 0
        weights = DIAGONAL_FADING ** np.arange(len(steps)) / (
            (steps * steps).dot(self.diagonal) + TINY
        )
        self.wide_diagonal = weights.dot(moves * changes) / (weights.dot(moves * moves) + TINY)

    def _judge(self, misfits: Array, step: Array, weights: Array) -> bool:
        """Notes by how much each slope missed its predicted change. False if that is not finite."""
        misfit = np.bincount(self.column, misfits * weights[self.function], len(step))
        squares, metric = step * step * self.diagonal, self.diagonal[self.column]
        missed = math.sqrt(misfit.dot(misfit / self.diagonal) / (squares.sum() + TINY))
        if not math.isfinite(missed):
            return False
        own_squares = self._per_function(squares[self.column]) + TINY
        self.misfit, self._errors = (
            misfit,
            np.sqrt(self._per_function(misfits**2 / metric) / own_squares),
        )
        wanted = min(SAFETY_SHARE * missed, SAFETY_GROWTH * self.safety)
        self.safety = max(wanted, SAFETY_DECAY * self.safety)
        return True

    def _learn_remainder(self, memory: SecantMemory, weights: Array) -> None:
        if self.remainder is None:
            self.remainder = self._new_quasi_newton(self.diagonal.copy())
        depth = self.remainder.depth
        changes = _changes(memory, weights, depth)
        self.remainder.learn(memory.steps[:depth], changes, some(self.in_remainder[:-1]))
        if self.remainder.misfit is not EMPTY:
            self.misfit = self.misfit + self.remainder.misfit

    def _form(self, point: Iterate, multipliers: Array) -> Matrix | LowRank | None:
        weights, diagonal = (
            _with_objective(multipliers),
            (self.safety + self._damping) * self.diagonal,
        )
        if (wide := self.wide_entries).size:
            separable = self.wide_diagonal * (weights * ~self.in_remainder)[self.function[wide]]
            diagonal += np.bincount(self.column[wide], separable, len(diagonal))
        b = self.elements.weighted_sum(weights, diagonal, is_dense(point.jacobian))
        if some(self.given):
            if (given := self._given_hessian(point, multipliers)) is None:
                return None
            b = dense(b) + dense(given) if is_dense(b) or is_dense(given) else b + given
        self._fit_metric(b)
        if not self.has_remainder or self.remainder is None:
            return b
        remainder = self.remainder.matrix(point, multipliers)
        if isinstance(remainder, LowRank):
            return remainder._replace(base=b)
        return b if remainder.ndim == 1 else dense(b) + remainder

    def _given_hessian(self, point: Iterate, multipliers: Array) -> Matrix | None:
        """None if it is not finite."""
        x, weights, hessian = self._given_at
        if x is not point.x or weights is not multipliers:
            hessian = self.model.given_hessian(point, multipliers)
            self._given_at = point.x, multipliers, hessian
        return hessian if hessian is not None and is_finite(hessian) else None

    def _given_misfit(self, memory: SecantMemory, pair: Pair) -> Array:
        """y - H s for the functions with given Hessians, which may be wrong or change quickly."""
        x, multipliers, _ = self._given_at
        if x is not pair.old.x:  # BFGS gave this step
            multipliers = pair.multipliers
        if (hessian := self._given_hessian(pair.old, multipliers)) is None:
            return np.full(memory.n, math.inf)
        weights = _with_objective(multipliers) * self.given
        return _changes(memory, weights, 1)[0] - hessian.dot(memory.steps[0])

    def _fit_metric(self, b: Matrix) -> None:
        """Shifts go where B falls short of diagonal dominance, so a shift of 1 makes it convex.

        A fitted element may be wrongly concave along a direction that no step has taken. One
        shift for all variables would then shorten every step, and that direction would stay unseen.
        """
        root, main = np.sqrt(self.diagonal), b.diagonal()
        sums = absolute(b).dot(1 / root) * root  # Gershgorin's, after scaling by D
        typical = float((sums / self.diagonal).sum()) / len(sums)
        if not 0 < typical < math.inf:
            return
        shortfall = np.maximum(sums - abs(main) - main, 0.0)
        self.shift_shape = shortfall + LEAST_SHIFT_SHARE * (sums + typical * self.diagonal)
        self.metric = min(1.0, typical / LEAST_SHIFT_SHARE) * self.diagonal

    def _per_function(self, entries: Array) -> Array:
        return np.bincount(self.function, entries, self.count)


def _with_objective(multipliers: Array) -> Array:
    """The weight of each function in the Lagrangian."""
    return np.concatenate((multipliers, (1.0,)))


def _changes(memory: SecantMemory, weights: Array, count: int) -> Array:
    """The newest changes in the gradient of a weighted sum of the rows and f."""
    return memory.row_changes(weights[:-1], count) + weights[-1] * memory.gradient_changes[:count]
