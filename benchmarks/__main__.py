"""Reruns the tables and pictures of docs/benchmarks.md and docs/algorithm.md."""

from __future__ import annotations

import argparse
import importlib.metadata
import warnings

from fdipa_scipy import fdipa

from . import frontier, pictures, scale, units
from .solvers import FDIPA, SLSQP, SLSQP_TIGHT, TRUST_CONSTR, fdipa_without_qdldl, ipopt, method
from .tables import compare, print_table


def _report(name: str, plans: list[tuple[str, int, str, dict]], limit: float, repeat: int) -> None:
    runs = {}
    for given, derivatives, base, solvers in plans:
        solvers = {"fdipa": FDIPA, **solvers, "trust-constr": TRUST_CONSTR}
        runs[given] = compare(name, derivatives, solvers, limit, repeat)
        print_table(f"{name}.csv, {given}", runs[given], base)
    pictures.profiles(runs, f"profiles-{name}.png")


def small() -> None:
    slsqp = {"SLSQP-tight": SLSQP_TIGHT, "SLSQP": SLSQP}
    plans = [
        ("gradients", 1, "SLSQP-tight", {**slsqp, "IPOPT": ipopt}),
        ("Hessians", 2, "IPOPT", {"IPOPT": ipopt}),
        ("no derivatives", 0, "SLSQP-tight", slsqp),
    ]
    _report("small", plans, limit=5, repeat=3)


def large() -> None:
    solvers = {"fdipa, SuperLU": fdipa_without_qdldl, "IPOPT": ipopt}
    plans = [("Hessians", 2, "IPOPT", solvers), ("gradients", 1, "IPOPT", solvers)]
    _report("large", plans, limit=15, repeat=2)


def more() -> None:
    """Problems that had no part in choosing the constants."""
    solvers = {"fdipa": FDIPA, "IPOPT": ipopt}
    results = compare("more-small", 1, {**solvers, "SLSQP-tight": SLSQP_TIGHT})
    print_table("more-small.csv, gradients", results, "SLSQP-tight")
    print_table("more-small.csv, Hessians", compare("more-small", 2, solvers), "IPOPT")
    for given, derivatives in (("gradients", 1), ("Hessians", 2)):
        results = compare("more-large", derivatives, solvers, limit=15, repeat=2)
        print_table(f"more-large.csv, {given}", results, "IPOPT")


def options() -> None:
    changes = [
        ("multiplier_update", "newton"),
        ("multiplier_update", "dikin"),
        ("hessian", "exact"),
        ("hessian", "lbfgs"),
        ("hessian", "identity"),
        ("weights", "constant"),
        ("weights", "curvature"),
        ("search", "line"),
        ("equalities", "one-sided"),
        ("alpha", 0.3),
        ("eta", 0.1),
        ("phi", 0.5),
        ("nu", 0.8),
        ("variant", "paper"),
    ]
    # Hessians are given, so that "exact" has them; the other rows are told not to use them.
    solvers = {"default": method(fdipa, hessian="bfgs")}
    for name, value in changes:
        solvers[f"`{name}={value!r}`"] = method(fdipa, **{"hessian": "bfgs", name: value})
    print_table("One option at a time, HS", compare("HS", 2, solvers, repeat=0), "default")


SUITES = {
    "small": small,
    "large": large,
    "more": more,
    "options": options,
    "units": units.main,
    "dense": scale.dense,
    "banded": scale.banded,
    "workers": scale.workers,
    "frontier": frontier.main,
    "paths": pictures.paths,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="+", choices=[*SUITES, "all"])
    chosen = parser.parse_args().suites
    warnings.simplefilter("ignore")
    packages = ("fdipa_scipy", "numpy", "scipy", "ipyopt", "qdldl")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages))
    for suite in SUITES if "all" in chosen else chosen:
        SUITES[suite]()
