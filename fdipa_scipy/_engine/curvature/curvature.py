"""All that a run knows of curvature. It chooses the rule for B, and predicts how the rows bend."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..linear.limits import DENSE_BFGS_UP_TO, DENSE_ORDER_LIMIT, SPARSE_BFGS_UP_TO
from ..terms.arrays import EMPTY, TINY, Array, Matrix, is_dense, is_finite, some
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.settings import Settings
from .approximation import Approximation, Pair
from .bfgs import BRIEF_UP_TO, LIMITED_PAIRS, Bfgs, LimitedBfgs, QuasiNewton
from .forecast import Forecast, SecondOrderTerms
from .memory import SecantMemory
from .newton import Exact
from .partitioned import Partitioned
from .structure import suits_partitioning

# With fewer variables, BFGS learns the whole Hessian about as fast as the parts can be learned.
PARTITIONED_FROM = 30
# BFGS takes over for this many steps, once the partitioned B has needed a shift that often.
PATIENCE = 20
# Unless the structure favours it, the partitioned B must predict the change in the gradient this
# many times better than BFGS does, on a geometric mean over the recent steps.
ADVANTAGE = 1.6
# The share that older steps keep in that mean, and the most that one step counts for.
FADING = 0.7
MOST_ADVANTAGE = 20.0
# The test of the structure compares two pairs, and the last step alone may be too short to show
# much.
FEWEST_PAIRS = 2


class Curvature:
    """`b` is the rule in use. Under `hessian="auto"` it may change from one step to the next."""

    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.memory = SecantMemory(model.n, model.m + model.p)
        self.b = Approximation(EMPTY)
        self._bfgs: QuasiNewton | None = None
        self._structure_fits = True  # until its factor has filled in too much
        self.forecast = Forecast() if settings.search == "arc" and model.is_curved else None

    def begin(self, point: Iterate, multipliers: Array, diagonal: Array, trusted: bool) -> None:
        """Starts from B = diag(diagonal). Unless `trusted`, "auto" keeps to plain BFGS."""
        model, name = self.model, self.settings.hessian
        self.memory.forget_pairs()
        self._diagonal, self._multipliers = diagonal, multipliers
        self._checkpoint_pairs = LIMITED_PAIRS if name == "bfgs" and model.n > BRIEF_UP_TO else 0
        self._dense = is_dense(point.jacobian) or model.given_dense
        self._bfgs = None
        self._partitioned: Partitioned | None = None
        self._shifted_steps = self._bfgs_steps_left = self._pairs_missed = 0
        self._log_advantage = 0.0
        free = name == "auto" and trusted and self._structure_fits
        self._may_partition = self._structured = False
        self._retreat = 1  # the steps for which BFGS last took over from given Hessians
        if (free or name == "exact") and (first := model.hessian(point, multipliers)) is not None:
            self.b = Exact(diagonal, model, point, multipliers, first)
        elif name == "identity":
            self.b = Approximation(diagonal)
        else:
            self.b = self._bfgs = self._quasi_newton(diagonal)
            self._may_partition = free and model.n >= PARTITIONED_FROM
            given = model.given_hessian(point, multipliers) if free else None
            if given is not None and self._is_usable(given):
                self._partition(point).use_given(point, multipliers, given)

    def update(self, pair: Pair, shifted: bool) -> None:
        """Learns from a step. `shifted` says that B was not convex enough to give it."""
        memory, self._multipliers = self.memory, pair.multipliers
        if not pair.noisy:
            memory.add(pair.old, pair.new, self._depth())
            if self.forecast is not None and memory.row.size:
                self.forecast.update(memory, pair.new.span)
            if self._may_partition or self._partitioned is not None:
                memory.note_objective_structure(pair.old, pair.new)
            undecided = self._may_partition and not self._structured
            if undecided and suits_partitioning(memory, pair.multipliers, self._diagonal):
                self._structured = True
                self._partitioned = self._partitioned or self._partition(pair.new)
        if self._partitioned is None:
            self.b.update(memory, pair)
        else:
            self.b = self._update_and_choose(self._partitioned, pair, shifted)

    def second_order_terms(self, d: Array) -> SecondOrderTerms | None:
        """What each row is expected to add to its linearization along d; None while unknown."""
        terms = None if self.forecast is None else self.forecast.along(d)
        if terms is None or self._partitioned is None:
            return terms
        return self._partitioned.improve(terms, d)

    def give_up_structure(self) -> bool:
        """Goes back to BFGS for good. False if there was no partitioned B to give up."""
        if self._partitioned is None:
            return False
        self.b, self._partitioned, self._may_partition = self._caught_up_bfgs(), None, False
        self._structure_fits = False
        return True

    def save(self, brief: bool) -> dict[str, Any]:
        """Plain data for a warm start. If `brief`, a few dozen numbers for a variable at most."""
        saved = self.b.save(brief)
        if self._bfgs is not None and not saved.keys() & {"bfgs", "steps"}:
            saved |= self._bfgs.summary(self.memory, self._multipliers)
        return saved

    def load(self, saved: dict[str, Any], point: Iterate) -> None:
        (self._bfgs or self.b).load(saved)
        if "elements" in saved and (self._may_partition or self._partitioned is not None):
            self.b = self._partitioned or self._partition(point)
            self.b.adopt(self.memory, saved)
            self._structured, self._log_advantage = self._may_partition, math.log(MOST_ADVANTAGE)

    def _update_and_choose(
        self, partitioned: Partitioned, pair: Pair, shifted: bool
    ) -> Approximation:
        """BFGS is kept up to date only while it is in use, or is a rival."""
        partitioned.update(self.memory, pair)
        self._pairs_missed += not pair.noisy
        self._shifted_steps = max(self._shifted_steps + (1 if shifted else -1), 0)
        self._bfgs_steps_left -= 1
        if self._shifted_steps >= PATIENCE:
            self._shifted_steps, self._bfgs_steps_left = 0, PATIENCE
        if shifted and not self._structured:
            # Only given Hessians speak for this B, and a shift spoils what they know.
            self._bfgs_steps_left = self._retreat = 2 * self._retreat
        favoured = self._structured and not partitioned.has_remainder
        if self._bfgs_steps_left <= 0 and favoured and not some(partitioned.given):
            return partitioned
        bfgs = self._caught_up_bfgs()
        if pair.noisy:
            bfgs.update(self.memory, pair)
        elif bfgs.misfit is not EMPTY and partitioned.misfit is not EMPTY:
            theirs, ours = (b.misfit.dot(b.misfit / self._diagonal) for b in (bfgs, partitioned))
            advantage = math.sqrt((theirs + TINY) / (ours + TINY)) if ours < math.inf else 0.0
            advantage = min(max(advantage, 1 / MOST_ADVANTAGE), MOST_ADVANTAGE)
            self._log_advantage = FADING * self._log_advantage + (1 - FADING) * math.log(advantage)
        # Where the structure favours the partitioned B, it is BFGS that must show the advantage.
        better = self._log_advantage > math.log(1 / ADVANTAGE if favoured else ADVANTAGE)
        return partitioned if better and self._bfgs_steps_left <= 0 else bfgs

    def _is_usable(self, given: Matrix) -> bool:
        """Given Hessians are optional here, so they must not end a run that can do without."""
        too_large = is_dense(given) and self.model.n + self.model.p > DENSE_ORDER_LIMIT
        return is_finite(given) and not too_large

    def _caught_up_bfgs(self) -> QuasiNewton:
        assert self._bfgs is not None
        self._bfgs.learn_from(self.memory, self._multipliers, self._pairs_missed)
        self._pairs_missed = 0
        return self._bfgs

    def _depth(self) -> int:
        """The pairs to remember."""
        if self._partitioned is not None:
            return self._partitioned.depth
        return max(self.b.depth, FEWEST_PAIRS, self._checkpoint_pairs)

    def _partition(self, point: Iterate) -> Partitioned:
        diagonal = np.copy(self._diagonal)
        self._partitioned = Partitioned(diagonal, self.model, point, self._quasi_newton)
        return self._partitioned

    def _quasi_newton(self, diagonal: Array) -> QuasiNewton:
        name, scaled = self.settings.hessian, self.settings.scaling != "none"
        limit = DENSE_BFGS_UP_TO if self._dense else SPARSE_BFGS_UP_TO
        if name == "lbfgs" or (name != "bfgs" and self.model.n > limit):
            return LimitedBfgs(diagonal, scaled)
        return Bfgs(diagonal, scaled, reuses_pairs=name == "auto")
