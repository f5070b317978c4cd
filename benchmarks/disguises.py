"""The HS problems as users might type them, judged in their own terms."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from fdipa_scipy import fdipa

from .markdown import print_table, times
from .request import Request
from .solvers import Solve, Solver, Task, method
from .tables import FLAGS, GIVEN, compare, counts, print_faults, ratio

Constraint = LinearConstraint | NonlinearConstraint
MAXITER = 1000
SOLVERS = {"fdipa": method(fdipa, maxiter=MAXITER), "SLSQP": method("SLSQP", maxiter=MAXITER)}


@dataclass(frozen=True)
class Disguise:
    factor: float = 1.0  # on the objective
    constant: float = 0.0  # added to the objective, relative to max(1, |best|)
    rows: float = 0.0  # each row is multiplied by up to this many decades, either way
    variables: float = 0.0  # and so is each variable
    origin: float = 0.0  # each variable is counted from up to this far away
    jump: float = 0.0  # of the start, relative
    noise: float = 0.0  # relative, in the objective's value; the same x gives the same value
    dicts: bool = False  # every constraint is a dict, as SLSQP's users write them
    paired: bool = False  # and every equality is two inequalities


PLAIN = "none"
DISGUISES = {
    PLAIN: Disguise(),
    "f times 1e-8": Disguise(factor=1e-8),
    "f times 1e8": Disguise(factor=1e8),
    "f plus 1e5 times its size": Disguise(constant=1e5),
    "f with noise of 1e-9": Disguise(noise=1e-9),
    "rows times 1e-6 to 1e6": Disguise(rows=6),
    "variables times 1e-3 to 1e3": Disguise(variables=3),
    "variables times 1e-9 to 1e9": Disguise(variables=9),
    "origins up to 1e5 away": Disguise(origin=1e5),
    "another start": Disguise(jump=1.0),
    "constraints as dicts": Disguise(dicts=True),
    "equalities as two inequalities": Disguise(dicts=True, paired=True),
}


class Disguised:
    """A problem in terms of y, where x = (y - origin) * unit."""

    def __init__(self, how: Disguise, task: Task) -> None:
        problem = task.problem
        self.how, self.task = how, task
        self.random = random = np.random.default_rng(zlib.crc32(problem.name.encode()))
        self.unit = 10 ** random.uniform(-how.variables, how.variables, problem.n)
        jump = how.jump * np.maximum(1, abs(problem.x0)) * random.uniform(-1, 1, problem.n)
        self.x0 = np.clip(problem.x0 + jump, problem.lb, problem.ub)
        self.origin = np.round(how.origin * random.uniform(0.1, 1, problem.n))

    def x(self, y: np.ndarray) -> np.ndarray:
        return (y - self.origin) * self.unit

    def y(self, x: np.ndarray) -> np.ndarray:
        return x / self.unit + self.origin

    def arguments(self, given: dict) -> dict:
        how, bounds = self.how, given["bounds"]
        constant = how.constant * max(1, abs(self.task.best))

        def fun(y: np.ndarray) -> float:
            wobble = zlib.crc32(y.tobytes()) / 2**31 - 1
            return how.factor * given["fun"](self.x(y)) * (1 + how.noise * wobble) + constant

        def jac(y: np.ndarray) -> np.ndarray:
            return how.factor * given["jac"](self.x(y)) * self.unit

        constraints = [self._rescaled(c) for c in given["constraints"]]
        if how.dicts:
            constraints = [part for c in constraints for part in self._as_dicts(c)]
        return {
            "fun": fun,
            "jac": jac if self.task.derivatives else None,
            "x0": self.y(self.x0),
            "bounds": Bounds(self.y(bounds.lb), self.y(bounds.ub)),
            "constraints": constraints,
        }

    def _rescaled(self, c: Constraint) -> Constraint:
        w = 10 ** self.random.uniform(-self.how.rows, self.how.rows, len(c.lb))
        if isinstance(c, LinearConstraint):
            matrix = w[:, None] * c.A * self.unit
            shift = matrix @ self.origin
            return LinearConstraint(matrix, w * c.lb + shift, w * c.ub + shift)
        jac = (lambda y: w[:, None] * c.jac(self.x(y)) * self.unit) if callable(c.jac) else c.jac
        return NonlinearConstraint(lambda y: w * c.fun(self.x(y)), w * c.lb, w * c.ub, jac)

    def _as_dicts(self, c: Constraint) -> list[dict]:
        fun, jac = (c.A.dot, lambda _: c.A) if isinstance(c, LinearConstraint) else (c.fun, c.jac)

        def side(kind: str, rows: np.ndarray, sign: int, limit: np.ndarray) -> dict:
            found = {"type": kind, "fun": lambda y: sign * (fun(y)[rows] - limit[rows])}
            return found | ({"jac": lambda y: sign * jac(y)[rows]} if self.task.derivatives else {})

        equal = (c.lb == c.ub) & (not self.how.paired)
        sides = [
            ("eq", equal, 1, c.lb),
            ("ineq", ~equal & np.isfinite(c.lb), 1, c.lb),
            ("ineq", ~equal & np.isfinite(c.ub), -1, c.ub),
        ]
        return [side(kind, rows, sign, limit) for kind, rows, sign, limit in sides if rows.any()]


def in_disguise(solver: Solver, how: Disguise) -> Solver:
    def prepare(task: Task) -> Solve:
        def solve(given: dict, constraints: Callable) -> OptimizeResult:
            disguised = Disguised(how, task)
            result = solver(task)(disguised.arguments(given), constraints)
            result.x = disguised.x(result.x)
            return result

        return solve

    return prepare


def _report(request: Request, derivatives: int) -> None:
    runs = {}
    for label, solver in SOLVERS.items():
        solvers = {name: in_disguise(solver, how) for name, how in DISGUISES.items()}
        runs[label] = compare(request, "HS", derivatives, solvers, repeat=0)
    ours, theirs = runs["fdipa"], runs["SLSQP"]

    def row(title: str, names: list[str]) -> list[object]:
        verdicts, peers = ([v for name in names for v in run[name]] for run in (ours, theirs))
        simulations = ratio(verdicts, len(names) * ours[PLAIN], attrgetter("simulations"))
        return [title, times(simulations), *counts(verdicts), *counts(peers)[:2]]

    disguised = [name for name in DISGUISES if name != PLAIN]
    total = f"all {len(disguised) * len(ours[PLAIN]):,} in disguise"
    print_table(
        f"fdipa on {len(ours[PLAIN])} HS problems in disguise, {GIVEN[derivatives]}",
        ["Disguise", "Simulations", *map(str.capitalize, FLAGS), "SLSQP solved", "SLSQP false"],
        [*(row(name, [name]) for name in DISGUISES), row(total, disguised)],
    )
    print()
    named = [replace(v, problem=f"{v.problem} ({name})") for name in ours for v in ours[name]]
    print_faults("fdipa", named)


def main(request: Request) -> None:
    for derivatives in (1, 0):
        _report(request, derivatives)
