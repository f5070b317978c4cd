"""Challenges a point that passes the stopping test, where the run has not seen enough to trust it.

It may be a saddle that a symmetric start led to, or a wrong span may have hidden a variable.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..terms.arrays import TINY, Array, Matrix, absolute, largest, some
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.state import Remedy
from .scale import nearby
from .surroundings import Surroundings, iterate_at, lagrangian_gradient
from .termination import NOISE_MARGIN, Termination

PROBE, LONGEST_PROBE, ESCAPE = 1e-3, 0.1, 3e-2  # relative to the spans
RETREATS = 1e-2 ** np.arange(5)  # of a probe that leaves a set far smaller than the spans
CLEAR = 30  # times the gradient's noise: what a probe must change
NEGATIVE = 1e-2  # of the largest curvature or of the gradient: beyond a probe's own error
PROBES, PROBES_AT_START, PRODUCTS = 3, 8, 30  # of gradients; and of a Hessian, which are free
DIFFERENCED_PROBES = 2
CLEARLY_POSITIVE = 0.25  # of the least curvature found
TIED = 1e-6  # two variables that moved in the same proportions to this accuracy
NEW = 1e-3  # of a vector: less than this is no new direction
BALANCED, FALLEN = 1e-3, 1e-6  # of a variable's own forces, and of its slope at the start
GAIN = 1e-8  # of the gradient: if leaving a saddle gained less, it was none
WIDENING, ROUNDS = 1e3, 12  # of a span at one time; and challenges in one run


class Challenge:
    def __init__(self, model: Model, termination: Termination) -> None:
        self.model, self.termination, self.scale = model, termination, termination.scale
        self.start, self.first_move = self.scale.start.x, np.zeros(model.n)
        self.steps = self.rounds = 0
        self.left_at = math.inf  # f at the last saddle

    def moved(self, new: Iterate) -> None:
        self.steps += 1
        if self.steps == 1:
            self.first_move = new.x - self.start

    def __call__(self, point: Iterate, multipliers: Array, convex: bool) -> Remedy | None:
        """How to go on; None if the point stands."""
        self.rounds += 1
        if self.rounds > ROUNDS:
            return None
        model, force = self.model, lagrangian_gradient(point, multipliers)
        if model.look_further(point):
            return Remedy(model.again(point), restart=True)
        forces = self._forces(point, multipliers, force)
        unbalanced = abs(force) > BALANCED * forces
        if convex and not some(unbalanced):
            return None
        if (hessian := model.hessian(point, multipliers)) is not None:
            forces = np.maximum(forces, nearby(hessian.diagonal() * point.size, 1.0))
            suspect = np.full(model.n, not convex)
        else:
            suspect = unbalanced | self._confined(point)
        if some(suspect) and point.f < self.left_at - GAIN * self.scale(point):
            wish = np.random.default_rng(self.rounds).standard_normal(model.n) * suspect
            lower = self._explore(point, multipliers, hessian, wish, forces)
            if lower is not None:
                self.start, self.steps, self.left_at = lower.x, 0, point.f
                return Remedy(lower, restart=True)
        noise, curvature = point.accuracy.noise, point.accuracy.curvature
        limits = np.maximum(BALANCED * forces, noise.gradient / point.size)
        if curvature is not None:  # a slope that promises less than f scatters
            limits = np.maximum(limits, np.sqrt(2 * NOISE_MARGIN * noise.value * curvature))
        return self._balance(point, abs(force), limits)

    def _explore(
        self, point: Iterate, multipliers: Array, hessian: Matrix | None, wish: Array, forces: Array
    ) -> Iterate | None:
        """A lower point beyond a saddle. What probes show of each slope is added to `forces`."""
        noise, size = point.accuracy.noise.gradient / (self.scale(point) + TINY), point.size
        around = Surroundings(self.model, point, min(max(PROBE, CLEAR * noise), LONGEST_PROBE))
        force = lagrangian_gradient(point, multipliers)

        def curvature(vector: Array) -> Array | None:
            if hessian is not None:
                return hessian.dot(vector * size) * size
            for length in around.reach * RETREATS:
                if (near := iterate_at(self.model, around.along(vector, length))) is not None:
                    change = lagrangian_gradient(near, multipliers) - force
                    np.maximum(forces, nearby(change, length), out=forces)
                    return change * size * (largest(abs(vector)) / length)
            return None

        effort = self._effort(point) if hessian is None else PRODUCTS
        direction = self._descent(around, wish, curvature, effort)
        return None if direction is None else self._escape(around, direction, multipliers)

    def _forces(self, point: Iterate, multipliers: Array, force: Array) -> Array:
        """What each variable's own slope is held against. It does not depend on the spans."""
        pulls, weights = absolute(point.transposed), abs(multipliers)
        forces = abs(point.grad) + pulls.dot(weights)
        # A slope that only negligible multipliers make is their own error.
        weights[weights * point.row_scale < BALANCED * self.scale(point)] = 0.0
        forces[abs(point.grad) + pulls.dot(weights) < abs(force) / 2] = np.inf
        forces = np.maximum(forces, FALLEN / BALANCED * abs(self.scale.start.grad))
        if self.scale.last_step is not None:
            old, new, distance = self.scale.last_step
            change = lagrangian_gradient(new, multipliers) - lagrangian_gradient(old, multipliers)
            forces = np.maximum(forces, nearby(change, distance))
        return forces

    def _confined(self, point: Iterate) -> Array:
        """The variables that never moved, or only in step with another, as symmetry makes them."""
        move = point.x - self.start
        confined = abs(move) <= TIED * point.size
        ratio = np.where(confined, np.nan, self.first_move / move)
        ratio = ratio[order := ratio.argsort()]
        tied = ratio[1:] - ratio[:-1] <= TIED * abs(ratio[1:]) / max(1.0, self.model.n / 30)
        confined[order[1:][tied]] = confined[order[:-1][tied]] = True
        return confined

    def _effort(self, point: Iterate) -> int:
        """A start that is already the answer gets more probes only if it looks symmetric."""
        if self.steps > 1:
            return DIFFERENCED_PROBES if point.accuracy.differenced else PROBES
        ordered = np.sort(np.append(abs(self.start), 0.0))
        return PROBES_AT_START if (np.diff(ordered) == 0).any() else 1

    def _descent(
        self,
        surroundings: Surroundings,
        wish: Array,
        curvature: Callable[[Array], Array | None],
        effort: int,
    ) -> Array | None:
        """A tangent of negative curvature, by Lanczos' method, if `effort` products find one."""
        point = surroundings.point
        unseen = wish != 0  # symmetry keeps their curvature apart from the others'
        basis: list[Array] = []
        products: list[Array] = []
        move = (point.x - self.start) / point.size
        travelled = surroundings.tangent(move)
        seen = self.steps > 1 and (length := np.linalg.norm(travelled)) > NEW * np.linalg.norm(move)
        known = [travelled / length] if seen else []
        for _ in range(min(effort, int(unseen.sum()))):
            vector = surroundings.tangent(wish)
            for other in 2 * (basis or known):
                vector = vector - other * other.dot(vector)
            if not (length := np.linalg.norm(vector)) > NEW * np.linalg.norm(wish):
                break
            if (product := curvature(vector / length)) is None:
                break
            basis, products, wish = (
                [*basis, vector / length],
                [*products, product],
                product * unseen,
            )
            small = np.array(basis).dot(np.array(products).T)
            if not np.isfinite(small).all():
                break
            values, vectors = np.linalg.eigh(small + small.T)
            if values[0] < -NEGATIVE * max(abs(values[-1]), self.scale(point)):
                return vectors[:, 0].dot(basis)
            # What is left of the product is too small to hide a curvature of the other sign.
            left = surroundings.tangent(wish)
            left -= np.array(basis).dot(left).dot(basis)
            if np.linalg.norm(left) < CLEARLY_POSITIVE * values[0] / 2:
                break
        return None

    def _escape(
        self, surroundings: Surroundings, direction: Array, multipliers: Array
    ) -> Iterate | None:
        """A point along the direction at which the Lagrangian is lower."""
        model, point = self.model, surroundings.point
        for length in (ESCAPE, -ESCAPE, *surroundings.reach * RETREATS):
            trial = model.evaluate(surroundings.along(np.sign(length) * direction, abs(length)))
            if trial is not None and math.isfinite(f := model.objective(trial)):
                fall = point.f - f + float(multipliers.dot(point.rows - trial.rows))
                if fall > point.accuracy.noise.value and (lower := model.differentiate(trial, f)):
                    return lower
        return None

    def _balance(self, point: Iterate, force: Array, limits: Array) -> Remedy | None:
        """A slope that nothing balances passed only because it is small beside the others.

        The run goes on until it is gone. If that stalls, the variable's span is too short.
        """
        if not some(unbalanced := force > limits):
            return None
        if self.termination.slope_limits is None:
            self.termination.slope_limits = limits
            return Remedy(point)
        span = np.minimum(
            np.minimum(self.scale(point) / force, WIDENING * point.size), self.model.box.width
        )
        if not (short := unbalanced & (span > 2 * point.size)).any():
            return None
        self.model.box.learn(short, point.x, span)
        return Remedy(self.model.again(point), restart=True)
