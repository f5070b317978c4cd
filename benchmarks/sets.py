"""The suites on the CUTEst sets."""

from __future__ import annotations

from typing import NamedTuple

from fdipa_scipy import fdipa

from . import pictures
from .request import Request
from .solvers import SOLVERS, method
from .tables import GIVEN, Results, compare, print_comparison, print_whole_time, print_worst

LARGE = {"seconds": 10.0, "repeat": 2}


class Plan(NamedTuple):
    derivatives: int
    peers: list[str]  # the first is the base of the ratios
    slow_peers: list[str]


def _run(request: Request, name: str, plans: list[Plan], **effort: float) -> dict[str, Results]:
    runs = {}
    for derivatives, peers, slow_peers in plans:
        labels = ["fdipa", *peers, *(slow_peers if request.slow else [])]
        results = compare(request, name, derivatives, {k: SOLVERS[k] for k in labels}, **effort)
        title, base = f"`{name}.csv`, {GIVEN[derivatives]}", peers[0]
        print_comparison(title, results, base)
        print_worst(results, [base, "POUNCE"] if base == "IPOPT" and "POUNCE" in peers else [base])
        if name == "small":
            print_whole_time(title, results)
        runs[GIVEN[derivatives]] = results
    return runs


def small(request: Request) -> None:
    plans = [
        Plan(1, ["SLSQP-tight", "SLSQP", "Uno", "IPOPT", "POUNCE"], ["trust-constr"]),
        Plan(2, ["IPOPT", "Uno", "POUNCE"], ["trust-constr"]),
        Plan(0, ["SLSQP-tight", "SLSQP"], ["trust-constr"]),
    ]
    runs = _run(request, "small", plans)
    if request.only is None:
        pictures.profiles(runs, "profiles-small.png")


def large(request: Request) -> None:
    plans = [
        Plan(2, ["IPOPT", "POUNCE", "fdipa, SuperLU"], ["Uno", "trust-constr"]),
        Plan(1, ["IPOPT"], ["POUNCE", "Uno", "trust-constr"]),
    ]
    runs = _run(request, "large", plans, **LARGE)
    if request.only is None:
        pictures.profiles(runs, "profiles-large.png")


def more_small(request: Request) -> None:
    plans = [
        Plan(1, ["SLSQP-tight", "Uno", "IPOPT"], ["POUNCE", "trust-constr"]),
        Plan(2, ["IPOPT", "Uno", "POUNCE"], ["trust-constr"]),
    ]
    _run(request, "more-small", plans, repeat=1)


def more_large(request: Request) -> None:
    plans = [Plan(2, ["IPOPT", "POUNCE"], ["Uno"]), Plan(1, ["IPOPT"], ["POUNCE", "Uno"])]
    _run(request, "more-large", plans, **LARGE)


def options(request: Request) -> None:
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
    results = compare(request, "HS", 2, solvers, repeat=0)
    print_comparison("One option at a time, HS", results, "default")
