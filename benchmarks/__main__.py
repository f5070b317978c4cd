"""Reruns the tables and pictures of docs/benchmarks.md and docs/algorithm.md."""

from __future__ import annotations

import argparse
import importlib.metadata
import warnings

from fdipa_scipy import fdipa

from . import frontier, pictures, scale, units
from .solvers import FDIPA, SLSQP, SLSQP_TIGHT, TRUST_CONSTR, fdipa_without_qdldl, ipopt, method
from .tables import Results, compare, print_table

Plan = tuple[int, str, dict]  # the order of the derivatives, the base of the ratios, the peers
GIVEN = ("no derivatives", "gradients", "Hessians")
LARGE = {"limit": 15, "repeat": 2}


def _tables(name: str, plans: list[Plan], **effort: int) -> dict[str, Results]:
    runs = {}
    for derivatives, base, peers in plans:
        given = GIVEN[derivatives]
        runs[given] = compare(name, derivatives, {"fdipa": FDIPA, **peers}, **effort)
        print_table(f"{name}.csv, {given}", runs[given], base)
    return runs


def small() -> None:
    slsqp, trust = {"SLSQP-tight": SLSQP_TIGHT, "SLSQP": SLSQP}, {"trust-constr": TRUST_CONSTR}
    plans = [
        (1, "SLSQP-tight", {**slsqp, "IPOPT": ipopt, **trust}),
        (2, "IPOPT", {"IPOPT": ipopt, **trust}),
        (0, "SLSQP-tight", {**slsqp, **trust}),
    ]
    pictures.profiles(_tables("small", plans), "profiles-small.png")


def large() -> None:
    peers = {"fdipa, SuperLU": fdipa_without_qdldl, "IPOPT": ipopt, "trust-constr": TRUST_CONSTR}
    runs = _tables("large", [(2, "IPOPT", peers), (1, "IPOPT", peers)], **LARGE)
    pictures.profiles(runs, "profiles-large.png")


def more() -> None:
    """Problems beyond the two sets on which the constants were tuned."""
    peers = {"IPOPT": ipopt}
    with_slsqp = {**peers, "SLSQP-tight": SLSQP_TIGHT}
    _tables("more-small", [(1, "SLSQP-tight", with_slsqp), (2, "IPOPT", peers)])
    _tables("more-large", [(1, "IPOPT", peers), (2, "IPOPT", peers)], **LARGE)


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
