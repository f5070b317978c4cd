"""Finds the active rows, and Newton's step from the point given to the exact answer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._engine.terms.arrays import EPS, TINY, Array
from .derivatives import Derivatives
from .extrapolation import Estimate
from .family import Family
from .kkt import ActiveSystem
from .refusals import DependentRows, NoDerivative, main_entries
from .stencil import Stencil

STEPS_IN_A_SPAN = 30.0  # The functions change character over about this many steps.
LOOSE = 1e-4  # Steps: a row this far from its limit need not be active.
MOST_EXCHANGES = 20  # Of the active set.
SIGNIFICANT = 4.0  # A multiplier or a slack is not zero if it is this many times its error.
ROUNDINGS = 100.0  # The answer is not located more closely than this many roundings of x.
NEWTON_ERROR = 1e-3  # Of Newton's step: what it leaves undone.
LEAST_SHARE = 1e-10  # Of the other terms in the gradient: a smaller multiplier is zero.


class NewtonStep(NamedTuple):
    system: ActiveSystem
    move: Estimate  # In units of the steps.
    weights: Array  # The multipliers after the step, and 1 for the objective.
    weight_error: Array
    weak: Array  # The rows whose slack and multiplier are both zero.


def guess_active(family: Family, derivatives: Derivatives, weights: Array) -> Array:
    """The mask of the equalities, and of the rows whose multiplier outweighs their slack."""
    slopes, ones = abs(derivatives.jacobian.value), np.ones(family.n)
    change = slopes @ ones
    gradient = slopes.T @ abs(weights) + STEPS_IN_A_SPAN * (abs(derivatives.hessian.value) @ ones)
    share = abs(weights) * change / (slopes @ gradient / (change + TINY) + TINY)
    active = share > -derivatives.values.value / (STEPS_IN_A_SPAN * change + TINY)
    active[family.m :] = True
    active[-1] = False
    return active


def newton_step(
    family: Family, stencil: Stencil, derivatives: Derivatives, weights: Array, active: Array
) -> NewtonStep:
    """Frees each row whose multiplier turns negative, and adds each that the step would break."""
    active, inequality = active.copy(), np.arange(family.count) < family.m
    change = abs(derivatives.jacobian.value) @ np.ones(family.n)
    distance, tried = -derivatives.values.value / (change + TINY), np.zeros(family.count, bool)
    last: NoDerivative
    for _ in range(MOST_EXCHANGES):
        try:
            step, wrong = _step_for(family, stencil, derivatives, weights * active, active)
        except DependentRows as refusal:
            # A row with some slack left may have been taken for active by mistake.
            rows = refusal.rows[inequality[refusal.rows] & ~tried[refusal.rows]]
            if not len(rows) or distance[loosest := rows[distance[rows].argmax()]] < LOOSE:
                raise
            active[loosest], tried[loosest], last = False, True, refusal
            continue
        if not (wrong := wrong & inequality).any():
            return step
        active ^= wrong
        last = family.refuse.not_kkt(main_entries(step.move.value), np.flatnonzero(wrong))
    raise last


def _step_for(
    family: Family, stencil: Stencil, derivatives: Derivatives, weights: Array, active: Array
) -> tuple[NewtonStep, Array]:
    """The step for one active set, and the mask of the rows that it shows on the wrong side."""
    values, jacobian, hessian = derivatives.values, derivatives.jacobian, derivatives.hessian
    rows, weights = np.flatnonzero(active), np.append(weights[:-1], 1.0)
    system = ActiveSystem(derivatives, rows, family.refuse)
    gradient_error = jacobian.error.T @ abs(weights) + derivatives.gradient_noise
    move, change = system.solve_with_errors(
        Estimate(-(jacobian.value.T @ weights), gradient_error),
        Estimate(-values.value[rows], values.error[rows]),
    )
    weights[rows] += change.value
    own_error = np.bincount(rows, SIGNIFICANT * change.error, family.count)

    # How far the exact answer may lie from x + move, and what that leaves open in each row.
    slopes = abs(jacobian.value)
    blur = ROUNDINGS * EPS * abs(stencil.x) / stencil.h + NEWTON_ERROR * abs(move.value)
    slack = -(values.value + jacobian.value @ move.value)
    slack_error = slopes @ (blur + SIGNIFICANT * move.error) + SIGNIFICANT * values.error
    gradient_blur = abs(hessian.value) @ blur + LEAST_SHARE * (slopes.T @ abs(weights))
    weight_error = 1 / (slopes @ (1 / (gradient_blur + TINY)) + TINY) + own_error

    margin, error = np.where(active, weights, slack), np.where(active, weight_error, slack_error)
    weak = np.flatnonzero(abs(margin[: family.m]) <= error[: family.m])
    return NewtonStep(system, move, weights, own_error, weak), margin < -error
