"""An OpenMDAO model as functions of one vector, in the driver's scaling."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import networkx
import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.driver import RecordingDebugging
from openmdao.core.group import Group
from scipy import sparse
from scipy.optimize import LinearConstraint

from .._adapter.simulation.solves import Budget
from .._engine.terms.arrays import Array, Matrix, is_finite
from .._engine.terms.status import Stop
from .linear_rows import LinearRows
from .scaling import Scaling, join
from .snapshots import Snapshots

SPARSE_ABOVE = 1000  # variables; up to here fdipa's best quasi-Newton matrix is dense anyway
SPARSE_SHARE = 0.1  # of the entries; with more, the factors are dense anyway
SHORT_STEP = 1e-6  # relative; as in OpenMDAO's own differences


class ScaledModel:
    def __init__(self, driver: Any, maxruns: float) -> None:
        self.driver, self.problem = driver, driver._problem()
        self.model = self.problem.model
        self.variables, self.has_derivatives = list(driver._designvars), self.model._use_derivatives
        self.linear: list[str] = []
        self.nonlinear = list(driver._cons)
        self.x0 = join(driver.get_design_var_values(), self.variables)
        self.design, self.responses = Scaling(driver, "design_var"), Scaling(driver, "constraint")
        self.bounds = self.design.inner_limits(self.variables)
        self.last_failure = ""
        self._snapshots = Snapshots(self.model)
        # If the best run's snapshot may be gone by the end, one run is kept back to repeat it.
        self._kept_back = int(maxruns > self._snapshots.room)
        self.budget = Budget(maxruns - self._kept_back)
        self._rows: LinearRows | None = None
        self._ran_for: Array | None = None  # the point of fdipa's whose outputs the model holds
        self.point = self.x0  # the model's own, which `LinearRows` may have moved a little inside
        self._sound_outputs = self.model._outputs.asarray(copy=True)
        self._totals: Array | None = None  # the latest
        systems = self.model.system_iter(recurse=True)
        self._approximated = [(s, list(s._approx_schemes)) for s in systems if s._approx_schemes]

    def take_linear_constraints(self, x: Array) -> LinearConstraint | None:
        """Reads their matrix and offset at x. If that fails, they count as nonlinear."""
        names = [name for name, meta in self.driver._cons.items() if meta["linear"]]
        if not (names and self.has_derivatives):
            return None
        paths = _upstream(self.model, names, self.driver._cons)
        systems = self.model.system_iter(include_self=True, recurse=True)
        differenced = any("fd" in s._approx_schemes for s in systems if s.pathname in paths)
        exact = not (differenced or self.model._owns_approx_jac)
        try:
            values, matrix = self._read_affine(names, paths, x)
        except AnalysisError:
            self._recover()
            return None
        except Stop:  # fdipa is to end in its first call, before it has counted the rows
            self._ran_for, self.budget.left = None, 0
            return None
        if not is_finite(values - matrix.dot(x)):
            return None
        self.linear, self.nonlinear = names, [name for name in self.nonlinear if name not in names]
        offsets = self.design.offsets(self.variables), self.responses.offsets(names)
        limits = self.responses.limits(names)
        self._rows = LinearRows(_compact(matrix), x, values, limits, offsets, exact)
        return self._rows.constraint

    def broken_linear_row(self, x: Array) -> str | None:
        """A row that is marked linear, and whose limits the model's run for x does not meet."""
        if self._rows is None or not self.is_at(x):
            return None
        broken = self._rows.broken(x, self._constraint_values(self.linear))
        return self.responses.label(self.linear, broken[0]) if broken.size else None

    def values(self, x: Array) -> tuple[float, Array]:
        self._run(x)
        values = np.append(self.objective(), self._constraint_values(self.nonlinear))
        if self._totals is not None and (x != self.point).any():
            values += self._totals.dot(x - self.point)  # or fdipa would take the move for noise
        return values[0], values[1:]

    def objective(self) -> float:
        """As the model holds it."""
        (objective,) = self.driver.get_objective_values().values()
        if np.size(objective) != 1:
            raise ValueError(f"The objective must be a scalar, not shape {np.shape(objective)}.")
        return float(np.ravel(objective)[0])

    def totals(self, x: Array) -> tuple[Array, Matrix]:
        driver, first = self.driver, self._totals is None
        self._run(x)
        responses = [*driver._objs, *self.nonlinear]
        try:
            if first:
                self._renew_approximations()
            self._pay_for_differences()
            if len(responses) > len(driver._get_ordered_nl_responses()):
                driver._total_jac = None  # it leaves out the linear constraints
            elif first:
                self.problem.get_total_coloring(driver._coloring_info, run_model=False)
            totals = driver._compute_totals(responses, self.variables, "array")
        except AnalysisError as error:
            self.last_failure = str(error)
            self._recover()
            raise
        if first:
            self._check_for_zeros()
        self._totals = np.nan_to_num(totals, posinf=0.0, neginf=0.0)
        return totals[0], _compact(totals[1:])

    def leave_at(self, x: Array, run: bool) -> None:
        """By a run, if that is asked for and the budget allows it; else as its run left it."""
        self.budget.left += self._kept_back
        if run and self.budget.left:
            with contextlib.suppress(AnalysisError):
                self._run(x)
        if not self.is_at(x):
            self.put_back(x)

    def put_back(self, x: Array) -> None:
        """Without a run. If none is remembered at x, only the design variables are set."""
        self._recover()
        if (snapshot := self._snapshots.find(x)) is None:
            self._set(x)
        else:
            self._set(snapshot.point)
            self._snapshots.restore(snapshot)
            self._ran_for = x.copy()

    def is_at(self, x: Array) -> bool:
        return self._ran_for is not None and np.array_equal(x, self._ran_for)

    def _constraint_values(self, names: list[str]) -> Array:
        return join(self.driver.get_constraint_values(), names)

    def _set(self, point: Array) -> None:
        self._ran_for, self.point = None, point.copy()
        self.driver._vectors["design_var"].set_data(point, driver_scaling=True)
        self.driver._set_design_vars(driver_scaling=True)

    def _point_for(self, x: Array) -> Array:
        if (earlier := self._snapshots.find(x)) is not None:
            return earlier.point
        return x if self._rows is None else self._rows.surely_inside(x, self.bounds)

    def _run(self, x: Array) -> None:
        """One recorded run, unless the model is at x already."""
        if self.is_at(x):
            return
        self.budget.spend(1)
        driver, outputs = self.driver, self.model._outputs
        if not is_finite(outputs.asarray()):  # solvers would start from these
            outputs.set_val(self._sound_outputs)
        self._set(self._point_for(x))
        try:
            with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
                driver.iter_count += 1
                try:
                    with self.model._relevance.nonlinear_active("iter"):
                        driver._run_solve_nonlinear()
                except AnalysisError as error:
                    driver._failure = self.last_failure = str(error) or "AnalysisError"
                    driver.result.model_evals += 1  # OpenMDAO counts only runs that return
                    raise
        except AnalysisError:
            self._recover()
            raise
        finally:
            driver._failure = ""
        self._ran_for = x.copy()
        self._snapshots.take(x, self.point)
        if self._rows is not None:
            self._rows.observe(self.point, self._constraint_values(self.linear))
        if is_finite(outputs.asarray()):
            self._sound_outputs = outputs.asarray(copy=True)

    def _pay_for_differences(self) -> None:
        """`approx_totals` on the whole model runs it for each variable, and cannot be cut short."""
        if self.model._owns_approx_jac:
            central = self.model._owns_approx_jac_meta.get("form") == "central"
            self.budget.spend(len(self.x0) * (1 + central))

    def _renew_approximations(self) -> None:
        """A system plans its differences for the responses of the first totals that it sees.

        After those of the linear constraints, a group would give zeros for its other outputs, and
        a component would have dropped a method that only its other outputs use.
        """
        for system, methods in self._approximated:
            for method in methods:
                system._get_approx_scheme(method)
            if system._owns_approx_jac:
                system._first_call_to_linearize, system._jacobian = True, None
                system._clear_jac_caches()

    def _recover(self) -> None:
        """The next run's solvers start from the last sound state, not from a diverged one."""
        self._ran_for = None
        self.model._clear_iprint()
        self.model._outputs.set_val(self._sound_outputs)

    def _read_affine(self, names: list[str], paths: set[str], x: Array) -> tuple[Array, Array]:
        """Runs only what these constraints depend on, since x may lie where they guard the rest."""
        systems = list(self.model.system_iter(include_self=True, recurse=True))
        groups = [s for s in systems if s.pathname in paths and isinstance(s, Group)]
        # Newton's method runs its group whole, and a direct solver linearizes it whole.
        whole = all(s.pathname in paths for s in systems) or not all(
            group.nonlinear_solver.use_relevance() for group in groups
        )

        def values(point: Array) -> Array:
            if whole:
                self._run(point)
            else:
                self._set(point)
                with _only(self.model._relevance, paths):
                    self.model.run_solve_nonlinear()
            return self._constraint_values(names)

        here = values(x)
        differenced = self.model._owns_approx_jac  # OpenMDAO would run all of it for each step
        selective = not differenced and all(group.linear_solver.use_relevance() for group in groups)
        if whole or selective:
            self._renew_approximations()
            self._pay_for_differences()
            return here, self.driver._compute_totals(names, self.variables, "array").copy()
        lower, upper = self.bounds
        room = np.where(upper - x > x - lower, upper - x, lower - x) / 2
        # Long steps are exact for an affine map. A model that asks for differences gets short ones.
        length = (SHORT_STEP if differenced else 1.0) * (1 + abs(x))
        steps = (x + np.clip(room, -length, length)) - x
        matrix = np.zeros((len(here), len(x)))
        for j in np.flatnonzero(steps).tolist():
            matrix[:, j] = (values(x + steps[j] * np.eye(1, len(x), j)[0]) - here) / steps[j]
        return here, matrix

    def _check_for_zeros(self) -> None:
        behaviour, jacobian = self.driver.options["singular_jac_behavior"], self.driver._total_jac
        groups = self.model.system_iter(include_self=True, recurse=True, typ=Group)
        if behaviour != "ignore" and jacobian and not any(group._has_approx for group in groups):
            jacobian.check_total_jac(behaviour == "error", self.driver.options["singular_jac_tol"])


def _upstream(model: Any, names: list[str], constraints: dict[str, Any]) -> set[str]:
    """The paths of the systems that these constraints depend on, and of the groups around them."""
    nodes: set[str] = set()
    for name in names:
        nodes |= networkx.ancestors(model._dataflow_graph, constraints[name]["source"])
    return {".".join(node.split(".")[:k]) for node in nodes for k in range(node.count(".") + 2)}


@contextlib.contextmanager
def _only(relevance: Any, paths: set[str]) -> Iterator[None]:
    """Skips the other systems, by the means with which OpenMDAO skips those outside the loop."""
    relevance._nonlinear_sets["linear"] = relevance._sys2rel_array(paths & set(relevance._sys2idx))
    try:
        with relevance.nonlinear_active("linear"):
            yield
    finally:
        del relevance._nonlinear_sets["linear"]


def _compact(matrix: Array) -> Matrix:
    worth_it = (
        matrix.shape[1] > SPARSE_ABOVE and np.count_nonzero(matrix) < SPARSE_SHARE * matrix.size
    )
    return sparse.csr_matrix(matrix) if worth_it else matrix
