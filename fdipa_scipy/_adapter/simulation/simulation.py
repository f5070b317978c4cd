"""`Simulation`: one model that gives the objective and the constraints together."""

from __future__ import annotations

import copy
import math
import os
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from ..._engine.terms.arrays import Array
from ..bounds import read_row_limits
from .errands import Spread
from .identity import Identity
from .memory import KEPT_DERIVATIVES, Key, ModelRun, key_of
from .migration import from_version_0_2_0
from .parcels import Abroad, expect_parcels, homes_of
from .returns import Derivatives, Failures, failed_jacobian, read_failures, run_jac, run_model
from .solves import Solve, between_solves, find_solve, held_by, receive_runs, solves_using, within
from .tracked import Tracked


class Simulation(Tracked):
    """One model that gives the objective and the constraints, and is run once for each x.

    Parameters
    ----------
    model : callable
        ``model(x) -> (f, c)``, with `f` a number and `c` a number or a vector. Where it fails,
        it may return a single NaN for `c`, or for the pair.
    lb, ub : float or array_like, default -inf and 0
        The limits in ``lb <= c <= ub``. A row with equal limits is an equality.
    jac : callable, optional
        ``jac(x) -> (df, dc)``, of shapes (n,) and (m, n); `dc` may be sparse. It must work from its
        own `x`, which need not be that of the model's latest run.
    fails : exception type or tuple of them, optional
        What `model` or `jac` raises at a point that it cannot handle. The values there are not
        finite, which shortens the step. Other exceptions pass through.

    Attributes
    ----------
    fun : callable
        The objective, for `minimize`.
    jac : callable or None
        Its gradient; None if `jac` was not given.
    constraint : `NonlinearConstraint`
        The constraints, for `minimize`.
    count : int
        How often `model` has run, in workers too, failed runs included.

    Notes
    -----
    The model is a constraint function, so it is run outside its own limits `lb` and `ub`. To keep
    it out of a region, use bounds or a `LinearConstraint`.

    Runs are remembered until the end of the solve that made them, by fdipa or by a solver of
    `scipy.optimize`, so the model may change between solves. With any other solver, or in direct
    calls, use `clear` after a change. fdipa's option `maxruns` limits the runs of a solve.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from fdipa_scipy import Simulation, fdipa
    >>> def model(x):
    ...     return -3 * x[0] - 4 * x[1], x @ x
    >>> sim = Simulation(model, ub=1)
    >>> res = minimize(sim.fun, [0, 0], jac=sim.jac, method=fdipa, constraints=sim.constraint)
    >>> res.success, res.x.round(3)
    (True, array([0.6, 0.8]))
    """

    def __init__(
        self,
        model: Callable[[Array], Any],
        lb: Any = -math.inf,
        ub: Any = 0,
        jac: Callable[[Array], Any] | None = None,
        fails: Any = (),
    ) -> None:
        if not callable(model):
            raise TypeError(f"`model` must be callable, not {type(model).__name__}.")
        if not (jac is None or callable(jac)):
            raise TypeError(f"`jac` must be callable or None, not {jac!r:.60}.")
        lower, upper = read_row_limits(lb, ub, "Simulation(lb, ub)")
        self._model, self._jac, self._fails = model, jac, read_failures(fails)
        self._stated_rows = None if lower.size == 1 else lower.size
        # The latest shape and form that were returned. A failure is reported in the same.
        self._rows, self._sparse = self._stated_rows, False
        self._sent_along: dict[Key, Any] = {}  # in a copy, the original's values of f
        super().__init__(None if jac is None else self._gradient)
        self.constraint = NonlinearConstraint(
            self._values,
            *((lower.item(), upper.item()) if lower.size == 1 else (lower, upper)),
            jac="2-point" if jac is None else self._jacobian,
        )
        expect_parcels(self)

    def clear(self) -> None:
        """Forget every run, as is needed if the model has changed. `count` is left as it is."""
        self._sent_along = {}
        for solve in (self._solve(), between_solves(), *solves_using(self)):
            solve.memory(self).clear()

    def fun(self, x: Any) -> Any:
        """The objective at x; inf where the model fails."""
        x, solve = _read_x(x), self._solve()
        if not isinstance(solve, Abroad):
            return self._run(solve, x).f
        known = self._sent_along.get(key_of(x)) if solve.by_scipy else None
        return solve.pack(self._run(solve, x).f if known is None else known)

    def _values(self, x: Any) -> Array:
        x, solve = _read_x(x), self._solve()
        c = self._run(solve, x).c
        c = self._failed_rows(solve.memory(self).rows or self._rows, x) if c is None else c.copy()
        return solve.pack(c) if isinstance(solve, Abroad) else c

    def _gradient(self, x: Any) -> Array:
        x = _read_x(x)
        found = self._differentiate(x).gradient
        return np.full(len(x), math.nan) if found is None else found.copy()

    def _jacobian(self, x: Any) -> Any:
        x = _read_x(x)
        if (found := self._differentiate(x).jacobian) is not None:
            return found.copy()
        limited = np.isfinite(self.constraint.lb) | np.isfinite(self.constraint.ub)
        shape = 1 if self._rows is None else self._rows, len(x)
        return failed_jacobian(shape, int(np.argmax(limited)), self._sparse)

    def _failed_rows(self, rows: int | None, x: Array) -> Array:
        """Infinitely far outside. One NaN stands for them all until their number is known."""
        if rows is None or x.dtype != np.float64:
            return np.full(1 if rows is None else rows, math.nan, x.dtype)
        return np.where(np.isfinite(self.constraint.ub), math.inf, -math.inf) * np.ones(rows)

    def _solve(self) -> Solve:
        """The one to which the call in progress belongs."""
        solve, caller = find_solve(self)
        if solve is not None:
            return solve
        if not (homes := homes_of(self, by_scipy=caller is not None)):
            return between_solves()
        if caller is not None:
            return held_by(caller, partial(Abroad, homes, by_scipy=True))
        abroad = Abroad(homes, by_scipy=False)
        abroad.memories[self] = between_solves().memory(self)
        return abroad

    def _run(self, solve: Solve, x: Array) -> ModelRun:
        key, memory = key_of(x), solve.memory(self)
        if (run := memory.runs.get(key)) is None:
            solve.charge(self)
            run = run_model(self._model, self._fails, x)
            self._check_rows(run, memory.rows)
            memory.keep(key, run)
            solve.memories.setdefault(self, memory)  # a solve inside the model may have dropped it
        else:
            self._check_rows(run, memory.rows)  # it may have come from a worker
        solve.note(self, key, run)
        return run

    def _check_rows(self, run: ModelRun, earlier: int | None) -> None:
        if run.c is None:
            return
        expected = (self._stated_rows, "`lb` and `ub` have"), (earlier, "at first it returned")
        for rows, source in expected:
            if rows not in (None, run.c.size):
                raise ValueError(
                    f"`model` returned {run.c.size} constraint values, but {source} {rows}."
                )
        self._rows = run.c.size

    def _run_all(
        self, solve: Solve, points: Sequence[Array], spread: Spread, ready: Callable[[int], None]
    ) -> None:
        """Sends the model to the workers for the new points, and reports each index when done."""
        memory = solve.memory(self)
        new: dict[Key, list[int]] = {}
        for index, x in enumerate(points):
            if memory.runs.get(key := key_of(x)) is None:
                new.setdefault(key, []).append(index)
            else:
                ready(index)
        keys = list(new)

        def receive(k: int, run: ModelRun) -> None:
            receive_runs(self, solve, {keys[k]: run}, 1)
            for index in new[keys[k]]:
                ready(index)

        solve.budget.spend(len(keys))
        task = partial(_run_in_a_worker, self._model, self._fails)
        spread(task, [points[new[key][0]] for key in keys], receive)

    def _differentiate(self, x: Array) -> Derivatives:
        assert self._jac is not None
        key, memory = key_of(x), self._solve().memory(self)
        if (found := memory.derivatives.get(key)) is not None:
            return found
        if (run := memory.runs.get(key)) is not None and run.c is None:
            return Derivatives()
        found = run_jac(self._jac, self._fails, x, self._stated_rows or memory.rows)
        memory.derivatives.put(key, found, KEPT_DERIVATIVES)
        if found.jacobian is not None:
            self._rows, self._sparse = found.jacobian.shape[0], found.sparse
        return found

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes no runs, except the values of f for the workers of a SciPy solve."""
        expect_parcels(self)
        identity = copy.copy(self._identity)
        identity.process = os.getpid()
        solve = next(iter(solves_using(self)), None)
        runs = solve.memory(self).runs.items() if solve and solve.by_scipy else []
        sent_along = {key: run.f for key, run in runs}
        return {**self.__dict__, "_lock": None, "_identity": identity, "_sent_along": sent_along}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_identity" not in state:
            state = from_version_0_2_0(state)
        self.__dict__.update(state, _lock=threading.Lock())
        if self._identity.process == os.getpid():  # a copy in the same process is on its own
            self._identity = Identity()


def simulation_behind(function: Any) -> Simulation | None:
    owner = getattr(function, "__self__", None)
    return owner if isinstance(owner, Simulation) else None


def _run_in_a_worker(model: Callable[[Array], Any], fails: Failures, x: Array) -> ModelRun:
    """The model may use simulations too, whose runs must not outlast the solve in a pool."""
    return within(Solve(), run_model, model, fails, x)


def _read_x(x: Any) -> Array:
    x = np.atleast_1d(np.asarray(x))
    return x.astype(complex if x.dtype.kind == "c" else float, copy=False)
