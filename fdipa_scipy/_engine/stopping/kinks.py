"""Notices a kink, and tests whether the gradients around it enclose zero.

That is the stopping test of Curtis, Mitchell and Overton's BFGS-SQP. Where the last iterates do
not suffice, it samples more gradients along what is left, as a bundle method would.
"""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy.optimize import nnls

from ..terms.arrays import TINY, Array, dense, max_norm
from ..terms.model import Model
from ..terms.point import Iterate, Linearized
from ..terms.state import Residuals, State
from .surroundings import CURVED_PUSH, Surroundings, lagrangian_gradient

# Distances are relative to the spans.
CLOSE, RADIUS, TEST_RADIUS = 1e-3, 1e-5, 1e-4  # of iterates that count, of samples, of the test
JUMP, TURN = 1e-3, 1e-2  # of a gradient: a smaller change is no kink, or no other side of one
SHORTER, SMOOTH = 4, (12, 21)  # over a move this much shorter, a smooth bend is 16 times less
CLEAR = 100  # difference steps: a sample nearer to a kink has a blend of both slopes
STATIONARITY, GAP, EQUALITIES = 1e-3, 1e-6, 1e-7  # the first promises a fall like the second
SCATTER, PUSH = 0.2, 1e-3  # of a sample's move: at random, and inward
PATIENCE, GAIN = 4, 0.97  # samples that may fail to shorten the mix this much
MOST_VARIABLES, MOST_SAMPLES, MOST_ITERATES = 500, 100, 30
MOST_ENTRIES = 2**23  # in the Jacobians of the iterates that are kept: 64 MB
CONVEX, NNLS_STEPS = 1e3, 30  # the weight on the weights' sum; for each column


class Kinks:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.recent: deque[Iterate] = deque(maxlen=MOST_ITERATES * (model.n <= MOST_VARIABLES))

    def moved(self, old: Iterate, distance: float) -> None:
        if distance < CLOSE:
            self.recent.append(old)
            if len(self.recent) * old.jacobian.size > MOST_ENTRIES:
                self.recent.popleft()

    def is_here(self, state: State) -> bool:
        """By second differences of f and the nearly active rows over two lengths: six points."""
        model, point = self.model, state.point
        around = Surroundings(model, point, TEST_RADIUS)
        move = around.tangent(np.random.default_rng(0).uniform(-1, 1, model.n))
        move += around.inward(0.0, SCATTER)
        push = around.inward(PUSH + CURVED_PUSH * TEST_RADIUS * move.dot(move) * model.curved)
        bends = []
        for radius in (TEST_RADIUS, TEST_RADIUS / SHORTER):
            ahead, middle, behind = (
                self._values(point, radius * (push + side * move)) for side in (1, 0, -1)
            )
            bends.append(abs(ahead + behind - 2 * middle))
        scales = np.append(_slope(state), np.where(around.held, around.norms, np.inf))
        smooth = (SMOOTH[0] * bends[1] < bends[0]) & (bends[0] < SMOOTH[1] * bends[1])
        return bool(((bends[0] > JUMP * TEST_RADIUS * scales) & ~smooth).any())

    def stationary(self, state: State) -> Residuals | None:
        """The residuals of the best mix of nearby gradients; None if they are too large."""
        model, point = self.model, state.point
        if model.n > MOST_VARIABLES or state.residuals.infeasibility > EQUALITIES:
            return None
        bundle, least = _Bundle(point, _slope(state)), CLEAR * point.accuracy.step
        for near in (point, *self.recent):
            if least <= point.relative_length(near.x - point.x) < CLOSE:
                bundle.add(near)
        around, random = Surroundings(model, point, max(RADIUS, least)), np.random.default_rng(0)
        left = lagrangian_gradient(point, state.residuals.multipliers) * point.size
        shortest, failures = np.inf, 0
        for sample in range(MOST_SAMPLES):
            if bundle.has_gradient:
                left, gap, multipliers = bundle.mix()
                if (error := max_norm(left)) <= STATIONARITY and gap <= GAP:
                    return state.residuals._replace(multipliers=multipliers, error=error)
                length = np.hypot(np.linalg.norm(left), gap * STATIONARITY / GAP)
                failures = 0 if length < GAIN * shortest else failures
                shortest = min(length, shortest)
            if (failures := failures + 1) > PATIENCE:
                break
            move = SCATTER * around.tangent(random.uniform(-1, 1, model.n))
            move += around.inward(PUSH, SCATTER * (-1) ** sample) - left / (max_norm(left) + TINY)
            if (trial := model.evaluate(point.x + around.reach * move * point.size)) is None:
                continue
            f = model.objective(trial)  # outside, the rows alone have something to say
            found = model.differentiate(trial, f) if np.isfinite(f) else model.linearize(trial)
            if found is not None:
                bundle.add(found)
        return None

    def _values(self, point: Iterate, move: Array) -> Array:
        """f and the rows, NaN where they may not be called."""
        if (trial := self.model.evaluate(point.x + move * point.size)) is None:
            return np.full(len(point.rows) + 1, np.nan)
        return np.append(self.model.objective(trial), trial.rows)


