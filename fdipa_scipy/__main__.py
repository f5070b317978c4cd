"""`python -m fdipa_scipy`: sizes the 10-bar truss with fdipa and with SLSQP."""

from __future__ import annotations

from typing import Any, NamedTuple

from scipy.optimize import NonlinearConstraint, minimize

from . import _truss, fdipa
from ._engine.terms.arrays import Array

SAME_WEIGHT = 0.05  # lb


class Sizing(NamedTuple):
    """What one method reached, and the designs that it analysed on the way."""

    label: str
    weight: float
    outcome: str
    solves: int
    outside: int  # Designs that break a limit.
    weighed_outside: int  # Those of them at which the objective was called too.

    def row(self) -> str:
        counts = f"{self.solves:8}{self.outside:9}{self.weighed_outside:17}"
        return f"{self.label:7}{self.weight:11.2f}{counts}  {self.outcome}"


def _size(label: str, method: Any) -> Sizing:
    # One stiffness solve serves the weight and every limit, so each distinct design counts once.
    outside: dict[bytes, bool] = {}
    weighed_outside = set()

    def simulate(areas: Array) -> Array:
        shares = _truss.utilization(areas)
        outside[areas.tobytes()] = abs(shares).max() > 1 or areas.min() < _truss.LEAST_AREA
        return shares

    def weight(areas: Array) -> float:
        simulate(areas)
        if outside[areas.tobytes()]:
            weighed_outside.add(areas.tobytes())
        return _truss.weight(areas)

    limits = NonlinearConstraint(simulate, -1.0, 1.0)
    res = minimize(weight, _truss.START, method=method, bounds=_truss.BOUNDS, constraints=limits)
    reached = [name for name, value in _truss.OPTIMA.items() if abs(res.fun - value) < SAME_WEIGHT]
    outcome = (reached[0] if reached else "neither optimum") + (
        "" if res.success else f" ({res.message})"
    )
    return Sizing(
        label, res.fun, outcome, len(outside), sum(outside.values()), len(weighed_outside)
    )


def _comparison(ours: Sizing, theirs: Sizing) -> list[str]:
    """In words: what fdipa's run cost beside the other, and what it gave."""
    extra, saved = ours.solves - theirs.solves, theirs.weight - ours.weight
    cost = f"{abs(extra)} {'more' if extra > 0 else 'fewer'} analyses than"
    design = f"{abs(saved):.2f} lb {'lighter' if saved > 0 else 'heavier'} than"
    return [
        f"fdipa took {cost if extra else 'as many analyses as'} {theirs.label}. What it gave:",
        f"- Its truss is {design if abs(saved) > SAME_WEIGHT else 'as light as'} {theirs.label}'s.",
        f"- It called the objective at {ours.weighed_outside} designs that break a limit; "
        f"{theirs.label} did at {theirs.weighed_outside}.",
        "  An objective that crashes outside the limits survives only where this count is 0.",
        f"- {1 - ours.outside / ours.solves:.0%} of the designs that it tried met every limit; "
        f"of {theirs.label}'s, {1 - theirs.outside / theirs.solves:.0%}.",
    ]


def main() -> None:
    print("The 10-bar truss: least weight under stress and displacement limits, no derivatives.")
    print("Known: " + " and ".join(f"{name}, {lb} lb" for name, lb in _truss.OPTIMA.items()) + ".")
    print("Both methods are local, and may end at either. The cost is in stiffness analyses.\n")
    ours, theirs = _size("fdipa", fdipa), _size("SLSQP", "SLSQP")
    print("\n".join(_comparison(ours, theirs)) + "\n")
    print("Analyses: all, those outside the limits, and those outside that called the objective.")
    print("method weight (lb)     all  outside   with objective  reached")
    print(ours.row())
    print(theirs.row())


if __name__ == "__main__":
    main()
