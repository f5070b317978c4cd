"""The main loop: choose steps, measure, solve the KKT system, and check what came out.

A solver stops a little short of the exact answer. Where that could show in the result, Newton's
step closes the gap and the derivatives are measured again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._engine.terms.arrays import EPS, TINY, Array, max_norm
from .active_set import STEPS_IN_A_SPAN, NewtonStep, guess_active, newton_step
from .derivatives import Derivatives, Differencer
from .family import Family
from .groups import groups_of
from .refusals import NoDerivative, main_entries
from .result import Reported
from .smoothness import SmoothnessCheck
from .stencil import Stencil, generic
from .steps import FIRST_STEP_AT_ZERO, Growth, StepSearch, modest_steps
from .survey import Survey

Value = TypeVar("Value")

FIRST_GOAL = 1e-5  # The relative error sought in differences of values, at first.
FINEST_GOAL = 1e-11  # The same, once the result has shown that it needs more digits.
GOOD = 2e-4  # An estimated error of the result that calls for no more work.
PROMISED = 1e-3  # A result whose estimated error is larger comes with a warning.
SHORT = 1e-4  # Of |x|: steps are this short only where f is about zero.
KINK_ERROR = 1e-2  # An estimated error above this confirms a kink that the steps suggested.
USELESS = 5e-2  # A result whose estimated error is larger is refused.
DRIFT_WITH_VALUES = 3e-5  # How much Newton's step may still change the result, relatively.
DRIFT_WITH_GRADIENTS = 1e-9  # The same where measuring again takes few calls.
NEAR = 0.01  # Steps: how far from the answer a point may be that no solver has confirmed.
LEFT_TO_GAIN = 1e-6  # Of the Lagrangian's magnitude: the most that a row's slack may cost.
RESIDUAL = 1e-3  # Of its terms: a larger entry of the Lagrangian's gradient is not zero.
FAR = 10.0  # Steps: after a longer move the steps are chosen anew.
ROUNDS = 6
INWARD = (0.0, *np.logspace(-14, -1, 14))  # Leans tried after Newton's step.


class Finding(NamedTuple):
    """How accurate a result is, and in which directions it relies on smooth functions."""

    error: float  # Relative.
    worst_axes: str  # Their names.
    size: float  # Of its smallest part, as a share of what the steps lead one to expect.
    directions: list[Array]


class Outcome(Generic[Value]):
    def __init__(self, value: Value, finding: Finding) -> None:
        self.value, self.finding = value, finding


class Analysis:
    """The state of the loop. `derivatives` and `newton` belong to `stencil.x`."""

    derivatives: Derivatives
    newton: NewtonStep

    def __init__(self, family: Family, reported: Reported) -> None:
        self.family, self.reported, self.refuse = family, reported, family.refuse
        self._begin(Growth.USUAL)

    def _begin(self, kind: Growth) -> None:
        family, reported = self.family, self.reported
        self.has_measured = False  # Whether `derivatives` and `active` are known.
        x = reported.start(family)
        self.weights, self.groups = reported.weights(family), groups_of(family)
        self.suspects = np.zeros(0, int)  # The axes that may have a kink.
        self.kind = kind
        self._choose_steps(x)
        self.inset = np.zeros(family.n)  # How far inside Newton's last step was made to end.
        self.same_problem = reported.is_of(family, self.survey.values, self.survey.noise)
        self.confirmed = self.same_problem and reported.success

    def run(self, question: Callable[[Analysis], Outcome[Value]]) -> Outcome[Value]:
        self._measure(FIRST_GOAL)
        self.active = guess_active(self.family, self.derivatives, self.weights)
        self.has_measured, first = True, self.smoothness()
        try:
            outcome = self._converge(question)
        except NoDerivative as refusal:
            if not (refusal.may_be_kink and self.same_problem):
                raise
            if len(self.suspects):
                raise self.refuse.kink(self.suspects) from None  # It explains the other findings.
            if self.confirmed and (kind := self._second_chance(first.stencil)) is not None:
                self._begin(kind)
                return self.run(question)
            try:
                first.require(generic(len(first.stencil.steps)), tangent=False)
            except NoDerivative as kink:
                raise kink from None
            raise
        check = self.smoothness()
        if len(self.suspects) and outcome.finding.error > PROMISED:  # A kink passes for noise.
            gross = outcome.finding.error > KINK_ERROR
            if len(kinks := self.suspects if gross else check.kinked_axes(self.suspects)):
                raise self.refuse.kink(kinks)
        no_parameters = np.zeros(len(self.family.p))
        check.require(generic(len(self.stencil.steps)), tangent=False)
        for direction in self.newton.system.tangents():
            check.require(np.concatenate((direction, no_parameters)))
        for direction in outcome.finding.directions:
            check.require(direction)
        return outcome

    def _second_chance(self, stencil: Stencil) -> Growth | None:
        """Another way to choose the steps, if the failure may be theirs."""
        if self.kind is not Growth.USUAL:
            return None
        if np.all(stencil.h <= SHORT * abs(stencil.x) + 1e3 * FIRST_STEP_AT_ZERO):
            return Growth.EXPLORING  # Rounding may have hidden the curvature.
        return Growth.MODEST if np.any(stencil.h > FAR * modest_steps(stencil.x)) else None

    def _converge(self, question: Callable[[Analysis], Outcome[Value]]) -> Outcome[Value]:
        goal = FIRST_GOAL
        moves: list[Array] = []
        self._first_newton_step()
        for _ in range(ROUNDS):
            drift = self._drift()
            if settled := drift <= (DRIFT_WITH_VALUES if self.groups else DRIFT_WITH_GRADIENTS):
                if len(self.newton.weak):
                    raise self.refuse.weakly_active(self.newton.weak)
                outcome = question(self)
                error, names, size, _ = outcome.finding
                if not (doubt := self._curvature_change(self.newton.move.error)) < 1:
                    raise self.refuse.flat(main_entries(self.newton.system.softest))
                error = max(error, doubt)
                outcome.finding = outcome.finding._replace(error=error)
                settled = drift <= GOOD * size or bool(moves)
                if settled and (error <= GOOD or goal == FINEST_GOAL or not self.groups):
                    if not error <= USELESS:
                        raise self.refuse.inaccurate(names, error)
                    return outcome
            if not settled:
                moves.append(self.newton.move.value * self.stencil.h)
                self._take_newton_step()
            blurred = max_norm(self.newton.move.error) > DRIFT_WITH_VALUES
            if settled or blurred or self._amplification() * FIRST_GOAL > GOOD:
                goal = FINEST_GOAL
            self._measure(goal)
            self._newton_step()
        # Newton's method creeps on towards a flat minimum, and jumps to and fro across a kink.
        last, before = (move / self.stencil.h for move in moves[:-3:-1])
        raise (self.refuse.flat if last @ before > 0 else self.refuse.kink)(main_entries(last))

    def _choose_steps(self, x: Array) -> None:
        self.survey = Survey(self.family, self.groups, x)
        self.search = StepSearch(self.survey, self.weights, self.kind)
        self.stencil = self.search.run()
        self.suspects = np.union1d(self.suspects, np.flatnonzero(self.search.roughness.like_a_kink))

    def _measure(self, goal: float) -> None:
        noise = self.survey.noise
        differencer = Differencer(self.family, self.groups, self.stencil, noise, self.weights)
        self.derivatives, self.goal = differencer.measure(goal), goal

    def _newton_step(self) -> None:
        try:
            self.newton = newton_step(
                self.family, self.stencil, self.derivatives, self.weights, self.active
            )
        except NoDerivative:
            if self.goal == FINEST_GOAL or not self.groups:
                raise
            self._measure(FINEST_GOAL)  # A defect may be no more than the error of coarse steps.
            self._newton_step()
        self.active = np.isin(np.arange(self.family.count), self.newton.system.active)

    def _first_newton_step(self) -> None:
        """Refuses a point that is not close to a KKT point, before any other finding."""
        jacobian, values = self.derivatives.jacobian.value, self.survey.values
        slack = np.where(np.arange(self.family.count) < self.family.m, -values, 0.0)
        # A row through the origin has no size of its own against which a slack could be large.
        constant = abs(values - jacobian @ (self.stencil.x / self.stencil.h))
        magnitude = abs(values[-1]) + abs(self.weights) @ constant
        # No solver can close a gap that is lost in the objective's noise.
        costly = self.weights * slack > LEFT_TO_GAIN * magnitude + self.survey.noise[-1]
        loose = np.flatnonzero(costly & (constant > slack / 2) & (slack > RESIDUAL * constant))
        try:
            self._newton_step()
        except NoDerivative:
            if (len(loose) or not self.confirmed) and len(axes := self._not_stationary()):
                raise self.refuse.not_kkt(axes, loose) from None
            raise
        move = self.newton.move.value
        near = np.all(abs(move) <= NEAR * (1 + abs(self.stencil.x) / self.stencil.h / 100))
        if len(loose) or not (near or self.confirmed):
            raise self.refuse.not_kkt(main_entries(move), loose)

    def _not_stationary(self) -> Array:
        jacobian, hessian = self.derivatives.jacobian.value, self.derivatives.hessian.value
        weights = np.append((self.weights * self.active)[:-1], 1.0)
        from_zero = np.minimum(abs(self.stencil.x) / self.stencil.h, STEPS_IN_A_SPAN)
        terms = abs(jacobian).T @ abs(weights) + abs(hessian) @ from_zero
        return np.flatnonzero(abs(jacobian.T @ weights) > RESIDUAL * terms)

    def _amplification(self) -> float:
        """By about this factor a relative change in the KKT matrix changes its solutions."""
        system = self.newton.system
        return max(1.0, 1 / system.least_curvature, system.row_condition)

    def _drift(self) -> float:
        """About how much Newton's step, in x and in the multipliers, would change a result."""
        if self._lacks_scale():
            return np.inf
        move, system = self.newton.move, self.newton.system
        rounding = 4 * EPS * abs(self.stencil.x) / self.stencil.h
        rounding += 2 * max_norm(self.inset / self.stencil.h)
        doubt = 3 * move.error if self.goal == FINEST_GOAL or not self.groups else -move.error
        lengths = np.maximum(abs(move.value) - doubt - rounding, 0.0)
        terms = self.survey.terms(self.stencil.steps)
        bend = (terms.quadratic + terms.higher) @ np.ones(len(self.stencil.steps))
        change = np.maximum(abs(self.newton.weights - self.weights) - self.newton.weight_error, 0.0)
        drift = max_norm(lengths) / 10 + change @ bend / (
            system.curvature_size + abs(self.weights) @ bend + TINY
        )
        return float(drift * self._amplification() + self._curvature_change(lengths))

    def _curvature_change(self, lengths: Array) -> float:
        """By which share the least curvature may change over a move of so many steps on each axis.

        A third derivative along one variable stands for the mixed ones too. Principal axes are
        uncoupled, so there each counts for its own axis alone.
        """
        system, higher = self.newton.system, self.survey.terms(self.stencil.steps).higher
        third = 3 * (higher.T @ abs(self.weights))[: self.family.n]
        if self.family.gate.basis is None:
            third = max_norm(third)
        return max_norm(third * lengths) / (system.least_curvature * system.curvature_size)

    def _lacks_scale(self) -> bool:
        """Whether the answer and its f are zero, so that the steps are as short as they began."""
        move, gradient = self.newton.move.value, self.derivatives.jacobian.value[-1].toarray()[0]
        extent = 1 + abs(move)
        at_zero = np.all(abs(self.stencil.x / self.stencil.h + move) < NEAR * extent)
        change = abs(gradient) @ extent + extent @ (abs(self.derivatives.hessian.value) @ extent)
        return bool(at_zero and abs(self.survey.values[-1]) < change and self.kind is Growth.USUAL)

    def _take_newton_step(self) -> None:
        """It ends on the active rows, so it is drawn a little towards the stencil's centre."""
        stencil, move = self.stencil, self.newton.move.value
        target = stencil.x + move * stencil.h
        for share in INWARD:
            x = target + share * (stencil.centre(stencil.reach) - target)
            if self.family.at_p().is_inside(x) and np.isfinite(self.family.values(x)).all():
                break
        else:
            raise self.refuse.not_kkt(main_entries(move), np.zeros(0, int))
        self.weights = self.newton.weights.copy()
        self.weights[: self.family.m] = np.maximum(self.weights[: self.family.m], 0.0)
        self.inset = x - target
        if lacks_scale := self._lacks_scale():
            self.kind = Growth.EXPLORING
        if lacks_scale or max_norm(move) > FAR:
            self._choose_steps(x)
        else:
            self.survey.move_to(x)
            self.stencil = self.search.place()

    def smoothness(self) -> SmoothnessCheck:
        rows = np.flatnonzero(self.active)
        return SmoothnessCheck(self.family, self.stencil, self.derivatives, self.weights, rows)
