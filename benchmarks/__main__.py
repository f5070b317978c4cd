"""Reruns the tables and pictures of the docs. Every suite prints Markdown.

`python -m benchmarks ablate --help` describes the tool that weighs the engine's thresholds, and
`python -m benchmarks thresholds --help` the one that checks their tests.
"""

from __future__ import annotations

import argparse
import importlib.metadata
import sys
import time
import warnings

from . import calls, disguises, driver, fits, frontier, pictures, scale, sensitivities, sets
from .ablation import command as ablation
from .applications import power_flow, trajectories
from .designs import report
from .request import Request
from .thresholds import command as thresholds

PACKAGES = ("numpy", "scipy", "qdldl", "ipyopt", "unopy", "pounce-solver", "nlopt")
SUITES = {
    "small": sets.small,
    "large": sets.large,
    "more-small": sets.more_small,
    "more-large": sets.more_large,
    "designs": report.main,
    "disguises": disguises.main,
    "fits": fits.main,
    "options": sets.options,
    "calls": calls.main,
    "power-flow": power_flow.main,
    "trajectories": trajectories.main,
    "dense": scale.dense,
    "banded": scale.banded,
    "workers": scale.workers,
    "frontier": frontier.main,
    "sensitivity": sensitivities.main,
    "openmdao": driver.main,
    "paths": pictures.paths,
    "beam": pictures.beam,
}
TOOLS = {"ablate": ablation.main, "thresholds": thresholds.main}  # each reads its own arguments


def main() -> None:
    warnings.simplefilter("ignore")
    if sys.argv[1:] and sys.argv[1] in TOOLS:
        TOOLS[sys.argv[1]](sys.argv[2:])
        return
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=[*SUITES, "all"])
    parser.add_argument(
        "--slow",
        action="store_true",
        help="add the slow peers: trust-constr, and Uno and POUNCE wherever they are left out",
    )
    parser.add_argument("--only", metavar="REGEX", help="take only the problems of these names")
    chosen = parser.parse_args()
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES))
    for suite in SUITES if "all" in chosen.suites else chosen.suites:
        start = time.perf_counter()
        SUITES[suite](Request(chosen.slow, chosen.only))
        print(f"{suite} took {time.perf_counter() - start:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
