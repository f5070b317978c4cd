"""A point at each stage of knowledge: its rows, then their Jacobian, then f and its gradient.

Each is complete when it is made and never changes. A later stage serves wherever an earlier does.

A row is one bound, inequality g < 0 or equality h = 0. A variable's span is its typical scale: how
far it moves before the functions change character. Lengths and tolerances are stated in spans.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .arrays import EPS, TINY, Array, Matrix, absolute, largest

# Equalities have been met, if not yet to the last digits, once their relative error is below this.
# A run that has got so far is never called infeasible.
FEASIBLE = 1e-6

Source = TypeVar("Source")


class Trial(Generic[Source]):
    """Rows are stacked as bounds, other inequalities, equalities; the first m must be negative.

    `source` is what the model made them from, such as the values of the user's constraints.
    """

    def __init__(self, x: Array, rows: Array, m: int, source: Source) -> None:
        self.x, self.rows, self.source = x, rows, source
        self.g, self.h = rows[:m], rows[m:]
        self.abs_h = abs(self.h) if len(rows) > m else self.h
        self.inside = not m or largest(self.g) < 0

    def bare(self) -> Trial[Source]:
        """Without derivatives, so that they are taken anew."""
        return Trial(self.x, self.rows, len(self.g), self.source)


class Jacobian(NamedTuple):
    stacked: Matrix
    parts: Sequence[Matrix] = ()  # the user's own, if they have columns for fixed variables


class Linearized(Trial[Source]):
    def __init__(
        self,
        trial: Trial[Source],
        jacobian: Jacobian,
        transposed: Matrix,
        span: Array,
        row_scale: Array,
        from_zero: bool = False,
    ) -> None:
        self.x, self.rows, self.source = trial.x, trial.rows, trial.source
        self.g, self.h, self.abs_h, self.inside = trial.g, trial.h, trial.abs_h, trial.inside
        self.jacobian, self.user_jacobians = jacobian
        self.transposed = transposed
        self.span = span  # the span of each variable
        self.longest_span, self.from_zero = (
            largest(span),
            from_zero,
        )  # no span is shorter than its |x|
        self.row_scale = row_scale  # how much each row moves when the variables move by their spans

    @property
    def row_rounding(self) -> Array:
        """How much each row moves when the variables move by their rounding."""
        if self.from_zero:
            return EPS * self.row_scale
        return EPS * absolute(self.jacobian).dot(np.maximum(abs(self.x), self.span))

    @property
    def equality_error(self) -> Array:
        """|h|, relative to the scale of each row."""
        return self.abs_h / (self.row_scale[len(self.g) :] + TINY)

    def relative_length(self, move: Array) -> float:
        """The largest share of its span by which a variable moves."""
        return largest(abs(move) / self.span)


class Noise(NamedTuple):
    """How much the functions scatter around a smooth course."""

    value: float = 0.0  # f, with what the rows add through their multipliers
    gradient: float = 0.0  # that of the Lagrangian, times the spans
    rows: Array | float = 0.0
    measured: bool = False  # and not only inferred from rounding
    coarse: bool = False  # it shows only over long distances, as an adaptive solver's jumps do


class Accuracy(NamedTuple):
    """How far the first derivatives at a point can be trusted."""

    differenced: bool = False  # some derivative is
    noise: Noise = Noise()
    forward_step: float = 0.0  # relative, while a derivative comes from forward differences
    step: float = 0.0  # the longest difference step, relative
    curvature: Array | None = None  # of f along each axis, from second differences


class Gradient(NamedTuple):
    free: Array
    accuracy: Accuracy = Accuracy()
    full: Array | None = None  # the user's own, with the fixed variables


class Iterate(Linearized[Source]):
    """An interior point with f and every first derivative."""

    def __init__(self, point: Linearized[Source], f: float, gradient: Gradient) -> None:
        self.x, self.rows, self.source = point.x, point.rows, point.source
        self.g, self.h, self.abs_h, self.inside = point.g, point.h, point.abs_h, point.inside
        self.jacobian, self.user_jacobians = point.jacobian, point.user_jacobians
        self.transposed, self.row_scale = point.transposed, point.row_scale
        self.span, self.longest_span, self.from_zero = (
            point.span,
            point.longest_span,
            point.from_zero,
        )
        self.f = f
        self.grad, self.accuracy, self.user_grad = gradient
        self.abs_grad = abs(self.grad)
        self.variation = float(self.abs_grad.dot(self.span))  # of f, as `row_scale` is of a row

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        return self.grad + self.transposed.dot(multipliers)

    def with_noise(self, value: float) -> Iterate[Source]:
        """The same point, once f is known to scatter by this much."""
        noise = self.accuracy.noise._replace(value=value, measured=True)
        gradient = Gradient(self.grad, self.accuracy._replace(noise=noise), self.user_grad)
        return Iterate(self, self.f, gradient)

    @property
    def slope_error(self) -> float:
        """The error of an entry of the gradient, times its variable's span."""
        return max(self.accuracy.noise.gradient, self._relative_slope_error * self.variation)

    @property
    def row_slope_error(self) -> Array:
        """The same for the entries in each row of the Jacobian."""
        error, (_, noise, _, step, _) = self._relative_slope_error, self.accuracy
        if not step:
            return error * self.row_scale
        return error * (self.row_scale + abs(self.rows)) + noise.rows / step

    @property
    def _relative_slope_error(self) -> float:
        """Rounding, which a difference divides by its step."""
        return EPS / (self.accuracy.forward_step or self.accuracy.step or 1.0)
