"""A `Simulation` from solve to solve, behind wrappers, and on a budget."""

import copy
import inspect
import multiprocessing
import os
import pickle
import tempfile
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import NonlinearConstraint, fmin_slsqp, minimize
from support import INF, Recorded, assert_solves, ineq, solve

from fdipa_scipy import Simulation, fdipa

METHODS = [fdipa, "SLSQP", "trust-constr"]
START = [0.1, 0.2]
pytestmark = pytest.mark.filterwarnings("ignore:delta_grad == 0")


def run(sim, x0=START, method=fdipa, **options):
    arguments = {"jac": sim.jac, "constraints": sim.constraint, "options": options}
    return minimize(sim.fun, x0, method=method, **arguments)


class Plant:
    """The point nearest to (2, 2) with x @ x <= limit, which is (r, r) for limit = 2 r^2."""

    def __init__(self, limit=2.0):
        self.limit, self.down, self.runs = limit, False, 0

    def __call__(self, x):
        self.runs += 1
        if self.down:
            raise ConnectionError
        return np.sum((x - 2) ** 2), [x @ x - self.limit, x[0] - 5]

    def jac(self, x):
        return 2 * (x - 2), [2 * x, [1, 0]]


class TestFromSolveToSolve:
    @pytest.mark.parametrize("second", METHODS)
    @pytest.mark.parametrize("first", METHODS)
    def test_the_model_may_change(self, first, second):
        sim = Simulation(plant := Plant(), jac=plant.jac)
        assert_solves(run(sim, method=first), [1, 1], 1e-3)
        plant.limit = 0.5
        assert_solves(run(sim, method=second), [0.5, 0.5], 1e-3)

    @pytest.mark.parametrize("method", [fdipa, "SLSQP"])
    def test_a_retry_after_an_outage_runs_the_model(self, method):
        sim = Simulation(plant := Plant(), ub=[0, 0], fails=ConnectionError)
        plant.down = True
        with np.errstate(invalid="ignore"):
            assert not run(sim, method=method).success
        plant.down = False
        assert_solves(run(sim, method=method), [1, 1])

    @pytest.mark.parametrize("method", [fdipa, "SLSQP"])
    def test_no_run_passes_between_a_solve_and_direct_calls(self, method):
        sim = Simulation(plant := Plant(0.5))
        sim.fun(START)
        plant.limit = 2
        res = run(sim, method=method)
        assert_solves(res, [1, 1])
        plant.limit = 3
        assert_allclose(sim.constraint.fun(res.x)[0], -1, atol=1e-4)
        assert_allclose(sim.constraint.fun(START)[0], 0.05 - 3)

    @pytest.mark.parametrize("inner", [fdipa, "SLSQP"])
    def test_solves_inside_a_solve(self, inner):
        def radius(limit):
            plant.limit = limit[0]
            return (run(sim, method=inner, ftol=1e-12).x[0] - 0.8) ** 2

        sim = Simulation(plant := Plant(), jac=plant.jac)
        assert_solves(solve(radius, [2.0], {"gtol": 1e-4}, bounds=[(0.5, 3)]), [1.28], 1e-2)

    @pytest.mark.parametrize("threaded", [("fun",), ("fun", "rows")])
    def test_wrappers_that_call_from_a_thread(self, threaded):
        sim = Simulation(plant := Plant())
        with ThreadPoolExecutor(1) as pool:
            parts = {"fun": sim.fun, "rows": sim.constraint.fun}
            for name in threaded:
                parts[name] = lambda x, part=parts[name]: pool.submit(part, x).result()
            for plant.limit, radius in ((2, 1), (0.5, 0.5)):
                rows = NonlinearConstraint(parts["rows"], -INF, 0)
                assert_solves(solve(parts["fun"], START, constraints=rows), [radius, radius])
        assert sim.count == run_count(2) + run_count(0.5)

    def test_the_number_of_rows_may_change(self):
        caps = [1.0]
        sim = Simulation(lambda x: (np.sum((x - 2) ** 2), x[: len(caps)] - caps))
        assert_solves(run(sim), [1, 2])
        caps.append(0.5)
        assert_solves(run(sim), [1, 0.5])

    def test_clear(self):
        sim = Simulation(plant := Plant(), jac=(jac := Recorded(plant.jac)))
        for runs in (1, 2):
            for _ in range(2):
                sim.fun(START), sim.jac(START)
            assert sim.count == plant.runs == len(jac.points) == runs
            sim.clear()


def run_count(limit):
    run(sim := Simulation(Plant(limit)))
    return sim.count


