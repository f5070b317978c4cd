"""Compares the user's derivatives with differences, taken from inside."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._engine.linear.limits import refuse_dense_jacobian
from .._engine.problem.differences.placement import Placer
from .._engine.problem.differences.slopes import Probe, dense_slopes
from .._engine.problem.differences.steps import CENTRAL_STEP, Steps
from .._engine.problem.functions import CACHE_ADVICE, Function
from .._engine.problem.problem import Problem
from .._engine.terms.arrays import EPS, Array, dense
from .._engine.terms.point import Iterate, Linearized, Trial

TOLERANCE = 1e-4  # of an entry
ROW_SHARE = 1e-2  # an entry is not judged more finely than this share of its row's largest
STEPS = CENTRAL_STEP, 3 * CENTRAL_STEP  # two lengths show the differences' own error
HESSIAN_COLUMNS = 50


class _Comparison(NamedTuple):
    name: str
    given: Array
    found: list[Array]  # by differences, with each of the STEPS
    noise: Array  # of each row's differences
    columns: Array  # among the free variables


def check_derivatives(problem: Problem, point: Trial) -> None:
    """Raises ValueError naming the worst entry.

    Jacobians are checked at x0, before phase I relies on them, and the others at the first
    interior point, which is the one with a gradient.
    """
    if not isinstance(point, Iterate):
        _report(problem, point, _jacobians(problem, point))
        return
    if not problem.function.differenced:
        _report(problem, point, _gradient(problem, point))
    if not problem.differenced and problem.with_hessian.any():
        _report(problem, point, _hessians(problem, point))


def _gradient(problem: Problem, point: Iterate) -> Iterator[_Comparison]:
    def probe(points: Array) -> Array:
        return problem.probe_objective(points)[:, None]

    enforced, f = np.ones(problem.m, bool), np.array([point.f])
    found, noise = _differences(problem, problem.function, probe, point, f, enforced)
    yield _Comparison("jac", point.grad[None], found, noise, np.arange(problem.n))


def _jacobians(problem: Problem, trial: Trial) -> Iterator[_Comparison]:
    for constraint, values in zip(problem.constraints, trial.source, strict=True):
        if constraint.linear or constraint.differenced or not constraint.count:
            continue
        refuse_dense_jacobian(constraint.count, problem.n)
        if (point := problem.linearize(trial)) is None:
            return
        probe = partial(problem.probe_constraint, constraint)
        found, noise = _differences(problem, constraint, probe, point, values, problem.guards)
        given = dense(constraint.jacobian(problem.full(point.x))[:, problem.free])
        yield _Comparison(f"{constraint.name}.jac", given, found, noise, np.arange(problem.n))


def _differences(
    problem: Problem,
    function: Function,
    probe: Probe,
    point: Linearized,
    values: Array,
    enforced: Array,
) -> tuple[list[Array], Array]:
    """At second order with each of the STEPS, and the rounding error of each row."""
    steps, place, found = Steps("3-point", None, None, problem.free), Placer(problem), []
    for step in STEPS:
        steps.relative = step * (function.precision / EPS) ** (1 / 3)
        lengths = steps.lengths(point.x, point.span, problem.box.width)
        stencil = place(point, enforced, lengths, second_order=True, grouped=False)
        found.append(dense_slopes(probe, point.x, values, stencil).matrix)
    return found, values * function.precision / steps.relative


def _hessians(problem: Problem, point: Iterate) -> Iterator[_Comparison]:
    """That of f, then that of the Lagrangian with arbitrary multipliers, on a sample of columns."""
    columns = np.unique(np.linspace(0, problem.n - 1, HESSIAN_COLUMNS).astype(int))
    neighbours = {j: [_neighbour(problem, point, j, step / 10) for step in STEPS] for j in columns}
    columns = np.array([j for j in columns if None not in neighbours[j]], int)
    scale = (point.variation or 1.0) / np.maximum(point.row_scale, 1e-100)
    arbitrary = (2 + np.cos(np.arange(len(scale)))) * scale * problem.curved * (point.row_scale > 0)
    given = problem.with_hessian
    arbitrary, of_f = arbitrary * given[:-1], float(given[-1])
    hessian_at = problem.given_hessian if problem.missing_hessians else problem.hessian
    for name, weights in (("hess", 0 * arbitrary), ("hess of the constraints", arbitrary)):
        hessian = hessian_at(point, weights)
        if hessian is None or not columns.size:
            return
        here = of_f * point.grad + point.transposed.dot(weights)
        found = []
        for k in range(len(STEPS)):
            near = [(j, neighbours[j][k]) for j in columns]
            slopes = [
                (of_f * p.grad + p.transposed.dot(weights) - here) / (p.x - point.x)[j]
                for j, p in near
                if p
            ]
            found.append(np.array(slopes).T)
        noise = 10 * (abs(point.grad) + abs(here)) * problem.function.precision / CENTRAL_STEP
        yield _Comparison(name, dense(hessian[:, columns]), found, noise, columns)


def _neighbour(problem: Problem, point: Iterate, axis: int, step: float) -> Iterate | None:
    for sign in (1, -1):
        x = point.x.copy()
        x[axis] += sign * step * point.span[axis]
        near = problem.evaluate(x)
        if near is not None and near.inside and (found := problem.differentiate(near, math.nan)):
            return found
    return None


def _report(problem: Problem, point: Trial, comparisons: Iterator[_Comparison]) -> None:
    for name, given, (first, second), noise, columns in comparisons:
        size = problem.box.span(point.x)[columns]
        magnitude = np.maximum(abs(given), abs(first)) * size
        allowed = TOLERANCE * np.maximum(
            magnitude, ROW_SHARE * magnitude.max(axis=1, keepdims=True)
        )
        allowed += 10 * abs(first - second) * size + 100 * abs(noise)[:, None] + 1e-300
        excess = np.nan_to_num(abs(given - first) * size / allowed)
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        if excess[row, column] > 1:
            i, j = (
                problem.free[row] if name.startswith("hess") else row,
                problem.free[columns[column]],
            )
            entry = [int(j)] if name == "jac" else [int(i), int(j)]
            deaf = name.endswith(".jac") and not first[row].any()
            raise ValueError(
                f"`check_derivatives` found an error in `{name}`: entry {entry} "
                f"is {given[row, column]:.8g}, but differences give {first[row, column]:.8g}."
                + (f" That row does not change with x. If it {CACHE_ADVICE}" if deaf else "")
            )
