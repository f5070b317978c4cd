"""Quasi-Newton rules for B: BFGS with Powell's damping, in full and with limited memory."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.linalg.blas import dger, dtrsm
from scipy.linalg.lapack import dpotrf

from ..linear.limits import refuse_dense_system
from ..linear.lowrank import LowRank
from ..terms.arrays import TINY, Array, Matrix, some
from ..terms.point import Iterate
from .approximation import Approximation, Pair
from .memory import SecantMemory
from .multisecant import consistent_pairs

# The least curvature accepted along a step, as a share of what B expected (Powell, 1978).
POWELL_DAMPING = 0.2
# The limits of the factor by which B is scaled in one update; the first update may shrink it more.
LEAST_SCALING = 0.5
LEAST_FIRST_SCALING = 0.01
MOST_SCALING = 2.0
# The secant pairs that full BFGS tries to satisfy, and that limited-memory BFGS keeps.
PAIRS = 11
LIMITED_PAIRS = 6
# Up to this many variables, B itself is small enough for a callback's checkpoint.
BRIEF_UP_TO = 64


class QuasiNewton(Approximation, ABC):
    def __init__(self, diagonal: Array, scaled: bool) -> None:
        """Unless `scaled`, this is the update as Powell gave it."""
        super().__init__(diagonal)
        self.scaled, self.fresh = scaled, True
        self._before_noise: dict[str, Any] | None = None
        self._reset()

    def update(self, memory: SecantMemory, pair: Pair) -> None:
        old, new, multipliers, noisy = pair
        if self.depth > 1 and not noisy:
            self._before_noise = None
            self.learn_from(memory, multipliers, 1)
            return
        if not noisy:
            self._before_noise = None
        elif self._before_noise is None and not self.fresh:
            self._before_noise = self._snapshot()
        change, rows_curve = new.grad - old.grad, False
        if new.jacobian is not old.jacobian:
            turn = new.transposed.dot(multipliers) - old.transposed.dot(multipliers)
            change, rows_curve = change + turn, bool(np.count_nonzero(turn))
        steps, changes = (new.x - old.x)[None], change[None]
        if self.depth > 1:
            steps = np.concatenate((steps, memory.steps[: self.depth]))
            changes = np.concatenate((changes, memory.lagrangian_changes(multipliers, self.depth)))
        self.learn(steps, changes, rows_curve)

    def learn_from(self, memory: SecantMemory, multipliers: Array, count: int) -> None:
        """From the memory's newest `count` pairs in turn."""
        changes = memory.lagrangian_changes(multipliers, count + self.depth - 1)
        for k in reversed(range(min(count, len(changes)))):
            pairs = slice(k, k + self.depth)
            self.learn(memory.steps[pairs], changes[pairs], memory.row.size > 0)

    def learn(self, steps: Array, changes: Array, rows_curve: bool) -> None:
        """Makes B s = y for the first pair, and for as many of the older ones as agree with it."""
        step, change = steps[0], changes[0]
        if self.fresh and self.scaled:
            self._choose_shape(step, change)
        product = self.times(step)
        expected, measured = float(step.dot(product)), float(step.dot(change))
        if not (TINY < expected < math.inf and abs(measured) < math.inf):
            return
        self.misfit = change - product
        if (factor := self._rescale(measured / expected, rows_curve)) != 1:
            product, expected = product * factor, expected * factor
        self.fresh = False
        if measured < POWELL_DAMPING * expected:
            share = (1 - POWELL_DAMPING) * expected / (expected - measured)
            change, measured = share * change + (1 - share) * product, POWELL_DAMPING * expected
        elif len(steps) > 1 and self._add_block(steps, changes):
            return
        self._add(step, change / math.sqrt(measured), product / math.sqrt(expected))

    def save(self, brief: bool) -> dict[str, Any]:
        """The last, short steps of a run teach B noise, so a warm start goes without them."""
        return copy.deepcopy(self._before_noise) or self._snapshot()

    def summary(self, memory: SecantMemory, multipliers: Array) -> dict[str, Any]:
        """The last few pairs of positive curvature on a diagonal, as `LimitedBfgs` saves them."""
        changes = memory.lagrangian_changes(multipliers, LIMITED_PAIRS)[::-1]
        steps = memory.steps[: len(changes)][::-1]
        curvatures = (steps * changes).sum(1)
        if not some(kept := (curvatures > TINY) & (curvatures < math.inf)):
            return {}
        steps, changes = (part[kept] / np.sqrt(curvatures[kept, None]) for part in (steps, changes))
        diagonal = self.diagonal / steps[-1].dot(self.diagonal * steps[-1])
        return {"diagonal": diagonal, "steps": steps, "changes": changes}

    def _choose_shape(self, step: Array, change: Array) -> None:
        """Drops the guess that curvature follows the variables' sizes, if the step belies it."""
        along, length = float(step.dot(self.diagonal * step)), float(step.dot(step))
        if length and length * change.dot(change) < along * change.dot(change / self.diagonal):
            self.diagonal = np.full(len(step), along / length)
            self._reset()

    def _rescale(self, ratio: float, rows_curve: bool) -> float:
        """May scale B, given measured over expected curvature. Returns the factor."""
        return 1.0

    def _add_block(self, steps: Array, changes: Array) -> bool:
        """May satisfy several secant equations at once. Says whether it did."""
        return False

    @abstractmethod
    def times(self, step: Array) -> Array: ...

    @abstractmethod
    def _reset(self) -> None:
        """B = diag(self.diagonal)."""

    @abstractmethod
    def _snapshot(self) -> dict[str, Any]: ...

    @abstractmethod
    def _add(self, step: Array, gained: Array, lost: Array) -> None:
        """B += gained gained' - lost lost'."""


