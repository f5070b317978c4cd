"""The errors for an answer that has no derivative. Each names the rows or the variables."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._engine.terms.arrays import Array
from .gate import Gate

MOST_NAMES = 8
NAMED_SHARE = 0.03  # An entry of a direction is named if it has this share of the largest one.

_NONE = "The answer has no derivative"
_SOLVE = "Pass the result of a successful solve of this same problem."


class NoDerivative(ValueError):
    """`may_be_kink` marks a finding that a kink at the answer would also cause."""

    def __init__(self, message: str, may_be_kink: bool = False) -> None:
        super().__init__(message)
        self.may_be_kink = may_be_kink


def main_entries(direction: Array) -> Array:
    """The indices that carry a direction, the largest first."""
    size = np.nan_to_num(abs(direction))
    order = np.argsort(-size, kind="stable")
    return order[size[order] >= NAMED_SHARE * size.max(initial=0.0)]


class DependentRows(NoDerivative):
    def __init__(self, message: str, rows: Any = ()) -> None:
        super().__init__(message)
        self.rows = rows


class Refusals:
    """An axis is a free variable or, counting on after those, a parameter."""

    def __init__(self, gate: Gate) -> None:
        self.gate = gate

    def rows(self, rows: Array) -> str:
        return _listed(map(self._row, np.sort(rows[:MOST_NAMES])), len(rows), "; ")

    def axes(self, axes: Array) -> str:
        free, n, axes = self.gate.free, self.gate.n, self._users_axes(axes)
        names = (f"x[{free[j]}]" if j < n else f"p[{j - n}]" for j in np.sort(axes[:MOST_NAMES]))
        return _listed(names, len(axes), ", ")

    def _row(self, row: int) -> str:
        basis, rows = self.gate.basis, self.gate.rows
        if basis is None or (entry := rows.index[row] - rows.starts[self.gate.stated]) < 0:
            return rows.describe(row)
        return f"the {'upper' if rows.sign[row] > 0 else 'lower'} bound of x[{basis.mixed[entry]}]"

    def _users_axes(self, axes: Array) -> Array:
        """An axis of a basis is named by the variables that carry it."""
        if (basis := self.gate.basis) is None:
            return axes
        mixed = np.searchsorted(self.gate.free, basis.mixed)
        shares = np.linalg.norm(basis.axes[:, np.isin(mixed, axes)], axis=1)
        carriers = mixed[main_entries(shares)] if shares.any() else mixed[:0]
        return np.concatenate((carriers, axes[~np.isin(axes, mixed)]))

    def outside(self, rows: Array) -> NoDerivative:
        return NoDerivative(
            f"`res` is no KKT point of this problem: `res.x` is not strictly inside "
            f"{self.rows(rows)}. {_SOLVE}"
        )

    def not_finite(self) -> NoDerivative:
        return NoDerivative(
            "`res` is no KKT point of this problem: a function or one of its derivatives is NaN "
            f"or infinite at `res.x`. {_SOLVE}"
        )

    def not_kkt(self, axes: Array, rows: Array) -> NoDerivative:
        unmet = f", and these should be at their limits: {self.rows(rows)}" if len(rows) else ""
        return NoDerivative(
            f"`res` is no KKT point of this problem: {self.axes(axes)} would still have to move"
            f"{unmet}. {_SOLVE}",
            may_be_kink=True,
        )

    def weakly_active(self, rows: Array) -> NoDerivative:
        return NoDerivative(
            f"{_NONE}, because of weakly active rows, which are at their limit with a zero "
            f"multiplier: {self.rows(rows)}. Such a row holds the answer for a change one way, and "
            "not for the opposite one. Drop it or make it an equality, to get either side."
        )

    def dependent(self, rows: Array) -> NoDerivative:
        return DependentRows(
            f"{_NONE}, because the gradients of these active rows are linearly dependent, so that "
            f"their multipliers are not unique: {self.rows(rows)}. Drop the rows that others "
            "imply, and write opposing inequalities as one equality.",
            rows,
        )

    def flat(self, axes: Array) -> NoDerivative:
        return NoDerivative(
            f"{_NONE}, because of a flat direction in {self.axes(axes)}: within the active "
            "constraints, the Lagrangian has no positive curvature there that can be measured. "
            "If the problem does not determine these variables, fix one of them. If the "
            "functions are noisy or the problem is ill-conditioned, give `jac`.",
            may_be_kink=True,
        )

    def kink(self, axes: Array) -> NoDerivative:
        return NoDerivative(
            f"{_NONE}, because of a kink in {self.axes(axes)}: a slope or a curvature differs "
            "from one side to the other (abs, max, min), or from the `jac` or `hess` that was "
            "given. Write a kink as constraints on an extra variable; check given derivatives "
            "with `check_derivatives=True`. Strong noise can look like a kink too."
        )

    def no_room(self, axes: Array) -> NoDerivative:
        return NoDerivative(
            f"No derivative can be measured along {self.axes(axes)}: on one side, however close "
            "to the answer, a function is NaN, the constraints leave no room, or the problem "
            "changes its form, as when equal limits part."
        )

    def inaccurate(self, names: str, error: float) -> NoDerivative:
        return NoDerivative(
            f"The derivatives for {names} cannot be measured: their relative error "
            f"would be {error:.0e}. The functions are too noisy, or a direction is nearly flat, "
            "or active rows are nearly dependent. Give `jac`, or tighten the model's tolerances.",
            may_be_kink=True,
        )


def _listed(names: Iterable[str], count: int, separator: str) -> str:
    more = [f"and {count - MOST_NAMES} more"] if count > MOST_NAMES else []
    return separator.join([*names, *more])
