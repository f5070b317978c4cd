"""The two results, from the KKT system: the answer's derivatives, and the inverse Hessian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._engine.terms.arrays import EPS, TINY, Array, max_norm
from .analysis import Analysis, Finding, Outcome
from .extrapolation import Estimate, Quotients, extrapolate
from .refusals import main_entries

ZERO = 1e-2  # Of its natural size: a smaller result is judged as if it were this large.
CHECKED_COLUMNS = 50  # Of an inverse Hessian, spread evenly, get an error estimate.


@dataclass(frozen=True)
class Sensitivity:
    """Derivatives with respect to the k parameters; see `sensitivity`."""

    x: Array
    fun: Array
    v: list[Array]


def differentiate_answer(analysis: Analysis) -> Outcome[Sensitivity]:
    """For each parameter, H dx + J'dy = -d2L/dxdp and J dx = -dG/dp on the active rows.

    The optimal value's derivative is dL/dp, by the envelope theorem.
    """
    family, found, newton = analysis.family, analysis.derivatives, analysis.newton
    gate, system, stencil, k = family.gate, newton.system, analysis.stencil, len(family.p)
    x, fun = np.zeros((gate.total, k)), np.zeros(k)
    v = np.zeros((gate.total + gate.limits.starts[-1], k))
    errors, directions = np.zeros(k), []
    for column, step in enumerate(stencil.hp):
        mixed = Estimate(*(part[:, column] for part in found.mixed))
        slopes = Estimate(*(part[:, column] for part in found.by_parameter))
        dx, dy = system.solve_with_errors(
            Estimate(-mixed.value, mixed.error),
            Estimate(-slopes.value[system.active], slopes.error[system.active]),
        )
        bounds = system.active[system.active < gate.rows.bounds]
        held = gate.rows.index[bounds]
        dx.value[held] = -gate.rows.sign[bounds] * slopes.value[bounds] / stencil.h[held]
        df = Estimate(
            newton.weights @ slopes.value + newton.move.value @ mixed.value,
            abs(newton.weights) @ slopes.error + newton.weight_error @ abs(slopes.value) / 4,
        )
        errors[column] = _error_of_column(analysis, dx, dy, df, slopes.value)
        directions.append(np.concatenate((dx.value, np.eye(1, k, column)[0])))

        weights = np.bincount(system.active, dy.value, family.count)
        if family.n < gate.total:
            x[:, column] = _fixed_values_change(analysis, column) / step
            v[: gate.total, column] = _fixed_multipliers(analysis, directions[-1], weights) / step
        signed = gate.rows.unstack(weights[:-1]) / step
        x[gate.free, column], fun[column] = dx.value * stencil.h / step, df.value / step
        v[gate.free, column], v[gate.total :, column] = signed[: family.n], signed[family.n :]

    parts = [v[gate.total :][span] for span in gate.limits.slices]
    if gate.basis is not None:
        v[gate.basis.mixed] = parts.pop()
    parts += [v[: gate.total]] * family.with_bounds
    x = gate.in_users_variables(x)
    size = np.clip(min(max_norm(d[: family.n]) for d in directions), ZERO**2, 1.0)
    worst = family.refuse.axes(family.n + main_entries(errors))
    finding = Finding(max_norm(errors), worst, size, directions)
    return Outcome(Sensitivity(x + 0.0, fun + 0.0, [part + 0.0 for part in parts]), finding)


def _error_of_column(
    analysis: Analysis, dx: Estimate, dy: Estimate, df: Estimate, slopes: Array
) -> float:
    """Relative to the largest entry of each kind, in units in which the entries compare."""
    system, weights = analysis.newton.system, analysis.newton.weights
    largest_term = max_norm(weights[system.active] * system.row_size)
    natural = (
        system.curvature_size * bool(analysis.derivatives.hessian.value.nnz) + largest_term / 30
    )
    natural *= max(1.0, max_norm(dx.value))
    errors = [
        _relative(dx, 1.0),
        _relative(Estimate(*(part * system.row_size for part in dy)), natural),
        _relative(Estimate(*map(np.atleast_1d, df)), natural + float(abs(weights) @ abs(slopes))),
    ]
    return max_norm(np.array(errors))


def _relative(estimate: Estimate, natural: float) -> float:
    """A result that cannot be told from zero is held against the size that it might have had."""
    size, error = max_norm(estimate.value), max_norm(estimate.error)
    return error / (max(size, natural if size < 3 * error else ZERO * natural) + TINY)


def _fixed_values_change(analysis: Analysis, column: int) -> Array:
    """A fixed variable follows its bounds."""
    family, stencil = analysis.family, analysis.stencil
    step = stencil.hp * np.eye(1, len(family.p), column)[0]

    def quotients(t: float) -> Quotients | None:
        centre = stencil.centre(t)
        ahead, behind = (family.at(family.p + s * t * step, centre) for s in (1, -1))
        if ahead is None or behind is None:
            return None
        slopes = (ahead.with_fixed(centre) - behind.with_fixed(centre)) / (2 * t)
        return Quotients(slopes, EPS * abs(ahead.with_fixed(centre)) / t, abs(slopes))

    if (found := extrapolate(quotients, stencil.reach, EPS, even=True)) is None:
        raise family.refuse.no_room(np.array([family.n + column]))
    return found.value


def _fixed_multipliers(analysis: Analysis, direction: Array, weights: Array) -> Array:
    """A fixed variable's multiplier is -dL/dx. As in `res.v`, only given gradients show it."""
    family = analysis.family
    if family.differenced:
        return np.full(family.gate.total, np.nan)
    by_weights = family.gradient(analysis.stencil.x, weights, family.with_gradient)
    return -analysis.smoothness().gradient_change(direction) - by_weights


def invert_hessian(analysis: Analysis) -> Outcome[Array]:
    """Z (Z'HZ)^-1 Z' is the top left block of the KKT matrix's inverse."""
    family, system, h = analysis.family, analysis.newton.system, analysis.stencil.h
    gate, n, active = family.gate, family.n, system.active
    inverse, errors = np.zeros((gate.total, gate.total)), np.zeros(n)
    moving = np.setdiff1d(np.arange(n), gate.rows.index[active[active < gate.rows.bounds]])
    if len(active) < n:
        nothing, places = np.zeros(len(active)), gate.free[moving]
        for count, j in enumerate(moving):
            axis = np.eye(1, n, j)[0]
            if count % (len(moving) // CHECKED_COLUMNS + 1):
                column, _ = system.solve(axis, nothing)
            else:
                (column, error), _ = system.solve_with_errors(
                    Estimate(axis, 0 * axis), Estimate(nothing, nothing)
                )
                errors[j] = error[j] / max(column[j], ZERO**2 / system.curvature_size)
            inverse[gate.free[j], places] = h[j] * (h * column)[moving]
        inverse = gate.in_users_variables(gate.in_users_variables(inverse).T)
        inverse += inverse.T
        inverse /= 2
        np.fill_diagonal(inverse, np.maximum(inverse.diagonal(), 0.0))
    worst = family.refuse.axes(main_entries(errors))
    return Outcome(inverse, Finding(max_norm(errors), worst, 1.0, []))
