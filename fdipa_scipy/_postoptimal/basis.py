"""A linear change of variables, by which differences can run along a valley's own axes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from .._engine.problem.functions import Constraint
from .._engine.terms.arrays import Array


class Basis:
    """x[mixed] = answer[mixed] + columns @ (y[mixed] - origin), and x = y in the other variables.

    The columns are the orthonormal `axes`, with each variable measured in its span. Both x and y
    have every variable, the fixed ones too.
    """

    def __init__(self, answer: Array, mixed: Array, spans: Array, axes: Array) -> None:
        self.answer, self.mixed, self.axes = answer, mixed, axes
        self.columns = spans[:, None] * axes
        # The rounding of x is judged by |y|, so y gets the size that x has along each column.
        self.origin = abs(axes.T) @ abs(answer[mixed] / spans)
        matrix = sparse.identity(len(answer), format="lil")
        matrix[np.ix_(mixed, mixed)] = self.columns
        self.matrix: Any = matrix.tocsr()  # dx/dy

    @property
    def answer_in_y(self) -> Array:
        y = self.answer.copy()
        y[self.mixed] = self.origin
        return y

    def points(self, y: Array) -> Array:
        """The x of one y, or of one in each row.

        Each is computed alone, so that a y gives the same bits in any batch. The objective is then
        called at the very x at which the inequalities were checked.
        """
        x = y.copy()
        for point in np.atleast_2d(x):
            move = self.columns @ (point[self.mixed] - self.origin)
            point[self.mixed] = self.answer[self.mixed] + move
        return x

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array, Constraint]:
        """The bounds of y, and those of the mixed variables as a linear constraint."""
        chosen = np.eye(len(lower))[self.mixed]
        rows = Constraint("bounds", lower[self.mixed], upper[self.mixed], matrix=chosen)
        lower, upper = lower.copy(), upper.copy()
        lower[self.mixed], upper[self.mixed] = -np.inf, np.inf
        return lower, upper, rows
