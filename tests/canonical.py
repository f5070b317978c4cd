"""A user's problem in the engine's own form, for testing the parts that come before the loop."""

import numpy as np

from fdipa_scipy._adapter.constraints import read_constraints, read_objective
from fdipa_scipy._engine.problem.problem import Problem
from fdipa_scipy._engine.terms.settings import Settings


def problem_of(x0, *constraints, lower=-np.inf, upper=np.inf, fun=np.sum, jac=None, **settings):
    """Every tier of constraints is admitted at x0, which must be inside the guards of the first."""
    x0 = np.array(x0, float, ndmin=1)
    problem = Problem(
        read_objective(fun, (), jac, None, None),
        read_constraints(constraints, len(x0), []),
        lower + np.zeros(len(x0)),
        upper + np.zeros(len(x0)),
        x0,
        Settings(**settings),
    )
    while problem.waiting:
        problem.admit(problem.start)
    return problem


def linearized_start(problem):
    return problem.linearize(problem.start)


def first_iterate(problem):
    return problem.differentiate(problem.start, problem.objective(problem.start))
