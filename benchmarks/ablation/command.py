"""Moves a threshold of the engine, or switches off a safeguard, and reports what changes.

  ablate                       list the thresholds and safeguards, and count the numbers
  ablate 'NAME*1000' NAME=0    try each change alone; NAME/10 divides, and an int stays an int
  ablate module.function=off   make it return False if it returns a bool, or else None
  ablate function=True         make it return that value
  ablate A=0,B=0               try two changes together
  ablate --sweep stopping      move each threshold of a room or module both ways, and switch off
                               each function there that returns a bool or may return None

A name may be shortened from the left, as long as it stays unique.
"""

from __future__ import annotations

import argparse
import hashlib
import pickle
import re
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from ..cutest import CACHE
from ..judge import Verdict
from ..markdown import print_table
from ..tables import counts, print_faults, ratio
from . import variants
from .catalogue import Catalogue
from .source import Source, read_source
from .trials import Trial, all_trials, attempt
from .variants import Change

BASELINE_SECONDS = 10.0  # of CPU time, for one trial of the unchanged engine
SLOWDOWN = 5  # a changed engine may take this many times as long on a trial, plus a second
MOST_HARMED = 12  # trials lost or false: the change is then clearly bad, and its pass ends
MOST_NAMED = 6  # trials in one cell of the table


class Baseline(NamedTuple):
    verdict: Verdict
    used: set[str]  # the constants and functions that the trial reaches


def _baselines(source: Source, trials: dict[str, Trial]) -> dict[str, Baseline]:
    """The unchanged engine's results, kept on disk until it or the benchmarks change."""
    folder = Path(__file__).parents[1]
    benchmarks = sorted([*folder.rglob("*.py"), *folder.glob("*.csv")])
    texts = [source, [file.read_bytes() for file in benchmarks], np.__version__, scipy.__version__]
    file = CACHE / f"ablation-{hashlib.sha256(repr(texts).encode()).hexdigest()[:16]}.pickle"
    known = pickle.loads(file.read_bytes()) if file.exists() else {}
    if missing := [name for name in trials if name not in known]:
        used: set[str] = set()
        method = variants.traced(source, used)
        on_import = set(used)
        for name in missing:
            used.clear()
            verdict = attempt(name, trials[name], method, BASELINE_SECONDS)
            known[name] = Baseline(verdict, used | on_import)
        file.write_bytes(pickle.dumps(known))
    return {name: known[name] for name in trials}


def _listed(verdicts: list[Verdict]) -> str:
    names = [verdict.problem for verdict in verdicts[:MOST_NAMED]]
    more = ", ..." if len(verdicts) > MOST_NAMED else ""
    return f"{len(verdicts)}: {', '.join(names)}{more}" if verdicts else "0"


def _row(
    changes: list[Change], source: Source, trials: dict[str, Trial], baselines: dict[str, Baseline]
) -> list[object]:
    """Only the trials that reach a changed name can change, so only they are run."""
    label = f"`{','.join(map(str, changes))}`"
    reached = [n for n, b in baselines.items() if any(variants.reaches(c, b.used) for c in changes)]
    try:
        method = variants.changed(source, changes)
    except Exception as error:
        return [label, f"the import fails: {error!r}", *8 * "-"]
    old, new, harmed = [], [], 0
    for name in reached:
        before = baselines[name].verdict
        seconds = min(BASELINE_SECONDS, SLOWDOWN * before.seconds + 1)
        after = attempt(name, trials[name], method, seconds)
        old.append(before)
        new.append(after)
        harmed += before.solved > after.solved or after.false > before.false
        if harmed == MOST_HARMED:
            break

    def turned(flag: str, to: bool) -> list[Verdict]:
        pairs = zip(old, new, strict=True)
        return [b for a, b in pairs if getattr(a, flag) != getattr(b, flag) == to]

    differ = sum(a.simulations != b.simulations for a, b in zip(old, new, strict=True))
    simulations = ratio(new, old, attrgetter("simulations"))
    return [
        label,
        len(reached) if len(new) == len(reached) else f"{len(reached)}, ended after {len(new)}",
        differ,
        "-" if np.isnan(simulations) else f"{simulations:.3f}x",
        _listed(turned("solved", False)),
        _listed(turned("solved", True)),
        _listed(turned("false", True)),
        _listed(turned("false", False)),
        _listed(turned("shy", True)),
        _listed(turned("outside", True)),
    ]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks ablate",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("changes", nargs="*", metavar="CHANGE")
    parser.add_argument("--sweep", metavar="ROOM", action="append", default=[])
    parser.add_argument("--factor", type=float, default=1000, help="of a sweep; 1000 by default")
    parser.add_argument("--only", metavar="REGEX", help="take the trials whose names contain it")
    parser.add_argument(
        "--baseline", action="store_true", help="name the unchanged engine's faults"
    )
    chosen = parser.parse_intermixed_args(arguments)

    source = read_source()
    catalogue = Catalogue(source)
    try:
        plans = [[catalogue.parse(part) for part in text.split(",")] for text in chosen.changes]
        plans += [[c] for room in chosen.sweep for c in catalogue.sweep(room, chosen.factor)]
    except (ValueError, SyntaxError, ZeroDivisionError) as error:
        parser.error(str(error))
    if not (plans or chosen.baseline):
        catalogue.print()
        return

    trials = {k: v for k, v in all_trials().items() if re.search(chosen.only or "", k)}
    baselines = _baselines(source, trials)
    verdicts = [baseline.verdict for baseline in baselines.values()]
    solved, false, shy, outside = counts(verdicts)
    print(
        f"Of {len(trials)} trials, the unchanged engine solves {solved}, with {false} false, "
        f"{shy} shy and {outside} outside, in {sum(v.seconds for v in verdicts):.0f} s."
    )
    if chosen.baseline:
        print_faults("fdipa", verdicts)
    if plans:
        print_table(
            "Each change against the unchanged engine. Simulations are a geometric mean over the "
            "trials that reach it and are solved both ways",
            [
                *("Change", "Reached by", "Differ", "Simulations", "Lost", "Gained"),
                *("Newly false", "No longer false", "Newly shy", "Newly outside"),
            ],
            (_row(plan, source, trials, baselines) for plan in plans),
        )
