"""Any options, their documented defaults among them, go with any form of the same problem."""

import contextlib
import io
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import INF, Recorded, solve
from test_arrays import FORMS

from fdipa_scipy import Simulation
from fdipa_scipy._adapter.options import IGNORED, OPTIONS

TARGET, ANSWER = np.array([3.0, 4, 1, 5]), [0.6, 0.8, 0.5, 2]


def in_threads(function, points):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(function, points))


# The first value of each is its default.
VALUES = {
    "maxiter": [1000, 0, 3, 500.0, INF, np.int64(200)],
    "maxfev": [None, 0, 7, 1e6, INF],
    "maxruns": [None, INF],  # a finite one needs a `Simulation`
    "maxtime": [None, 1e3, INF],
    "gtol": [None, 1e-7, 1e-6, np.float32(1e-5)],
    "ftol": [None, 1e-6],
    "tol": [None, 1e-6],
    "barrier_tol": [1e-10, 1e-7],
    "xtol": [0, 1e-14],
    "finite_diff": ["2-point", "3-point"],
    "eps": [None, 1e-8, [1e-7] * 4],
    "finite_diff_rel_step": [None, 1.6e-8, np.full(4, 1e-7)],
    "workers": [1, np.int64(1), map, in_threads],
    "check_derivatives": [False, True, np.True_],
    "verbose": [0, 1, 2, 3],
    "disp": [False, True, 1],
    "iprint": [1, 0, 2],
    "history": [False, True],
    "warm_start": [None],
    "hessian": ["auto", "bfgs", "lbfgs"],
    "multiplier_update": ["centered", "newton"],
    "weights": ["corrector", "constant"],
    "search": ["arc", "line"],
    "equalities": ["two-sided", "one-sided"],
    "alpha": [0.7, 0.5],
    "eta": [1e-4, 0.1],
    "nu": [0.5, 0.8],
    "phi": [1, 2.0],
    "variant": ["default"],
}
OPTION_DRAWS = st.fixed_dictionaries(
    {},
    optional={name: st.sampled_from([*values, None]) for name, values in VALUES.items()}
    | {name: st.sampled_from([1, None]) for name in IGNORED},
)
BOUNDS = [
    [(None, None), (0, None), (-INF, 0.5), (2, 2)],
    np.array([(-9, 9), (0, INF), (np.nan, 0.5), (2, 2)]),
    Bounds([-INF, 0, -INF, 2], [INF, INF, 0.5, 2], keep_feasible=True),
]
LINEAR = [
    [],
    [LinearConstraint([1, 1, 0, 0], -INF, 5)],
    [LinearConstraint(sparse.csr_matrix([[1, 0, 0, 1], [4, -3, 0, 0]]), [0, 0], [9, 0])],
]


def distance(x):
    return (x - TARGET) @ (x - TARGET)


def radius(x):
    return x[:2] @ x[:2]


def radius_gradient(x):
    return 2 * x * [1, 1, 0, 0]


@st.composite
def problems(draw):
    """The point of a cylinder that is nearest to the target, and the objective as recorded."""
    form = draw(st.sampled_from([np.asarray, *FORMS.values()]))

    def formed(function):
        return lambda *arguments: form(function(*arguments))

    fun, jac = Recorded(formed(distance)), formed(lambda x: 2 * (x - TARGET))
    objective = draw(
        st.sampled_from(
            [
                {"fun": fun},
                {"fun": fun, "jac": "3-point"},
                {"fun": fun, "jac": jac},
                {"fun": lambda x, k: (fun(x), jac(x)), "jac": True, "args": 1},
                {"fun": fun, "jac": jac, "hess": formed(lambda x: 2 * np.eye(4))},
                {"fun": fun, "jac": jac, "hessp": formed(lambda x, p: 2 * p)},
            ]
        )
    )
    hess = formed(lambda x, v: v[0] * np.diag([2.0, 2, 0, 0]))
    sim = Simulation(
        lambda x: (form(distance(x)), form(radius(x))),
        ub=1,
        jac=draw(st.sampled_from([None, lambda x: (jac(x), form(radius_gradient(x)))])),
    )
    row = draw(
        st.sampled_from(
            [
                {"type": "ineq", "fun": formed(lambda x, r: r - radius(x)), "args": [1]},
                NonlinearConstraint(formed(radius), -INF, 1),
                NonlinearConstraint(formed(radius), -1, [1], formed(radius_gradient), hess),
                NonlinearConstraint(formed(radius), -INF, 1, finite_diff_jac_sparsity=[1, 1, 0, 0]),
                sim.constraint,
            ]
        )
    )
    if row is sim.constraint:
        objective = {"fun": sim.fun, "jac": sim.jac}
    return fun, {
        **objective,
        "x0": draw(st.sampled_from([[0, 0, 0, 0], np.full(4, 3.0), np.float32([0.1] * 4)])),
        "bounds": draw(st.sampled_from(BOUNDS)),
        "constraints": draw(st.sampled_from([list, tuple, iter]))(
            [row, *draw(st.sampled_from(LINEAR))]
        ),
        "callback": draw(st.sampled_from([None, len, lambda intermediate_result: None])),
    }


def test_every_option_is_drawn_with_its_documented_default():
    assert VALUES.keys() == set(OPTIONS)
    reference = (Path(__file__).parent.parent / "docs" / "reference.md").read_text("utf-8")
    documented = re.findall(r'^\| `(\w+)` \| `?([\d.e-]+|False|"[\w-]+")[`; ]', reference, re.M)
    assert len(documented) > 10
    for name, text in documented:
        assert eval(text) in VALUES[name][:2]


@settings(max_examples=max(150, settings().max_examples))
@given(problems(), OPTION_DRAWS)
def test_any_options_with_any_forms(problem, options):
    fun, arguments = problem
    with contextlib.redirect_stdout(io.StringIO()):
        res = solve(**arguments, options=options)
    limits = {name: INF if options.get(name) is None else options[name] for name in VALUES}
    assert len(fun.points) <= res.nfev <= limits["maxfev"]
    assert res.nit <= limits["maxiter"]
    assert all(radius(x) < 1 and x[1] > 0 and x[2] < 0.5 and x[3] == 2 for x in fun.points)
    assert ("history" in res) == bool(options.get("history"))
    assert "success" in repr(pickle.loads(pickle.dumps(res)))
    if res.success or min(limits["maxiter"], limits["maxfev"]) > 100:
        # Straight steps along a curved boundary can stay so short that the iterations run out.
        crawled = options.get("search") == "line" and res.nit >= 1000
        assert res.success or crawled, res.message
        np.testing.assert_allclose(res.x, ANSWER, atol=1e-3)
    else:
        assert res.status in (9, 10)
