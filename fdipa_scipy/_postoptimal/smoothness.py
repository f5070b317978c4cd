"""Looks for a kink: on each side of the answer, the functions must follow the derivatives found.

A central difference across a kink gives the mean of the two sides, and a given derivative only one
of them. One-sided differences along a ray and along its opposite show both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._engine.terms.arrays import EPS, TINY, Array, max_norm
from .derivatives import Derivatives
from .extrapolation import Estimate, Quotients, extrapolate
from .family import Family
from .refusals import main_entries
from .stencil import Stencil

LEAN_SHARE = 0.1  # A ray along the active rows needs little lean, and more could miss the kink.
JUMP = 2e-3  # Relative: a smaller jump in a derivative changes no result by much.
SIGNIFICANT = 5.0  # A jump must be this many times the error of its measurement.
RAY_GOAL = 2e-4  # The relative error sought along a ray.
CLOSER = (
    0.3,
    2.0**-8,
)  # A kink that a ray shortened by these factors does not meet is not at the answer.
MOST_AXES_TRIED = 50  # For the names in the message.


class Ray(NamedTuple):
    """One-sided derivatives along a direction."""

    slopes: Estimate  # Of the active rows and the objective.
    curvature: Estimate  # Of the differenced functions' share of the Lagrangian.
    gradient_change: Estimate  # Of the other functions' share, for every variable.


class SmoothnessCheck:
    def __init__(
        self,
        family: Family,
        stencil: Stencil,
        derivatives: Derivatives,
        weights: Array,
        rows: Array,
    ) -> None:
        """`weights` are those that the derivatives were measured with, and `rows` the active."""
        self.family, self.stencil, self.derivatives = family, stencil, derivatives
        self.weights, self.rows = weights, np.append(rows, family.count - 1)
        self.differenced = np.zeros(family.count)
        self.differenced[family.rows_of(family.differenced)] = 1.0
        self._worst = 0  # The entry with the largest jump, when a direction was first tried.
        self.at_answer = family.gradient(stencil.x, weights, family.with_gradient)

    def require(self, direction: Array, tangent: bool = True) -> None:
        """`direction` is in steps of x and then of p. A `tangent` runs along the active rows."""
        if not direction.any():
            return
        direction = direction / max_norm(direction)
        share = LEAN_SHARE * self.stencil.reach if tangent else 1.0
        jump, axes = self._jump(direction, share, self.stencil.reach)
        if not jump:
            return
        shorter = (factor * self.stencil.reach for factor in CLOSER)
        if all(self._jump(direction, share, start, resolve=jump)[0] for start in shorter):
            raise self.family.refuse.kink(self._culprits(direction, axes))

    def gradient_change(self, direction: Array) -> Array:
        """The derivative of the given gradients' share of dL/dx, for every variable."""
        size, reach = max_norm(direction), self.stencil.reach
        lean = self._lean(1.0)
        rays = [self._ray(lean + s * direction / size, reach, goal=1e-12) for s in (1, -1)]
        if rays[0] is None or rays[1] is None:
            return np.full(self.family.gate.total, np.nan)
        return size * (rays[0].gradient_change.value - rays[1].gradient_change.value) / 2

    def kinked_axes(self, candidates: Array) -> Array:
        """Those of the candidates along which a derivative jumps."""
        axes, size = candidates[:MOST_AXES_TRIED], len(self.stencil.steps)
        jumps = [self._jump(np.eye(1, size, j)[0], 1.0, self.stencil.reach)[0] for j in axes]
        return axes[np.array(jumps) > 0]

    def _culprits(self, direction: Array, shown: Array) -> Array:
        candidates = main_entries(direction)
        found = shown if len(shown) else self.kinked_axes(candidates)
        return found if len(found) else candidates

    def _lean(self, share: float) -> Array:
        stencil = self.stencil
        return np.concatenate((share * stencil.lean / stencil.h, 0 * stencil.hp))

    def _jump(
        self, direction: Array, share: float, start: float, resolve: float = np.inf
    ) -> tuple[float, Array]:
        """The largest relative jump that is significant, or 0, and the variables that show it.

        A measurement too coarse to `resolve` a jump of that size counts as having found it.
        """
        lean, n = self._lean(share), self.family.n
        moves = lean + direction, lean - direction
        rays = [ray for move in moves if (ray := self._ray(move, start, RAY_GOAL)) is not None]
        if len(rays) < 2:
            return (resolve if resolve < np.inf else 0.0), np.zeros(0, int)
        comparisons = [self._slopes(ray, move) for ray, move in zip(rays, moves, strict=True)]
        comparisons.append(self._second_order(rays, moves))
        gap, error, size = np.concatenate(comparisons, axis=1)
        relative = np.where(gap > SIGNIFICANT * error + JUMP * size, gap / (size + TINY), 0.0)
        shown = np.flatnonzero(relative[len(gap) - n * (not self.family.differenced) :])
        if resolve == np.inf:
            self._worst = int(relative.argmax())
        elif SIGNIFICANT * error[self._worst] > resolve * size[self._worst]:
            return resolve, shown
        return float(relative.max()), shown

    def _slopes(self, ray: Ray, move: Array) -> Array:
        """The gap between the slopes found and expected, its error, and the slopes' size."""
        found, (dx, dp) = self.derivatives, np.split(move, [self.family.n])
        expected = found.jacobian.value @ dx + found.by_parameter.value @ dp
        error = found.jacobian.error @ abs(dx) + found.by_parameter.error @ abs(dp)
        size = abs(found.jacobian.value) @ abs(dx) + abs(found.by_parameter.value) @ abs(dp)
        size[-1] += abs(dx) @ (abs(found.hessian.value) @ abs(dx))
        gap = abs(ray.slopes.value - expected[self.rows])
        return np.array([gap, ray.slopes.error + error[self.rows], size[self.rows]])

    def _second_order(self, rays: list[Ray], moves: tuple[Array, Array]) -> Array:
        """The same for the change of the gradient or, if it is not given, for the curvature."""
        found, n, h, free = self.derivatives, self.family.n, self.stencil.h, self.family.gate.free
        sides = []
        for ray, move in zip(rays, moves, strict=True):
            dx, dp = np.split(move, [n])
            change = found.hessian.value @ dx + found.mixed.value @ dp
            error = found.hessian.error @ abs(dx) + found.mixed.error @ abs(dp)
            gap = h * ray.gradient_change.value[free] - change
            error += h * ray.gradient_change.error[free]
            size = abs(found.hessian.value) @ abs(dx) + abs(found.mixed.value) @ abs(dp)
            if not self.family.differenced:
                sides.append([gap, error, size + JUMP * max_norm(size)])
                continue
            # The curvature is dx'H dx + 2 dx'M dp + dp'P dp, and P is not known.
            gap = dx @ gap + ray.curvature.value - dx @ (found.mixed_from_values @ dp)
            sides.append([gap, abs(dx) @ error + ray.curvature.error, [abs(dx) @ size]])
        ahead, behind = np.array(sides)
        if self.family.differenced and moves[0][n:].any():
            return np.array([abs(ahead[0] - behind[0]), ahead[1] + behind[1], ahead[2]])
        worse = abs(ahead[0]) - SIGNIFICANT * ahead[1] > abs(behind[0]) - SIGNIFICANT * behind[1]
        return np.where(worse, abs(ahead), abs(behind))

    def _ray(self, move: Array, start: float, goal: float) -> Ray | None:
        """None if no part of the ray is inside."""
        family, stencil, found = self.family, self.stencil, self.derivatives
        at, n = np.concatenate((stencil.x, family.p)), family.n
        weights, free = self.weights * self.differenced, family.gate.free
        # The points of a ray are rounded, which acts as noise.
        rounded = EPS * abs(at) / stencil.steps
        slopes_x, slopes_p = abs(found.jacobian.value), abs(found.by_parameter.value)
        noise = found.values.error + slopes_x @ rounded[:n] + slopes_p @ rounded[n:]
        noise[-1] += (abs(found.hessian.value) @ rounded[:n]).sum()
        gradient_noise = EPS * abs(self.at_answer)
        gradient_noise[free] += (
            found.gradient_noise
            + abs(found.hessian.value) @ rounded[:n]
            + abs(found.mixed.value) @ rounded[n:]
        ) / stencil.h
        slope_size = (slopes_x @ abs(move[:n]) + slopes_p @ abs(move[n:]))[self.rows]
        bend = abs(found.hessian.value) @ abs(move[:n]) + abs(found.mixed.value) @ abs(move[n:])
        slope_size[-1] += bend.sum()

        def quotients(t: float) -> Quotients | None:
            far, near = (at + s * move * stencil.steps for s in (t, t / 2))
            change = family.values(far[:n], far[n:]) - found.values.value
            if not np.isfinite(change).all():
                return None
            curvature = 0.0
            if family.differenced:
                half = family.values(near[:n], near[n:]) - found.values.value
                curvature = 4 * weights @ (change - 2 * half) / t**2
            gradient = family.gradient(far[:n], self.weights, family.with_gradient, far[n:])
            gradient = (gradient - self.at_answer) / t
            gradient_size = abs(gradient)
            gradient_size[free] += max_norm(bend) / stencil.h
            return Quotients(
                np.concatenate((change[self.rows] / t, [curvature], gradient)),
                np.concatenate(
                    (noise[self.rows] / t, [10 * abs(weights) @ noise / t**2], gradient_noise / t)
                ),
                np.concatenate((slope_size, [abs(move[:n]) @ bend], gradient_size)),
            )

        if (limit := extrapolate(quotients, start, goal)) is None:
            return None
        ends = [len(self.rows), len(self.rows) + 1]
        return Ray(*map(Estimate, np.split(limit.value, ends), np.split(limit.error, ends)))
