"""`Simulation`: one model that gives the objective and the constraints together."""

from __future__ import annotations

import contextlib
import hashlib
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from .._engine.problem.values import as_array
from .._engine.terms.arrays import Array
from .bounds import read_row_limits
from .mailbox import Mailbox

KEPT_BYTES = 10_000_000  # of older runs, in case a solver comes back to one
BYTES_FOR_A_RUN = 4000  # charged beside its rows, so that a small model keeps thousands at most
RUNS_FOR_A_VARIABLE = 4  # second-order differences, of the constraints and of the objective
FEWEST_RUNS = 32  # a search, or the smallest batch of differences
KEPT_DERIVATIVES = 2  # the iterate's and a trial's

Failures = tuple[type[BaseException], ...]


class _Run(NamedTuple):
    """What the model returned, in its own precision; `c` is None if it failed."""

    f: Any
    c: Array | None


_FAILED = _Run(math.inf, None)  # trust-constr shrinks its region at inf, but not at NaN


class Simulation:
    """One model that gives the objective and the constraints, and is run once for each x.

    Parameters
    ----------
    model : callable
        ``model(x) -> (f, c)``, with `f` a number and `c` a number or a vector.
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

    Only the latest runs are remembered: those of one gradient's differences, or 10 MB of them.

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
        self._model, self._jac, self._fails = model, jac, _read_failures(fails)
        self._rows: int | None = None if lower.size == 1 else lower.size
        self._rows_from = "`lb` and `ub` have"
        self._outbox: Mailbox | None = None
        self._sent_along: dict[bytes, Any] = {}  # in a copy, the original's values of f
        self._start_afresh()
        self._count = 0
        self.jac = None if jac is None else self._gradient
        self.constraint = NonlinearConstraint(
            self._values,
            *((lower.item(), upper.item()) if lower.size == 1 else (lower, upper)),
            jac="2-point" if jac is None else self._jacobian,
        )

    @property
    def count(self) -> int:
        self._collect()
        return self._count

    @count.setter
    def count(self, count: int) -> None:
        self._collect()
        self._count = count

    def fun(self, x: Any) -> Any:
        """The objective at x; inf where the model fails."""
        x = _read_x(x)
        known = self._sent_along.get(_key(x)) if self._sent_along else None
        return self._run(x).f if known is None else known

    def _values(self, x: Any) -> Array:
        x = _read_x(x)
        c = self._run(x).c
        return self._failed_rows(x.dtype) if c is None else c.copy()

    def _gradient(self, x: Any) -> Array:
        x = _read_x(x)
        found = self._differentiate(x)
        return np.full(len(x), math.nan) if found is None else found[0].copy()

    def _jacobian(self, x: Any) -> Any:
        x = _read_x(x)
        found, rows = self._differentiate(x), 1 if self._rows is None else self._rows
        return np.full((rows, len(x)), math.nan) if found is None else found[1].copy()

    def _failed_rows(self, dtype: Any) -> Array:
        """Infinitely far outside. One NaN stands for them all until their number is known."""
        if self._rows is None or dtype != np.float64:
            return np.full(1 if self._rows is None else self._rows, math.nan, dtype)
        return np.where(np.isfinite(self.constraint.ub), math.inf, -math.inf) * np.ones(self._rows)

    def _run(self, x: Array) -> _Run:
        key = _key(x)
        self._collect()
        with self._lock:
            if key in self._runs:
                self._runs.move_to_end(key)
                return self._runs[key]
            self._count += 1
        run = _run_model(self._model, self._fails, x)
        self._keep(key, len(x), run)
        if self._outbox is not None:
            # More than one gradient's runs would only fill the disk, so the rest are just counted.
            self._outbox.post((key, len(x), run if self._posted < 2 * len(x) else None))
            self._posted += 1
        return run

    def _collect(self) -> None:
        """SciPy's own `workers` send away copies of `fun`, and take back only its value."""
        if self._inbox is not None and self._inbox.at_home:
            with self._lock:
                for letter in self._inbox.collect():
                    self._receive(*letter)

    def _run_all(
        self, points: Sequence[Array], spread: Callable[..., None], ready: Callable[[int], None]
    ) -> None:
        """Sends the new points to the workers, and reports each index once its run is kept."""
        new: dict[bytes, list[int]] = {}
        for index, x in enumerate(points):
            if (key := _key(x)) in self._runs:
                ready(index)
            else:
                new.setdefault(key, []).append(index)
        keys = list(new)

        def receive(k: int, run: _Run) -> None:
            self._receive(keys[k], len(points[0]), run)
            for index in new[keys[k]]:
                ready(index)

        task = partial(_run_model, self._model, self._fails)
        spread(task, [points[new[key][0]] for key in keys], receive)

    def _receive(self, key: bytes, n: int, run: _Run | None) -> None:
        with self._lock:
            self._count += 1
        if run is not None:
            self._keep(key, n, run)

    def _keep(self, key: bytes, n: int, run: _Run) -> None:
        if run.c is not None and run.c.size != self._rows:
            if self._rows is not None:
                raise ValueError(
                    f"`model` returned {run.c.size} constraint values, "
                    f"but {self._rows_from} {self._rows}."
                )
            self._rows, self._rows_from = run.c.size, "at first it returned"
        needed = FEWEST_RUNS + (RUNS_FOR_A_VARIABLE * n if self._jac is None else 0)
        room = max(needed, KEPT_BYTES // (BYTES_FOR_A_RUN + 8 * (self._rows or 0)))
        with self._lock:
            _remember(self._runs, key, run, room)

    def _differentiate(self, x: Array) -> tuple[Array, Any] | None:
        """None where the model or `jac` fails."""
        assert self._jac is not None
        key = _key(x)
        with self._lock:
            if key in self._derivatives:
                return self._derivatives[key]
            if self._runs.get(key, _Run(0.0, x)).c is None:
                return None
        try:
            returned = self._jac(x.copy())
        except self._fails:
            found = None
        else:
            found = _read_derivatives(returned, self._rows, len(x))
        with self._lock:
            _remember(self._derivatives, key, found, KEPT_DERIVATIVES)
        return found

    def _start_afresh(self) -> None:
        self._lock, self._posted = threading.RLock(), 0
        self._inbox: Mailbox | None = None
        self._runs: OrderedDict[bytes, _Run] = OrderedDict()
        self._derivatives: OrderedDict[bytes, tuple[Array, Any] | None] = OrderedDict()

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes only f from the remembered runs. From another process, it reports back."""
        self._collect()
        with self._lock, contextlib.suppress(OSError):
            if self._inbox is None or not self._inbox.at_home:
                self._inbox = Mailbox()
        with self._lock:
            values = {key: run.f for key, run in self._runs.items()}
        left_out = dict.fromkeys(("_lock", "_inbox", "_runs", "_derivatives"))
        return {**self.__dict__, **left_out, "_outbox": self._inbox, "_sent_along": values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self._outbox is not None and self._outbox.at_home:
            self._outbox = None
        self._start_afresh()


def simulation_behind(function: Any) -> Simulation | None:
    owner = getattr(function, "__self__", None)
    return owner if isinstance(owner, Simulation) else None


def _run_model(model: Callable[[Array], Any], fails: Failures, x: Array) -> _Run:
    try:
        returned = model(x.copy())
    except fails:
        return _FAILED if x.dtype == float else _Run(complex(math.nan, math.nan), None)
    f, c = (as_array(part, "model") for part in _pair(returned, "model", "(f, c)"))
    if f.size != 1:
        raise ValueError(f"`model` must return (f, c) with a scalar f, not shape {f.shape}.")
    if c.squeeze().ndim > 1:
        raise ValueError(f"`model` must return (f, c) with a vector c, not shape {c.shape}.")
    return _Run(f.ravel()[0], c.ravel())


def _read_derivatives(returned: Any, m: int | None, n: int) -> tuple[Array, Any]:
    df, dc = _pair(returned, "jac", "(df, dc)")
    df, dc = as_array(df, "jac"), dc.copy() if sparse.issparse(dc) else as_array(dc, "jac")
    if df.size != n or df.squeeze().ndim > 1:
        raise ValueError(f"`jac` must return (df, dc) with df of shape {(n,)}, not {df.shape}.")
    given = dc.shape
    if dc.ndim < 2 and (math.prod(given) in (0, n) or n == 1):
        dc = dc.reshape((-1, n))
    if dc.ndim != 2 or dc.shape != (dc.shape[0] if m is None else m, n):
        rows = "m" if m is None else m
        raise ValueError(f"`jac` must return (df, dc) with dc of shape ({rows}, {n}), not {given}.")
    return df.ravel(), dc


def _pair(returned: Any, name: str, form: str) -> tuple[Any, Any]:
    try:
        if isinstance(returned, dict | set | str):
            raise TypeError
        first, second = returned
    except (TypeError, ValueError):
        raise ValueError(f"`{name}` must return a pair {form}, not {returned!r:.80}.") from None
    return first, second


def _read_failures(fails: Any) -> Failures:
    types = tuple(fails) if isinstance(fails, tuple | list | set | frozenset) else (fails,)
    if not all(isinstance(kind, type) and issubclass(kind, BaseException) for kind in types):
        raise TypeError(f"`fails` must be an exception type or a tuple of them, not {fails!r:.60}.")
    return types


def _read_x(x: Any) -> Array:
    x = np.atleast_1d(np.asarray(x))
    return x.astype(complex if x.dtype.kind == "c" else float, copy=False)


def _key(x: Array) -> bytes:
    """A digest, so that n difference points do not take n^2 numbers. Adding 0 makes -0.0 0.0."""
    return x.dtype.char.encode() + hashlib.sha256((x + 0.0).tobytes()).digest()


def _remember(memory: OrderedDict[bytes, Any], key: bytes, value: Any, room: int) -> None:
    memory[key] = value
    while len(memory) > room:
        memory.popitem(last=False)
