"""The pictures in the README and the docs."""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

from fdipa_scipy import fdipa, plot

from .tables import Results

DOCS = Path(__file__).parent.parent / "docs"


def profiles(runs: dict[str, Results], file: str) -> None:
    """Dolan-More profiles: the share of problems solved within a factor of the best solver."""
    figure, axes = plt.subplots(
        len(runs), 2, figsize=(9, 3 * len(runs)), squeeze=False, layout="constrained"
    )
    colours: dict[str, str] = {}
    factors = np.geomspace(1, 64, 200)
    for row, (title, results) in zip(axes, runs.items(), strict=True):
        for ax, cost, name in zip(
            row, ("calls", "seconds"), ("objective calls", "time"), strict=True
        ):
            costs = np.array(
                [[getattr(v, cost) if v.solved else np.inf for v in vs] for vs in results.values()]
            )
            best = costs.min(axis=0)
            for label, own in zip(results, costs, strict=True):
                within = np.isfinite(own) & (own <= factors[:, None] * best)
                ax.plot(
                    factors,
                    within.mean(axis=1),
                    colours.setdefault(label, f"C{len(colours)}"),
                    label=label,
                )
            ax.set_xscale("log", base=2)
            ax.set(title=f"{title}: {name}", xlim=(1, 64), ylim=(0, 1.02))
            ax.set(xlabel="factor of the best solver's cost", ylabel="share of problems")
            ax.grid(alpha=0.3)
        row[1].legend(loc="lower right", fontsize=8)
    figure.savefig(DOCS / file, dpi=90)


def paths() -> None:
    """The same call, with the two methods."""
    calls: list[np.ndarray] = []

    def fun(x: np.ndarray) -> float:
        calls.append(x.copy())
        return (x[0] - 1.2) ** 2 + 2 * (x[1] - 1.3) ** 2

    def margins(x: np.ndarray) -> list[float]:
        return [1 - x @ x, 0.45 + 1.2 * (x[0] + 0.25) ** 2 - x[1]]

    problem = {"x0": [-0.7, -0.4], "jac": lambda x: [2 * (x[0] - 1.2), 4 * (x[1] - 1.3)]}
    constraints = {"type": "ineq", "fun": margins}
    minimize(fun, **problem, constraints=constraints, method="SLSQP")
    theirs = np.array(calls)
    res = minimize(fun, **problem, constraints=constraints, method=fdipa, options={"history": True})

    figure, ax = plt.subplots(figsize=(6.4, 4.6), layout="constrained")
    ax.set(
        xlim=(theirs[:, 0].min() - 0.2, theirs[:, 0].max() + 0.2),
        ylim=(-1.1, max(1.3, theirs[:, 1].max() + 0.2)),
    )
    ax.plot(*theirs.T, "s--", color="C3", markersize=4, label="SLSQP")
    plot.path(res, fun, constraints=constraints, ax=ax)
    ax.set(aspect="equal", title="The same call, with each method")
    ax.legend(loc="lower right")
    figure.savefig(DOCS / "paths.png", dpi=90)
