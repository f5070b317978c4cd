"""`python -m fdipa_scipy`: sizes the 10-bar truss with fdipa and with SLSQP."""

from __future__ import annotations

from typing import Any

from scipy.optimize import NonlinearConstraint, minimize

from . import _truss, fdipa
from ._engine.terms.arrays import Array


def _size(label: str, method: Any) -> str:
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
    reached = [name for name, value in _truss.OPTIMA.items() if abs(res.fun - value) < 0.05]
    outcome = (reached[0] if reached else "neither optimum") + (
        "" if res.success else f" ({res.message})"
    )
    counts = f"{len(outside):8}{sum(outside.values()):9}{len(weighed_outside):17}"
    return f"{label:7}{res.fun:11.2f}{counts}  {outcome}"


def main() -> None:
    print("The 10-bar truss: least weight under stress and displacement limits, no derivatives.")
    print(
        "Known: " + " and ".join(f"{name}, {lb} lb" for name, lb in _truss.OPTIMA.items()) + ".\n"
    )
    print(
        "Stiffness solves: all, those outside the limits, and where the objective was called too."
    )
    print("method weight (lb)  solves  outside  objective there  reached")
    print(_size("fdipa", fdipa))
    print(_size("SLSQP", "SLSQP"))


if __name__ == "__main__":
    main()
