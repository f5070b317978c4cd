"""A callback's result resumes a run, and a damaged one is refused by name."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import OptimizeResult, basinhopping, rosen, rosen_der, rosen_hess
from support import HS71_SOLUTION, assert_solves, hs71, ineq, solve

import fdipa_scipy
from fdipa_scipy import fdipa

JOB = """
import os, pickle, sys, time
import numpy as np
from scipy.optimize import minimize, rosen, rosen_der
from fdipa_scipy import fdipa

def save(intermediate_result):
    with open("draft", "wb") as file:
        pickle.dump(intermediate_result, file)
    os.replace("draft", "checkpoint")
    if intermediate_result.nit == int(sys.argv[1]):
        print("saved", flush=True)
        time.sleep(600)

ball = {"type": "ineq", "fun": lambda x: 4 - x @ x}
minimize(rosen, -np.ones(8) / 2, jac=rosen_der, method=fdipa, constraints=ball, callback=save)
"""


def in_ball(**options):
    ball = ineq(lambda x: 4 - x @ x)
    return solve(rosen, -np.ones(8) / 2, options, jac=rosen_der, constraints=ball)


def test_a_killed_process_resumes_from_its_last_pickle(tmp_path, monkeypatch):
    whole = in_ball()
    done = 2 * whole.nit // 3
    monkeypatch.setenv("PYTHONPATH", str(Path(fdipa_scipy.__file__).parent.parent))
    command = [sys.executable, "-c", JOB, str(done)]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as job:
        try:
            assert job.stdout.readline() == "saved\n"
        finally:
            job.kill()
    checkpoint = pickle.loads((tmp_path / "checkpoint").read_bytes())
    assert (type(checkpoint), checkpoint.nit) == (OptimizeResult, done)
    resumed = in_ball(warm_start=checkpoint, history=True)
    assert_solves(resumed, whole.x)
    assert resumed.history["x"][0].tolist() == checkpoint.x.tolist()
    assert resumed.nit <= whole.nit - done + 3


@pytest.mark.parametrize("hessian", ["bfgs", "lbfgs", "exact"])
def test_every_checkpoint_resumes_and_is_the_callbacks_own(hessian):
    def keep(xk, state):
        kept.append(pickle.loads(pickle.dumps(state.warm_state)))
        for value in [*state.warm_state.values(), *state.warm_state["curvature"].values()]:
            if isinstance(value, np.ndarray):
                value[...] = 0

    kept, options = [], {"hessian": hessian}
    res = solve(**hs71(2), callback=keep, options=options)
    assert res.x.tolist() == solve(**hs71(2), options=options).x.tolist()
    for state in kept:
        assert_solves(solve(**hs71(2), options={**options, "warm_start": state}), HS71_SOLUTION)


@pytest.mark.parametrize("hessian", ["bfgs", "lbfgs", "identity"])
@pytest.mark.parametrize("maxiter", [0, 4])
def test_a_state_survives_json(hessian, maxiter):
    state = in_ball(hessian=hessian, maxiter=maxiter).warm_state
    copied = json.loads(json.dumps(state, default=np.ndarray.tolist))
    first, second = (in_ball(hessian=hessian, warm_start=s, maxiter=2) for s in (state, copied))
    assert first.x.tolist() == second.x.tolist()


DAMAGES = {
    "none": lambda value: None,
    "text": lambda value: "many",
    "scalar": lambda value: 1.5,
    "short": lambda value: np.asarray(value)[..., 1:],
    "nested": lambda value: [value],
    "ragged": lambda value: [[1], [2, 3]],
    "infinite": lambda value: np.asarray(value) + np.inf,
    "negative": lambda value: -2 - abs(np.asarray(value)),
}
MULTIPLIERS_ARE_A_HINT = {("multipliers", "infinite"), ("multipliers", "negative")}


@pytest.mark.parametrize("damage", [*DAMAGES, "missing"])
@pytest.mark.parametrize(
    "key", ["x", "rows", "free", "multipliers", "bfgs", "diagonal", "steps", "changes"]
)
def test_damage_is_refused_by_name(key, damage):
    hessian = "bfgs" if key == "bfgs" else "lbfgs"
    state = in_ball(hessian=hessian, maxiter=3).warm_state
    holder = state if key in state else state["curvature"]
    value = holder.pop(key)
    if damage != "missing":
        holder[key] = DAMAGES[damage](value)
    harmless = {("x", "negative"), ("bfgs", "missing"), *MULTIPLIERS_ARE_A_HINT}
    if damage == "negative" and key in ("steps", "changes"):
        holder[key] = -value
    if (key, damage) in harmless:
        assert in_ball(hessian=hessian, warm_start=state).success
    else:
        with pytest.raises(ValueError, match="`warm_start`"):
            in_ball(hessian=hessian, warm_start=state)


@pytest.mark.parametrize("curvature", [None, [], "bfgs"])
def test_the_curvature_must_be_a_dict(curvature):
    with pytest.raises(ValueError, match="`warm_start` is damaged"):
        in_ball(warm_start={**in_ball(maxiter=3).warm_state, "curvature": curvature})


@pytest.mark.parametrize("number", [99, "1", None, [1, 1]])
def test_another_format_is_named_before_its_keys(number):
    with pytest.raises(ValueError, match="has format"):
        in_ball(warm_start={"format": number, "point": [0, 0]})


@pytest.mark.parametrize("hessian", ["bfgs", "lbfgs", "exact", "identity"])
def test_every_result_prints(hessian):
    arguments = {"jac": rosen_der, "hess": rosen_hess}
    options, seen = {"hessian": hessian, "maxiter": 2, "history": True}, []
    res = solve(rosen, [0, 0], options, callback=lambda _, state: seen.append(state), **arguments)
    local = {"method": fdipa, "options": {"hessian": hessian, "maxiter": 50}, **arguments}
    for result in [res, *seen, basinhopping(rosen, [0, 0], 1, minimizer_kwargs=local, seed=0)]:
        assert "nit:" in repr(result)
        assert "nit:" in repr(pickle.loads(pickle.dumps(result)))
