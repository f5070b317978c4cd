"""Makes each threshold 1,000 times larger and smaller, and checks that a test notices.

Only the tests marked `@pytest.mark.threshold("module.NAME", ...)` are run.

  thresholds                            check them all
  thresholds stopping step.search DRIFT check a room, a module and one threshold
  thresholds stopping --find tests/test_noise.py
                                        where no marked test fails, look there for one that does

The exit status is 1 if a move goes unnoticed.
"""

from __future__ import annotations

import argparse
import itertools
from collections import Counter, defaultdict

from ..ablation import variants
from ..ablation.catalogue import Catalogue, Key, inside
from ..ablation.source import Source, read_source
from ..ablation.variants import Change
from ..markdown import print_table
from .harmless import HARMLESS_IF_LARGER, HARMLESS_IF_SMALLER
from .runs import ROOT, Outcome, run, run_again

MOVES = {"larger": (1000, HARMLESS_IF_LARGER), "smaller": (1 / 1000, HARMLESS_IF_SMALLER)}
NOTICED = ("fails", "out of time", "harmless")
UNNOTICED = ("passes", "no test")
MOST_FOUND = 3  # failing tests that `--find` names for one move


def _passing(outcomes: list[Outcome]) -> list[Outcome]:
    if failed := [outcome.test for outcome in outcomes if outcome.failed]:
        raise ValueError(f"these fail on the unchanged package: {', '.join(failed)}")
    return outcomes


def _marked_tests(
    source: Source, catalogue: Catalogue, keys: list[Key]
) -> dict[Key, list[Outcome]]:
    """The tests of each of these thresholds."""

    def wanted(names: list[str]) -> list[Key]:
        return [key for key in keys if any(catalogue.is_named(key, name) for name in names)]

    def choose(items: list) -> list:
        return [i for i in items if any(wanted(m.args) for m in i.iter_markers("threshold"))]

    texts = {str(file): file.read_text("utf-8") for file in sorted(ROOT.glob("tests/test_*.py"))}
    files = [
        file
        for file, text in texts.items()
        if "mark.threshold" in text and any(name in text for _, name in keys)
    ]
    tests = defaultdict(list)
    for outcome in _passing(run(source, files, choose)) if files else []:
        for key in wanted(outcome.names):
            tests[key].append(outcome)
    return tests


def _result(source: Source, tests: list[Outcome], change: Change) -> str:
    if not tests:
        return "no test"
    if not (failures := run_again(source, tests, change)):
        return "passes"
    return "out of time" if failures[0].out_of_time else "fails"


def _find(source: Source, traced: list[Outcome], change: Change, seconds: float) -> None:
    """Prints which fail, of the quickest tests that reach the threshold."""
    reaching = [test for test in traced if variants.reaches(change, test.used)]
    reaching.sort(key=lambda test: test.seconds)
    totals = itertools.accumulate(test.seconds for test in reaching)
    tried = [test for test, total in zip(reaching, totals, strict=True) if total <= seconds]
    failures = run_again(source, tried, change, MOST_FOUND) if tried else []
    for failure in failures:
        print(f"    {failure.test}{' (out of time)' * failure.out_of_time}")
    if not failures:
        print(f"    {len(reaching)} tests reach it, and the quickest {len(tried)} pass")


def _check(source: Source, catalogue: Catalogue, chosen: argparse.Namespace) -> dict[str, Counter]:
    """Prints each move that no test fails on, and counts the results by room."""
    known = catalogue.thresholds
    keys = [key for name in chosen.names for key in inside(name, known) or [catalogue.find(name)]]
    if functions := [name for module, name in keys if (module, name) not in known]:
        raise ValueError(f"{functions[0]!r} is a function, not a threshold")
    keys = list(dict.fromkeys(keys or known))
    tests = _marked_tests(source, catalogue, keys)
    traced = _passing(run(source, chosen.find, trace=True)) if chosen.find else []
    rooms: dict[str, Counter] = defaultdict(Counter)
    for key, (move, (factor, harmless)) in itertools.product(keys, MOVES.items()):
        change = catalogue.scaled(key, factor)
        if any(catalogue.is_named(key, name) for name in harmless):
            result = "harmless"
        else:
            result = _result(source, tests[key], change)
        rooms[key[0].split(".")[0]][result] += 1
        if result not in ("fails", "harmless"):
            print(f"{change} ({move}): {result}")
        if chosen.find and result in UNNOTICED:
            _find(source, traced, change, chosen.seconds)
    return rooms


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks thresholds",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="ROOM_OR_NAME")
    parser.add_argument("--find", nargs="+", metavar="FILE", help="test files to trace and try")
    parser.add_argument(
        "--seconds",
        type=float,
        default=1.0,
        help="of tests that --find tries on a move; 1 by default",
    )
    chosen = parser.parse_args(arguments)
    source = read_source()
    try:
        rooms = _check(source, Catalogue(source), chosen)
    except ValueError as error:
        parser.error(str(error))
    rooms["all"] = sum(rooms.values(), Counter())
    results = (*NOTICED, *UNNOTICED)
    print_table(
        "What the marked tests do, over two moves of each threshold",
        ["Room", *map(str.capitalize, results)],
        [[room, *(counts[result] for result in results)] for room, counts in rooms.items()],
    )
    if any(rooms["all"][result] for result in UNNOTICED):
        raise SystemExit(1)
