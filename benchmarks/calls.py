"""Counts the function calls of a solve. The count is exact, where the clock is noisy.

It has what `sys.setprofile` reports: Python functions, and built-in functions and methods.
Operators, ufuncs and LAPACK routines are not reported, so they are not in it.
"""

from __future__ import annotations

import sys
from collections import Counter
from functools import cache
from pathlib import Path
from types import FrameType

from scipy.optimize import minimize

import fdipa_scipy

from .cutest import load
from .markdown import print_table
from .request import Request
from .tables import read_set

PACKAGE = Path(fdipa_scipy.__file__).parent
MODEL = "the user's functions"
SCIPY = "`minimize`"


@cache
def _room(file: str) -> str | None:
    """None for a library, whose calls count for the room that uses it."""
    path = Path(file)
    if path.name == "cutest.py":
        return MODEL
    if not path.is_relative_to(PACKAGE):
        return None
    top, *rest = path.relative_to(PACKAGE).parts
    room = rest[0] if top == "_engine" else top
    return f"`{room}`" if room.endswith(".py") else f"`{room}/`"


def _counted_solve(arguments: dict, **options: int) -> tuple[Counter[str], int]:
    """The calls by room, and the iterations."""
    calls: Counter[str] = Counter()
    rooms = [SCIPY]  # of each frame on the stack

    def profile(frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            rooms.append(_room(frame.f_code.co_filename) or rooms[-1])
        if event in ("call", "c_call"):
            calls[rooms[-1]] += 1
        elif event == "return":
            rooms.pop()

    sys.setprofile(profile)
    try:
        result = minimize(**arguments, method=fdipa_scipy.fdipa, options=options)
    finally:
        sys.setprofile(None)
    return calls, result.nit


def main(request: Request) -> None:
    whole: Counter[str] = Counter()
    middle: Counter[str] = Counter()
    solves = iterations = middle_iterations = 0
    for spec in filter(request.wants, read_set("HS")):
        arguments = load(spec).arguments(derivatives=1)
        minimize(**arguments, method=fdipa_scipy.fdipa)  # so that no first import is counted
        calls, nit = _counted_solve(arguments)
        whole.update(calls)
        solves, iterations = solves + 1, iterations + nit
        if nit > 2:
            # Two runs that are cut short share their start and their end, which cancel.
            (early, first), (late, last) = (
                _counted_solve(arguments, maxiter=limit) for limit in (1, nit - 1)
            )
            middle.update(late)
            middle.subtract(early)
            middle_iterations += last - first

    def row(label: str, rooms: list[str]) -> list[str]:
        total = sum(whole[room] for room in rooms)
        each = sum(middle[room] for room in rooms) / max(middle_iterations, 1)
        besides = (total - each * iterations) / solves
        return [label, f"{total / solves:,.0f}", f"{each:,.1f}", f"{besides:,.0f}"]

    ours = [room for room, _ in whole.most_common() if room not in (MODEL, SCIPY)]
    print_table(
        f"Function calls on {solves} HS problems with gradients, which take {iterations:,} "
        "iterations. A library's calls count for the room that uses it. An iteration is the mean "
        "of those between a run's first and its last",
        ["Room", "A whole solve", "An iteration", "A solve besides its iterations"],
        [*(row(room, [room]) for room in ours), row("all of fdipa", ours), row(MODEL, [MODEL])],
    )
