"""Reads and checks the options."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._engine.problem.values import as_floats
from .._engine.step.merit import MERITS
from .._engine.step.multipliers import MULTIPLIER_UPDATES
from .._engine.step.search import SEARCHES
from .._engine.step.weights import WEIGHTS
from .._engine.terms.arrays import Array, every
from .._engine.terms.settings import Settings

SCHEMES = ("2-point", "3-point", "cs")

PAPER = {
    "multiplier_update": "newton",
    "hessian": "bfgs",
    "weights": "constant",
    "search": "line",
    "equalities": "one-sided",
    "alpha": 0.7,
    "eta": 0.1,
    "phi": 1.0,
    "nu": 0.8,
    "scaling": "none",
    "estimate": "descent",
    "restarts": False,
    "look_ahead": False,
    "diagnosis": False,
}

_CHOICES: dict[str, Collection[str]] = {
    "multiplier_update": MULTIPLIER_UPDATES,
    "hessian": ("auto", "bfgs", "lbfgs", "exact", "identity"),
    "weights": WEIGHTS,
    "search": SEARCHES,
    "equalities": MERITS,
    "finite_diff": SCHEMES,
    "variant": ("default", "paper"),
}
_FRACTIONS = ("alpha", "eta", "nu")
_POSITIVE = ("phi", "maxtime")
_LIMITS = ("maxiter", "maxfev", "maxruns")
_NONNEGATIVE = (*_LIMITS, "tol", "ftol", "gtol", "xtol", "barrier_tol", "verbose")
_FLAGS = ("disp", "history", "check_derivatives")
_OTHERS = ("iprint", "eps", "finite_diff_rel_step", "workers", "warm_start")
OPTIONS = (*_CHOICES, *_FRACTIONS, *_POSITIVE, *_NONNEGATIVE, *_FLAGS, *_OTHERS)

# trust-constr's options that have no counterpart here.
IGNORED = (
    "sparse_jacobian",
    "factorization_method",
    "initial_tr_radius",
    "initial_constr_penalty",
    "initial_barrier_parameter",
    "initial_barrier_tolerance",
)


class Options(NamedTuple):
    settings: Settings
    verbosity: int
    history: bool
    check_derivatives: bool
    workers: Any  # None for a run in series
    warm_start: Any
    maxruns: float  # of a `Simulation`, which the engine does not know of


def read_options(options: dict[str, Any], n: int, notes: list[str]) -> Options:
    """None stands for an option's default. What is worth a warning is appended to `notes`."""
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    if unknown := [name for name in given if name not in OPTIONS and name not in IGNORED]:
        notes.append(_unknown(unknown))

    chosen = dict(PAPER) if given.get("variant") == "paper" else {}
    for name in given.keys() & Settings.__dataclass_fields__.keys() & set(OPTIONS):
        chosen[name] = given[name]
    chosen.pop("workers", None)  # the engine gets a map, once the run starts
    if chosen.get("maxiter", math.inf) < math.inf:  # type: ignore[operator]
        chosen["maxiter"] = int(given["maxiter"])
    tolerance = given.get("ftol", given.get("tol"))
    if tolerance is not None:
        chosen.setdefault("gtol", tolerance)
        chosen.setdefault("barrier_tol", tolerance)
    chosen["absolute_step"] = read_step(given.get("eps"), "eps", n)
    chosen["relative_step"] = read_step(
        given.get("finite_diff_rel_step"), "finite_diff_rel_step", n
    )

    verbosity = max(given.get("verbose", 0), given.get("iprint", 1) if given.get("disp") else 0)
    return Options(
        Settings(**chosen),  # type: ignore[arg-type]
        verbosity,
        given.get("history", False),
        given.get("check_derivatives", False),
        None if given.get("workers") == 1 else given.get("workers"),
        given.get("warm_start"),
        given.get("maxruns", math.inf),
    )


def read_step(step: Any, name: str, n: int) -> Array | None:
    if step is None:
        return None
    try:
        steps = abs(as_floats(step).ravel())
    except (TypeError, ValueError):
        steps = np.zeros(1)
    if steps.size not in (1, n) or not every((steps > 0) & (steps < np.inf)):
        raise ValueError(f"`{name}` must be a positive number or {n} of them, not {step!r:.60}.")
    return steps


def _checked(name: str, value: Any) -> Any:
    number = isinstance(value, int | float | numbers.Real)
    if name in _NONNEGATIVE:
        valid, wanted = number and value >= 0, "a number that is not negative"
    elif name in _CHOICES:
        valid = isinstance(value, str) and value in _CHOICES[name]
        wanted = "one of " + ", ".join(map(repr, _CHOICES[name]))
    elif name in _FRACTIONS:
        valid, wanted = number and 0 < value < 1, "a number strictly between 0 and 1"
    elif name in _POSITIVE:
        valid = number and value > 0 and (value < math.inf or name == "maxtime")
        wanted = "a positive number"
    elif name in _FLAGS:
        valid, wanted = number or isinstance(value, np.bool_), "True or False"
    elif name == "iprint":
        valid, wanted = number, "a number"
    elif name == "workers":
        count = isinstance(value, numbers.Integral) and (int(value) > 0 or value == -1)
        valid, wanted = count or callable(value), "a positive int, -1 or a map-like callable"
    else:
        return value
    if not valid:
        raise ValueError(f"Option `{name}` must be {wanted}, not {value!r:.60}.")
    return value


def _unknown(names: list[str]) -> str:
    message = f"Unknown solver options: {', '.join(names)}"
    matches = (difflib.get_close_matches(name.lower(), OPTIONS, 1, 0.7) for name in names)
    hints = [
        f"`{match[0]}` for `{name}`" for name, match in zip(names, matches, strict=True) if match
    ]
    return f"{message}. Did you mean {', '.join(hints)}?" if hints else message
