"""One point, and what is known about the problem there."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .arrays import EMPTY, Array, Matrix, largest


class Point:
    """Rows are stacked as bounds, other inequalities, equalities; the first m must be negative.

    A point starts with its constraint values. `Model.objective` adds `f`, `Model.linearize`
    adds the Jacobian and the scales, and `Model.differentiate` adds the gradient too.
    """

    f: float = math.nan
    jacobian: Matrix = None
    transposed: Matrix = None
    grad: Array = EMPTY
    variation: float = 0.0  # how much f moves when the variables move by their size
    size: Array = EMPTY  # the typical magnitude of each variable
    extent: float = 0.0  # the largest size
    row_scale: Array = EMPTY  # how much each row moves when the variables move by their size

    # As the user's functions returned them, fixed variables included.
    user_values: Sequence[Array] = ()
    user_jacobians: Sequence[Matrix] = ()
    user_grad: Array | None = None

    origin: Point  # in phase I, the point of the problem whose interior is sought

    def __init__(self, x: Array, rows: Array, m: int) -> None:
        self.x = x
        self.rows = rows
        self.g = rows[:m]
        self.h = rows[m:]

    @property
    def inside(self) -> bool:
        return not self.g.size or largest(self.g) < 0

    def relative_length(self, move: Array) -> float:
        """The largest share of its size by which a variable moves."""
        return largest(abs(move) / self.size)
