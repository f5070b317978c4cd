"""Probes how much each row changes over trial steps: its linear, quadratic and higher terms."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._engine.terms.arrays import EPS, Array
from .family import Family
from .gate import OBJECTIVE
from .groups import Group
from .noise import rounding
from .reductions import row_sums, scaled
from .stencil import OFF_CENTRE, Stencil, exact_steps, generic

CLEARLY_SMOOTH = 1e-2  # Of the quadratic term: smaller higher terms need no second look.
MOST_AXES_ALONE = 60  # With more variables, they always step together.
CLOSER = 2.0**-8  # Of the reach: where slopes are taken that stand for those at x,
SLOPE_DIGITS = 1e4  # unless a row would change by less than this many times its noise.
VISIBLE = 30.0  # A term is believed if it is this many times the noise.


class Terms(NamedTuple):
    """Sparse matrices with a line for each row and a column for each axis, x first and then p.

    They hold the Taylor terms over one step: the linear one with its sign, the others by size.
    """

    linear: Any
    quadratic: Any
    higher: Any
    sizes: Any  # |linear| + quadratic


class Survey:
    """Keeps the latest finding for each axis, so that only the steps that change are probed."""

    def __init__(self, family: Family, groups: list[Group], x: Array) -> None:
        self.family, self.groups = family, groups
        self.move_to(x)
        self.noise = rounding(family, self.values)
        # The findings are derivatives along an axis, so they hold when a step changes.
        self._of_groups = [np.zeros((3, len(group.row))) for group in groups]
        self._of_parameters = np.zeros((3, family.count, len(family.p)))
        self._of_gradients = [sparse.csr_matrix(self.given.shape)] * 2

    def move_to(self, x: Array) -> None:
        """The findings so far are kept, so a later x must be close to the first."""
        family = self.family
        self._stacked: list[Any] | None = None
        self.x, self.values = x, family.values(x)
        self.given = family.at_p().stated_jacobian(x, family.with_gradient)
        if self.given is None or not np.isfinite(self.values).all():
            raise family.refuse.not_finite()

    def terms(self, steps: Array) -> Terms:
        if self._stacked is None:
            self._stacked = [self._stack(order) for order in range(3)]
        linear, quadratic, higher = (
            scaled(matrix, columns=steps**power) for power, matrix in enumerate(self._stacked, 1)
        )
        return Terms(linear, quadratic, higher, abs(linear) + quadratic)

    def _stack(self, order: int) -> Any:
        matrix = [self.given, *self._of_gradients][order]
        for group, entries in zip(self.groups, self._of_groups, strict=True):
            where = group.rows[group.row], group.axis
            matrix = matrix + sparse.csr_matrix((entries[order], where), matrix.shape)
        return sparse.hstack((matrix, sparse.csr_matrix(self._of_parameters[order])), "csr")

    def probe(self, stencil: Stencil, axes: Array) -> Array:
        """Probes the axes of this mask, and returns the mask of those on which a call failed."""
        n, at = self.family.n, np.concatenate((self.x, self.family.p))
        steps = exact_steps(stencil.reach * stencil.steps, at, halvings=1)
        centre = stencil.centre(stencil.reach) + OFF_CENTRE * generic(n) * steps[:n]
        failed, self._stacked = np.zeros(len(steps), bool), None
        for group, entries in zip(self.groups, self._of_groups, strict=True):
            failed[:n] |= self._probe_group(group, entries, centre, steps[:n], axes[:n])
        failed[:n] |= self._probe_gradients(centre, steps[:n], axes[:n])
        for k in np.flatnonzero(axes[n:]).tolist():
            move = np.eye(1, len(steps) - n, k)[0] * steps[n:]
            line = [self.family.values(centre, self.family.p + s * move) for s in _FIVE_POINTS]
            found = _derivatives(np.array(line), steps[n + k], self.noise)
            failed[n + k] = not np.isfinite(found).all()
            np.copyto(self._of_parameters[:, :, k], found, where=np.isfinite(found))
        return failed

    def sharpen_slopes(self, stencil: Stencil, wanted: Array) -> None:
        """Takes the slopes of the `wanted` rows again closer to x, where the lean must hold too."""
        change = row_sums(self.terms(stencil.steps).sizes)
        for group, entries in zip(self.groups, self._of_groups, strict=True):
            if not (own := wanted[group.rows]).any():
                continue
            rows = group.rows[own]
            t = max(CLOSER * stencil.reach, (SLOPE_DIGITS * self.noise / change)[rows].max())
            if not t < stencil.reach:
                continue
            steps, colours = exact_steps(t * stencil.h, self.x, 0), np.arange(group.count)
            parts = [k for k in group.parts if k != OBJECTIVE]
            centre = stencil.centre(t)
            ahead, behind = (group.along(centre, s * steps, colours, None, parts) for s in (1, -1))
            slopes = group.entries(ahead - behind) / (2 * steps[group.axis])
            np.copyto(entries[0], slopes, where=own[group.row] & np.isfinite(slopes))
        self._stacked = None

    def _probe_group(
        self, group: Group, entries: Array, centre: Array, steps: Array, axes: Array
    ) -> Array:
        colours = np.unique(group.colours[axes])
        if not len(colours):
            return np.zeros(len(axes), bool)
        lines = np.zeros((len(_FIVE_POINTS), group.count, len(group.rows)))
        for line, share in zip(lines, _FIVE_POINTS, strict=True):
            line[colours] = group.along(centre, share * steps, colours if share else colours[:1])
        noise = self.noise[group.rows[group.row]]
        found = _derivatives(np.array(list(map(group.entries, lines))), steps[group.axis], noise)
        probed, finite = axes[group.axis], np.isfinite(found).all(axis=0)
        entries[:, probed & finite] = found[:, probed & finite]
        return np.bincount(group.axis[probed & ~finite], minlength=len(axes)) > 0

    def _probe_gradients(self, centre: Array, steps: Array, axes: Array) -> Array:
        """Given gradients show every axis at once, so at first all variables step together.

        That cannot tell which of two variables makes a row rough, so then each steps alone.
        """
        family, failed = self.family, np.zeros(len(axes), bool)
        parts = [k for k in family.curved if k in family.with_gradient]
        if not (parts and axes.any()):
            return failed
        middle = family.at_p().stated_jacobian(centre, parts)
        precision = max(family.gate.part(k).precision for k in parts)

        def probe(move: Array, columns: Array) -> tuple[Any, Any] | None:
            behind, ahead = (
                family.at_p().stated_jacobian(centre + s * move, parts) for s in (-1, 1)
            )
            if behind is None or middle is None or ahead is None:
                return None
            noise = VISIBLE * precision * (abs(behind) + abs(ahead))
            second = (abs(ahead - behind) / 4 - noise).maximum(0)
            third = (abs(ahead - 2 * middle + behind) / 2 - noise).maximum(0)
            found = (
                scaled(second, columns=columns / steps),
                scaled(third, columns=columns / steps**2),
            )
            self._of_gradients = [
                scaled(old, columns=1.0 - columns) + new
                for old, new in zip(self._of_gradients, found, strict=True)
            ]
            return second, third

        together = probe(steps * generic(len(steps), seed=1), axes)
        if len(axes) > MOST_AXES_ALONE:
            return axes if together is None else failed
        if together is None or (together[1] > CLEARLY_SMOOTH * together[0]).nnz:
            for j in np.flatnonzero(axes).tolist():
                alone = np.eye(1, len(axes), j)[0]
                failed[j] = probe(steps * alone, alone) is None
        return failed


_FIVE_POINTS = (-1.0, -0.5, 0.0, 0.5, 1.0)


def _derivatives(line: Array, step: Array, noise: Array) -> Array:
    """The three terms of values at `_FIVE_POINTS`, over powers of the step; 0 if lost in noise."""
    far_behind, behind, middle, ahead, far_ahead = line
    noise = noise + EPS * abs(line).max(axis=0)
    linear = (far_ahead - far_behind) / 2
    quadratic = (far_ahead + far_behind) / 2 - middle
    cubic = linear - (ahead - behind)
    quartic = quadratic - 2 * (ahead + behind - 2 * middle)
    terms = np.array([linear, abs(quadratic), 3 * (abs(cubic) + abs(quartic))])
    terms[abs(terms) < VISIBLE * noise * np.array([[0.1], [0.3], [3.0]])] = 0.0
    return terms / np.array([step, step**2, step**3]).reshape(3, -1)