class Bfgs(QuasiNewton):
    def __init__(self, diagonal: Array, scaled: bool, reuses_pairs: bool) -> None:
        super().__init__(diagonal, scaled)
        self.depth = PAIRS if reuses_pairs and len(diagonal) > 1 else 1
        self._inherited = False  # B is a whole matrix from an earlier run, and not yet scaled

    def matrix(self, point: Iterate, multipliers: Array) -> Matrix:
        return self.b

    def times(self, step: Array) -> Array:
        return self.b.dot(step)

    def save(self, brief: bool) -> dict[str, Any]:
        return {} if brief and len(self.b) > BRIEF_UP_TO else super().save(brief)

    def _snapshot(self) -> dict[str, Any]:
        return {"bfgs": self.b.copy()}

    def load(self, saved: dict[str, Any]) -> None:
        if "bfgs" in saved:
            self.b, self.fresh = np.array(saved["bfgs"], float, order="C"), False
            self._inherited = self.depth > 1
        elif len(saved.get("steps", ())):
            self.b, self.fresh = np.diag(saved["diagonal"]), False
            for step, change in zip(saved["steps"], saved["changes"], strict=True):
                product = self.b.dot(step)
                if (expected := step.dot(product)) > 0:
                    gained = change / math.sqrt(step.dot(change))
                    self._add(step, gained, product / math.sqrt(expected))

    def _reset(self) -> None:
        refuse_dense_system(len(self.diagonal))
        self.b = np.diag(self.diagonal)

    def _rescale(self, ratio: float, rows_curve: bool) -> float:
        """BFGS is slow to lower a high curvature, and the rows' share grows with lambda."""
        if not self.scaled:
            return 1.0
        if self._inherited and LEAST_SCALING < ratio < MOST_SCALING:
            return 1.0  # one direction's error must not spoil all that an earlier run learned
        self._inherited = False
        if self.fresh and ratio > 0:
            factor = max(ratio, LEAST_FIRST_SCALING)
        else:
            factor = min(max(ratio, LEAST_SCALING), MOST_SCALING if rows_curve else 1.0)
        if factor != 1:
            self.b = self.b * factor
        return factor

    def _add(self, step: Array, gained: Array, lost: Array) -> None:
        # The transpose is in Fortran order, so BLAS updates it in place.
        b = dger(-1.0, lost, lost, a=self.b.T, overwrite_a=True)
        self.b = dger(1.0, gained, gained, a=b, overwrite_a=True).T

    def _add_block(self, steps: Array, changes: Array) -> bool:
        """Schnabel's block update: B - B S inv(S'B S) S'B + Y inv(Y'S) Y'."""
        if (chosen := consistent_pairs(steps, changes)) is None:
            return False
        steps, gained = chosen
        products = steps.dot(self.b)
        factor, failed = dpotrf(products.dot(steps.T), 1)
        if failed:
            return False
        lost = dtrsm(1.0, factor, products, lower=1)
        self.b = self.b - lost.T.dot(lost) + gained.T.dot(gained)
        return True


class LimitedBfgs(QuasiNewton):
    """The last few updates on a diagonal, in the compact form of Byrd, Nocedal and Schnabel."""

    def matrix(self, point: Iterate, multipliers: Array) -> Matrix | LowRank:
        return self.diagonal if self.b is None else self.b

    def times(self, step: Array) -> Array:
        if self.b is None:
            return self.diagonal * step
        weights = np.linalg.lstsq(self.b.middle, self.b.vectors.dot(step), rcond=None)[0]
        return self.diagonal * step - weights.dot(self.b.vectors)

    def _snapshot(self) -> dict[str, Any]:
        return {key: getattr(self, key).copy() for key in ("diagonal", "steps", "changes")}

    def load(self, saved: dict[str, Any]) -> None:
        if len(saved.get("steps", ())):
            keys = "diagonal", "steps", "changes"
            self.diagonal, self.steps, self.changes = (np.array(saved[key], float) for key in keys)
            self.fresh = False
            self._compact()

    def _reset(self) -> None:
        self.steps = self.changes = np.zeros((0, len(self.diagonal)))
        self.b: LowRank | None = None

    def _add(self, step: Array, gained: Array, lost: Array) -> None:
        step = step / step.dot(gained)  # each pair is stored with step'change = 1
        self.diagonal = self.diagonal / step.dot(self.diagonal * step)
        self.steps = np.concatenate((self.steps[1 - LIMITED_PAIRS :], [step]))
        self.changes = np.concatenate((self.changes[1 - LIMITED_PAIRS :], [gained]))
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
