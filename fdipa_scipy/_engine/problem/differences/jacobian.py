"""A constraint's Jacobian, from points inside the bounds."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...linear.assembly import coordinates
from ...linear.limits import refuse_dense_jacobian
from ...terms.arrays import EPS, Array, Matrix, is_dense, is_finite, with_data
from ...terms.box import Box
from ...terms.settings import Settings
from ..functions import Constraint
from .colouring import colour_columns
from .stencil import (
    CENTRAL,
    COMPLEX_STEP,
    ONE_SIDED,
    USABLE_SLACK,
    Probe,
    Steps,
    axis_steps,
    batches,
    second_order_slope,
)

WIDTH_SHARE = 0.25  # of the bounds' width: a step this long fits on one side or the other


class JacobianByDifferences:
    def __init__(
        self, constraint: Constraint, box: Box, free: Array, total: int, settings: Settings
    ) -> None:
        self.box, self.free, self.shape = box, free, (constraint.count, total)
        scheme, own = constraint.scheme or settings.finite_diff, constraint.relative_step
        if own is None:
            self.steps = Steps(scheme, settings.absolute_step, settings.relative_step, free)
        else:
            self.steps = Steps(scheme, None, own, free)
        if constraint.precision > EPS:
            self.steps.refine(constraint.precision ** (1 / 3))
        self.pattern = constraint.sparsity
        if self.pattern is None:
            refuse_dense_jacobian(*self.shape)
            self.groups: int = len(free)
            return
        if self.pattern.shape != self.shape:
            raise ValueError(
                f"`{constraint.name}.finite_diff_jac_sparsity` must have shape {self.shape}, "
                f"not {self.pattern.shape}."
            )
        reduced = self.pattern[:, free]
        self.colours = colour_columns(reduced)
        self.groups = int(self.colours.max(initial=-1)) + 1
        self.row, self.column = coordinates(reduced)
        structure = (np.zeros(reduced.nnz), (self.row, free[self.column]))
        self.pattern = sparse.csc_matrix(structure, shape=self.shape)
        self.row, self.column = coordinates(self.pattern)
        self.column = np.searchsorted(free, self.column)

    def sharpen(self) -> bool:
        return self.steps.refine()

    def __call__(self, probe: Probe, x: Array, size: Array, values: Array) -> Matrix:
        lengths, ratio = self._stencil(x, size)
        result = self._slopes(probe, x, values, lengths, ratio)
        for turned in (-lengths, lengths):  # beside a guard, one side gives no values
            slopes = result if is_dense(result) else result.data
            if is_finite(slopes) or self.steps.complex:
                break
            fits = (self.box.lower < x + turned) & (x + turned < self.box.upper)
            one_sided = None if ratio is None else np.full(len(x), ONE_SIDED)
            other = self._slopes(probe, x, values, np.where(fits, turned, lengths), one_sided)
            np.copyto(slopes, other if is_dense(other) else other.data, where=np.isnan(slopes))
        return result

    def _slopes(
        self, probe: Probe, x: Array, values: Array, lengths: Array, ratio: Array | None
    ) -> Matrix:
        result = np.zeros(self.shape if self.pattern is None else len(self.row))
        column: slice | Array
        for batch in batches(self.groups, sum(self.shape)):
            if self.pattern is None:
                steps, column = axis_steps(batch, lengths), batch
            else:
                steps = (self.colours == np.arange(batch.start, batch.stop)[:, None]) * lengths
                colour = self.colours[self.column] - batch.start
                entries = np.flatnonzero((colour >= 0) & (colour < len(steps)))
                column, chosen = self.column[entries], (self.row[entries], colour[entries])
            stencil = [steps] if ratio is None else [steps, steps * ratio]
            changes = [(probe(x + step) - values).T for step in stencil]
            if self.pattern is not None:
                changes = [change[chosen] for change in changes]
            if self.steps.complex:
                slopes = changes[0].imag / lengths[column].imag
            elif ratio is None:
                slopes = changes[0] / lengths[column]
            else:
                slopes = second_order_slope(changes[0], changes[1], ratio[column]) / lengths[column]
            if self.pattern is None:
                result[:, self.free[batch]] = slopes
            else:
                result[entries] = slopes
        return result if self.pattern is None else with_data(self.pattern, result)

    def _stencil(self, x: Array, size: Array) -> tuple[Array, Array | None]:
        """Signed steps that stay in the box, and where the second point lies along each."""
        if self.steps.complex:
            return 1j * COMPLEX_STEP * size, None
        lengths = np.minimum(self.steps.lengths(size), WIDTH_SHARE * self.box.width)
        if not self.box.count:
            return (x + lengths) - x, -np.ones(len(x)) if self.steps.second_order else None
        forward = lengths < USABLE_SLACK * (self.box.upper - x)
        signed = (x + np.where(forward, lengths, -lengths)) - x
        if not self.steps.second_order:
            return signed, None
        backward = lengths < USABLE_SLACK * (x - self.box.lower)
        return signed, np.where(forward & backward, CENTRAL, ONE_SIDED)