def _slope(state: State) -> float:
    """The gradient around the point counts only up to |f|, as in the stopping test."""
    return min(state.gradient_scale, max(abs(state.point.f), 1.0)) + TINY


class _Bundle:
    """Gradients of f and of the nearly active rows, each with its error as a model at the point."""

    def __init__(self, point: Iterate, slope: float) -> None:
        self.point, self.slope, self.m = point, slope, len(point.g)
        near = point.g > -CLOSE * point.row_scale[: self.m]
        self.rows = np.concatenate((near.nonzero()[0], np.arange(self.m, len(point.rows))))
        self.normals = dense(point.jacobian[self.rows]) * point.size
        self.columns: list[Array] = []  # the gradient times the spans, the error, 1 for f or 0
        self.owners: list[tuple[int, float]] = []  # the row, and the multiplier of a unit weight
        self.has_gradient = False
        self._add_rows(self.rows, self.normals, point.rows[self.rows])

    def add(self, near: Linearized) -> None:
        point, back = self.point, (self.point.x - near.x) / self.point.size
        if isinstance(near, Iterate):
            gradient = near.grad * point.size
            error = abs(near.f + gradient.dot(back) - point.f)
            self.columns.append(np.append(gradient, (error, self.slope)) / self.slope)
            self.owners.append((0, 0.0))
            self.has_gradient = True
        # A smooth row adds nothing, and large weights on its slight turn could cancel any slope.
        normals = dense(near.jacobian[self.rows]) * point.size
        turned = abs(normals - self.normals).sum(axis=1) > TURN * point.row_scale[self.rows]
        values = near.rows[self.rows] + normals.dot(back)
        self._add_rows(self.rows[turned], normals[turned], values[turned])

    def mix(self) -> tuple[Array, float, Array]:
        """The shortest mix, its error and its multipliers; the first two relative to the slope."""
        matrix, target = np.array(self.columns).T, np.zeros(len(self.point.x) + 2)
        emphasis = np.ones(len(target))
        emphasis[-2:] = STATIONARITY / GAP, CONVEX
        target[-1] = CONVEX
        try:
            weights = nnls(
                matrix * emphasis[:, None], target, maxiter=NNLS_STEPS * len(self.owners)
            )[0]
        except (RuntimeError, ValueError):
            weights = matrix[-1]
        weights = weights / (matrix[-1].dot(weights) + TINY)
        mixed, (rows, units) = matrix.dot(weights), zip(*self.owners, strict=True)
        count = len(self.point.rows)
        return mixed[:-2], mixed.item(-2), np.bincount(rows, weights * units, count)[:count]

    def _add_rows(self, rows: Array, normals: Array, values: Array) -> None:
        for row, normal, value in zip(rows, normals, values, strict=True):
            length = max_norm(normal) + TINY
            for sign in (1, -1) if row >= self.m else (1,):
                self.columns.append(np.append(sign * normal, (abs(value), 0.0)) / length)
                self.owners.append((row, sign * self.slope / length))
