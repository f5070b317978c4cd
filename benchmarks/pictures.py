"""The pictures in the README and the docs."""

from __future__ import annotations

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy.optimize import minimize

from fdipa_scipy import fdipa, plot

from .designs import topology
from .designs.solvers import solve_with_each
from .request import Request
from .tables import Results

DOCS = Path(__file__).parent.parent / "docs"


def _save(figure: plt.Figure, file: str) -> None:
    """With a palette, which makes the file a third of the size."""
    figure.savefig(DOCS / file, dpi=90)
    Image.open(DOCS / file).convert("RGB").quantize(256).save(DOCS / file, optimize=True)


def profiles(runs: dict[str, Results], file: str) -> None:
    """Dolan-More profiles: the share of problems solved within a factor of the best solver."""
    figure, axes = plt.subplots(
        len(runs), 2, figsize=(9, 3 * len(runs)), squeeze=False, layout="constrained"
    )
    colours: dict[str, str] = {}
    factors = np.geomspace(1, 64, 200)
    for row, (title, results) in zip(axes, runs.items(), strict=True):
        for ax, cost, name in zip(
            row, ("simulations", "seconds"), ("simulations", "time"), strict=True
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
    _save(figure, file)


def paths(_: Request) -> None:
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
    _save(figure, "paths.png")


def beam(_: Request) -> None:
    """The MBB beam as fdipa shapes it, and each solver's progress by simulations."""
    design = topology.DESIGNS[0]
    runs = {label: run for label, (run, _) in solve_with_each(design).items()}
    gaps, designs = runs["fdipa"].gaps(), list(runs["fdipa"].seen)
    shown = [count for count in (5, 15, 30) if count < len(gaps)] + [len(gaps)]
    figure, axes = plt.subplot_mosaic(
        [[count, "progress"] for count in shown], figsize=(9, 3.6), layout="constrained"
    )
    for count in shown:
        best = np.argmin(gaps[:count])
        half = design.picture(np.frombuffer(designs[best]))
        axes[count].imshow(np.hstack((half[:, ::-1], half)), cmap="gray_r", vmin=0, vmax=1)
        compliance = design.best * (1 + gaps[best])
        title = f"fdipa after {count} simulations: compliance {compliance:.1f}"
        axes[count].set_title(title, fontsize=9, pad=3)
        axes[count].set_axis_off()

    ax = axes["progress"]
    for label, run in runs.items():
        excess = 100 * np.minimum.accumulate(run.gaps())
        counts, width = 1 + np.arange(len(excess)), 2.5 if label == "fdipa" else 1.2
        ax.plot(counts, excess, label=label, linewidth=width)
    ax.set(xscale="log", yscale="log", xlim=(1, 1.1 * design.budget), ylim=(0.01, 500))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    ax.set(xlabel="simulations", ylabel="% above the least known compliance")
    ax.set_title(f"The MBB beam at half its volume, {design.x0.size:,} densities", fontsize=10)
    ax.grid(alpha=0.3)
    ax.legend(loc="lower left", title="best feasible design")
    _save(figure, "beam.png")
