"""Dymos's own examples, with the driver swapped.

A problem is one of that package's tests, run as far as its first optimization, with its own grid,
scaling, start and colouring. Its settings for the optimizer are dropped. It needs `os.fork`.
"""

from __future__ import annotations

import functools
import importlib
import multiprocessing
import os
import signal
import tempfile
import unittest
import warnings
from multiprocessing.connection import Connection
from typing import NamedTuple

from ..request import Request
from .compare import LABELS, Outcome, print_outcomes

SECONDS = 20.0  # of CPU time, for one solve
HUNG_SECONDS = 70.0  # of CPU time, after which the example's process is ended


class Example(NamedTuple):
    module: str  # below `dymos.examples`
    test: str
    best: float  # the least objective known, in the driver's scaling


EXAMPLES = {
    "brachistochrone": Example(
        "brachistochrone.doc.test_doc_brachistochrone",
        "test_brachistochrone_for_docs_radau",
        18.016031,
    ),
    "double_integrator": Example(
        "double_integrator.doc.test_doc_double_integrator", "test_double_integrator_for_docs", -0.25
    ),
    "vanderpol": Example("vanderpol.test.test_vanderpol", "test_vanderpol_optimal", 5.2808408),
    "ssto_earth": Example("ssto.doc.test_doc_ssto_earth", "test_doc_ssto_earth", 1.4316116),
    "cannonball": Example(
        "cannonball.doc.test_doc_two_phase_cannonball",
        "test_two_phase_cannonball_for_docs",
        -3183.1177,
    ),
    "min_time_climb": Example(
        "min_time_climb.test.test_ex_min_time_climb", "test_results_gauss_lobatto", 325.77866
    ),
    "ssto_tangent": Example(
        "ssto.doc.test_doc_ssto_linear_tangent_guidance",
        "test_doc_ssto_linear_tangent_guidance",
        4.8171679,
    ),
    "breakwell": Example(
        "double_integrator.test.test_double_integrator_breakwell",
        "test_ex_double_integrator_radau_compressed",
        4.444444,
    ),
    "hyper_sensitive": Example(
        "hyper_sensitive.doc.test_doc_hyper_sensitive", "test_hyper_sensitive_for_docs", 1.673092
    ),
    "robot_arm": Example("robot_arm.doc.test_doc_robot_arm", "test_robot_arm_radau", 91.453303),
    "flying_robot": Example(
        "flying_robot.test.test_flying_robot", "test_flying_robot_gl_compressed", 19.99999
    ),
    "orbit_raise": Example(
        "finite_burn_orbit_raise.test.test_ex_two_burn_orbit_raise",
        "test_ex_two_burn_orbit_raise",
        39.898378,
    ),
    "cart_pole": Example("cart_pole.test.test_cartpole_opt", "test_optimization", 58.839249),
    "battery": Example(
        "battery_multibranch.test.test_multibranch_trajectory", "test_optimizer_defects", 7200
    ),
}


def _prepare_dymos() -> None:
    """Imports it, once for all the processes, so that its examples run with any driver."""
    os.environ.update(
        OPENMDAO_REPORTS="0", OPENMDAO_USE_MPI="0", USE_TEMPDIRS="0", MPLBACKEND="Agg"
    )
    from openmdao.utils import general_utils, testing_utils

    # The examples skip themselves where pyOptSparse is missing.
    testing_utils.require_pyoptsparse = lambda optimizer=None: lambda test: test
    general_utils.set_pyoptsparse_opt = lambda name, fallback=True: (object, name)

    import dymos

    # Some examples only run the model.
    dymos.run_problem = functools.partial(dymos.run_problem, run_driver=True)


def _run_example(example: Example, label: str, folder: str, answer: Connection) -> None:
    import openmdao.api as om

    from .stand_in import Finished, stand_in

    os.chdir(folder)
    warnings.simplefilter("ignore")  # OpenMDAO turns its own on again when it is imported
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_PROF, HUNG_SECONDS)
    om.ScipyOptimizeDriver = om.pyOptSparseDriver = stand_in(label, example.best, SECONDS)
    module = importlib.import_module(f"dymos.examples.{example.module}")
    case = next(
        item
        for item in vars(module).values()
        if isinstance(item, type)
        and issubclass(item, unittest.TestCase)
        and hasattr(item, example.test)
    )
    try:
        case(example.test).debug()
    except Finished as finished:
        answer.send(finished.args)


def _solve(example: Example, label: str) -> tuple[int, Outcome]:
    """The variables and the outcome. Examples set global options, so each gets its own process."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder:
        process = context.Process(target=_run_example, args=(example, label, folder, writer))
        process.start()
        writer.close()
        try:
            return reader.recv()
        except EOFError:  # it hung, or it crashed and has printed why
            return 0, Outcome()
        finally:
            process.join()


def _compare(name: str) -> tuple[str, int, dict[str, Outcome]]:
    sizes, outcomes = zip(*(_solve(EXAMPLES[name], label) for label in LABELS), strict=True)
    return name, max(sizes), dict(zip(LABELS, outcomes, strict=True))


def main(request: Request) -> None:
    _prepare_dymos()
    print_outcomes("Dymos's examples, gradients", map(_compare, filter(request.wants, EXAMPLES)))
