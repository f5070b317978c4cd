"""How a run can end."""

from enum import Enum, IntEnum, auto
from typing import NamedTuple

from .arrays import EMPTY, Array


class Status(IntEnum):
    """Numbered as in SLSQP, where it has the same outcome."""

    CONVERGED = 0
    INFEASIBLE = 4
    SINGULAR = 6
    STALLED = 8
    MAXITER = 9
    MAXFEV = 10
    MAXTIME = 11
    UNBOUNDED = 12
    NOT_FINITE = 13
    INTERRUPTED = 14
    CALLBACK = 99


class Cause(Enum):
    GRADIENT = auto()  # it seems wrong
    NOISE = auto()
    KINK = auto()
    FLAT = auto()  # an equality has no gradient where it holds
    DEPENDENT = auto()  # the active rows' gradients are, so no multipliers exist


class Verdict(NamedTuple):
    """A status, with what its message needs."""

    status: Status
    conflict: Array = EMPTY  # rows that could not be met together
    cause: Cause | None = None  # why no step makes progress


class Stop(BaseException):
    """Ends the run from any depth, also through a user's function that catches `Exception`."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status
