"""`FDIPADriver`: its options, and one optimization from start to end."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.driver import Driver
from scipy.optimize import Bounds, OptimizeResult

from .._adapter import warm_start
from .._adapter.messages import as_limit_on_runs
from .._adapter.method import fdipa
from .._adapter.options import OPTIONS, read_options
from .._adapter.simulation.simulation import Simulation
from .._engine.terms.arrays import Array
from .._engine.terms.status import Status
from .scaled_model import ScaledModel

_SUPPORTED = (
    "optimization",
    "gradients",
    "inequality_constraints",
    "equality_constraints",
    "two_sided_constraints",
    "linear_constraints",
    "simultaneous_derivatives",
)
_CITATION = """
@techreport{Herskovits_1992,
 author = {Herskovits, Jos{\\'e}},
 title = {An interior point technique for nonlinear optimization},
 institution = {INRIA},
 number = {RR-1808},
 year = {1992},
}
"""


class FDIPADriver(Driver):  # type: ignore[misc]
    """Optimize an OpenMDAO model with `fdipa`: ``prob.driver = FDIPADriver()``.

    The model is run only strictly inside the design variables' bounds and the inequalities that
    are marked ``linear=True``. An `AnalysisError` is a failed trial, which shortens the step. The
    model is left at the answer, or at the best point found. ``maxruns`` limits its runs.

    Parameters
    ----------
    **kwargs
        Entries of ``options``: those of every driver, ``singular_jac_behavior`` and
        ``singular_jac_tol`` as in `ScipyOptimizeDriver`, and each option of `fdipa`.

    Attributes
    ----------
    opt_settings : dict
        Options of `fdipa`, which override those in ``options``.
    optimize_result : `OptimizeResult` or None
        What `fdipa` returned last, in the driver's scaling. It serves as a ``warm_start``.
    fail : bool
        Whether the last optimization failed.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for feature in _SUPPORTED:
            self.supports[feature] = True
        self.supports["integer_design_vars"] = self.supports["distributed_design_vars"] = False
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.optimize_result: OptimizeResult | None = None
        self.fail, self.cite = False, _CITATION
        self._total_jac_format = "array"
        self._verbosity = 0
        self._failure = ""  # of the run that is being recorded

    @property
    def _scipy_optimize_result(self) -> OptimizeResult | None:
        """Scripts written for `ScipyOptimizeDriver` read this, having no public name for it."""
        return self.optimize_result

    def _declare_options(self) -> None:
        for name in OPTIONS:
            self.options.declare(
                name,
                default=True if name == "disp" else None,
                recordable=name not in ("warm_start", "workers"),
                desc=f"fdipa's option `{name}`; None stands for its default.",
            )
        self.options.declare(
            "singular_jac_behavior",
            default="warn",
            values=["error", "warn", "ignore"],
            desc="What to do about a row or a column of zeros in the first total derivatives.",
        )
        self.options.declare(
            "singular_jac_tol", default=1e-16, desc="The largest entry that counts as zero there."
        )

    def _get_name(self) -> str:
        return "FDIPA"

    def _get_recorder_metadata(self, case_name: str) -> dict[str, Any]:
        metadata = super()._get_recorder_metadata(case_name)
        return {**metadata, "success": int(not self._failure), "msg": self._failure}

    def _setup_driver(self, problem: Any) -> None:
        super()._setup_driver(problem)
        if len(self._objs) > 1:
            raise RuntimeError(f"{self.msginfo} currently does not support multiple objectives.")

    def run(self) -> bool:
        """Optimize the model. As OpenMDAO asks, True means failure."""
        self.result.reset()
        self.iter_count, self.fail, self.optimize_result = 0, True, None
        self._total_jac = self._total_jac_linear = None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise RuntimeError("Problem has no design variables.")

        size = sum(np.size(value) for value in self.get_design_var_values().values())
        options, maxruns = self._fdipa_options(size)
        model = ScaledModel(self, maxruns)
        try:
            result = self._call_fdipa(model, options)
        except KeyboardInterrupt as interrupt:
            # Another run would keep the user waiting, so the model is put back without one.
            result = self.optimize_result = getattr(interrupt, "result", self.optimize_result)
            model.put_back(model.x0 if result is None else result.x)
            if result is not None:
                _report_the_models_point(result, model)
            raise
        self.fail = not result.success
        self._print_outcome(result)
        return self.fail

    def _call_fdipa(self, model: ScaledModel, options: dict[str, Any]) -> OptimizeResult:
        bounds = Bounds(*model.bounds)
        guards = model.take_linear_constraints(_first_point(model.x0, bounds, options))
        jac = model.totals if model.has_derivatives else None
        lower, upper = model.responses.limits(model.nonlinear)
        simulation = Simulation(model.values, lower, upper, jac, fails=AnalysisError)
        blocks = [(model.linear, guards), (model.nonlinear, simulation.constraint)]
        blocks = [(names, constraint) for names, constraint in blocks if names]
        result = fdipa(
            simulation.fun,
            model.x0,
            jac=simulation.jac,
            bounds=bounds,
            constraints=[constraint for _, constraint in blocks],
            **options,
        )
        text = as_limit_on_runs(result.message) if model.budget.refused else result.message
        result["message"] = _in_model_names(text, model, [names for names, _ in blocks])
        if model.last_failure and not result.success:
            result["message"] += f" The model last failed with: {model.last_failure}"
        self.optimize_result = result
        # Where fdipa did not run the model, its guards may forbid that.
        values = result.constr[len(blocks) - 1] if model.nonlinear else []
        model.leave_at(result.x, run=bool(np.isfinite([result.fun, *values]).any()))
        if result.success and (row := model.broken_linear_row(result.x)):
            text = f"{row} is marked `linear=True`, but is not linear, and the answer violates it."
            result.update(success=False, status=int(Status.STALLED), message=text)
        _report_the_models_point(result, model)
        return result

    def _fdipa_options(self, n: int) -> tuple[dict[str, Any], float]:
        """And `maxruns`, which the driver keeps itself, since it runs the model for totals too."""
        options = {**{name: self.options[name] for name in OPTIONS}, **self.opt_settings}
        chosen = read_options(options, n, [])
        if chosen.workers is not None:
            raise ValueError(
                f"{self.msginfo}: option `workers` must be 1, since a model runs one point at a "
                "time. OpenMDAO's `num_par_fd` spreads differences."
            )
        # The summary is ours to print, in the model's names.
        self._verbosity = chosen.verbosity
        lines = self._verbosity >= 2 and self._problem().comm.rank == 0
        options.update(disp=False, verbose=2 if lines else 0, maxruns=None)
        return options, chosen.maxruns

    def _print_outcome(self, result: OptimizeResult) -> None:
        if self._problem().comm.rank == 0 and (self.fail or self._verbosity):
            print("Optimization FAILED." if self.fail else "Optimization Complete")
            print(result.message)
            print(
                f"{result.nit} iterations, {self.result.model_evals} model runs, "
                f"{self.result.deriv_evals} total derivatives.\n{'-' * 35}"
            )


def _first_point(x0: Array, bounds: Bounds, options: dict[str, Any]) -> Array:
    """Where fdipa starts: x0 or the warm start's point, moved inside the bounds."""
    if options["warm_start"] is not None:
        x0 = warm_start.read(options["warm_start"], len(x0))["x"]
    flat = {"jac": np.zeros_like, "hessian": "identity", "maxiter": 0}
    return fdipa(lambda _: 0.0, x0, bounds=bounds, **flat).x


def _report_the_models_point(result: OptimizeResult, model: ScaledModel) -> None:
    """It differs from fdipa's by the error in the linear constraints, at most."""
    if model.is_at(result.x) and (model.point != result.x).any():
        result.update(x=model.point, fun=model.objective() if np.isfinite(result.fun) else np.nan)


def _in_model_names(message: str, model: ScaledModel, blocks: list[list[str]]) -> str:
    def row(match: re.Match[str]) -> str:
        names = blocks[int(match[1])]
        if match[2] is None:
            return ", ".join(f"`{name}`" for name in names)
        return model.responses.label(names, int(match[2]))

    def variable(match: re.Match[str]) -> str:
        return model.design.label(model.variables, int(match[1]))

    message = re.sub(r"\bx\[(\d+)\]", variable, message)
    message = re.sub(r"`constraints\[(\d+)\]`(?:, row (\d+))?", row, message)
    return message.replace("`warm_start=res`", "`warm_start=driver.optimize_result`")
