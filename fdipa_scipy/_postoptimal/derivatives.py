"""The derivatives that the KKT system needs, each with its error, in units of the steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._engine.terms.arrays import EPS, Array, is_finite, max_norm
from .extrapolation import Estimate, Quotients, extrapolate
from .family import Family
from .groups import Group
from .noise import scatter
from .pattern import Pattern, find_pattern
from .stencil import Stencil, generic

GRADIENT_GOAL = 1e-12  # The relative error sought in differences that take few calls.
SLOPE_SHARE = 1e-3  # Of the error sought in a curvature: that in a slope, which locates the answer.
JUMP_GOAL = 1e-4  # The relative error sought in the jump of a slope.
AT_LIMIT = 1e-2  # Steps: a row this close to its limit may be active.
VISIBLE = 10.0  # A mixed difference of this many times the noise is not zero.


class Measured(NamedTuple):
    """A sparse matrix, and the error of each entry."""

    value: Any
    error: Any

    def plus(self, other: Measured) -> Measured:
        return Measured(self.value + other.value, self.error + other.error)


class Derivatives(NamedTuple):
    """G is the vector of rows, whose last one is the objective, and L = weights @ G."""

    values: Estimate  # G
    jacobian: Measured  # dG/dx
    hessian: Measured  # d2L/dx2
    by_parameter: Estimate  # dG/dp
    mixed: Estimate  # d2L/dxdp
    mixed_from_values: Array  # The differenced functions' share of that.
    gradient_noise: Array  # Of the given gradients' share of dL/dx.


class Differencer:
    """Measures at `stencil.x`, which is strictly inside."""

    def __init__(
        self, family: Family, groups: list[Group], stencil: Stencil, noise: Array, weights: Array
    ) -> None:
        self.family, self.groups, self.stencil = family, groups, stencil
        self.noise, self.weights = noise, weights

    def measure(self, goal: float) -> Derivatives:
        """`goal` is the relative error sought in differences of values."""
        family, x, h = self.family, self.stencil.x, self.stencil.h
        gate, scale = family.at_p(), sparse.diags(h)
        jacobian = gate.stated_jacobian(x, family.with_gradient)
        hessian = gate.stated_hessian(x, self.weights, family.with_hessian)
        if jacobian is None or not is_finite(hessian):
            raise family.refuse.not_finite()
        precision = max(gate.part(k).precision for k in family.parts)
        jacobian, hessian = jacobian @ scale, scale @ (hessian + hessian.T) @ scale / 2
        jacobian = Measured(jacobian, precision * abs(jacobian))
        hessian = Measured(hessian, precision * abs(hessian))

        gradient_noise = jacobian.error.T @ abs(self.weights)
        if curved := [k for k in family.curved if k in family.with_gradient]:
            parts = [k for k in curved if k not in family.with_hessian]
            gradient_noise += scatter(family, self.stencil, self._gradient_of(curved))
            if parts and family.n:
                hessian = hessian.plus(self._hessian_from_gradients(parts, gradient_noise))
        for group in self.groups:
            jacobian = jacobian.plus(self._jacobian_from_values(group, goal))
            hessian = hessian.plus(self._hessian_from_values(group, goal))

        by_parameter = np.zeros((2, family.count, len(family.p)))
        given, differenced = np.zeros((2, 2, family.n, len(family.p)))
        values = Estimate(family.values(x), self.noise)
        watched = -values.value <= abs(jacobian.value) @ np.full(family.n, AT_LIMIT)
        watched[family.m :] = True
        for k in range(len(family.p)):
            by_parameter[:, :, k] = self._slopes_in_parameter(k, watched, goal)
            given[:, :, k] = self._mixed_from_gradients(k, gradient_noise)
            for group in self.groups:
                differenced[:, :, k] += self._mixed_from_values(k, group, goal)
        by_p = Estimate(*by_parameter), Estimate(*(given + differenced)), differenced[0]
        return Derivatives(values, jacobian, hessian, *by_p, gradient_noise)

    def _limit(self, quotients: Callable[[float], Quotients | None], goal: float) -> Estimate:
        found = extrapolate(quotients, self.stencil.reach, goal, even=not self.stencil.lean.any())
        if found is None:
            raise self.family.refuse.no_room(np.arange(self.family.n))
        return found

    def _gradient_of(self, parts: list[int]) -> Callable[..., Array]:
        def gradient(x: Array, q: Array | None = None) -> Array:
            full = self.family.gradient(x, self.weights, parts, q)
            return self.stencil.h * full[self.family.gate.free]

        return gradient

    def _central(self, group: Group, t: float, q: Array | None = None) -> tuple[Array, Array]:
        """The group's rows one step ahead and one step behind, for each colour."""
        centre, steps, colours = self.stencil.centre(t), t * self.stencil.h, np.arange(group.count)
        return group.along(centre, steps, colours, q), group.along(centre, -steps, colours, q)

    def _jacobian_from_values(self, group: Group, goal: float) -> Measured:
        rows = group.rows[group.row]

        def quotients(t: float) -> Quotients:
            ahead, behind = self._central(group, t)
            slopes = (ahead - behind) / (2 * t)
            size = abs(slopes).max(axis=0)[group.row]
            return Quotients(group.entries(slopes), self.noise[rows] / t, size)

        found = self._limit(quotients, max(goal * SLOPE_SHARE, GRADIENT_GOAL))
        return _as_matrices(found, rows, group.axis, (self.family.count, self.family.n))

    def _hessian_from_gradients(self, parts: list[int], noise: Array) -> Measured:
        stencil, n, gradient = self.stencil, self.family.n, self._gradient_of(parts)
        pattern = self._pattern(gradient, 0.0)
        colours = pattern.colours[pattern.column]
        order = np.argsort(colours, kind="stable")
        members = np.split(order, np.flatnonzero(np.diff(colours[order])) + 1) if len(order) else []

        def quotients(t: float) -> Quotients | None:
            centre, entries = stencil.centre(t), np.zeros(len(colours))
            for own in members:
                move = t * stencil.h * (pattern.colours == colours[own[0]])
                change = gradient(centre + move) - gradient(centre - move)
                if not is_finite(change):
                    return None
                entries[own] = change[pattern.row[own]] / (2 * t)
            floor = noise[pattern.row] / t + EPS * abs(entries)
            return Quotients(entries, floor * (entries != 0), np.array(max_norm(entries)))

        found = self._limit(quotients, GRADIENT_GOAL)
        # An entry whose mirror image was measured too counts half.
        half = np.where(pattern.dense[pattern.column] & ~pattern.dense[pattern.row], 1.0, 0.5)
        return _symmetric(found, half, pattern.row, pattern.column, n)

    def _pattern(self, gradient: Callable[[Array], Array], threshold: float) -> Pattern:
        """It is sought off every axis, where no entry is zero by chance."""
        stencil, n = self.stencil, self.family.n
        steps = stencil.reach * stencil.h / 4
        centre = stencil.centre(stencil.reach) + steps * generic(n)
        at_centre = cache(partial(gradient, centre))

        def changes(mask: Array) -> Array:
            moved = gradient(centre + mask * steps * generic(n, seed=1))
            return ~(abs(moved - at_centre()) <= threshold)

        return find_pattern(n, changes)

    def _hessian_from_values(self, group: Group, goal: float) -> Measured:
        """With f(a) = L(centre + a) + L(centre - a) - 2 L(centre) = a'Ha for a step a,

        the entry for two axes is (f(a + b) - f(a) - f(b)) / 2.
        """
        family, stencil, n = self.family, self.stencil, self.family.n
        parts = [k for k in group.parts if k not in family.with_hessian]
        weights = self.weights[group.rows] * np.isin(group.rows, family.rows_of(parts))
        if not weights.any():
            return Measured(sparse.csr_matrix((n, n)), sparse.csr_matrix((n, n)))
        if group.is_dense:  # The weighted rows are added up first, and count as a single one.
            noise = np.array([np.linalg.norm(weights * self.noise[group.rows])])
            first, second = self._coupled_axes(group, weights, noise[0])
            row = np.zeros(len(first), int)
        else:
            noise = abs(weights) * self.noise[group.rows]
            row, first, second = _pairs_in_rows(group, weights != 0)
        colours = np.sort(group.colours[np.array([first, second])], axis=0)
        pairs, pair = np.unique(colours[0] * group.count + colours[1], return_inverse=True)

        def weighted(rows: Array) -> Array:
            return (rows @ weights)[:, None] if group.is_dense else rows * weights

        def second_differences(t: float, chosen: Any) -> Array:
            centre, steps = stencil.centre(t), t * stencil.h

            def points() -> Iterator[Array]:
                for a, b in chosen:
                    move = steps * ((group.colours == a) | (group.colours == b))
                    yield from (centre + move, centre - move)

            middle = group.values(iter([centre]))
            found = family.many(
                points(), group.parts, keep=lambda rows: weighted(rows[:, group.rows] - middle)
            )
            return (found[::2] + found[1::2]) / t**2

        def quotients(t: float) -> Quotients | None:
            own = second_differences(t, ((c, c) for c in range(group.count)))
            if not is_finite(own):
                return None
            both = second_differences(t, (divmod(key, group.count) for key in pairs))[pair, row]
            crossed = (both - own[colours[0], row] - own[colours[1], row]) / 2
            entries = np.where(first == second, both, crossed)
            return Quotients(entries, 2 * noise[row] / t**2, np.array(max_norm(entries)))

        half = np.where(first == second, 0.5, 1.0)
        return _symmetric(self._limit(quotients, goal), half, first, second, n)

    def _coupled_axes(self, group: Group, weights: Array, noise: float) -> tuple[Array, Array]:
        """The pairs of axes, each once, whose entry of the Hessian may not be zero."""
        n, steps = self.family.n, self.stencil.reach * self.stencil.h / 4

        def gradient(x: Array) -> Array:
            return (group.along(x, steps, np.arange(n)) - group.values(iter([x]))) @ weights

        pattern = self._pattern(gradient, VISIBLE * noise)
        ends = np.sort([pattern.row, pattern.column], axis=0)
        return np.divmod(np.union1d(ends[0] * n + ends[1], np.arange(n) * (n + 1)), n)

    def _in_parameter(
        self,
        k: int,
        function: Callable[[float, Array], Array],
        noise: Callable[[float], Array],
        goal: float,
        watched: Array | None = None,
    ) -> Estimate:
        """The derivative of `function(t, q)` in parameter k. It raises if that has a jump.

        The entries share one unit, unless a mask says which rows are `watched` for jumps.
        """
        p, axes = self.family.p, np.array([self.family.n + k])

        def sizes(slopes: Array) -> Array:
            size = abs(slopes).max(axis=0)
            return size if watched is not None else np.full(size.shape, max_norm(size))

        seen: list[Array] = []

        def quotients(t: float) -> Quotients:
            move = t * self.stencil.hp * np.eye(1, len(p), k)[0]
            behind, middle, ahead = (function(t, p + s * move) for s in (-1, 0, 1))
            found = np.array([ahead - behind, ahead - 2 * middle + behind]) / (2 * t)
            floor = (noise(t) + EPS * abs(middle)) / t * (found.any() or watched is not None)
            seen.append(np.nan_to_num(sizes(found)))
            size = seen[-1] * np.array([[1.0], [JUMP_GOAL / goal]])
            return Quotients(found, floor * np.array([[1.0], [2.0]]), size)

        if (limit := extrapolate(quotients, self.stencil.reach, goal)) is None:
            raise self.family.refuse.no_room(axes)
        jumps = abs(limit.value[1]) > VISIBLE * (limit.error[1] + JUMP_GOAL * np.max(seen, axis=0))
        if np.any(jumps if watched is None else jumps & watched):
            raise self.family.refuse.kink(axes)
        return Estimate(limit.value[0], limit.error[0])

    def _slopes_in_parameter(self, k: int, watched: Array, goal: float) -> Estimate:
        def rows(t: float, q: Array) -> Array:
            return self.family.values(self.stencil.centre(t), q)

        goal = goal * SLOPE_SHARE if self.groups else GRADIENT_GOAL
        return self._in_parameter(k, rows, lambda _: self.noise, max(goal, GRADIENT_GOAL), watched)

    def _mixed_from_gradients(self, k: int, noise: Array) -> Estimate:
        gradient = self._gradient_of(self.family.with_gradient)
        return self._in_parameter(
            k, lambda t, q: gradient(self.stencil.centre(t), q), lambda _: noise, GRADIENT_GOAL
        )

    def _mixed_from_values(self, k: int, group: Group, goal: float) -> Estimate:
        n, rows = self.family.n, group.rows[group.row]
        weights = self.weights[rows]
        noise = np.sqrt(np.bincount(group.axis, (weights * self.noise[rows]) ** 2, n))

        def gradient(t: float, q: Array) -> Array:
            ahead, behind = self._central(group, t, q)
            return np.bincount(group.axis, weights * group.entries(ahead - behind), n) / (2 * t)

        return self._in_parameter(k, gradient, lambda t: noise / t, goal)


def _pairs_in_rows(group: Group, wanted: Array) -> tuple[Array, Array, Array]:
    """Each wanted row of a coloured group, with each pair of the axes that it depends on."""
    table = np.full((len(group.rows), group.count), -1)
    table[group.row, group.colours[group.axis]] = group.axis
    table[~wanted] = -1
    found = []
    for a, b in zip(*np.triu_indices(group.count), strict=True):
        rows = np.flatnonzero((table[:, a] >= 0) & (table[:, b] >= 0))
        found.append([rows, table[rows, a], table[rows, b]])
    row, first, second = np.concatenate(found, axis=1)
    return row, first, second


def _as_matrices(entries: Estimate, row: Array, column: Array, shape: tuple[int, int]) -> Measured:
    return Measured(*(sparse.csr_matrix((data, (row, column)), shape) for data in entries))


def _symmetric(entries: Estimate, factor: Array, row: Array, column: Array, n: int) -> Measured:
    """A + A', where A has the entries times `factor`."""
    scaled = Estimate(factor * entries.value, factor * entries.error)
    return Measured(*(half + half.T for half in _as_matrices(scaled, row, column, (n, n))))
