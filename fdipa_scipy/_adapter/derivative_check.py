"""Compares the user's derivatives with differences, taken from inside at the first iterate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._engine.arrays import EPS, Array, dense, largest
from .._engine.differences.gradient import GradientByDifferences
from .._engine.differences.jacobian import JacobianByDifferences
from .._engine.differences.stencil import CENTRAL_STEP
from .._engine.functions import Constraint, Function
from .._engine.point import Point
from .._engine.problem import Problem

TOLERANCE = 1e-4  # of an entry
ROW_SHARE = 1e-2  # an entry is not judged more finely than this share of its row's largest


def check_derivatives(problem: Problem, point: Point) -> None:
    """Raises ValueError naming the worst entry."""
    findings = [_jacobian(problem, point, c, v) for c, v in zip(problem.constraints, point.user_values, strict=True) if not (c.linear or c.differenced)]
    if not problem.function.differenced:
        findings.append(_gradient(problem, point))
    if max(findings, default=(0.0, ""))[0] <= 1 and not problem.differenced:
        findings.extend(_hessians(problem, point))
    ratio, text = max(findings, default=(0.0, ""))
    if ratio > 1:
        raise ValueError(f"`check_derivatives` found a wrong derivative: {text}")


def _gradient(problem: Problem, point: Point) -> tuple[float, str]:
    found = []
    for step in (CENTRAL_STEP, 3 * CENTRAL_STEP):
        settings = replace(problem.settings, finite_diff="3-point", absolute_step=None, relative_step=None)
        differences = GradientByDifferences(problem, problem.free, settings)
        differences.steps.refine(step)
        found.append(differences(problem.probe_objective, point, problem.function.precision)[None])
    return _worst("jac", problem, point, point.grad[None], found, np.array([point.f]), problem.function)


def _jacobian(problem: Problem, point: Point, constraint: Constraint, values: Array) -> tuple[float, str]:
    found = []
    for step in (CENTRAL_STEP, 3 * CENTRAL_STEP):
        settings = replace(problem.settings, finite_diff="3-point", absolute_step=None, relative_step=None)
        differences = JacobianByDifferences(constraint, problem.box, problem.free, problem.total, settings)
        differences.steps.refine(step)
        jacobian = differences(partial(problem.probe_constraint, constraint), point, values)
        found.append(dense(jacobian)[:, problem.free])
    given = dense(constraint.jacobian(problem.full(point.x)))[:, problem.free]
    return _worst(f"{constraint.name}.jac", problem, point, given, found, values, constraint)


def _hessians(problem: Problem, point: Point) -> list[tuple[float, str]]:
    return []


def _worst(
    name: str, problem: Problem, point: Point, given: Array, found: list[Array], values: Array, function: Function
) -> tuple[float, str]:
    """The largest error as a multiple of what is allowed, and the entry that has it."""
    if not given.size:
        return 0.0, ""
    first, second, size = found[0], found[1], point.size
    magnitude = np.maximum(abs(given), abs(first)) * size
    allowed = TOLERANCE * np.maximum(magnitude, ROW_SHARE * magnitude.max(axis=1, keepdims=True))
    # Two step lengths show the differences' own error.
    allowed += 10 * abs(first - second) * size
    allowed += 100 * max(function.precision, EPS) ** (2 / 3) * abs(values)[:, None] + 1e-300
    ratios = np.nan_to_num(abs(given - first) * size / allowed)
    row, column = np.unravel_index(ratios.argmax(), ratios.shape)
    index = f"{problem.free[column]}" if name == "jac" else f"{row}, {problem.free[column]}"
    text = f"`{name}`[{index}] is {given[row, column]:.8g}, but differences give {first[row, column]:.8g}."
    return largest(ratios.ravel()), text
