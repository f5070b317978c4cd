"""Runs solvers side by side on a problem set and prints one Markdown table."""

from __future__ import annotations

import csv
from pathlib import Path

import numpy as np

from .cutest import load
from .judge import Verdict, run
from .solvers import Solver

Results = dict[str, list[Verdict]]


def read_set(name: str) -> dict[str, float]:
    """Each problem of a list in this folder, or of 'HS', with its lowest known objective."""
    with (Path(__file__).parent / f"{'small' if name == 'HS' else name}.csv").open() as file:
        best = {row["problem"]: float(row["best"]) for row in csv.DictReader(file)}
    return {k: v for k, v in best.items() if name != "HS" or k.startswith("HS")}


def compare(
    name: str, derivatives: int, solvers: dict[str, Solver], limit: float = 5.0, repeat: int = 3
) -> Results:
    results: Results = {label: [] for label in solvers}
    for spec, best in read_set(name).items():
        problem = load(spec)
        for label, solver in solvers.items():
            results[label].append(run(solver, problem, best, derivatives, limit, repeat))
    return results


def print_table(title: str, results: Results, base: str) -> None:
    """Ratios are geometric means against `base`, over the problems that both solve."""
    print(f"\n{title}, {len(results[base])} problems\n")
    print("| Solver | Solved | False | Shy | Outside | Objective calls | Gradient calls | Time |")
    print("|---" * 8 + "|")
    for label, verdicts in results.items():
        counts = [
            sum(getattr(v, k) for v in verdicts) for k in ("solved", "false", "shy", "outside")
        ]
        ratios = [_ratio(verdicts, results[base], k) for k in ("calls", "gradients", "seconds")]
        print("| " + " | ".join(map(str, [label, *counts, *ratios])) + " |")
    print()
    for label, verdicts in results.items():
        if 0 < len(missed := [v.problem for v in verdicts if not v.solved]) <= 8:
            print(f"{label} misses {', '.join(missed)}.", flush=True)


def _ratio(verdicts: list[Verdict], base: list[Verdict], cost: str) -> str:
    pairs = [
        (getattr(a, cost), getattr(b, cost))
        for a, b in zip(verdicts, base, strict=True)
        if a.solved and b.solved
    ]
    logs = [np.log(a / b) for a, b in pairs if a and b]
    return f"{np.exp(np.mean(logs)):.2f}x" if logs else "-"
