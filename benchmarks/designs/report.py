"""Counts the simulations that each optimizer spends on the design problems."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..markdown import geometric_mean, print_table, times
from ..request import Request
from . import beams, dynamics, topology, trusses
from .design import Design
from .run import Run
from .solvers import SOLVERS, solve_with_each

DESIGNS = [*topology.DESIGNS, *trusses.DESIGNS, *beams.DESIGNS, *dynamics.DESIGNS]
TARGETS = (0.01, 0.001)  # a feasible design this close to the best known f
GOOD_STOP = 0.05  # the solver's own stop counts if f is this close
GOALS = ("To 1%", "To 0.1%", "To its own stop")


class Score(NamedTuple):
    needed: list[float]  # the simulations to each of the goals; inf where it is missed
    simulations: int
    infeasible: int
    failed: int


Scores = list[tuple[Design, dict[str, Score]]]


def _score(run: Run, answer: np.ndarray | None) -> Score:
    gaps = run.gaps()
    needed = [np.argmax(gaps <= t) + 1 if min(gaps) <= t else np.inf for t in TARGETS]
    stopped_well = answer is not None and run.gap(run.design.simulate(answer)[0]) <= GOOD_STOP
    needed.append(len(gaps) if stopped_well else np.inf)
    failed = sum(np.isnan(values[0]) for values in run.seen.values())
    return Score(needed, len(gaps), np.count_nonzero(np.isinf(gaps)), failed)


def _summary(label: str, scores: Scores) -> list[object]:
    ratios, reached, own = [], [], []
    for design, by_solver in scores:
        if label in by_solver:
            own.append(score := by_solver[label])
            best = np.min([s.needed for peer, s in by_solver.items() if peer != "fdipa"], axis=0)
            ratios.append(np.minimum(score.needed, design.budget) / np.minimum(best, design.budget))
            reached.append(np.less(score.needed, design.budget))
    cells = [
        f"{times(geometric_mean(column))} ({count} of {len(own)})"
        for column, count in zip(np.transpose(ratios), np.sum(reached, axis=0), strict=True)
    ]
    infeasible = np.mean([score.infeasible / score.simulations for score in own])
    return [label, *cells, f"{infeasible:.0%}", sum(score.failed for score in own)]


def _cell(score: Score | None) -> str:
    return " / ".join("-" if k == np.inf else str(k) for k in score.needed) if score else ""


def main(request: Request) -> None:
    scores: Scores = []
    for design in (design for design in DESIGNS if request.wants(design.name)):
        if design.differentiable:
            design.check_sensitivities()
        runs = solve_with_each(design)
        scores.append((design, {label: _score(*found) for label, found in runs.items()}))
    labels = [label for label in SOLVERS if any(label in by_solver for _, by_solver in scores)]
    print_table(
        "Simulations over the best peer's on each design, as geometric means, with the number of "
        "designs on which the goal is reached. A miss costs the design's whole budget, and a stop "
        f"counts if it is within {GOOD_STOP:.0%}",
        ["Solver", *GOALS, "Share of infeasible designs", "Failed simulations"],
        (_summary(label, scores) for label in labels),
    )
    print_table(
        "Simulations to 1% / to 0.1% / to the solver's own stop; a dash is a miss",
        ["Design", "Variables", *labels],
        (
            [design.name, design.x0.size, *(_cell(by_solver.get(label)) for label in labels)]
            for design, by_solver in scores
        ),
    )
