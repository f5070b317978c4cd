"""`python -m fdipa_scipy`: sizes the 10-bar truss with fdipa and with SLSQP."""

from __future__ import annotations

from typing import Any

from scipy.optimize import minimize

from . import _truss, fdipa
from ._engine.terms.arrays import Array


def _size(label: str, method: Any) -> str:
    designs: list[Array] = []

    def weight(areas: Array) -> float:
        designs.append(areas.copy())
        return _truss.weight(areas)

    res = minimize(
        weight, _truss.START, method=method, bounds=_truss.BOUNDS, constraints=_truss.LIMITS
    )
    outside = sum(
        abs(_truss.utilization(a)).max() > 1 or a.min() < _truss.LEAST_AREA for a in designs
    )
    reached = [name for name, value in _truss.OPTIMA.items() if abs(res.fun - value) < 0.05]
    outcome = (reached[0] if reached else "neither optimum") + (
        "" if res.success else f" ({res.message})"
    )
    return f"{label:8}{res.fun:12.2f}{len(designs):13}{outside:16}  {outcome}"


def main() -> None:
    print("The 10-bar truss: least weight under stress and displacement limits, no derivatives.")
    print(
        "Known: " + " and ".join(f"{name}, {lb} lb" for name, lb in _truss.OPTIMA.items()) + ".\n"
    )
    print(f"{'method':8}{'weight (lb)':>12}{'evaluations':>13}{'outside limits':>16}  reached")
    print(_size("fdipa", fdipa))
    print(_size("SLSQP", "SLSQP"))


if __name__ == "__main__":
    main()
