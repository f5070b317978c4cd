"""Chooses the step of each variable and parameter from the functions' own curvature.

Every step starts tiny and grows, so that no function is called far from the answer. It stops
growing when the Lagrangian's change over it has enough digits, or when some row stops being nearly
quadratic over it. Neither test depends on units or on origins.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from .._engine.terms.arrays import EPS, TINY, Array
from .noise import rounding, scatter
from .reductions import column_max, leading, row_sums, scaled
from .room import CUT, fit
from .roughness import Roughness
from .stencil import Stencil
from .survey import Survey, Terms

FIRST_STEP = 1e-10  # Of |x|.
FIRST_STEP_AT_ZERO = 1e-13
LEAST_STEP = 3e-7  # Of |x|: over less, a term such as 1 - cos(x - 5) can be lost in rounding.
LONGEST_STEP_AT_ZERO = 1e8  # A variable that shows nothing over this step has no effect.
LONGEST_IDLE_PARAMETER_STEP = 1e-2  # The same for a parameter, which no guard protects.
LONGEST_STEP_IN_A_VALLEY = 30.0  # Spans of the walls: on a flat floor a step would grow for ever.
WANTED_SHARE = 0.03  # Of the length over which the Lagrangian changes by its own magnitude.
PARAMETER_SHARE = 0.125  # Of |p|: a longer step is taken only if this one shows too little.
FEW_DIGITS = 1e8  # Times the noise: a change below this is too little.
WIDTH_SHARE = 0.125  # Of the distance between a variable's bounds.
GROWTH = (1e4, 1e3, 1e2)  # The most in one round: with nothing seen, a slope, and a curvature.
SETTLED = 2.5  # A step within this factor of the wanted one is kept.
IDLE_ROW = 1e-6  # Of the objective's change: a row whose term is smaller has no multiplier.
OVERSHOOT = 30.0  # To make room, a step may be this many times as long as its digits need.
NOISY = 30.0  # Measured noise this many times the assumed one calls for other steps.
CONVERGED = 1e-6  # Of the Lagrangian's magnitude: a solver leaves a smaller duality gap.
EXPLORATION = 1e4  # The growth of the Lagrangian's changes in one round, while it has no scale.
PARDONS = 2  # How often a step may grow again after calls have failed at its length.
ROUNDS = 40
NOISE_ROUNDS = 4


class Growth(Enum):
    """How far the steps grow. The usual way comes first, and the others if it fails."""

    USUAL = auto()
    # Where x and f are both zero, nothing but the functions' shape shows a length. So the steps
    # grow until they meet noise, curvature or a limit.
    EXPLORING = auto()
    # A variable in which every row is nearly linear gets a long step, and its products with the
    # others may then swamp them. So no step exceeds `modest_steps`.
    MODEST = auto()


def modest_steps(x: Array) -> Array:
    return WANTED_SHARE * np.maximum(abs(x), 1.0)


class StepSearch:
    def __init__(self, survey: Survey, weights: Array, kind: Growth) -> None:
        """`weights` are the multipliers, and 1 for the objective."""
        self.survey, self.family, self.weights = survey, survey.family, weights
        self.explore, self.modest = kind is Growth.EXPLORING, kind is Growth.MODEST
        self.at = np.concatenate((survey.x, self.family.p))
        self.is_parameter = np.arange(len(self.at)) >= self.family.n
        self.wanted = np.maximum(FIRST_STEP * abs(self.at), FIRST_STEP_AT_ZERO)
        self.is_curved = np.zeros(self.family.count, bool)
        self.is_curved[self.family.rows_of(self.family.curved)] = True
        self.ideal = np.full(len(self.at), np.inf)  # What `wanted` is growing towards.
        self.roughness = Roughness(len(self.at))
        self._forget_limits()

    def _forget_limits(self) -> None:
        self.ceiling = np.maximum(abs(self.at), LONGEST_STEP_AT_ZERO)
        if self.modest:
            self.ceiling[~self.is_parameter] = modest_steps(self.survey.x)
        if (basis := self.family.gate.basis) is not None:
            mixed = np.isin(self.family.gate.free, basis.mixed)
            self.ceiling[np.flatnonzero(mixed)] = LONGEST_STEP_IN_A_VALLEY
        width = self.family.gate.box.width
        self.ceiling[: len(width)] = np.minimum(self.ceiling[: len(width)], WIDTH_SHARE * width)
        self.widest = self.ceiling.copy()
        self.failures, self.pardons = np.zeros((2, len(self.at)), int)
        self.roughness.forget()

    def run(self) -> Stencil:
        """Also leaves the noise of each row in the survey."""
        self.survey.probe(self._fit(), np.ones(len(self.at), bool))
        self._measure_noise(self._fit())
        for _ in range(NOISE_ROUNDS):
            self._forget_limits()
            stencil = self._settle()
            inequalities = np.arange(self.family.count) < self.family.m
            near = self._near(self.survey.terms(stencil.steps))
            self.survey.sharpen_slopes(stencil, near & inequalities)
            if not self._measure_noise(stencil := self.place()):
                break
        return stencil

    def place(self) -> Stencil:
        stencil = self._fit()
        if len(self.cramped):
            raise self.family.refuse.dependent(self.cramped)
        return stencil

    def _fit(self) -> Stencil:
        self.wanted = np.minimum(self.wanted, self.ceiling)
        longest = np.minimum(np.minimum(self.roughness.limit, self.ceiling), OVERSHOOT * self.ideal)
        stencil, self.cramped = fit(self.survey, self.wanted, np.maximum(longest, self.wanted))
        return stencil

    def _measure_noise(self, stencil: Stencil) -> bool:
        """True if a row that matters is much noisier than the steps assumed."""
        survey, terms = self.survey, self.survey.terms(stencil.steps)
        floor = rounding(self.family, survey.values) + EPS * row_sums(terms.sizes)
        assumed = survey.noise
        measured = scatter(self.family, stencil, self.family.values, harmless=NOISY * floor)
        survey.noise = np.maximum(measured, floor)
        noisy = (measured > NOISY * np.maximum(assumed, floor)) & self._near(terms) & self.is_curved
        return bool(noisy.any())

    def _settle(self) -> Stencil:
        probed, visited = np.zeros(len(self.at)), []
        for _ in range(ROUNDS):
            stencil = self._fit()
            steps = stencil.steps
            changed = (steps > SETTLED * probed) | (steps < probed / SETTLED)
            visited.append(np.round(np.log2(steps)).tobytes())
            if not changed.any() or (probed.all() and visited.count(visited[-1]) > 2):
                return stencil
            failed = self.survey.probe(stencil, changed)
            failed[: self.family.n] &= not len(self.cramped)  # The objective had no room yet.
            probed = np.where(failed, 0.0, np.where(changed, steps, probed))
            self._update(steps, changed & ~failed, failed)
        if (stuck := self.failures > 1).any():
            raise self.family.refuse.no_room(np.flatnonzero(stuck))
        return self._fit()

    def _update(self, steps: Array, fresh: Array, failed: Array) -> None:
        terms = self.survey.terms(steps)
        near = self._near(terms)
        for_digits, growth = self._growth(terms, steps, near)
        self.roughness.update(
            self.survey, steps, near, fresh, self.explore | (for_digits > SETTLED)
        )
        seen = np.where(
            column_max(scaled(terms.quadratic, near)) > 0,
            2,
            column_max(scaled(terms.sizes, near)) > 0,
        )
        self.ideal = steps * growth
        longest = np.maximum(steps * np.take(GROWTH, seen), self.wanted)
        wanted = np.clip(steps * growth, steps / GROWTH[2], longest)
        wanted = np.minimum(np.where(self.roughness.skipping, np.inf, wanted), self.roughness.limit)

        # A failure may only have shown a slope that the stencil did not allow for.
        pardoned = fresh & (self.failures > 1) & (self.pardons < PARDONS)
        self.ceiling[pardoned] = self.widest[pardoned]
        self.pardons += pardoned
        self.failures = np.where(fresh, 0, self.failures + failed)
        again = failed & (self.failures > 1)
        self.ceiling[again] = (steps / CUT ** (self.failures - 1.0))[again]
        self.wanted = np.where(failed, self.wanted, wanted)

    def _growth(self, terms: Terms, steps: Array, near: Array) -> tuple[Array, Array]:
        """The factor for each step that would give enough digits, and the factor to take."""
        change, magnitudes = row_sums(terms.sizes), self.survey.noise / EPS
        weights = abs(self.weights)
        weights[weights * change < IDLE_ROW * change[-1]] = 0.0
        slope, curvature = abs(terms.linear).T @ weights, terms.quadratic.T @ weights

        def factor_for(magnitude: Array) -> Array:
            """After it, the Lagrangian changes over a step as one of this magnitude should."""
            share = WANTED_SHARE * magnitude
            factor = np.fmin(share / slope, np.sqrt(WANTED_SHARE * share / curvature))
            return np.where(slope + curvature > 0, factor, np.inf)

        def magnitude_at(factor: Array) -> Array:
            return np.maximum(
                slope * factor / WANTED_SHARE, curvature * (factor / WANTED_SHARE) ** 2
            )

        # Linear rows are differenced only in the parameters that stand in them.
        own = (terms.sizes > 0).T @ (weights * magnitudes * ~self.is_curved) * self.is_parameter
        self.magnitude = magnitude = weights @ (magnitudes * self.is_curved)
        # All steps are kept in proportion, also where some other reason than digits lengthens one.
        least = LEAST_STEP * abs(self.at) / steps
        gap = self.weights[: self.family.m] @ -self.survey.values[: self.family.m]
        raised = magnitude_at(least).max()
        if self.explore or np.any(self.failures[self.is_parameter] > PARDONS):
            # A multiplier's term shows a length too: that at which the curvature outweighs it.
            held = abs(terms.linear[:-1]).T @ weights[:-1]
            shown = (held**2 / curvature)[(held > 0) & (curvature > 0) & ~self.is_parameter]
            further = EXPLORATION * magnitude_at(np.ones(len(steps))).max()
            raised = max(raised, min(further, EXPLORATION * shown.min(initial=np.inf)))
        limited = magnitude_at(np.minimum(self.roughness.limit, self.ceiling) / steps)
        raised = max(min(raised, limited[limited > 0].min(initial=np.inf)), gap / CONVERGED)

        # An active row needs digits of its own, whatever its multiplier.
        lacking = WANTED_SHARE**2 * magnitudes / (change + TINY) * near * self.is_curved
        needed = column_max(scaled(leading(terms.sizes), np.append(lacking[:-1], 0.0)))
        for_digits = np.maximum(factor_for(magnitude + own), needed)
        growth = np.maximum(for_digits, np.maximum(factor_for(np.array(raised)), least))
        growth = np.minimum(growth, self._growth_allowed(terms, steps, slope + curvature == 0))
        return for_digits, growth

    def _growth_allowed(self, terms: Terms, steps: Array, idle: Array) -> Array:
        """The Lagrangian does not change along the `idle` axes, so their rows set their steps."""
        n, sizes, noise = self.family.n, terms.sizes, self.survey.noise
        budget = sizes[:, :n] @ (1.0 * ~idle[:n]) + abs(self.survey.values) / CUT
        budget = np.maximum(budget, WANTED_SHARE * noise / EPS)
        budget[: self.family.gate.rows.bounds] = np.inf
        allowed = np.where(
            idle, 1 / column_max(scaled(sizes, (budget > 0) / (budget + TINY))), np.inf
        )

        # A parameter keeps its sign and size, unless it is so small that it stands for zero.
        digits = column_max(scaled(sizes, 1 / (noise + EPS * row_sums(sizes) + TINY)))
        longest = np.where(digits > 0, FEW_DIGITS * steps / digits, LONGEST_IDLE_PARAMETER_STEP)
        longest = np.maximum(longest, PARAMETER_SHARE * abs(self.at))
        own = self.is_parameter & ((self.at != 0) | (digits == 0))
        return np.where(own, np.minimum(allowed, longest / steps), allowed)

    def _near(self, terms: Terms) -> Array:
        """The objective, the equalities, and the inequalities that are or may be active."""
        change = row_sums(terms.sizes)
        near = -self.survey.values <= CUT * change
        near[self.family.m :] = True
        return near | (abs(self.weights) * change > np.sqrt(IDLE_ROW) * change[-1])
