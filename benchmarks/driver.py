"""The OpenMDAO driver beside `ScipyOptimizeDriver`'s SLSQP, on models that come with OpenMDAO."""

from __future__ import annotations

import contextlib
import io
import os
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .markdown import print_table
from .request import Request

BEAM = {"E": 1.0, "L": 1.0, "b": 0.1, "volume": 0.01}
TOLERANCE = 1e-9  # SLSQP's, as OpenMDAO's own tests of these models set it


def sellar() -> Any:
    from openmdao.test_suite.components.sellar import SellarDerivatives

    model = SellarDerivatives()
    model.add_design_var("z", lower=[-10, 0], upper=10)
    model.add_design_var("x", lower=0, upper=10)
    model.add_objective("obj")
    model.add_constraint("con1", upper=0)
    model.add_constraint("con2", upper=0)
    return model


def stiffest_beam() -> Any:
    from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

    return BeamGroup(**BEAM, num_elements=50)


def two_loads() -> Any:
    from openmdao.test_suite.test_examples.beam_optimization import multipoint_beam_group as beam

    return beam.MultipointBeamGroup(**BEAM, num_elements=50, num_cp=4, num_load_cases=2)


def stress_limits() -> Any:
    from openmdao.test_suite.test_examples.beam_optimization import multipoint_beam_stress as beam

    sizes = {"num_elements": 25, "num_cp": 5, "num_load_cases": 2}
    return beam.MultipointBeamGroup(**BEAM, max_bending=100.0, **sizes)


def collocation() -> Any:
    from openmdao.test_suite.groups.sin_fitter import SineFitter

    return SineFitter()


def tube() -> Any:
    """The lightest tube that is stiff enough. Its model refuses a wall of under 0.05."""
    import openmdao.api as om
    from openmdao import func_api

    def section(radius: Any = 0.5, bore: Any = 0.3) -> Any:
        if (radius - bore).real < 0.05 - 1e-9:
            raise om.AnalysisError("The wall is too thin to mesh.")
        area, sag = radius**2 - bore**2, 1 / (radius**4 - bore**4)
        return area, sag

    model = om.Group()
    wrapped = func_api.wrap(section).defaults(shape=()).declare_partials("*", "*", method="cs")
    model.add_subsystem("section", om.ExplicitFuncComp(wrapped), promotes=["*"])
    wall = om.ExecComp("wall = radius - bore", radius=0.5, bore=0.3)
    model.add_subsystem("geometry", wall, promotes=["*"])
    for name in ("radius", "bore"):
        model.add_design_var(name, lower=0.1, upper=3)
    model.add_objective("area")
    model.add_constraint("sag", upper=1)
    model.add_constraint("wall", lower=0.05, linear=True)
    return model


MODELS: dict[str, Callable[[], Any]] = {
    "Sellar": sellar,
    "Stiffest beam, 50 variables": stiffest_beam,
    "Beam under two loads": two_loads,
    "Beam with stress limits": stress_limits,
    "Collocation of a sine": collocation,
    "Tube whose model fails outside": tube,
}


def _cells(model: Any, driver: Any) -> list[str]:
    """Model runs and total derivatives, then the objective."""
    import openmdao.api as om

    prob = om.Problem(model, driver, reports=False)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        prob.setup()
        try:
            result = prob.run_driver()
        except om.AnalysisError:
            return ["-", "raises"]
    (objective,) = driver.get_objective_values(driver_scaling=False).values()
    verdict = "" if result.success else ", failed"
    return [
        f"{result.model_evals} / {result.deriv_evals}",
        f"{np.ravel(objective)[0]:.7g}{verdict}",
    ]


def main(_: Request) -> None:
    import openmdao.api as om

    from fdipa_scipy.openmdao import FDIPADriver

    with tempfile.TemporaryDirectory() as folder:
        os.environ["OPENMDAO_WORKDIR"] = folder
        print_table(
            "Model runs / total derivatives",
            ["Model", "fdipa", "Objective", "SLSQP", "Objective"],
            (
                [
                    name,
                    *_cells(build(), FDIPADriver()),
                    *_cells(build(), om.ScipyOptimizeDriver(tol=TOLERANCE, maxiter=1000)),
                ]
                for name, build in MODELS.items()
            ),
        )
