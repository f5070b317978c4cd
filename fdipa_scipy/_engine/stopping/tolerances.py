"""The tolerances of the optimality test."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..terms.point import Iterate
from ..terms.settings import CHEAP_DIFFERENCES, Settings


class Tolerances(NamedTuple):
    stationarity: float  # of the Lagrangian's gradient, relative to the gradient of f
    gap: float  # of the sum of multiplier times slack, relative to how much f varies
    equalities: float  # of |h|, relative to each row's scale
    decrease: float = math.inf  # of the fall that the quadratic model still promises, relative to f
    absolute: float = math.inf  # of the Lagrangian's gradient itself, as trust-constr promises


# What a run aims for, with exact derivatives and with differences.
EXACT = Tolerances(1e-7, 1e-10, 1e-9, 1e-7, 1e-8)
DIFFERENCED = EXACT._replace(stationarity=1e-6)
# What is enough once no step makes progress. Stationarity is this factor times its default.
ACCEPTABLE_GAP = 1e-6
ACCEPTABLE_EQUALITIES = 1e-8
ACCEPTABLE_FACTOR = 10
# Without a tolerance from the user, this is enough too once f has stopped moving.
SETTLED = Tolerances(1e-4, 1e-7, 1e-9)


class Targets(NamedTuple):
    wanted: Tolerances
    acceptable: Tolerances
    may_settle: bool  # the user gave no tolerance
    frugal: bool  # and each gradient costs many evaluations


def choose_targets(settings: Settings, start: Iterate) -> Targets:
    default = DIFFERENCED if start.accuracy.differenced else EXACT
    frugal = settings.gtol is None and start.user_grad is None and start.accuracy.differenced
    frugal = frugal and len(start.x) > CHEAP_DIFFERENCES
    wanted = default._replace(absolute=math.inf) if frugal else default
    if (given := settings.gtol) is not None:
        wanted = Tolerances(
            given, given, given / ACCEPTABLE_FACTOR, max(given, EXACT.decrease), given
        )
    if settings.barrier_tol is not None:
        wanted = wanted._replace(gap=settings.barrier_tol)
    least = Tolerances(
        ACCEPTABLE_FACTOR * default.stationarity, ACCEPTABLE_GAP, ACCEPTABLE_EQUALITIES
    )
    # A settled point may have a wider gap than a tight `barrier_tol` allows.
    may_settle = given is None and not (settings.barrier_tol or math.inf) < SETTLED.gap
    return Targets(wanted, Tolerances(*map(max, wanted, least)), may_settle, frugal)
