"""`fdipa`, the callable that `scipy.optimize.minimize` takes as its method."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult, OptimizeWarning

from . import warm_start
from .bounds import read_bounds, read_point
from .callback import Callback
from .constraints import read_constraints, read_objective
from .options import read_options
from .run import Run


def fdipa(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize a smooth function under constraints, calling it only strictly inside them.

    This is Herskovits' feasible-direction interior-point algorithm [1]_. Pass it as
    ``scipy.optimize.minimize(fun, x0, method=fdipa, ...)`` wherever SLSQP or trust-constr would
    do, with the options below in ``options``.

    `fun`, `jac`, `hess` and `hessp` are called only strictly inside the bounds and inequalities,
    finite differences included. Constraint functions are called only inside the bounds, the linear
    inequalities and the rows marked ``keep_feasible``. Nonlinear equalities hold only at the end.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, *args) -> float``. NaN or inf shortens the step.
    x0 : array_like, shape (n,)
        The start. It may lie on the boundary or outside.
    args : tuple, optional
        Passed to `fun`, `jac`, `hess` and `hessp`.
    jac : callable, optional
        The gradient, ``jac(x, *args)``. By default it is differenced.
    hess : callable, optional
        The Hessian, ``hess(x, *args)``, as an array, a sparse matrix or a `LinearOperator`. Any
        of the objective and the nonlinear constraints may come with one. The others' are learned
        from their gradients.
    hessp : callable, optional
        The Hessian times a vector, ``hessp(x, p, *args)``, if `hess` is not given.
    bounds : `Bounds` or sequence of (min, max), optional
        None stands for no limit. A variable with equal limits is fixed.
    constraints : constraint or sequence of them, optional
        Any mix of `LinearConstraint`, `NonlinearConstraint` and SLSQP's dicts.
    callback : callable, optional
        Called after each iteration as ``callback(intermediate_result)``, ``callback(xk)`` or
        ``callback(xk, state)``. Raise `StopIteration` to end the run. The result that it gets
        serves as a `warm_start`, so a pickle of it is a checkpoint.
    **options
        See Other Parameters. An unknown option gives an `OptimizeWarning`.

    Returns
    -------
    res : `OptimizeResult`
        With the fields of SLSQP (``x``, ``fun``, ``jac``, ``success``, ``status``, ``message``,
        ``nit``, ``nfev``, ``njev``, ``multipliers``) and of trust-constr (``v``, ``constr``,
        ``optimality``, ``constr_violation`` and others). ``success`` means that the KKT
        conditions hold; where noise or a kink limits their accuracy, ``message`` says how far. A
        run that stops early gives its best interior point. ``relaxed`` says that the inequalities
        had no interior, and were made equalities or loosened by rounding.

        ``status`` is 0 converged, 4 infeasible, 6 singular system, 8 stalled, 9 `maxiter`,
        10 `maxfev` or `maxruns`, 11 `maxtime`, 12 unbounded, 13 not finite at the start,
        14 interrupted, or 99 stopped by `callback`.

    Other Parameters
    ----------------
    maxiter : int, default 1000
        The most iterations.
    maxfev : int, optional
        The most calls of `fun`, differences included.
    maxruns : int, optional
        The most runs of the model of a `Simulation`, phase I and differences included.
    maxtime : float, optional
        The most seconds. It is checked between calls.
    gtol, ftol, tol : float, optional
        The tolerance on the KKT conditions, relative to the size of the gradient; the first one
        given counts. By default 1e-7, or 1e-6 with differences. If none is given, a run also
        succeeds once f has stopped moving and the conditions hold to 1e-4 or better.
    barrier_tol : float, optional
        The relative tolerance on complementarity alone: by default 1e-10, or the tolerance above
        if that is given.
    xtol : float, optional
        A relative step shorter than this counts as no progress.
    finite_diff : {'2-point', '3-point', 'cs'}, default '2-point'
        The scheme for missing derivatives. '2-point' goes to second order when it has to.
    eps, finite_diff_rel_step : float or array_like, optional
        The absolute or the relative step of the differences. It holds until progress stalls.
    workers : int or map-like callable, optional
        Spreads the difference points over processes; -1 uses every core.
    check_derivatives : bool, default False
        Compare the given derivatives with differences, and raise if one is wrong.
    warm_start : `OptimizeResult`, optional
        An earlier result, whose point, multipliers and curvature replace `x0`.
    verbose : {0, 1, 2}, default 0
        1 prints a summary, and 2 a line for each iteration too.
    disp : bool, default False
        With `iprint` (default 1), the same as ``verbose=iprint``.
    history : bool, default False
        Record every iterate in ``res.history``.
    hessian : {'auto', 'bfgs', 'lbfgs', 'exact', 'identity'}, default 'auto'
        The rule for B, which stands for the Hessian of the Lagrangian. 'auto' uses the Hessians
        that are given, and learns the others in the way that suits the problem's structure.
    multiplier_update : {'centered', 'newton', 'dikin'}, default 'centered'
        The rule for the next multipliers, lambda.
    weights : {'corrector', 'constant', 'curvature'}, default 'corrector'
        The rule for omega, which says how far each inequality turns the step inward.
    search : {'arc', 'line'}, default 'arc'
        The rule for the step length.
    equalities : {'two-sided', 'one-sided'}, default 'two-sided'
        Whether nonlinear equalities may change sign on the way.
    alpha, eta, phi, nu : float, default 0.7, 1e-4, 1, 0.5
        The paper's parameters: `phi` is positive, and the others lie between 0 and 1.
    variant : {'default', 'paper'}, default 'default'
        'paper' presets the options above to the algorithm as printed.

    Raises
    ------
    ValueError, TypeError, KeyError
        For bad input, naming the argument. The user's own exceptions pass through.
    KeyboardInterrupt
        On Ctrl-C, with the result so far as its attribute ``result``.

    See Also
    --------
    Simulation : Wraps one model that gives the objective and the constraints together.
    sensitivity : The derivatives of the answer with respect to a problem's parameters.
    inverse_hessian : The covariance of a constrained estimate.
    kkt_residuals : Measures the KKT conditions at a point from any solver.

    References
    ----------
    .. [1] J. Herskovits, "An interior point technique for nonlinear optimization",
       Research Report RR-1808, INRIA, 1992.

    Examples
    --------
    The logarithm is never taken outside the disc:

    >>> import math
    >>> from scipy.optimize import minimize
    >>> from fdipa_scipy import fdipa
    >>> def fun(x):
    ...     return -3 * x[0] - 4 * x[1] - 0.05 * math.log(1 - x @ x)
    >>> disc = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    >>> res = minimize(fun, [2, 2], method=fdipa, constraints=disc)
    >>> res.success, res.x.round(3)
    (True, array([0.594, 0.792]))
    """
    x0 = read_point(x0, "x0")
    notes: list[str] = []
    chosen = read_options(options, len(x0), notes)
    objective = read_objective(fun, args, jac, hess, hessp)
    lower, upper = read_bounds(bounds, len(x0))
    constraints = read_constraints(constraints, len(x0), notes)
    callback = None if callback is None else Callback(callback)
    saved = None if chosen.warm_start is None else warm_start.read(chosen.warm_start, len(x0))
    for note in notes:
        warnings.warn(note, OptimizeWarning, stacklevel=3)

    start = x0 if saved is None else saved["x"]
    run = Run(objective, constraints, (lower, upper), bounds is not None, chosen, callback)
    return run(start, saved)


class _Name(str):
    """`shgo` looks up `method.lower()`. lmfit asks how it starts, and then runs Nelder-Mead."""

    def startswith(self, *_: Any) -> bool:
        raise TypeError(
            "This function takes only the names of methods, and would run another in place of "
            "fdipa. In lmfit, use `Minimizer(...).scalar_minimize(method=fdipa)`."
        )


def _custom() -> str:
    return _Name("_custom")


# Under this name, `shgo` forwards bounds and constraints.
fdipa.lower = _custom  # type: ignore[attr-defined]