class TestFailures:
    @pytest.mark.parametrize(
        "failure", [np.nan, (np.nan, np.nan), (1.0, np.nan), (np.nan, [np.nan]), (INF, INF)]
    )
    @pytest.mark.parametrize("ub", [0, [0, 0]])
    @pytest.mark.parametrize("failing", [1, 4])
    def test_one_nan_fails_every_row(self, failing, ub, failure):
        sim = Simulation(lambda x: failure if sim.count == failing else Plant()(x), ub=ub)
        assert_solves(run(sim), [1, 1])

    @pytest.mark.parametrize("failure", [np.nan, (np.nan, np.nan)])
    def test_one_nan_fails_the_derivatives(self, failure):
        jac = Recorded(lambda x: failure if len(jac.points) == 2 else Plant().jac(x))
        assert_solves(run(Simulation(Plant(), jac=jac)), [1, 1])

    @pytest.mark.parametrize("failing", [1, 2])
    def test_a_sparse_jacobian_that_fails_takes_no_dense_array(self, failing):
        def derivatives(x):
            if len(jac.points) == failing:
                raise ArithmeticError
            return 2 * (x - 1), sparse.identity(n, format="csr")

        n, jac = 3000, Recorded(derivatives)
        sim = Simulation(
            lambda x: (np.sum((x - 1) ** 2), x), ub=0.5, jac=jac, fails=ArithmeticError
        )
        tracemalloc.start()
        try:
            res = run(sim, np.ones(n) * (failing == 1))
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert_solves(res, np.full(n, 0.5))
        assert peak < 8 * n * n / 2


def logged_profit(x):
    with open(os.environ["LOG_OF_RUNS"], "a") as log:
        print(x.tobytes().hex(), file=log)
    return -np.sum((x - 2) ** 2), [x @ x - 2]


def logged_loss(x):
    profit, rows = logged_profit(x)
    return -profit, rows


PROFIT = Simulation(logged_profit)


def loss(x, sim=None, unit=1.0):
    return -(sim or PROFIT).fun(unit * x)


def margin(x, sim=None, unit=1.0):
    return -(sim or PROFIT).constraint.fun(unit * x)


def wrapped(kind):
    """The simulation, the objective and the constraint."""
    sim = PROFIT if kind.startswith("global") else Simulation(logged_profit)
    own, halved = {"sim": sim}, {"sim": sim, "unit": 0.5}
    return sim, *{
        "global": (loss, sim.constraint),
        "global, both": (loss, ineq(margin)),
        "partial": (partial(loss, **own), sim.constraint),
        "constraint in other units": (partial(loss, **halved), ineq(partial(margin, **halved))),
        "lambda in other units": (partial(loss, **halved), ineq(lambda x: margin(x, **halved))),
    }[kind]


WRAPPERS = [
    "global",
    "global, both",
    "partial",
    "constraint in other units",
    "lambda in other units",
]


@pytest.fixture
def logged(tmp_path, monkeypatch):
    """A function that gives the runs since it was last called, in whichever process."""

    def take():
        runs = log.read_text().split()
        log.write_text("")
        return runs

    (log := tmp_path / "runs").touch()
    monkeypatch.setenv("LOG_OF_RUNS", str(log))
    PROFIT.count = 0
    return take


@pytest.fixture(params=["count", "threads", "executor", "pool"])
def workers(request, logged):
    pools = {"threads": ThreadPoolExecutor, "executor": ProcessPoolExecutor}
    if request.param == "count":
        yield 2
    else:
        with pools.get(request.param, multiprocessing.Pool)(2) as pool:
            yield pool.map


def skip_without_scipys_workers():
    if "workers" not in inspect.getsource(inspect.getmodule(fmin_slsqp)):
        pytest.skip("SciPy's own methods take `workers` from 1.16")


def solve_and_return(x0):
    return run(sim := Simulation(Plant()), x0), sim


