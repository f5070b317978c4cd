"""What the applications share: the peers, and the table of model runs and own time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import ipyopt
import numpy as np
import pounce as pounce_solver

from ..markdown import geometric_mean, print_table, times
from ..solvers import Triplets, into

BASE = "IPOPT"


@dataclass
class Outcome:
    runs: int = 0  # distinct points at which the model ran
    own_seconds: float = 0.0  # of CPU time, outside the model
    success: bool = False  # as the solver claims
    miss: float = np.inf  # the answer's error over its tolerance

    @property
    def solved(self) -> bool:
        return self.miss <= 1

    @property
    def false(self) -> bool:
        return self.success and not self.miss < 100

    def __str__(self) -> str:
        if self.solved:
            remark = "" if self.success else ", shy"
        else:
            remark = ", FALSE success" if self.false else ", failed"
        return f"{self.runs:,} / {self.own_seconds:.2f} s{remark}"


class Program(NamedTuple):
    """min f(x) subject to lb <= x <= ub and cl <= c(x) <= cu, as IPOPT and POUNCE take it."""

    x0: np.ndarray
    limits: dict[str, np.ndarray]  # lb, ub, cl and cu
    objective: Callable
    gradient: Callable
    constraints: Callable
    jacobian: Triplets
    hessian: Triplets  # its lower half, from x, the multipliers and f's factor


def ipopt(program: Program, maxiter: int, seconds: float) -> tuple[np.ndarray, bool]:
    x0, limits, objective, gradient, constraints, jacobian, hessian = program
    options = {"print_level": 0, "sb": "yes", "max_iter": maxiter, "max_cpu_time": seconds}
    if hessian.values is None:
        options["hessian_approximation"] = "limited-memory"
    x, _, status = ipyopt.Problem(
        *(len(x0), limits["lb"], limits["ub"], len(limits["cl"]), limits["cl"], limits["cu"]),
        *(jacobian.pattern, hessian.pattern),
        *(objective, into(gradient), into(constraints), into(jacobian.values)),
        hessian.values and into(hessian.values),
        ipopt_options=options,
    ).solve(x0.copy())
    return x, status in (0, 1)


def pounce(program: Program, maxiter: int, seconds: float) -> tuple[np.ndarray, bool]:
    """Without Hessians it keeps a small one for each row, which makes it the nearest peer."""
    x0, limits, objective, gradient, constraints, jacobian, hessian = program
    options = {"print_level": 0, "max_iter": maxiter, "max_cpu_time": seconds}
    calls = SimpleNamespace(
        objective=objective,
        gradient=gradient,
        constraints=constraints,
        jacobian=jacobian.values,
        jacobianstructure=lambda: jacobian.pattern,
    )
    if hessian.values is None:
        options["hessian_approximation"] = "partitioned"
    else:
        calls.hessian, calls.hessianstructure = hessian.values, lambda: hessian.pattern
    nlp = pounce_solver.Problem(n=len(x0), m=len(limits["cl"]), problem_obj=calls, **limits)
    for option in options.items():
        nlp.add_option(*option)
    x, info = nlp.solve(x0=x0.copy())
    return x, info["status"] in (0, 1)


PEERS = {"IPOPT": ipopt, "POUNCE": pounce}
LABELS = ["fdipa", *PEERS]


def print_outcomes(title: str, problems: Iterable[tuple[str, int, dict[str, Outcome]]]) -> None:
    """Each problem is its name, its number of variables and the outcome of every solver."""
    seen: list[dict[str, Outcome]] = []

    def against_base(label: str) -> str:
        pairs = [(by[label], by[BASE]) for by in seen if by[label].solved and by[BASE].solved]
        runs = geometric_mean([a.runs / b.runs for a, b in pairs])
        seconds = geometric_mean([a.own_seconds / b.own_seconds for a, b in pairs])
        return f"{times(runs)} / {times(seconds)}"

    def rows() -> Iterable[list[object]]:
        for name, variables, outcomes in problems:
            seen.append(outcomes)
            yield [f"`{name}`", variables, *(outcomes[label] for label in LABELS)]
        solved = (sum(outcomes[label].solved for outcomes in seen) for label in LABELS)
        yield ["Solved", "", *(f"{count} of {len(seen)}" for count in solved)]
        yield [f"Over {BASE}, where both solve", "", *map(against_base, LABELS)]

    print_table(
        f"{title}. Model runs / the solver's own time", ["Problem", "Variables", *LABELS], rows()
    )
