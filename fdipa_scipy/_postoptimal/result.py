"""Reads a solver's result, and holds it against the problem that it is said to solve."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._adapter.bounds import read_point
from .._engine.problem.values import as_floats
from .._engine.terms.arrays import EPS, Array, max_norm
from .family import Family

SAME = 1e3  # Times the noise: values that differ by less are the same.
TIGHT = 1e-7  # Relative: a row this close to its limit is named as one that leaves no interior.


class Reported:
    """What `res` says about the answer."""

    def __init__(self, res: Any) -> None:
        if not (hasattr(res, "x") and getattr(res, "v", None) is not None):
            raise TypeError(
                "`res` must be a result of `minimize(..., method=fdipa)`, with `x` and `v`. "
                "To use another solver's answer, pass it to fdipa as `x0` first."
            )
        self.res, self.x = res, read_point(res.x, "res.x")
        self.success = bool(getattr(res, "success", False))
        try:
            self.v = [as_floats(part).ravel() for part in res.v]
        except (TypeError, ValueError):
            raise ValueError("`res.v` must be a list of arrays.") from None

    def start(self, family: Family) -> Array:
        """The free variables, which must be strictly inside."""
        gate, x = family.gate, self._free_variables(family)
        g = gate.rows.values(x, gate.start.source)[: gate.m]
        if getattr(self.res, "relaxed", False):
            scale = np.maximum(abs(gate.rows.offset[: gate.m]), max_norm(x))
            raise family.refuse.dependent(np.flatnonzero(g > -TIGHT * scale))
        if not np.isfinite(g).all():
            raise family.refuse.not_finite()
        if not gate.box.contains(x):  # The other rows were not evaluated at x.
            g = g[: gate.rows.bounds]
        if (g >= 0).any():
            raise family.refuse.outside(np.flatnonzero(g >= 0))
        return x

    def weights(self, family: Family) -> Array:
        """The multiplier of each row, and 1 for the objective."""
        gate = family.gate
        counts = [c.count for c in gate.constraints[: gate.stated]]
        sizes = [part.size for part in self.v]
        if sizes not in (counts, [*counts, gate.total]):
            wanted = counts + [gate.total] * family.with_bounds
            raise ValueError(
                f"`res` is no KKT point of this problem: `res.v` has arrays of sizes {sizes}, "
                f"where the constraints and bounds ask for {wanted}. Pass the same `bounds` and "
                "`constraints` as to the solve."
            )
        of_bounds = self.v[-1] if len(sizes) > len(counts) else np.zeros(gate.total)
        signed = np.concatenate((of_bounds[gate.free], *self.v[: len(counts)]))
        if gate.basis is not None:
            signed = np.append(signed, of_bounds[gate.basis.mixed])
        weights = np.nan_to_num(signed[gate.rows.index] * gate.rows.sign)
        weights[: gate.m] = np.maximum(weights[: gate.m], 0.0)
        return np.append(weights, 1.0)

    def is_of(self, family: Family, values: Array, noise: Array) -> bool:
        """Whether the solver had these same values at `res.x`."""
        gate, res = family.gate, self.res
        if not hasattr(res, "constr"):
            return False
        if len(self.v) > gate.stated and not family.with_bounds:
            return False
        parts = [as_floats(part).ravel() for part in res.constr[: gate.stated]]
        if gate.basis is not None:
            parts.append(self.x[gate.basis.mixed])
        theirs = np.append(gate.rows.values(self._free_variables(family), parts), res.fun)
        return bool(np.all(abs(theirs - values) <= SAME * (noise + EPS * abs(values))))

    def _free_variables(self, family: Family) -> Array:
        basis = family.gate.basis
        return family.gate.reduced(self.x if basis is None else basis.answer_in_y)
