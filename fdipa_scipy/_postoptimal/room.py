"""Fits the wanted steps into the room that the inequalities leave around the answer."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._engine.linear.system import KKTSystem
from .._engine.problem.differences.inward import inward_move
from .._engine.terms.arrays import TINY, Array, max_norm
from .._engine.terms.point import Jacobian, Linearized, Trial
from .reductions import column_max, leading, row_sums, scaled
from .stencil import OFF_CENTRE, Stencil, exact_steps
from .survey import Survey, Terms

BEND = 0.2  # Of an inequality's linear terms: larger quadratic ones would close the room.
CUT = 4.0  # A step that does not fit is divided by this.
RELATIVE_STEP = 1e-2  # The share of a variable's span that `inward_move` takes a step to be.
BALANCINGS = 4  # Attempts to shorten a long lean by shortening the steps that cause it.
KEPT_ROOM = 0.85  # Of the room planned: what the centre must really have.
USABLE_ROOM = 0.3  # Of the room planned: what will do if no reach keeps more.
PLANNED_ROOM = 1.25  # About what `inward_move` makes of the room asked for.
LEAN_STEPS = (6.0, 30.0)  # The lean may be this long: always, and where nothing is rough.
FAIR_SHARE = 0.1  # Of a row's room: a variable whose step moves it far less may catch up,
CATCH_UP = 1e3  # by at most this factor at a time.
VERIFICATIONS = 9  # Calls of the constraints at the centre.
CORRECTIONS = 2  # Of those, so many may correct the lean.
ROUNDS = 60


class Plan(NamedTuple):
    """Steps, and the lean that makes room for them by the linearized inequalities."""

    steps: Array
    lean: Array  # In steps.
    sizes: Any  # As in `Terms`, for the inequalities.
    jacobian: Any
    room: Array
    wanting: Array  # How far each row is from the room that `inward_move` tries to give it.
    cramped: Array  # The rows that lack room.


def fit(survey: Survey, wanted: Array, longest: Array) -> tuple[Stencil, Array]:
    """A stencil with about the `wanted` steps, and the rows that its points may still break.

    No step exceeds `longest`, over which the functions are known or taken to be smooth.
    """
    n = survey.family.n

    def stretch(plan: Plan) -> Array:
        return abs(plan.lean) / np.clip(longest / plan.steps, *LEAN_STEPS)[:n]

    plan = _plan(survey, wanted, longest)
    if len(plan.cramped):  # Inside the guards, at least the constraints can be probed.
        room = plan.room * survey.family.gate.guards
        plan = plan._replace(lean=_lean(survey, plan.steps[:n], plan.jacobian, room), room=room)
    for _ in range(BALANCINGS):
        if max_norm(stretch(plan)) <= 1 or len(plan.cramped):
            break
        # The cause may be a few long steps, or an inactive row that shorter ones would not meet.
        for shorter in (plan.steps / CUT, plan.steps * _balance(plan, stretch(plan))):
            other = _plan(survey, shorter, shorter)
            if not len(other.cramped) and max_norm(other.lean) < max_norm(plan.lean) / 2:
                plan = other
                break
        else:
            break
    reach = 2.0 ** -np.ceil(np.log2(max(max_norm(stretch(plan)), 1.0)))
    h, hp = np.split(plan.steps, [n])
    return _verified(survey, Stencil(survey.x, h, hp, plan.lean * h, reach), plan), plan.cramped


def _plan(survey: Survey, steps: Array, longest: Array) -> Plan:
    """Changes the steps until a lean of moderate length makes room for them, if one can."""
    family, longest = survey.family, longest.copy()
    n, m, at = family.n, family.m, np.concatenate((survey.x, family.p))
    slack = -survey.values[:m]
    for _ in range(ROUNDS):
        steps, terms = _within_curvature(survey, exact_steps(steps, at), longest)
        sizes, jacobian = terms.sizes[:m], terms.linear[:m, :n]
        slopes = row_sums(abs(jacobian))
        room = (slopes > 0) * ((1 + OFF_CENTRE) * row_sums(sizes) + 4 * survey.noise[:m])
        lean = _lean(survey, steps[:n], jacobian, room)
        left = slack - jacobian @ lean
        wanting = (slopes > 0) * (PLANNED_ROOM * room + slack / 2 - left)
        cramped = np.flatnonzero(~(left > room))
        plan = Plan(steps, lean, sizes, jacobian, room, wanting, cramped)
        if not len(cramped) and max_norm(lean) <= LEAN_STEPS[1]:
            break
        if (longer := _catch_up(plan, longest)) is not None:
            steps = longer
            continue
        # The least-squares lean misses the rows in conflict in proportion to their duals.
        blame = sizes.T @ (np.maximum(wanting, 0.0) / (slopes**2 + TINY))
        shorter = exact_steps(steps / np.where(blame >= max_norm(blame) / CUT, CUT, 1.0), at)
        if not (len(cramped) and (cut := shorter < steps / 2).any()):
            break
        steps, longest[cut] = shorter, shorter[cut]
    return plan


def _catch_up(plan: Plan, longest: Array) -> Array | None:
    """Longer steps for the variables that hardly move the rows in the way, if there are any."""
    n, in_the_way = len(plan.lean), plan.wanting > -plan.room
    share = column_max(scaled(abs(plan.jacobian), in_the_way / (plan.room + TINY)))
    factor = np.where(share > 0, np.clip(FAIR_SHARE / (share + TINY), 1.0, CATCH_UP), 1.0)
    longer = np.minimum(plan.steps[:n] * factor, longest[:n])
    if not (behind := longer > CUT * plan.steps[:n]).any():
        return None
    return np.concatenate((np.where(behind, longer, plan.steps[:n]), plan.steps[n:]))


def _within_curvature(survey: Survey, steps: Array, longest: Array) -> tuple[Array, Terms]:
    """Applies `_share_allowed`, and lowers `longest` for the variables whose steps that cuts."""
    family, at = survey.family, np.concatenate((survey.x, survey.family.p))
    for _ in range(ROUNDS):
        terms = survey.terms(steps)
        share = _share_allowed(terms, -survey.values[: family.m], family.n)
        shorter = exact_steps(steps * share, at)
        if not (cut := shorter < steps / 2).any():
            break
        steps, longest[cut] = shorter, shorter[cut]
    return steps, terms


def _share_allowed(terms: Terms, slack: Array, n: int) -> Array:
    """Of each step, if the inequalities are to be nearly linear over the stencil."""
    m = len(slack)
    linear, quadratic = abs(terms.linear[:m]), terms.quadratic[:m]
    bend = row_sums(quadratic) / (BEND * (row_sums(linear) + slack))
    share = 1 / np.sqrt(column_max(scaled(leading(quadratic), bend)))
    # A parameter may move a row only about as far as the variables' steps can make up for.
    sizes = linear + quadratic
    budget = row_sums(sizes[:, :n]) + slack / CUT
    share[n:] = np.minimum(share, 1 / column_max(scaled(sizes, 1 / budget)))[n:]
    return np.minimum(share, 1.0)


def _lean(survey: Survey, h: Array, jacobian: Any, room: Array) -> Array:
    """The shortest move, in steps, that leaves `room` under each inequality."""
    family, rows = survey.family, survey.values[:-1]
    m, span = family.m, h / RELATIVE_STEP
    if not np.any(2 * room > -rows[:m]):
        return np.zeros(family.n)
    unscaled = scaled(jacobian, columns=1 / h)
    unscaled.resize(len(rows), family.n)  # The equalities need not hold at a difference point.
    trial = Trial(survey.x, rows, m, None)
    point = Linearized(trial, Jacobian(unscaled), unscaled.T, span, abs(unscaled) @ span)
    system, enforced = KKTSystem(family.gate.box), room > 0
    room = np.concatenate((room, np.zeros(len(rows) - m)))
    return inward_move(family.gate, system, point, enforced, room, RELATIVE_STEP) / h


def _balance(plan: Plan, stretch: Array) -> Array:
    """The share of each step to keep, so that no variable must lean far to make room for it."""
    n, overstretched, lean, room = len(stretch), stretch > 1, abs(plan.lean), plan.room
    sizes = scaled(plan.sizes, plan.wanting > -room / CUT)
    carried = sizes[:, :n] @ (lean * overstretched)
    bearable = sizes[:, :n] @ (lean * overstretched / (stretch + TINY)) / CUT
    share = 1 / column_max(scaled(sizes, (carried > room / CUT) / (bearable + TINY)))
    share[:n][overstretched] = 1.0
    return np.clip(share, 1 / (CUT * max_norm(stretch)), 1.0)


def _verified(survey: Survey, stencil: Stencil, plan: Plan) -> Stencil:
    """Corrects the lean, or else shortens the reach, until the rows do leave the room planned."""
    family, m, jacobian, room = survey.family, len(plan.room), plan.jacobian, plan.room
    usable = None
    for attempt in range(VERIFICATIONS if stencil.lean.any() else 0):
        reach, lean = stencil.reach, stencil.lean / stencil.h
        rows = family.many([stencil.centre(reach)], family.parts[:-1])[0, :m]
        if np.all(rows < -KEPT_ROOM * reach * room):
            return stencil
        if usable is None and np.all(rows < -USABLE_ROOM * reach * room):
            usable = stencil
        missed = (rows - survey.values[:m]) / reach - jacobian @ lean
        if attempt < CORRECTIONS and np.isfinite(missed).all():
            lean = _lean(survey, stencil.h, jacobian, room + (room > 0) * np.maximum(missed, 0.0))
            if max_norm(lean) < 2 * max_norm(stencil.lean / stencil.h):
                stencil = stencil._replace(lean=lean * stencil.h)
                continue
        stencil = stencil._replace(reach=reach / 2)
    return usable or stencil
