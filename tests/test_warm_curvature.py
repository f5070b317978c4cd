"""A warm start carries the elements, and a callback's result a summary that stays small."""

import copy
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint
from structured import chain, network, quadratic, solve_and_count
from support import INF, assert_solves, solve


@pytest.fixture(scope="module")
def first():
    return solve(**network())


def without_curvature(res):
    return res.warm_state | {"curvature": {}}


def through_json(res):
    return json.loads(json.dumps(res.warm_state, default=np.ndarray.tolist))


@pytest.mark.parametrize("store", [lambda res: pickle.loads(pickle.dumps(res)), through_json])
def test_stored_elements_save_runs(first, store):
    direct = solve_and_count(network(load=1.05), warm_start=first)
    stored = store(first)
    assert "elements" in repr(stored)
    assert_array_equal(solve_and_count(network(load=1.05), warm_start=stored).x, direct.x)
    bare = solve_and_count(network(load=1.05), warm_start=without_curvature(first))
    assert_solves(direct, bare.x)
    assert direct.runs < bare.runs


def hessians_of(res, n=79):
    """For each function, numbered as in the state, the upper triangle; f is the last."""
    entries, hessians = res.warm_state["curvature"]["elements"], np.zeros((n + 40 + 54 + 1, n, n))
    np.add.at(
        hessians, (entries["function"], entries["first"], entries["second"]), entries["value"]
    )
    return hessians


@pytest.mark.parametrize("limits", [(-1.2, 1.2), (-INF, 2), (-2, INF)])
def test_elements_keep_the_users_sign_when_limits_change(first, limits):
    arguments = network()
    balance, lines = arguments["constraints"]
    arguments["constraints"] = [balance, NonlinearConstraint(lines.fun, *limits, lines.jac)]
    unmoved = solve(**arguments, options={"warm_start": first, "maxiter": 0})
    assert_array_equal(hessians_of(unmoved), hessians_of(first))
    assert_solves(solve(**arguments, options={"warm_start": first}), solve(**arguments).x)


def test_the_stored_elements_are_near_the_users_hessians(first):
    arguments, stored = network(hessians=("cost", "lines")), hessians_of(first)
    assert_allclose(stored[-1], arguments["hess"](first.x).toarray()[1:, 1:], atol=1e-4)
    lines = arguments["constraints"][1]
    true = np.array([np.triu(lines.hess(first.x, v).toarray()[1:, 1:]) for v in np.eye(54)])
    errors = abs(stored[79 + 40 : -1] - true).max((1, 2))
    assert np.median(errors / abs(true).max((1, 2))) < 0.01


@pytest.mark.parametrize(
    "change",
    [
        {"options": {"hessian": "bfgs"}},
        {"options": {"hessian": "lbfgs"}},
        network(hessians=("balance",)),
        network(hessians=("cost", "balance", "lines")),
    ],
)
def test_another_rule_takes_a_state_with_elements(first, change):
    options = change.get("options", {}) | {"warm_start": first}
    res = solve(**network() | change | {"options": options})
    assert_solves(res, first.x)
    assert res.nit <= 3


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("value", lambda column: column * np.nan),
        ("value", lambda column: None),
        ("function", lambda column: column + 1000),
        ("function", lambda column: column - 1),
        ("first", lambda column: column + 0.5),
        ("first", lambda column: column[1:]),
        ("second", lambda column: column + 1),
        ("second", lambda column: "text"),
        ("elements", lambda entries: [1]),
        ("remainder", lambda missing: 3),
    ],
)
def test_damage_is_refused_by_name(first, key, damage):
    state = copy.deepcopy(first.warm_state)
    holder = state["curvature"]
    holder = holder["elements"] if key in holder["elements"] else holder
    holder[key] = damage(holder.get(key))
    with pytest.raises(ValueError, match=f"`warm_start` is damaged: its '{key}'"):
        solve(**network(), options={"warm_start": state})


def test_a_state_with_elements_has_what_an_earlier_release_reads(first):
    """Those read format 1, take these three keys and ignore the others."""
    curvature = first.warm_state["curvature"]
    assert first.warm_state["format"] == 1
    assert curvature.keys() == {"elements", "diagonal", "steps", "changes"}
    assert (
        (curvature["steps"] * curvature["changes"]).sum(1).min() > 0 < curvature["diagonal"].min()
    )


def test_one_wrong_direction_does_not_rescale_a_carried_bfgs_matrix():
    h, arguments = quadratic(12, 10)
    state = solve(**arguments, options={"maxiter": 0}).warm_state
    step = np.ones(12)  # from the start to the answer
    state["curvature"] = {"bfgs": h + 0.5 * np.outer(h @ step, h @ step) / (step @ h @ step)}
    res = solve(**arguments, options={"warm_start": state, "maxiter": 1})
    assert_allclose(res.warm_state["curvature"]["bfgs"], h, atol=1e-9)


def test_a_remainder_is_carried_too():
    kept = []
    whole = solve(**chain(300, "row"), callback=lambda x, state: kept.append(state))
    nit = next(res.nit for res in kept if "elements" in res.warm_state["curvature"])
    part = solve(**chain(300, "row"), options={"maxiter": nit})
    unmoved = solve(**chain(300, "row"), options={"warm_start": through_json(part), "maxiter": 0})
    before, after = (res.warm_state["curvature"]["remainder"] for res in (part, unmoved))
    assert_array_equal(after["changes"], before["changes"])
    assert_solves(solve(**chain(300, "row"), options={"warm_start": part}), whole.x, 1e-4)


@pytest.mark.parametrize(
    ("problem", "hessian"),
    [
        (network, "auto"),
        (lambda: network(400), "auto"),
        (lambda: quadratic(100, 100)[1], "auto"),
        (lambda: quadratic(800, 3)[1], "bfgs"),
    ],
)
def test_a_callbacks_result_stays_small_and_resumes_well(problem, hessian):
    arguments, kept = problem(), []
    whole = solve(
        **arguments, callback=lambda x, state: kept.append(state), options={"hessian": hessian}
    )
    assert max(len(pickle.dumps(res.warm_state)) for res in kept) < 60 * 8 * len(whole.x)
    checkpoint = kept[whole.nit // 2]
    assert len(checkpoint.warm_state["curvature"]["steps"]) == 6
    rest = solve(**arguments, options={"hessian": hessian, "warm_start": checkpoint})
    assert_solves(rest, whole.x, 1e-4)
    assert rest.nit <= 0.8 * whole.nit


def test_the_summary_in_a_callbacks_result_saves_steps():
    arguments, kept = quadratic(100, 100)[1], []
    solve(**arguments, callback=lambda x, state: kept.append(state), options={"maxiter": 46})
    states = kept[-1], without_curvature(kept[-1])
    rest, bare = (solve(**arguments, options={"warm_start": state}) for state in states)
    assert_solves(rest, bare.x)
    assert rest.nit < bare.nit
