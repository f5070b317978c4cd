"""The constraints marked `linear=True`, and the margin that keeps the model's runs inside them.

fdipa keeps to A x + b, where A may be differenced and every value is rounded. The model computes
the rows in its own way, so a point that is only just inside for fdipa may be outside for it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

from .._engine.terms.arrays import Array, Matrix, absolute
from .scaling import ROUNDING

LINEAR_ERROR = 1e-5  # relative; OpenMDAO's differences, if they give the matrix, are better
REACH = 1e3  # times the largest shortfall: a correction does not get to a limit farther off
# The relative error to which a successful run meets an equality.
EQUALITY_ERROR = 1e-8


class LinearRows:
    """lower <= values + matrix (x - start) <= upper, in the driver's scaling."""

    def __init__(
        self,
        matrix: Matrix,
        start: Array,
        values: Array,
        limits: tuple[Array, Array],
        offsets: tuple[Array, Array],
        exact: bool,
    ) -> None:
        """`offsets` are those of the variables and of the rows; see `Scaling.offsets`."""
        self.matrix, self.magnitudes, self.exact = matrix, absolute(matrix), exact
        self.start, self.constant = start, values - matrix.dot(start)
        self.lower, self.upper = limits
        self.x_offsets, self.row_offsets = offsets
        self._latest = start, values  # the model's own values, at its latest run

    @property
    def constraint(self) -> LinearConstraint:
        return LinearConstraint(self.matrix, self.lower - self.constant, self.upper - self.constant)

    def observe(self, x: Array, values: Array) -> None:
        """The model has computed these values at x."""
        if np.isfinite(values).all():
            expected, error = self._predict(x)
            self.exact = self.exact and bool((abs(values - expected) <= error).all())
            self._latest = x, values

    def broken(self, x: Array, values: Array) -> Array:
        """The rows whose values break their limits by more than a linear row could."""
        excess = np.maximum(self.lower - values, values - self.upper)
        # A variable that starts at zero and stays there shows no size, and fdipa takes it for 1.
        solved_to = EQUALITY_ERROR * self.magnitudes.dot(self.start == 0)
        return np.flatnonzero(excess > self._tolerance(x) + solved_to)

    def surely_inside(self, x: Array, bounds: tuple[Array, Array]) -> Array:
        """x, or if the model may find it outside an inequality, the nearest point that it will not.

        That is x + d for the least d with: slack of the predicted row at x + d >= its error.
        """
        expected, error = self._predict(x)
        slack = np.concatenate((expected - self.lower, self.upper - expected))
        guard = np.tile((self.lower < self.upper) & (self._row_sizes(x) > 0), 2)
        error = np.tile(error, 2)
        # A row that is far outside is not linear, and a correction would hide that.
        guard &= slack > -np.tile(self._tolerance(x), 2)
        if not (slack <= error)[guard].any():
            return x
        # Twice the error leaves room for the rounding of x + d.
        move = self._least_move(x, np.flatnonzero(guard), (2 * error - slack)[guard], bounds)
        return x if move is None else np.clip(x + move, *bounds)

    def _predict(self, x: Array) -> tuple[Array, Array]:
        """The model's values at x, from those at its latest run, and a bound on their error."""
        latest, values = self._latest
        terms = self.magnitudes.dot(np.maximum(abs(x), abs(latest)) + self.x_offsets)
        error = ROUNDING * (terms + abs(values) + self.row_offsets)
        if not self.exact:
            error += LINEAR_ERROR * self.magnitudes.dot(abs(x - latest))
        return values + self.matrix.dot(x - latest), error

    def _tolerance(self, x: Array) -> Array:
        return LINEAR_ERROR * (self.magnitudes.dot(abs(self.start) + abs(x)) + abs(self.constant))

    def _sizes(self, x: Array) -> Array:
        sizes = np.maximum(abs(x), abs(self.start)) + self.x_offsets
        return np.where(sizes > 0, sizes, 1.0)

    def _row_sizes(self, x: Array) -> Array:
        return self.magnitudes.dot(self._sizes(x))

    def _least_move(
        self, x: Array, sides: Array, shortfall: Array, bounds: tuple[Array, Array]
    ) -> Array | None:
        """Adds `shortfall` to the slack of these sides, lower ones first. None without interior.

        It is a linear program in d = up - down, scaled so that its numbers are not tiny.
        """
        sizes, row_sizes = self._sizes(x), self._row_sizes(x)
        row_sizes[row_sizes == 0] = 1.0
        rows = sparse.diags(1 / row_sizes) @ sparse.csr_matrix(self.matrix) @ sparse.diags(sizes)
        rows = sparse.hstack((rows, -rows), "csr")
        shortfall = shortfall / np.tile(row_sizes, 2)[sides]
        unit, reach = max(shortfall[shortfall > 0].min(), ROUNDING), REACH * shortfall.max()
        near = shortfall > -reach
        room = np.concatenate((bounds[1] - x, x - bounds[0])) / np.tile(sizes, 2)
        equalities = rows[np.flatnonzero(self.lower == self.upper)]
        found = linprog(
            np.ones(2 * len(x)),
            sparse.vstack((-rows, rows), "csr")[sides[near]],
            -shortfall[near] / unit,
            equalities,
            np.zeros(equalities.shape[0]),
            np.column_stack((np.zeros(len(room)), np.clip(room, 0.0, reach) / unit)),
        )
        return unit * sizes * np.subtract(*np.split(found.x, 2)) if found.status == 0 else None
