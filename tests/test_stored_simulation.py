"""A `Simulation` that version 0.2.0 pickled opens whole.

The file holds two simulations and the `constraint` of a third, each after runs at (0, 0), (1, 0)
and (2, 0). Their mailboxes name the folder `fdipa-mailbox`. It must never be regenerated.
"""

import gc
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import stored_model
from numpy.testing import assert_array_equal
from support import INF, assert_solves, solve

from fdipa_scipy import Simulation

STORED = Path(__file__).parent / "stored" / "version_0.2.0_simulations.pickle"
pytestmark = pytest.mark.skipif(os.name == "nt", reason="the file holds a PosixPath")


def stored(name):
    return pickle.loads(STORED.read_bytes())[name]


def run(sim, **options):
    return solve(sim.fun, [0.1, 0.1], options, jac=sim.jac, constraints=sim.constraint)


def test_the_model_its_limits_and_its_count_are_kept():
    sim = stored("vector")
    assert (type(sim), sim.count) == (Simulation, 3)
    assert_array_equal([sim.constraint.lb, sim.constraint.ub], [[-INF, -5], [1, 5]])
    assert_array_equal(sim.jac([1, 1]), [-4, -6])
    assert (sim.fun([11, 0]), sim.count) == (INF, 4)
    assert_solves(run(sim), [0.6, 0.8])


@pytest.mark.parametrize("name", ["vector", "scalar", "constraint"])
def test_it_has_the_attributes_of_a_new_one_and_is_pickled_again(name):
    sim = stored(name).fun.__self__ if name == "constraint" else stored(name)
    assert vars(sim).keys() == vars(Simulation(stored_model.model)).keys()
    again = pickle.loads(pickle.dumps(sim))
    assert (again.count, again.jac is None) == (3, name == "scalar")
    assert_solves(run(again), [0.6, 0.8])


def test_its_runs_in_workers_are_counted():
    serial, spread = stored("scalar"), stored("scalar")
    assert_array_equal(run(serial).x, run(spread, workers=2).x)
    assert spread.count == serial.count > 3


def test_it_runs_todays_model_and_holds_it_only_to_stated_rows(monkeypatch):
    monkeypatch.setattr(stored_model, "model", lambda x: (7.0, np.zeros(3)))
    assert stored("scalar").fun([0, 0]) == 7
    with pytest.raises(ValueError, match="3 constraint values, but `lb` and `ub` have 2"):
        stored("vector").fun([0, 0])


def test_the_old_mailbox_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert b"fdipa-mailbox" in STORED.read_bytes()
    letter = tmp_path / "fdipa-mailbox" / "run.sent"
    letter.parent.mkdir()
    letter.write_text("unread")
    assert run(stored("vector")).success
    gc.collect()
    assert list(letter.parent.iterdir()) == [letter]
    assert letter.read_text() == "unread"
