"""An OpenMDAO model as functions of one vector, in the driver's scaling."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import networkx
import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.driver import RecordingDebugging
from openmdao.core.group import Group
from scipy import sparse
from scipy.optimize import LinearConstraint

from .._engine.terms.arrays import Array, Matrix, is_finite

SPARSE_ABOVE = 1000  # variables; up to here fdipa's best quasi-Newton matrix is dense anyway
LINEAR_ERROR = 1e-5  # relative; OpenMDAO's differences, if they give the matrix, are better
SPARSE_SHARE = 0.1  # of the entries; with more, the factors are dense anyway


class ScaledModel:
    def __init__(self, driver: Any) -> None:
        self.driver, self.problem = driver, driver._problem()
        self.model = self.problem.model
        self.variables, self.has_derivatives = list(driver._designvars), self.model._use_derivatives
        self.linear: list[str] = []
        self.nonlinear = list(driver._cons)
        self.x0 = _join(driver.get_design_var_values(), self.variables)
        self.last_failure = ""
        self._ran_at: Array | None = None  # the point whose outputs the model holds
        self._sound_outputs = self.model._outputs.asarray(copy=True)
        self._first_totals = True

    def limits(self, kind: str, names: list[str]) -> tuple[Array, Array]:
        """Scaled as the values are. A negative scaler swaps the two sides."""
        sides = []
        for side, absent in (("lower", -np.inf), ("upper", np.inf)):
            vector = copy.deepcopy(self.driver._vectors[kind])
            for name, meta in self._meta(kind).items():
                limit = meta[side] if meta.get("equals") is None else meta["equals"]
                vector[name] = np.ravel(absent if limit is None else limit)
            vector.set_data(vector.asarray(), driver_scaling=False)
            getattr(self.driver.autoscaler, f"apply_{kind}_scaling")(vector)
            sides.append(_join(vector, names))
        return np.minimum(*sides), np.maximum(*sides)

    def label(self, kind: str, names: list[str], index: int) -> str:
        """An entry of the joined vector, by the model's name for it."""
        for name in names:
            if index < (size := self.driver._vectors[kind][name].size):
                break
            index -= size
        return f"`{name}`" if size == 1 else f"`{name}`[{index}]"

    def take_linear_constraints(self, x: Array) -> LinearConstraint | None:
        """Reads their matrix and offset at x. If that fails, they count as nonlinear."""
        names = [name for name, meta in self.driver._cons.items() if meta["linear"]]
        if not (names and self.has_derivatives):
            return None
        try:
            values, matrix = self._read_affine(names, x)
        except AnalysisError:
            self._recover()
            return None
        if not is_finite(offset := values - matrix.dot(x)):
            return None
        self.linear, self.nonlinear = names, [name for name in self.nonlinear if name not in names]
        self._linear_scale = abs(matrix).dot(abs(x)) + abs(offset), abs(matrix)
        lower, upper = self.limits("constraint", names)
        return LinearConstraint(_compact(matrix), lower - offset, upper - offset)

    def broken_linear_row(self, x: Array) -> str | None:
        """A row that is marked linear, and whose limits the model's run at x does not meet."""
        if not (self.linear and self._is_at(x)):
            return None
        values = _join(self.driver.get_constraint_values(), self.linear)
        lower, upper = self.limits("constraint", self.linear)
        at_start, magnitudes = self._linear_scale
        allowed = LINEAR_ERROR * (at_start + magnitudes.dot(abs(x)))
        broken = np.flatnonzero(np.maximum(lower - values, values - upper) > allowed)
        return self.label("constraint", self.linear, broken[0]) if broken.size else None

    def values(self, x: Array) -> tuple[Array, Array]:
        self._run(x)
        (objective,) = self.driver.get_objective_values().values()
        return objective, _join(self.driver.get_constraint_values(), self.nonlinear)

    def totals(self, x: Array) -> tuple[Array, Matrix]:
        driver = self.driver
        self._run(x)
        responses = [*driver._objs, *self.nonlinear]
        try:
            if len(responses) > len(driver._get_ordered_nl_responses()):
                driver._total_jac = None  # it leaves out the linear constraints
            elif self._first_totals:
                self.problem.get_total_coloring(driver._coloring_info, run_model=False)
            totals = driver._compute_totals(responses, self.variables, "array")
        except AnalysisError as error:
            self.last_failure = str(error)
            self._recover()
            raise
        if self._first_totals:
            self._first_totals = False
            self._check_for_zeros()
        return totals[0], _compact(totals[1:])

    def leave_at(self, x: Array, run: bool) -> None:
        if run:
            with contextlib.suppress(AnalysisError):
                self._run(x)
        if not self._is_at(x):
            self._set(x)

    def _meta(self, kind: str) -> dict[str, Any]:
        return self.driver._designvars if kind == "design_var" else self.driver._cons

    def _is_at(self, x: Array) -> bool:
        return self._ran_at is not None and np.array_equal(x, self._ran_at)

    def _set(self, x: Array) -> None:
        self._ran_at = None
        self.driver._vectors["design_var"].set_data(x, driver_scaling=True)
        self.driver._set_design_vars(driver_scaling=True)

    def _run(self, x: Array) -> None:
        """One recorded run, unless the model is at x already."""
        if self._is_at(x):
            return
        driver, outputs = self.driver, self.model._outputs
        if not is_finite(outputs.asarray()):  # solvers would start from these
            outputs.set_val(self._sound_outputs)
        self._set(x)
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
        self._ran_at = x.copy()
        if is_finite(outputs.asarray()):
            self._sound_outputs = outputs.asarray(copy=True)

    def _recover(self) -> None:
        """The next run's solvers start from the last sound state, not from a diverged one."""
        self._ran_at = None
        self.model._clear_iprint()
        self.model._outputs.set_val(self._sound_outputs)

    def _read_affine(self, names: list[str], x: Array) -> tuple[Array, Array]:
        """Runs only what these constraints depend on, since x may lie where they guard the rest."""
        driver, paths = self.driver, _upstream(self.model, names, self.driver._cons)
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
            return _join(driver.get_constraint_values(), names)

        here = values(x)
        if whole or all(group.linear_solver.use_relevance() for group in groups):
            return here, driver._compute_totals(names, self.variables, "array").copy()
        lower, upper = self.limits("design_var", self.variables)
        room = np.where(upper - x > x - lower, upper - x, lower - x) / 2
        steps = (x + np.clip(room, -1 - abs(x), 1 + abs(x))) - x  # long ones, for an affine map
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


def _join(values: Any, names: list[str]) -> Array:
    return np.concatenate([[], *(np.ravel(values[name]) for name in names)])


def _compact(matrix: Array) -> Matrix:
    worth_it = (
        matrix.shape[1] > SPARSE_ABOVE and np.count_nonzero(matrix) < SPARSE_SHARE * matrix.size
    )
    return sparse.csr_matrix(matrix) if worth_it else matrix