class TestWorkers:
    def check(self, kind, workers, logged):
        sim, fun, constraint = wrapped(kind)
        alone, runs = solve(fun, START, constraints=constraint), logged()
        sim.count = 0
        res = solve(fun, START, {"workers": workers}, constraints=constraint)
        assert res.success
        assert_array_equal(res.x, alone.x)
        assert sorted(logged()) == sorted(set(runs))
        assert sim.count == len(runs)

    @pytest.mark.parametrize("kind", WRAPPERS)
    def test_a_wrapper_changes_neither_the_runs_nor_their_count(self, kind, workers, logged):
        self.check(kind, workers, logged)

    def test_a_worker_that_imports_the_simulation_anew(self, logged):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            self.check("global, both", pool.map, logged)

    @pytest.mark.parametrize("kind", ["global", "partial"])
    def test_a_wrapper_under_scipys_workers(self, kind, workers, logged):
        skip_without_scipys_workers()
        sim, fun, constraint = wrapped(kind)
        options = {"workers": workers}
        res = minimize(fun, START, method="SLSQP", constraints=constraint, options=options)
        assert_solves(res, [1, 1], 1e-4)
        assert type(res.jac) is np.ndarray
        runs = logged()
        # Only a simulation that is pickled with the wrapper takes along what the constraints found.
        assert sim.count == len(runs) <= len(set(runs)) + len(START) * (kind == "global")

    def test_copies_that_differ_keep_their_own_runs(self, workers):
        tight = copy.deepcopy(wide := Simulation(Plant()))
        tight._model.limit = 0.5
        rows = [ineq(partial(margin, sim=sim)) for sim in (wide, tight)]
        assert_solves(solve(wide.fun, START, {"workers": workers}, constraints=rows), [0.5, 0.5])
        assert wide.count == tight.count

    def test_a_sweep_over_a_pool_is_counted_and_gives_plain_values(self):
        sim, points = Simulation(Plant()), np.eye(2)
        with ProcessPoolExecutor(2) as pool:
            found = [*pool.map(sim.fun, points), *pool.map(sim.constraint.fun, points + 1)]
        assert [type(value) for value in found] == [np.float64] * 2 + [np.ndarray] * 2
        assert (found[0], sim.count) == (5, 4)

    def test_a_simulation_that_travels_leaves_no_files(self, tmp_path, monkeypatch):
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
        with ProcessPoolExecutor(2) as pool:
            found = list(pool.map(solve_and_return, np.eye(2)))
        assert all(res.success and pickle.loads(pickle.dumps(sim)).count for res, sim in found)
        assert not [path for path in tmp_path.iterdir() if not path.name.startswith("pymp-")]


class TestBudget:
    @pytest.mark.parametrize("maxruns", [0, 1, 2, 7, 12])
    @pytest.mark.parametrize("x0", [START, [300, 400]])
    @pytest.mark.parametrize("options", [{}, {"finite_diff": "3-point"}])
    def test_it_ends_the_run_as_other_limits_do(self, options, x0, maxruns):
        sim = Simulation(plant := Plant())
        res = run(sim, x0, maxruns=maxruns, **options)
        assert (res.status, plant.runs, sim.count) == (10, maxruns, maxruns)
        assert "Raise `maxruns`" in res.message
        assert np.isnan(res.fun) or (res.x @ res.x < 2 and res.fun == plant(res.x)[0])
        assert_solves(run(sim, warm_start=res), [1, 1])

    def test_small_budgets_add_up_to_the_answer(self):
        sim, res = Simulation(Plant()), None
        for _ in range(20):
            if (res := run(sim, [300, 400], maxruns=20, warm_start=res)).success:
                break
        assert_solves(res, [1, 1])

    def test_a_budget_that_suffices_changes_nothing(self):
        free = run(sim := Simulation(Plant()))
        limited = run(sim, maxruns=sim.count)
        assert limited.success
        assert_array_equal(limited.x, free.x)

    @pytest.mark.parametrize("kind", ["direct", "global, both", "lambda in other units"])
    @pytest.mark.parametrize("maxruns", [2, 11])
    def test_with_workers(self, maxruns, kind, workers, logged):
        direct = Simulation(logged_loss)
        sim, fun, rows = (
            (direct, direct.fun, direct.constraint) if kind == "direct" else wrapped(kind)
        )
        res = solve(fun, START, {"maxruns": maxruns, "workers": workers}, constraints=rows)
        assert res.status == 10
        assert maxruns - 2 < sim.count == len(logged()) <= maxruns

    @pytest.mark.parametrize("caught", [Exception, BaseException])
    def test_a_wrapper_that_catches_everything_gives_no_success(self, caught):
        def safe(x):
            try:
                return sim.fun(x)
            except caught:
                return 7.0

        sim = Simulation(Plant())
        res = solve(safe, START, {"maxruns": 5})
        assert (res.status, sim.count) == (10, 5)

    def test_maxfev_keeps_its_meaning(self):
        res = run(sim := Simulation(Plant()), [300, 400], maxfev=5, maxruns=1000)
        assert res.nfev <= 5 < sim.count
        assert "Raise `maxfev`" in res.message

    def test_it_needs_a_simulation(self):
        with pytest.raises(ValueError, match="`maxruns` limits the runs of a `Simulation`"):
            solve(np.sum, START, {"maxruns": 50})
