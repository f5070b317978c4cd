"""`Simulation` runs its model once for each x, whoever asks and from wherever."""

import ast
import copy
import graphlib
import inspect
import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import fmin_slsqp, minimize
from support import INF, Recorded, assert_solves

from fdipa_scipy import Simulation, fdipa

METHODS = [fdipa, "SLSQP", "trust-constr"]
NEAREST = [0.6, 0.8]
pytestmark = pytest.mark.filterwarnings("ignore:delta_grad == 0")


def disc(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2, [x @ x - 1, x[0] - 5]


def disc_derivatives(x):
    return 2 * (x - [3, 4]), [2 * x, [1, 0]]


def run(sim, x0=(0.1, 0.1), method=fdipa, **more):
    return minimize(sim.fun, x0, jac=sim.jac, method=method, constraints=sim.constraint, **more)


def repeats(points):
    return len(points) - len({x.tobytes() for x in points})


class Diverged(Exception):
    pass


def fragile(x):
    if x @ x > 1.02:
        raise Diverged
    return disc(x)


class Logged:
    """A model that notes each run in a file, from whichever process."""

    def __init__(self, model, path):
        self.model, self.path = model, path

    def __call__(self, x):
        with self.path.open("a") as log:
            print(x.tobytes().hex(), file=log)
        return self.model(x)

    def runs(self):
        return self.path.read_text().split()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("derivatives", [False, True])
@pytest.mark.parametrize("x0", [(0.1, 0.1), (3, -2)])
def test_one_run_for_each_x(method, derivatives, x0):
    model, jac = Recorded(disc), Recorded(disc_derivatives)
    sim = Simulation(model, jac=jac if derivatives else None)
    assert (sim.jac is not None, sim.count) == (derivatives, 0)
    assert_solves(run(sim, x0, method), NEAREST, 1e-3)
    assert sim.count == len(model.points)
    assert repeats(model.points) == repeats(jac.points) == 0


@pytest.mark.parametrize(
    ("method", "options"),
    [(fdipa, {}), (fdipa, {"finite_diff": "3-point"}), ("SLSQP", {}), ("trust-constr", {})],
)
def test_a_gradients_differences_are_remembered_however_many(method, options, monkeypatch):
    monkeypatch.setattr("fdipa_scipy._adapter.simulation.memory.KEPT_BYTES", 0)
    model = Recorded(lambda x: (np.sum((x - 1) ** 2), x[:3] ** 2 - 0.25))
    run(Simulation(model), np.zeros(150), method, options={"maxiter": 2, **options})
    assert len(model.points) > 300
    assert repeats(model.points) == 0


@pytest.mark.parametrize(("rows", "calls"), [(1, 8000), (20_000, 300)])
def test_memory_stops_growing(rows, calls):
    sim, held = Simulation(lambda x: (x[0], np.full(rows, x[1]))), []
    tracemalloc.start()
    try:
        for k in range(2 * calls):
            sim.fun([k, 0])
            if k in (calls - 1, 2 * calls - 1):
                held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[1] < min(1.2 * held[0], 12e6)


@pytest.fixture(params=["count", "threads", "executor", "pool"])
def workers(request):
    pools = {
        "threads": ThreadPoolExecutor,
        "executor": ProcessPoolExecutor,
        "pool": multiprocessing.Pool,
    }
    if request.param == "count":
        yield 2
    else:
        with pools[request.param](2) as pool:
            yield pool.map


@pytest.mark.parametrize("method", METHODS)
def test_workers_change_neither_the_runs_nor_their_count(method, workers, tmp_path):
    if method != fdipa and "workers" not in inspect.getsource(inspect.getmodule(fmin_slsqp)):
        pytest.skip("SciPy's own methods take `workers` from 1.16")
    model, alone = Logged(disc, tmp_path / "log"), Simulation(disc)
    sim = Simulation(model)
    limit = {"maxiter": 3} if method == "trust-constr" else {}  # it starts a pool for each gradient
    res = run(sim, method=method, options={"workers": workers, **limit})
    assert_array_equal(res.x, run(alone, method=method, options=limit).x)
    assert sim.count == len(model.runs()) == len(set(model.runs())) == alone.count


def test_failures_in_workers_are_counted(workers, tmp_path):
    model = Logged(fragile, tmp_path / "log")
    sim = Simulation(model, fails=Diverged)
    edge = [np.sqrt(1.02) - 1e-9, 0]  # a difference point fails
    assert_solves(run(sim, edge, options={"workers": workers}), NEAREST)
    assert sim.count == len(model.runs()) == len(set(model.runs()))


def test_a_model_that_cannot_be_pickled_still_goes_to_the_threads():
    sent = []

    def noting(function, points):
        sent.extend(points)
        return map(function, points)

    sim = Simulation(lambda x: disc(x))
    assert_solves(run(sim, options={"workers": noting}), NEAREST)
    assert len(sent) > sim.count / 2
    with pytest.raises(ValueError, match="picklable"):
        run(sim, options={"workers": 2})


@pytest.mark.parametrize("method", [fdipa, "SLSQP"])
@pytest.mark.parametrize("jac", [None, disc_derivatives])
def test_a_failed_run_shortens_the_step(method, jac):
    def model(x):
        points.append(x)
        if len({p.tobytes() for p in points if np.hypot(*(p - 0.1)) > 1e-3}) in (1, 2):
            raise Diverged  # the first two trials
        return disc(x)

    points = []
    sim = Simulation(model, jac=jac, fails=(KeyError, Diverged))
    assert_solves(run(sim, method=method), NEAREST, 1e-4)
    assert sim.count == len(points)
    assert repeats(points) == 0


def test_a_failed_derivative_shortens_the_step():
    def jac(x):
        points.append(x)
        if len(points) == 2:
            raise Diverged
        return disc_derivatives(x)

    points = []
    assert_solves(run(Simulation(disc, jac=jac, fails=Diverged)), NEAREST)


@pytest.mark.parametrize("ub", [0, [0, 0]])
@pytest.mark.parametrize("jac", [None, disc_derivatives])
def test_the_first_run_may_fail(ub, jac):
    def model(x):
        if not x.any():
            raise Diverged
        return disc(x)

    model = Recorded(model)
    assert_solves(run(Simulation(model, ub=ub, jac=jac, fails=Diverged), [0, 0]), NEAREST)
    assert repeats(model.points) == 0


def test_a_model_that_always_fails_gives_a_status():
    res = run(Simulation(lambda x: 1 // 0, fails=ArithmeticError))
    assert res.status == 13
    assert "cache" not in res.message


def test_other_exceptions_pass_through_and_are_not_remembered():
    sim = Simulation(fragile, fails=KeyError)
    for count in (1, 2):
        with pytest.raises(Diverged):
            run(sim, [3, 3])
        assert sim.count == count


def test_jac_is_not_called_where_the_model_failed():
    jac = Recorded(disc_derivatives)
    sim = Simulation(fragile, ub=[0, 0], jac=jac, fails=Diverged)
    assert [sim.fun([3, 3]), *sim.constraint.fun([3, 3])] == [INF] * 3
    assert np.isnan(sim.jac([3, 3])).all()
    assert sim.constraint.jac([3, 3]).shape == (2, 2)
    assert (sim.count, jac.points) == (1, [])


def test_equalities_ranges_and_a_sparse_jacobian():
    sim = Simulation(
        lambda x: (x @ x, [x[0] + x[1], x[2]]),
        lb=[2, 3],
        ub=[2, 4],
        jac=lambda x: (2 * x, sparse.csr_matrix([[1, 1, 0], [0, 0, 1]])),
    )
    assert_solves(run(sim, np.zeros(3)), [1, 1, 3])


@pytest.mark.parametrize(
    ("c", "dc", "answer"), [(lambda x: x[0], [1, 0], [0, 1]), (lambda x: [], [], [1, 1])]
)
def test_one_row_or_none(c, dc, answer):
    for jac in (None, lambda x: (2 * (x - 1), dc)):
        assert_solves(run(Simulation(lambda x: (np.sum((x - 1) ** 2), c(x)), jac=jac)), answer)


def test_complex_steps():
    assert_solves(run(Simulation(disc), options={"finite_diff": "cs"}), NEAREST, 1e-6)


def test_single_precision_reaches_the_solver():
    sim = Simulation(lambda x: [np.asarray(part, np.float32) for part in disc(x)])
    assert sim.fun([0, 0]).dtype == sim.constraint.fun([0, 0]).dtype == np.float32
    assert_allclose(run(sim).x, NEAREST, atol=1e-2)


def test_no_array_is_shared():
    output = np.zeros(1)

    def model(x):
        output[0], x[:] = x[0], -1
        return 0.0, output

    sim, x = Simulation(model), np.ones(1)
    sim.constraint.fun(x)[:] = 7
    sim.fun([2.0])
    assert (x[0], sim.constraint.fun([1])[0], sim.count) == (1, 1, 2)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda sim: pickle.loads(pickle.dumps(sim))])
def test_a_copy_works_on_its_own(duplicate):
    sim = Simulation(disc, jac=disc_derivatives, fails=Diverged)
    sim.fun([0, 0])
    twin = duplicate(sim)
    assert_solves(run(twin), NEAREST)
    assert sim.count == 1 < twin.count


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"model": 3}, TypeError, "`model` must be callable"),
        ({"jac": True}, TypeError, "`jac` must be callable"),
        ({"fails": Diverged()}, TypeError, "`fails` must be an exception type"),
        ({"lb": 1}, ValueError, "upper bound is less"),
        ({"lb": np.nan, "ub": np.nan}, ValueError, "NaN for a limit"),
        ({"ub": [0, 0, 0]}, ValueError, "2 constraint values, but `lb` and `ub` have 3"),
        ({"model": np.sum}, ValueError, r"`model` must return a pair \(f, c\)"),
        ({"model": lambda x: (x, x)}, ValueError, "a scalar f"),
        ({"model": lambda x: (0, np.eye(2))}, ValueError, "a vector c"),
        ({"model": lambda x: (0, None)}, ValueError, "`model` must return real numbers"),
        ({"model": lambda x: (x[0], -np.ones(1 + (x[0] != 0.1)))}, ValueError, "at first it"),
        ({"jac": lambda x: None}, ValueError, r"`jac` must return a pair \(df, dc\)"),
        ({"jac": lambda x: ([1], np.eye(2))}, ValueError, r"df of shape \(2,\)"),
        ({"jac": lambda x: (x, x)}, ValueError, r"dc of shape \(2, 2\)"),
    ],
)
def test_bad_input(change, error, text):
    with pytest.raises(error, match=text):
        run(Simulation(**{"model": disc, "fails": ValueError} | change))


def test_args_are_refused():
    with pytest.raises(TypeError, match="`args` cannot reach"):
        run(Simulation(disc), args=(1,))


def test_the_modules_of_a_simulation_import_each_other_in_no_circle():
    imports = {
        file.stem: {
            node.module
            for node in ast.walk(ast.parse(file.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.level == 1
        }
        for file in Path(inspect.getfile(Simulation)).parent.glob("*.py")
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order[-2:] == ["simulation", "__init__"]
