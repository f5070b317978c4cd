"""Problems with a planted KKT point, and an assertion, for testing pipelines with hypothesis.

Needs the extra ``[testing]``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._adapter.residuals import kkt_residuals
from ._extras import missing_extra
from ._planted import KINDS, ROLES, PlantedProblem, plant

try:
    from hypothesis import strategies as st
except ImportError as error:
    raise missing_extra("testing", "hypothesis") from error

__all__ = ["PlantedProblem", "assert_kkt", "planted_problems"]


def planted_problems(
    kinds: Sequence[str] = KINDS, *, max_variables: int = 6, equalities: bool = True
) -> st.SearchStrategy[PlantedProblem]:
    """A hypothesis strategy for problems built around a known KKT point.

    Their rows are active, inactive, weakly active (with a zero multiplier) or duplicates. The
    feasible set has an interior, and the start lies inside, on a bound or far outside.

    Parameters
    ----------
    kinds : sequence of {'lp', 'qp', 'qcqp', 'nonconvex'}, optional
        Linear programs, strictly convex quadratic programs, the same with convex quadratic rows,
        and smooth nonconvex problems. By default, all.
    max_variables : int, optional
        The most variables.
    equalities : bool, optional
        Whether problems may have equalities.

    Returns
    -------
    strategy : hypothesis.strategies.SearchStrategy[PlantedProblem]
    """
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    if not kinds or not set(kinds) <= set(KINDS):
        raise ValueError(f"`kinds` must be some of {KINDS}, not {kinds}.")
    if max_variables < 1:
        raise ValueError(f"`max_variables` must be at least 1, not {max_variables}.")
    return st.builds(
        plant,
        kind=st.sampled_from(kinds),
        bound_roles=st.lists(st.sampled_from(ROLES[:3]), min_size=1, max_size=max_variables),
        row_roles=st.lists(st.sampled_from(ROLES), max_size=max_variables + 2),
        equalities=st.integers(0, 2 if equalities else 0),
        distance=st.sampled_from([0.0, 1.0, 30.0]),
        seed=st.integers(0, 2**32 - 1),
    )


def assert_kkt(
    x: Any,
    jac: Any,
    *,
    bounds: Any = None,
    constraints: Any = (),
    args: Any = (),
    v: Any = None,
    tol: float = 1e-6,
) -> None:
    """Assert that every KKT residual at a point is small.

    Parameters
    ----------
    x : array_like or OptimizeResult
        The point, or a result from any solver.
    jac, bounds, constraints, args, v
        As for `fdipa_scipy.kkt_residuals`.
    tol : float, optional
        The limit on feasibility; the other residuals may reach ``tol * max(1, |gradient|)``.

    Raises
    ------
    AssertionError
        Naming each residual that is too large.
    """
    x = np.array(x["x"] if isinstance(x, dict) else x, dtype=float, ndmin=1)
    gradient = (
        jac(x.copy(), *(args if isinstance(args, tuple) else (args,))) if callable(jac) else jac
    )
    residuals = kkt_residuals(x, gradient, bounds=bounds, constraints=constraints, v=v)
    scaled = tol * max(1.0, float(np.max(np.abs(gradient))))
    limits = {"stationarity": scaled, "feasibility": tol, "complementarity": scaled, "sign": scaled}
    failed = [
        f"{name} is {getattr(residuals, name):.2e} > {limit:.2e}"
        for name, limit in limits.items()
        if not getattr(residuals, name) <= limit
    ]
    if failed:
        raise AssertionError(f"The KKT conditions fail at x = {x}: {'; '.join(failed)}.")
