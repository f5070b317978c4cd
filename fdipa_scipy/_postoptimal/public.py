"""`sensitivity` and `inverse_hessian`: their arguments, their workers and their warning."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning, minimize

from .._adapter.bounds import read_point
from .._adapter.options import read_options
from .._adapter.simulation.solves import Solve, within
from .._adapter.workers import Workers
from .._engine.linear.limits import DENSE_ORDER_LIMIT, SQUARE_BYTES, refuse_beyond_memory
from .._engine.terms.arrays import EMPTY, Array
from .._engine.terms.settings import Settings
from .analysis import PROMISED, Analysis, Outcome, Value
from .family import Family
from .gate import Statement
from .questions import Sensitivity, differentiate_answer, invert_hessian
from .result import Reported
from .valleys import analyse

COVERAGE = 2.0  # Under noise the estimated error is a typical one, and may be exceeded this much.

_KEYS = tuple(inspect.signature(minimize).parameters)


def sensitivity(
    res: Any, problem: Callable[[Array], Mapping[str, Any]], p: Any, *, workers: Any = None
) -> Sensitivity:
    """The derivatives of an answer with respect to the problem's parameters.

    They come from the KKT system at the answer, without solving again. Derivatives that the
    problem gives are used, and the rest are differenced. The functions of ``problem(q)`` are
    called only where a solve of ``problem(q)`` may call them.

    Parameters
    ----------
    res : `OptimizeResult`
        What ``minimize(..., method=fdipa)`` returned for ``problem(p)``.
    problem : callable
        ``problem(q)`` gets a vector of shape (k,) near `p`, and returns a dict of the keyword
        arguments of `minimize`: ``fun``, and any of ``jac``, ``hess``, ``args``, ``bounds`` and
        ``constraints``. Other keys of `minimize`, such as ``x0``, are ignored. A parameter may
        stand in a function, a matrix, a limit or a bound.
    p : float or array_like, shape (k,)
        The parameters at which `res` is the answer.
    workers : int or map-like callable, optional
        Spreads the difference points over processes, as the option of `fdipa` does.

    Returns
    -------
    derivatives : object
        With these attributes, whose last axis runs over the parameters:

        x : ndarray, shape (n, k)
            Of the answer.
        fun : ndarray, shape (k,)
            Of the optimal value.
        v : list of ndarray
            Of the multipliers, laid out as ``res.v`` is.

    Raises
    ------
    ValueError
        If the answer has no derivative, naming the rows or variables: at a weakly active row,
        dependent active rows, a flat direction or a kink, or if `res` is no KKT point.

    Warns
    -----
    OptimizeWarning
        If noise leaves an estimated relative error above 1e-3.

    See Also
    --------
    inverse_hessian : The covariance of a constrained estimate.

    Examples
    --------
    The point of a disc that lies farthest along (3, 4), against the disc's radius:

    >>> from scipy.optimize import minimize
    >>> from fdipa_scipy import fdipa, sensitivity
    >>> def problem(p):
    ...     disc = {"type": "ineq", "fun": lambda x: p[0] ** 2 - x @ x}
    ...     return {"fun": lambda x: -3 * x[0] - 4 * x[1], "x0": [0, 0], "constraints": disc}
    >>> res = minimize(**problem([2.0]), method=fdipa)
    >>> derivatives = sensitivity(res, problem, [2.0])
    >>> derivatives.x.round(3).tolist(), derivatives.fun.round(3).tolist()
    ([[0.6], [0.8]], [-5.0])
    """
    reported, p = Reported(res), read_point(p, "p")
    if not callable(problem):
        raise TypeError(f"`problem` must be callable, not {type(problem).__name__}.")
    callers_errors: Any = np.geterr()

    def statement_at(q: Array) -> Statement | None:
        with np.errstate(**callers_errors):
            arguments = _checked(problem(q.copy()))
            try:
                return Statement(arguments, len(reported.x))
            except ValueError:  # Limits have crossed, or a matrix is not finite: q is too far off.
                return None

    statement = Statement(_checked(problem(p.copy())), len(reported.x))
    return _answer(differentiate_answer, reported, statement, statement_at, p, workers)


def inverse_hessian(
    res: Any,
    fun: Callable[..., Any],
    *,
    jac: Any = None,
    hess: Any = None,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    workers: Any = None,
) -> Array:
    """The inverse of the Lagrangian's Hessian at an answer, within the active constraints.

    This is ``Z inv(Z' H Z) Z'``, where the columns of Z span the directions that keep every active
    constraint active. If `fun` is a negative log-likelihood, it is the covariance of the estimate.
    It is measured at the answer: derivatives that are given are used, and the rest are differenced.
    The functions are called only where a solve may call them.

    Parameters
    ----------
    res : `OptimizeResult`
        What ``minimize(..., method=fdipa)`` returned.
    fun, jac, hess, args, bounds, constraints
        As they were passed to `minimize`. `jac` and `hess` may be given here only.
    workers : int or map-like callable, optional
        Spreads the difference points over processes, as the option of `fdipa` does.

    Returns
    -------
    inverse : ndarray, shape (n, n)
        Symmetric. A variable that is fixed, or held by a bound, has a row and a column of zeros.

    Raises
    ------
    ValueError
        In the same cases as `sensitivity`, and if an (n, n) array would not fit in memory.

    Warns
    -----
    OptimizeWarning
        If noise leaves an estimated relative error above 1e-3.

    Examples
    --------
    The standard error of a share, from 30 successes in 100 trials, is sqrt(0.3 * 0.7 / 100):

    >>> import math
    >>> from scipy.optimize import minimize
    >>> from fdipa_scipy import fdipa, inverse_hessian
    >>> def fun(x):
    ...     return -30 * math.log(x[0]) - 70 * math.log(1 - x[0])
    >>> res = minimize(fun, [0.5], method=fdipa, bounds=[(0, 1)])
    >>> round(math.sqrt(inverse_hessian(res, fun, bounds=[(0, 1)])[0, 0]), 4)
    0.0458
    """
    reported = Reported(res)
    n, advice = len(reported.x), "For a few of its columns, see the manual's page on sensitivities."
    if n > DENSE_ORDER_LIMIT:
        raise ValueError(
            f"`inverse_hessian` would return a dense matrix of order {n}; "
            f"the limit is {DENSE_ORDER_LIMIT}. {advice}"
        )
    refuse_beyond_memory(SQUARE_BYTES * n * n, f"an inverse Hessian of order {n}", advice)
    given = {"fun": fun, "jac": jac, "hess": hess, "args": args}
    statement = Statement({**given, "bounds": bounds, "constraints": constraints}, n)
    return _answer(invert_hessian, reported, statement, lambda _: None, EMPTY, workers)


def _checked(arguments: Any) -> Mapping[str, Any]:
    if not isinstance(arguments, Mapping):
        raise TypeError(
            "`problem` must return a dict of the keyword arguments of `minimize`, "
            f"not {type(arguments).__name__}."
        )
    if unknown := [key for key in arguments if key not in _KEYS]:
        raise ValueError(f"`problem` returned the key {unknown[0]!r}, which `minimize` lacks.")
    if "fun" not in arguments:
        raise ValueError("`problem` must return a dict with the objective under 'fun'.")
    return arguments


def _answer(
    question: Callable[[Analysis], Outcome[Value]],
    reported: Reported,
    statement: Statement,
    statement_at: Callable[[Array], Statement | None],
    p: Array,
    workers: Any,
) -> Value:
    workers = read_options({"workers": workers}, len(reported.x), []).workers
    simulations = Solve()
    mapper = None if workers is None else Workers(workers, simulations)

    def afresh_at(q: Array) -> Statement | None:
        simulations.memories.clear()  # One `Simulation` may serve every q.
        return statement_at(q)

    def answer() -> Outcome[Value]:
        family = Family(afresh_at, p, statement, reported.x, Settings(workers=mapper))
        try:
            return analyse(family, reported, question)
        finally:
            family.at_p()  # A model that `problem` has changed is left as it was.

    simulations.begin()
    try:
        if mapper is not None:
            mapper.check(statement.objective)
        with np.errstate(all="ignore"):
            outcome = within(simulations, answer)
    finally:
        simulations.end()
        if mapper is not None:
            mapper.close()
    if (error := COVERAGE * outcome.finding.error) > PROMISED:
        warnings.warn(
            f"The derivatives for {outcome.finding.worst_axes} may have a "
            f"relative error of {error:.0e}, because the functions are noisy or the problem is "
            "ill-conditioned. Give `jac`, or tighten the model's tolerances.",
            OptimizeWarning,
            stacklevel=3,
        )
    return outcome.value
