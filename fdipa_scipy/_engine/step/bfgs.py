"""Quasi-Newton rules for B: BFGS with Powell's damping, in full and with limited memory."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg.blas import dger

from ..linear.limits import refuse_dense_system
from ..linear.lowrank import LowRank
from ..terms.arrays import TINY, Array, Matrix
from ..terms.point import Iterate
from .curvature import Identity

POWELL = 0.2  # the least curvature accepted along a step, as a share of what B expected
SHRINK, FIRST_SHRINK = 0.5, 0.01  # the most that B is scaled down in one update
GROWTH = 2.0  # the most that it is scaled up
MEMORY = 6


class _Secant(Identity, ABC):
    def __init__(self, diagonal: Array, scaled: bool) -> None:
        """Unless `scaled`, this is the update as Powell gave it."""
        super().__init__(diagonal)
        self.scaled, self.fresh = scaled, True
        self._before_noise: dict[str, Any] | None = None
        self._reset()

    def update(self, old: Iterate, new: Iterate, multipliers: Array, noisy: bool) -> None:
        if not noisy:
            self._before_noise = None
        elif self._before_noise is None and not self.fresh:
            self._before_noise = self._snapshot()
        step, change = new.x - old.x, new.grad - old.grad
        rows_curve = False
        if new.jacobian is not old.jacobian:
            turn = new.transposed.dot(multipliers) - old.transposed.dot(multipliers)
            change, rows_curve = change + turn, bool(np.count_nonzero(turn))
        if self.fresh and self.scaled:
            self._choose_shape(step, change)
        product = self._times(step)
        expected, measured = float(step.dot(product)), float(step.dot(change))
        if not (TINY < expected < math.inf and abs(measured) < math.inf):
            return
        if (factor := self._rescale(measured / expected, rows_curve)) != 1:
            product, expected = product * factor, expected * factor
        if measured < POWELL * expected:
            share = (1 - POWELL) * expected / (expected - measured)
            change, measured = share * change + (1 - share) * product, POWELL * expected
        self.fresh = False
        self._add(step, change / math.sqrt(measured), product / math.sqrt(expected))

    def save(self) -> dict[str, Any]:
        """The last, short steps of a run teach B noise, so a warm start goes without them."""
        return self._before_noise or self._snapshot()

    def _choose_shape(self, step: Array, change: Array) -> None:
        """Drops the guess that curvature follows the variables' sizes, if the step belies it."""
        along, length = float(step.dot(self.diagonal * step)), float(step.dot(step))
        if length * change.dot(change) < along * change.dot(change / self.diagonal):
            self.diagonal = np.full(len(step), along / length)
            self._reset()

    def _rescale(self, ratio: float, rows_curve: bool) -> float:
        """May scale B, given measured over expected curvature. Returns the factor."""
        return 1.0

    @abstractmethod
    def _reset(self) -> None:
        """B = diag(self.diagonal)."""

    @abstractmethod
    def _snapshot(self) -> dict[str, Any]: ...

    @abstractmethod
    def _times(self, step: Array) -> Array: ...

    @abstractmethod
    def _add(self, step: Array, gained: Array, lost: Array) -> None:
        """B += gained gained' - lost lost'."""


class Bfgs(_Secant):
    def matrix(self, point: Iterate, multipliers: Array) -> Matrix:
        return self.b

    def _snapshot(self) -> dict[str, Any]:
        return {"bfgs": self.b.copy()}

    def load(self, saved: dict[str, Any]) -> None:
        if "bfgs" in saved:
            self.b, self.fresh = np.array(saved["bfgs"], float, order="C"), False

    def _reset(self) -> None:
        refuse_dense_system(len(self.diagonal))
        self.b = np.diag(self.diagonal)

    def _times(self, step: Array) -> Array:
        return self.b.dot(step)

    def _rescale(self, ratio: float, rows_curve: bool) -> float:
        """BFGS is slow to lower a high curvature, and the rows' share grows with lambda."""
        if not self.scaled:
            return 1.0
        if self.fresh and ratio > 0:
            factor = max(ratio, FIRST_SHRINK)
        else:
            factor = min(max(ratio, SHRINK), GROWTH if rows_curve else 1.0)
        if factor != 1:
            self.b = self.b * factor
        return factor

    def _add(self, step: Array, gained: Array, lost: Array) -> None:
        # The transpose is in Fortran order, so BLAS updates it in place.
        b = dger(-1.0, lost, lost, a=self.b.T, overwrite_a=True)
        self.b = dger(1.0, gained, gained, a=b, overwrite_a=True).T


class LimitedBfgs(_Secant):
    """The last few updates on a diagonal, in the compact form of Byrd, Nocedal and Schnabel."""

    def matrix(self, point: Iterate, multipliers: Array) -> Matrix | LowRank:
        return self.diagonal if self.b is None else self.b

    def _snapshot(self) -> dict[str, Any]:
        return {"diagonal": self.diagonal, "steps": self.steps, "changes": self.changes}

    def load(self, saved: dict[str, Any]) -> None:
        if len(saved.get("steps", ())):
            keys = "diagonal", "steps", "changes"
            self.diagonal, self.steps, self.changes = (np.array(saved[key], float) for key in keys)
            self.fresh = False
            self._compact()

    def _reset(self) -> None:
        self.steps = self.changes = np.zeros((0, len(self.diagonal)))
        self.b: LowRank | None = None

    def _times(self, step: Array) -> Array:
        if self.b is None:
            return self.diagonal * step
        weights = np.linalg.lstsq(self.b.middle, self.b.vectors.dot(step), rcond=None)[0]
        return self.diagonal * step - weights.dot(self.b.vectors)

    def _add(self, step: Array, gained: Array, lost: Array) -> None:
        step = step / step.dot(gained)  # each pair is stored with step'change = 1
        self.diagonal = self.diagonal / step.dot(self.diagonal * step)
        self.steps = np.concatenate((self.steps[1 - MEMORY :], [step]))
        self.changes = np.concatenate((self.changes[1 - MEMORY :], [gained]))
        self._compact()

    def _compact(self) -> None:
        scaled, k = self.steps * self.diagonal, len(self.steps)
        lower = np.tril(self.steps.dot(self.changes.T), -1)
        middle = -np.eye(2 * k)
        middle[:k, :k], middle[:k, k:], middle[k:, :k] = scaled.dot(self.steps.T), lower, lower.T
        finite = np.isfinite(middle).all()
        self.b = (
            LowRank(self.diagonal, np.concatenate((scaled, self.changes)), middle)
            if finite
            else None
        )
