"""Convex fits on raw columns, from starts that say nothing of the coefficients' sizes.

A disguise moves the start with the units, so the start gives them away. Here it does not: the
columns are powers of one variable, or lie up to twelve decades apart. The answer comes from the
same fit in an orthonormal basis.

solved   feasible, and f within 1e-5 of the least, relative.
false    `success` is True, yet the point misses those tests by a factor of 100 or more.
shy      solved, yet `success` is False.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import expit

from fdipa_scipy import fdipa

from .judge import Verdict
from .markdown import geometric_mean, print_table, times
from .request import Request
from .tables import GIVEN, counts, print_faults

SEEDS = range(40)
SAMPLES = 60
STARTS = ("zeros", "ones", "small", "warm")  # the last is the answer to slightly different data


class Fit:
    """min loss(A p), with a cap on some fitted values, which does not depend on the basis."""

    def __init__(self, seed: int) -> None:
        self.name, random = f"fit{seed}", np.random.default_rng(seed)
        self.logistic, self.kind = seed % 5 == 4, "eq" if seed % 3 == 1 else "ineq"
        self.columns, signal = (_raw_columns if seed % 2 else _raw_powers)(random)
        if self.logistic:
            self.unit, self.data = 1.0, 1.0 * (random.random(SAMPLES) < expit(signal))
        else:
            self.unit = 10 ** random.uniform(-2, 4)
            self.data = self.unit * (2 + signal + 0.1 * random.normal(size=SAMPLES))
        norms = np.linalg.norm(self.columns, axis=0)
        q, r = np.linalg.qr(self.columns / norms)
        self.basis = q * self.unit

        free = self.basis @ self._orthonormal(self.data, capped=False).x
        self.capped_rows = np.argsort(free)[-1 if self.kind == "eq" else -3 :]
        self.cap = free.max() - 0.15 * np.ptp(free)
        self.least = self._loss(self.basis @ self._orthonormal(self.data).x, self.data)

        n = len(norms)
        small = 1e-2 * random.normal(size=n)
        other = self.data + 0.02 * self.unit * random.normal(size=SAMPLES)
        z = self._orthonormal(other.clip(0, 1) if self.logistic else other).x
        warm = np.linalg.solve(r, z * self.unit) / norms
        self.starts = dict(zip(STARTS, (np.zeros(n), np.ones(n), small, warm), strict=True))

    def _loss(self, fitted: np.ndarray, data: np.ndarray) -> float:
        if self.logistic:
            return np.sum(np.logaddexp(0, fitted) - data * fitted)
        return np.sum((fitted - data) ** 2)

    def _loss_slopes(self, fitted: np.ndarray, data: np.ndarray) -> np.ndarray:
        return expit(fitted) - data if self.logistic else 2 * (fitted - data)

    def _limit(self, basis: np.ndarray, derivatives: int) -> dict:
        rows = basis[self.capped_rows]
        limit = {"type": self.kind, "fun": lambda p: self.cap - rows @ p}
        return limit | ({"jac": lambda _: -rows} if derivatives else {})

    def _orthonormal(
        self, data: np.ndarray, capped: bool = True, derivatives: int = 1, ftol: float = 1e-15
    ) -> OptimizeResult:
        basis, scale = self.basis, self.unit**2

        def jac(z: np.ndarray) -> np.ndarray:
            return basis.T @ self._loss_slopes(basis @ z, data) / scale

        return minimize(
            lambda z: self._loss(basis @ z, data) / scale,
            np.zeros(basis.shape[1]),
            jac=jac if derivatives else None,
            method="SLSQP",
            constraints=self._limit(basis, derivatives) if capped else (),
            options={"ftol": ftol, "maxiter": 1000},
        )

    def ideal_calls(self, derivatives: int) -> int:
        """Those that SLSQP-tight needs in the orthonormal basis."""
        return self._orthonormal(self.data, derivatives=derivatives, ftol=1e-10).nfev

    def run(self, method: Callable | str, start: str, derivatives: int) -> Verdict:
        """The verdict's `simulations` are the objective's calls."""
        columns, limit = self.columns, self._limit(self.columns, derivatives)

        def jac(p: np.ndarray) -> np.ndarray:
            return columns.T @ self._loss_slopes(columns @ p, self.data)

        result = minimize(
            lambda p: self._loss(columns @ p, self.data),
            self.starts[start].copy(),
            jac=jac if derivatives else None,
            method=method,
            constraints=limit,
            options={"maxiter": 1000},
        )
        slack = limit["fun"](result.x) / self.unit
        excess = np.max(abs(slack) if self.kind == "eq" else -slack)
        miss = np.maximum((result.fun / self.least - 1) / 1e-5, excess / 1e-6)
        return Verdict(
            f"{self.name} from {start}",
            solved=bool(miss <= 1),
            false=bool(result.success and not miss < 100),
            shy=bool(miss <= 1 and not result.success),
            simulations=result.nfev,
        )


def _raw_powers(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    t = np.sort(random.uniform(0.1, 1, SAMPLES))
    columns = (t[:, None] * 10 ** random.uniform(-2, 3.7)) ** np.arange(random.integers(3, 5))
    return columns, np.tanh(random.uniform(2, 6) * (t - 0.4))


def _raw_columns(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    n = random.integers(3, 9)
    correlated = random.normal(size=(SAMPLES, n - 1)) + random.normal(size=(SAMPLES, 1)) + 1
    plain = np.c_[np.ones(SAMPLES), correlated]
    columns = plain * np.r_[1, 10 ** random.uniform(-6, 6, n - 1)]
    signal = plain @ random.normal(size=n)
    return columns, (signal - signal.mean()) / signal.std()


def main(request: Request) -> None:
    fits = [Fit(seed) for seed in SEEDS if request.wants(f"fit{seed}")]
    rows, faults = [], {}
    for derivatives, (label, method) in itertools.product(
        (1, 0), (("fdipa", fdipa), ("SLSQP", "SLSQP"))
    ):
        verdicts, calls = [], []
        for fit in fits:
            runs = [fit.run(method, start, derivatives) for start in STARTS]
            ideal = fit.ideal_calls(derivatives)
            calls += [verdict.simulations / ideal for verdict in runs if verdict.solved]
            verdicts += runs
        rows.append(
            [label, GIVEN[derivatives], times(geometric_mean(calls)), *counts(verdicts)[:3]]
        )
        if method is fdipa:
            faults[f"fdipa, with {GIVEN[derivatives]},"] = verdicts
    print_table(
        f"{len(fits)} convex fits on raw columns, from {len(STARTS)} starts each. Calls of the "
        "objective are over those of SLSQP-tight in an orthonormal basis",
        ["Solver", "Given", "Calls", "Solved", "False", "Shy"],
        rows,
    )
    print()
    for label, verdicts in faults.items():
        print_faults(label, verdicts)
