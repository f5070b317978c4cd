"""Runs solvers side by side on a set of CUTEst problems and reports on them."""

from __future__ import annotations

import csv
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path

import numpy as np

from .cutest import load
from .judge import Verdict, run_all
from .markdown import geometric_mean, print_table, times
from .request import Request
from .solvers import Solver, Task

Results = dict[str, list[Verdict]]
Cost = Callable[[Verdict], float]

GIVEN = ("no derivatives", "gradients", "Hessians")
FLAGS = ("solved", "false", "shy", "outside")
MOST_MISSES_NAMED, WORST_NAMED = 10, 5
MODEL_SECONDS = {"free": 0.0, "0.1 ms": 1e-4, "1 ms": 1e-3, "10 ms": 1e-2}


def read_set(name: str) -> dict[str, float]:
    """Each problem of a list in this folder, or of 'HS', with its lowest known objective."""
    with (Path(__file__).parent / f"{'small' if name == 'HS' else name}.csv").open() as file:
        best = {row["problem"]: float(row["best"]) for row in csv.DictReader(file)}
    return {k: v for k, v in best.items() if name != "HS" or k.startswith("HS")}


def compare(
    request: Request,
    name: str,
    derivatives: int,
    solvers: dict[str, Solver],
    seconds: float = 5.0,
    repeat: int = 2,
) -> Results:
    results: Results = {label: [] for label in solvers}
    for spec, best in read_set(name).items():
        if request.wants(spec):
            task = Task(load(spec), best, derivatives, seconds)
            for label, verdict in run_all(solvers, task, repeat).items():
                results[label].append(verdict)
    return results


def counts(verdicts: list[Verdict]) -> list[int]:
    return [sum(getattr(v, flag) for v in verdicts) for flag in FLAGS]


def ratio(verdicts: list[Verdict], base: list[Verdict], cost: Cost) -> float:
    """The geometric mean against `base`, over the problems that both solve."""
    pairs = [(cost(a), cost(b)) for a, b in zip(verdicts, base, strict=True) if a.solved & b.solved]
    return geometric_mean([a / b for a, b in pairs if a and b])


def print_comparison(title: str, results: Results, base: str) -> None:
    def row(label: str, verdicts: list[Verdict]) -> list[object]:
        simulations, *others = (
            times(ratio(verdicts, results[base], attrgetter(cost)))
            for cost in ("simulations", "gradients", "seconds")
        )
        return [label, simulations, *counts(verdicts), *others]

    header = ["Solver", "Simulations", *map(str.capitalize, FLAGS), "Gradients", "Time"]
    rows = (row(*item) for item in results.items())
    print_table(f"{title}, {len(results[base])} problems", header, rows)
    print()
    for label, verdicts in results.items():
        print_faults(label, verdicts)


def print_faults(label: str, verdicts: list[Verdict]) -> None:
    """Names all of fdipa's faults, and the others' while they are few."""
    ours = label.startswith("fdipa")
    faults = {
        "misses": [v.problem for v in verdicts if not v.solved],
        "claims a false success on": [v.problem for v in verdicts if v.false],
        "goes outside on": [v.problem for v in verdicts if v.outside and ours],
    }
    for fault, names in faults.items():
        if names and (ours or len(names) <= MOST_MISSES_NAMED):
            print(f"{label} {fault} {', '.join(names)}.", flush=True)


def print_worst(results: Results, peers: list[str]) -> None:
    """fdipa's greatest costs, each against the least of those peers that solve the problem."""
    against = peers[0] if len(peers) == 1 else f"the better of {' and '.join(peers)}"
    for name, cost in (("time", attrgetter("seconds")), ("simulations", attrgetter("simulations"))):
        ratios = {}
        for ours, *theirs in zip(*(results[label] for label in ("fdipa", *peers)), strict=True):
            if ours.solved and (costs := [cost(v) for v in theirs if v.solved]):
                ratios[ours.problem] = cost(ours) / min(costs)
        worst = sorted(ratios, key=ratios.get, reverse=True)[:WORST_NAMED]
        listed = ", ".join(f"{problem} {ratios[problem]:.1f}x" for problem in worst)
        print(f"fdipa's worst ratios in {name}, against {against}: {listed}.", flush=True)


def print_whole_time(title: str, results: Results) -> None:
    """Where fdipa starts to win, when the model takes time too."""

    def share(peer: str, model_seconds: float) -> float:
        return ratio(
            results["fdipa"], results[peer], lambda v: v.seconds + v.simulations * model_seconds
        )

    def faster(peer: str) -> str:
        tried = np.r_[0, np.geomspace(1e-6, 10, 281)]
        wins = tried[[share(peer, seconds) < 1 for seconds in tried]]
        if len(wins) in (0, len(tried)):
            return "always" if len(wins) else "never"
        side, seconds = ("above", wins[0]) if wins[0] else ("below", wins[-1])
        return f"{side} {float(f'{1e3 * seconds:.2g}'):g} ms"

    print_table(
        f"{title}: fdipa's whole time over each peer's, by the time of one simulation. It is "
        "computed as the solver's measured time plus its simulations times that cost; derivatives "
        "that are given cost nothing more",
        ["Peer", *MODEL_SECONDS, "fdipa is faster"],
        (
            [peer, *(times(share(peer, s)) for s in MODEL_SECONDS.values()), faster(peer)]
            for peer in results
            if peer != "fdipa"
        ),
    )
