"""The set on which a change is judged. It is wide, and one pass takes under a minute."""

from __future__ import annotations

import itertools
import signal
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .. import judge, solvers
from ..cases import CASES
from ..cases.expect import FalseSuccess, Missed
from ..cutest import load
from ..designs.design import Design
from ..designs.report import DESIGNS
from ..designs.run import Run, Stopped
from ..designs.solvers import scipy_method
from ..disguises import DISGUISES, PLAIN, in_disguise
from ..fits import SEEDS, STARTS, Fit
from ..judge import Verdict
from ..record import Record
from ..tables import GIVEN, read_set

Trial = Callable[[Callable], Verdict]  # from the method to the verdict on it

MAXITER = 1000
SMALL = 15  # variables: a larger CUTEst problem is run only with derivatives, and undisguised
MOST_SIZE = 60  # variables plus rows, of a problem from more-small.csv
MOST_DESIGN_VARIABLES = 600
DESIGN_GAP = 0.02  # of the best known f: a design this close is solved

_problem = cache(load)
_fit = cache(Fit)


@cache
def _arguments(spec: str, derivatives: int) -> dict:
    return _problem(spec).arguments(derivatives)


def _cutest(spec: str, best: float, derivatives: int, disguise: str, method: Callable) -> Verdict:
    solver = solvers.method(method, maxiter=MAXITER)
    if disguise != PLAIN:
        solver = in_disguise(solver, DISGUISES[disguise])
    task, record = solvers.Task(_problem(spec), best, derivatives, np.inf), Record()
    given = record.watch(_arguments(spec, derivatives)) | {"x0": task.problem.x0.copy()}
    return judge.verdict_on(solver(task)(given, task.problem.con), task, record)


def _cutest_trials() -> Iterator[tuple[str, Trial]]:
    """Every problem has gradients once; the other forms go to a share of them, by their names."""
    disguises = [name for name in DISGUISES if name != PLAIN]
    for name in ("small", "more-small"):
        for spec, best in read_set(name).items():
            problem, draw = _problem(spec), zlib.crc32(spec.encode())
            if name == "more-small" and problem.n + problem.m > MOST_SIZE:
                continue
            forms = [(1, PLAIN)]
            if draw % 3 == 0:
                forms.append((2, PLAIN))
            if name == "small" and problem.n <= SMALL:
                forms.append((draw // 3 % 2, disguises[draw // 6 % len(disguises)]))
                if draw % 3 == 1:
                    forms.append((0, PLAIN))
            for derivatives, disguise in forms:
                how = GIVEN[derivatives] + ("" if disguise == PLAIN else f"; {disguise}")
                yield f"{spec} ({how})", partial(_cutest, spec, best, derivatives, disguise)


def _raw_fit(seed: int, start: str, derivatives: int, method: Callable) -> Verdict:
    return _fit(seed).run(method, start, derivatives)


def _design(design: Design, method: Callable) -> Verdict:
    """A design is judged by the best feasible point that was simulated."""
    run = Run(replace(design, seconds=np.inf))
    try:
        scipy_method(method, run)
        stopped = False
    except Stopped:
        stopped = True
    solved = bool(run.gaps().min() <= DESIGN_GAP)
    return Verdict(design.name, solved, shy=solved and stopped, simulations=len(run.seen))


def _case(case: Callable, method: Callable) -> Verdict:
    verdict = Verdict(case.__name__)

    def counting(*args: Any, **kwargs: Any) -> OptimizeResult:
        result = method(*args, **kwargs)
        verdict.simulations += result.nfev
        return result

    try:
        case(counting)
        verdict.solved = True
    except Missed as miss:
        verdict.false = isinstance(miss, FalseSuccess)
    return verdict


def all_trials() -> dict[str, Trial]:
    """In a fixed, mixed order, so that any first part of them is a fair sample."""
    trials = dict(_cutest_trials())
    for seed, (k, start) in itertools.product(SEEDS, enumerate(STARTS)):
        derivatives = (seed // 2 + k) % 2
        name = f"fit{seed} from {start} ({GIVEN[derivatives]})"
        trials[name] = partial(_raw_fit, seed, start, derivatives)
    for design in DESIGNS:
        if design.x0.size <= MOST_DESIGN_VARIABLES:
            trials[design.name] = partial(_design, design)
    trials |= {case.__name__: partial(_case, case) for case in CASES}
    return {name: trials[name] for name in sorted(trials, key=lambda n: zlib.crc32(n.encode()))}


def attempt(name: str, trial: Trial, method: Callable, seconds: float) -> Verdict:
    """A run that raises, or takes longer than `seconds` of CPU time, has not solved its problem."""
    start = time.thread_time()
    signal.signal(signal.SIGPROF, judge.out_of_time)
    try:
        signal.setitimer(signal.ITIMER_PROF, seconds, 1.0)
        verdict = replace(trial(method), problem=name)
    except judge.OutOfTime:
        verdict = Verdict(f"{name} [out of time]")
    except Exception as error:
        verdict = Verdict(f"{name} [{type(error).__name__}]")
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return replace(verdict, seconds=time.thread_time() - start)
