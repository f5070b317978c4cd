"""Workers never hang, stop at once, keep the limits, and change no bit of the result."""

import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import rosen, rosen_der
from support import Recorded, assert_solves, distance_to, ineq, solve

FOREVER = 600  # seconds; a test that waited for such a call would not pass unnoticed
POOLS = {
    "executor": ProcessPoolExecutor,
    "pool": multiprocessing.Pool,
    "threads": ThreadPoolExecutor,
    "thread pool": ThreadPool,
}
OUTPUT = np.zeros(1)


@pytest.fixture(params=["count", *POOLS, "futures", "map"])
def workers(request):
    if request.param in ("count", "map"):
        yield 2 if request.param == "count" else map
    elif request.param == "futures":
        with ThreadPoolExecutor(2) as pool:
            yield lambda function, points: [pool.submit(function, x) for x in points]
    else:
        with POOLS[request.param](2) as pool:
            yield pool.map


def disc(x):
    return 1 - x @ x


def disc_into_one_array(x):
    OUTPUT[0] = disc(x)
    return OUTPUT


def rosen_into_one_array(x):
    OUTPUT[0] = rosen(x)
    return OUTPUT


@pytest.mark.parametrize("one", [1, np.int64(1), True])
def test_one_worker_is_a_run_in_series(one):
    res = solve(distance_to(3, 4), [0, 0], {"workers": one}, constraints=ineq(disc))
    assert_solves(res, [0.6, 0.8])


@pytest.mark.parametrize("workers", ["count", "executor", "pool", "map"], indirect=True)
def test_the_same_bits_from_functions_that_reuse_their_array(workers):
    problem = {"x0": np.linspace(0, 0.2, 16), "constraints": ineq(disc_into_one_array)}
    series, spread = (
        solve(rosen_into_one_array, options={"maxiter": 3, "workers": w}, **problem)
        for w in (1, workers)
    )
    assert_array_equal(spread.x, series.x)
    assert (spread.nfev, spread.constr_nfev) == (series.nfev, series.constr_nfev)


class Wrapped:
    """Holds a handle of a C library, whose pickling raises `ValueError`."""

    def __init__(self):
        self.handle = ctypes.pointer(ctypes.c_double())

    def margin(self, x):
        return disc(x)


def test_a_constraint_that_cannot_be_pickled_runs_in_series(workers):
    res = solve(rosen, [0, 0], {"workers": workers}, constraints=ineq(Wrapped().margin))
    assert_solves(res, [0.786415, 0.617698])


@pytest.mark.parametrize("workers", ["count", "executor", "pool"], indirect=True)
@pytest.mark.parametrize("fun", [lambda x: rosen(x), Wrapped().margin])
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_an_objective_that_cannot_be_pickled_is_refused(workers, fun, jac):
    with pytest.raises(ValueError, match="must be picklable"):
        solve(fun, [0, 0], {"workers": workers, "check_derivatives": True}, jac=jac)


def test_an_objective_that_the_pool_cannot_unpickle_is_refused(monkeypatch):
    with multiprocessing.Pool(1) as pool:
        late = types.ModuleType("defined_after_the_pool_started")
        exec("def fun(x): return x @ x", vars(late))
        monkeypatch.setitem(sys.modules, late.__name__, late)
        with pytest.raises(ValueError, match="could not unpickle"):
            solve(late.fun, [1, 1], {"workers": pool.map})


class Awkward(Exception):
    """It can be neither pickled nor made again from its `args`."""

    def __init__(self, where, why):
        super().__init__(f"{why} at {where}")
        self.why, self.lock = why, threading.Lock()


def raising(x, kind):
    if x.any():
        raise Awkward("a probe", "no mesh") if kind is Awkward else kind("no mesh")
    return 0.0


@pytest.mark.parametrize("kind", [Awkward, StopIteration, SystemExit, KeyboardInterrupt])
def test_any_exception_reaches_the_caller(workers, kind):
    with pytest.raises(kind, match="no mesh") as caught:
        solve(raising, [0, 0], {"workers": workers}, args=(kind,))
    assert kind is not Awkward or caught.value.why == "no mesh"


def one_fails_and_the_others_last(x, how, folder):
    if x[0]:
        while not (folder / "started").exists():
            time.sleep(0.01)
        if how == "raise":
            raise ZeroDivisionError
        if how == "die":
            os._exit(3)
        os.kill(multiprocessing.parent_process().pid, signal.SIGINT)
    if x.any():
        try:
            (folder / "started").touch()
            time.sleep(FOREVER)
        finally:
            (folder / "tidied").touch()
    return 0.0


@pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")
@pytest.mark.parametrize(
    ("how", "error"),
    [("raise", ZeroDivisionError), ("die", RuntimeError), ("^C", KeyboardInterrupt)],
)
def test_busy_processes_are_stopped(how, error, tmp_path):
    before = set(multiprocessing.active_children())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error) as caught:
            solve(one_fails_and_the_others_last, np.zeros(6), {"workers": 2}, args=(how, tmp_path))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert set(multiprocessing.active_children()) <= before
    assert (tmp_path / "tidied").exists()
    assert how != "die" or "exit code 3" in str(caught.value)
    assert how != "^C" or caught.value.result.fun == 0


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ThreadPool])
def test_an_error_neither_waits_for_other_threads_nor_lets_them_go_on(kind):
    def fun(x):
        if x[1]:
            raise ZeroDivisionError
        if x.any():
            waited.append(release.wait(20))
        return 0.0

    release, waited = threading.Event(), []
    with kind(2) as pool:
        with pytest.raises(ZeroDivisionError):
            solve(fun, np.zeros(40), {"workers": pool.map})
        assert not waited
        release.set()
        pool.map(bool, [0, 0])
    assert len(waited) <= 2


@pytest.mark.parametrize("workers", ["threads", "thread pool", "futures", "map"], indirect=True)
def test_maxtime_holds_within_a_batch(workers, monkeypatch):
    fun = Recorded(rosen)
    monkeypatch.setattr(time, "time", lambda: float(len(fun.points)))
    res = solve(fun, np.zeros(300), {"maxtime": 20.5, "workers": workers})
    assert (res.status, res.nfev) == (11, len(fun.points))
    assert 21 <= res.nfev <= 22


def overflow_setting(x):
    return float(np.geterr()["over"] == "raise") + x @ x


def test_the_callers_errstate_holds(workers):
    with np.errstate(over="raise"):
        res = solve(overflow_setting, [1, 1], {"workers": workers})
    assert_solves(res, [0, 0])


def nested(x0):
    return solve(rosen, x0, {"workers": 2}).x


def test_inside_a_pool_whose_workers_may_have_no_children():
    with multiprocessing.Pool(1) as pool:
        assert_array_equal(pool.apply(nested, ([0, 0],)), solve(rosen, [0, 0]).x)


@pytest.mark.parametrize("count", [1, 3])
def test_a_map_that_miscounts(count):
    with pytest.raises(ValueError, match=f"{count} values for 2 points"):
        solve(rosen, [0, 0], {"workers": lambda function, points: [0.0] * count})


def test_a_map_sees_plain_points_values_and_exceptions():
    def fun(x):
        if x[0] > 0:
            raise OverflowError
        return distance_to(-1, 2)(x)

    def forgiving(function, points):
        for x in np.array(points):
            try:
                yield 1.0 * function(x)
            except OverflowError:
                yield np.nan

    assert_solves(solve(fun, [0, 0], {"workers": forgiving}), [-1, 2])


def test_an_exception_brings_its_traceback():
    with pytest.raises(OverflowError) as caught:
        solve(raising, [0, 0], {"workers": 2}, args=(OverflowError,))
    assert "in raising" in str(caught.value.__cause__)


def overflowing(x):
    np.exp(np.full(1, 1e3))
    return float(x @ x)


class Log:
    """Like an open file, it cannot be pickled."""

    def __init__(self):
        self.lock, self.lines = threading.Lock(), []

    def write(self, text):
        self.lines.append(text)


@pytest.mark.parametrize("mode", ["log", "call", "ignore"])
@pytest.mark.parametrize("own_pool", [False, True])
def test_a_handler_of_numpys_errors_that_cannot_be_pickled_still_gets_them(own_pool, mode):
    log = Log()
    handler = log if mode == "log" else lambda kind, flags: log.write(kind)
    with ProcessPoolExecutor(2) as pool, np.errstate(over=mode, call=handler):
        res = solve(overflowing, [1.0, 1.0], {"workers": pool.map if own_pool else 2})
    assert res.success
    assert len(log.lines) == res.nfev * (mode != "ignore")
    assert all("overflow" in line for line in log.lines)
