"""The driver, on the real package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

om = pytest.importorskip("openmdao.api")

from openmdao.test_suite.components.sellar import SellarDerivatives  # noqa: E402
from openmdao.test_suite.test_examples.beam_optimization.multipoint_beam_stress import (  # noqa: E402
    MultipointBeamGroup,
)
from openmdao.utils.om_warnings import DerivativesWarning  # noqa: E402

from fdipa_scipy.openmdao import FDIPADriver  # noqa: E402

NEAREST = [0.6, 0.8]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Disc(om.ExplicitComponent):
    """The distance from (3, 4), and the radius squared. `check` may refuse a point."""

    def __init__(self, check=lambda x: None):
        super().__init__()
        self.check, self.points = check, []

    def setup(self):
        self.add_input("x", np.full(2, 0.1), units="m")
        self.add_output("f")
        self.add_output("r2", units="m**2")
        self.declare_partials("*", "x")

    def compute(self, inputs, outputs):
        x = inputs["x"]
        self.points.append(x.copy())
        self.check(x)
        outputs["f"], outputs["r2"] = np.sum((x - [3, 4]) ** 2), x @ x

    def compute_partials(self, inputs, partials):
        partials["f", "x"], partials["r2", "x"] = 2 * (inputs["x"] - [3, 4]), 2 * inputs["x"]


def disc_problem(disc=None, x=None, f=None, r2=None, **options):
    prob = om.Problem(driver=FDIPADriver(**{"disp": False} | options))
    prob.model.add_subsystem("disc", disc or Disc(), promotes=["*"])
    prob.model.add_design_var("x", **x or {})
    prob.model.add_objective("f", **f or {})
    if r2 is not False:
        prob.model.add_constraint("r2", **r2 or {"upper": 1})
    return prob


def add_sum(prob, **limits):
    """A linear constraint with an offset, part of which comes from another component."""
    prob.model.add_subsystem("shift", om.ExecComp("offset = 2 * a", a=5.0), promotes=["*"])
    total = om.ExecComp("s = sum(x) + offset", x={"val": np.full(2, 0.1), "units": "m"})
    prob.model.add_subsystem("total", total, promotes=["*"])
    prob.model.add_constraint("s", linear=True, **limits)


def optimize(prob, x0=None, **setup):
    prob.setup(**setup)
    prob.set_solver_print(-1)
    if x0 is not None:
        prob["x"] = x0
    result = prob.run_driver()
    assert result.success, prob.driver.optimize_result.message
    assert (prob.driver.fail, result.exit_status) == (False, "SUCCESS")
    return result


@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_sellar(mode):
    prob = om.Problem(SellarDerivatives(), FDIPADriver(disp=False))
    prob.model.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
    prob.model.add_design_var("z", lower=[-10, 0], upper=10)
    prob.model.add_design_var("x", lower=0, upper=10)
    prob.model.add_objective("obj")
    prob.model.add_constraint("con1", upper=0)
    prob.model.add_constraint("con2", upper=0)
    optimize(prob, mode=mode)
    assert_allclose([*prob["z"], *prob["x"], *prob["obj"]], [1.977639, 0, 0, 3.183394], atol=1e-5)


def test_the_beam_with_stress_limits():
    volumes = []
    for driver in (om.ScipyOptimizeDriver(tol=1e-12, disp=False), FDIPADriver(disp=False)):
        beam = {"E": 1, "L": 1, "b": 0.1, "volume": 0.01, "max_bending": 100, "num_cp": 5}
        prob = om.Problem(MultipointBeamGroup(**beam, num_elements=25, num_load_cases=2), driver)
        prob.setup(mode="rev")
        assert prob.run_driver().success
        volumes.append(prob["volume_comp.volume"].item())
    assert all(value < 0 for value in driver.get_constraint_values().values())
    assert_allclose(*volumes, rtol=1e-6)


@pytest.mark.parametrize(
    "scaling",
    [
        {"x": {"ref": 100, "ref0": -3, "lower": -1, "upper": 2}},
        {"x": {"scaler": np.array([-2, 1e3]), "lower": 0}},
        {"x": {"units": "mm", "lower": 10, "upper": 900}},
        {"f": {"ref": 1e-5, "ref0": -1}},
        {"r2": {"upper": 1, "adder": 7, "scaler": 1e4}},
        {"r2": {"upper": 1, "scaler": -1}},
        {"r2": {"lower": 0.01, "upper": 1, "ref": -3}},
        {"r2": {"upper": 1e4, "units": "cm**2"}},
        {"r2": {"equals": 1, "ref": 5, "ref0": 2}},
    ],
    ids=str,
)
def test_scaling_and_units_leave_the_answer_alone(scaling):
    optimize(prob := disc_problem(**scaling))
    assert_allclose(prob["x"], NEAREST, atol=1e-5)


def test_indices_and_aliases():
    prob = disc_problem(x={"indices": [1]}, r2=False)
    prob.model.add_subsystem(
        "pair",
        om.ExecComp("g = r2 * k", g={"shape": 2}, k=np.array([1.0, 2]), r2={"units": "m**2"}),
        promotes=["*"],
    )
    prob.model.add_constraint("g", upper=9, indices=[0])
    prob.model.add_constraint("g", upper=2, indices=[1], alias="tighter")
    optimize(prob, [0.6, 0])
    assert_allclose(prob["x"], NEAREST, atol=1e-6)


@pytest.mark.parametrize("limits", [{"upper": 11}, {"equals": 11, "ref": 3, "ref0": 1}])
@pytest.mark.parametrize("x0", [[0.1, 0.1], [5, 5]])
@pytest.mark.parametrize("r2", [False, {"upper": 4}])
def test_a_linear_constraint_guards_the_model(limits, x0, r2):
    prob = disc_problem(disc := Disc(), r2=r2)
    add_sum(prob, **limits)
    optimize(prob, x0)
    assert_allclose([*prob["x"], *prob["s"]], [0, 1, 11], atol=1e-5)
    assert "equals" in limits or max(map(sum, disc.points)) < 1


def test_the_model_is_not_run_when_its_guards_cannot_be_met():
    prob = disc_problem(disc := Disc(), x={"lower": 0})
    add_sum(prob, upper=9)
    prob.setup()
    assert not prob.run_driver().success
    assert "`s`; the lower bound of `x`[0]" in prob.driver.optimize_result.message
    assert not disc.points


def test_a_curved_constraint_that_is_marked_linear_gives_no_success():
    prob = disc_problem(r2={"upper": 1, "linear": True})
    prob.setup()
    assert not prob.run_driver().success
    assert "`r2` is marked `linear=True`" in prob.driver.optimize_result.message


def test_a_direct_solver_never_linearizes_a_component_that_has_not_run():
    class NeedsItsRun(Disc):
        def compute_partials(self, inputs, partials):
            assert self.points[-1].tolist() == inputs["x"].tolist()
            super().compute_partials(inputs, partials)

    prob = disc_problem(disc := NeedsItsRun(), x={"lower": [-1, -np.inf], "ref": 7}, r2=False)
    prob.model.linear_solver = om.DirectSolver()
    add_sum(prob, upper=11)
    optimize(prob, [5, 5])
    assert max(map(sum, disc.points)) < 1
    assert_allclose(prob["x"], [0, 1], atol=1e-5)


def test_a_linear_constraint_whose_own_component_fails_at_the_start():
    def check(x):
        if not x.any():
            raise om.AnalysisError("no mesh")

    prob = disc_problem(Disc(check), r2=False)
    prob.model.add_subsystem(
        "both",
        om.ExecComp("s = sum(x) + 0 * f", x={"val": np.full(2, 0.1), "units": "m"}),
        promotes=["*"],
    )
    prob.model.add_constraint("s", upper=1, linear=True)
    optimize(prob, [0, 0])
    assert_allclose(prob["x"], [0, 1], atol=1e-5)


def test_the_model_is_run_inside_the_bounds_once_for_each_point_and_left_at_the_answer():
    prob = disc_problem(disc := Disc(), x={"lower": 0, "upper": 0.7})
    result = optimize(prob, [0, 0.7])
    assert all(x.min() > 0 and x.max() < 0.7 for x in disc.points)
    assert result.model_evals == result.iter_count == len(disc.points)
    assert len(disc.points) <= len({x.tobytes() for x in disc.points}) + 1
    answer = prob.driver.optimize_result
    assert (prob["x"].tolist(), prob["f"].item()) == (answer.x.tolist(), answer.fun)


def test_an_analysis_error_is_a_failed_trial_and_is_recorded_as_one():
    def check(x):
        if len(disc.points) in (2, 3) or x @ x > 1.01:
            raise om.AnalysisError("no mesh")

    prob = disc_problem(disc := Disc(check))
    prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    result = optimize(prob)
    prob.cleanup()
    assert_allclose(prob["x"], NEAREST, atol=1e-5)
    cases = om.CaseReader(prob.get_outputs_dir() / "cases.sql").get_cases("driver")
    assert len(cases) == result.model_evals == len(disc.points)
    assert [case.success for case in cases[:3]] == [1, 0, 0]
    assert "no mesh" in cases[1].msg
    assert cases[-1]["x"].tolist() == prob["x"].tolist()


class Root(om.ImplicitComponent):
    """y^2 = 1 - x. Where there is no root, its solver leaves NaN behind."""

    def __init__(self, raises):
        super().__init__()
        self.raises, self.failures = raises, 0

    def setup(self):
        self.add_input("x", 0.0)
        self.add_output("y", 1.0)
        self.declare_partials("y", "*", method="cs")
        self.linear_solver = om.DirectSolver()

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["y"] = outputs["y"] ** 2 - 1 + inputs["x"]

    def solve_nonlinear(self, inputs, outputs):
        if inputs["x"] >= 1:
            outputs["y"], self.failures = np.nan, self.failures + 1
            if self.raises:
                raise om.AnalysisError("diverged")
        for _ in range(50):
            outputs["y"] = (outputs["y"] + (1 - inputs["x"]) / outputs["y"]) / 2


@pytest.mark.parametrize("raises", [True, False])
def test_a_diverged_solver_does_not_poison_the_next_run(raises):
    prob = om.Problem(driver=FDIPADriver(disp=False))
    root = prob.model.add_subsystem("root", Root(raises), promotes=["*"])
    prob.model.add_subsystem("cost", om.ExecComp("f = -x - 0.1 * y", x=0.0), promotes=["*"])
    prob.model.add_design_var("x")
    prob.model.add_objective("f")
    optimize(prob)
    assert root.failures
    assert_allclose(prob["x"], 0.9975, atol=1e-6)


def test_a_model_that_always_fails_says_why(capsys):
    def check(x):
        raise om.AnalysisError("no licence")

    prob = disc_problem(Disc(check))
    prob.setup()
    assert not prob.run_driver().success
    printed = capsys.readouterr().out
    assert "Optimization FAILED." in printed
    assert "no licence" in printed


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_other_exceptions_pass_through(error):
    def check(x):
        if len(disc.points) == 4:
            raise error

    prob = disc_problem(disc := Disc(check))
    prob.setup()
    with pytest.raises(error):
        prob.run_driver()
    assert error is ZeroDivisionError or prob.driver.optimize_result.status == 14


def test_a_conflict_is_told_in_the_models_names():
    prob = disc_problem(x={"lower": [-9, 2]})
    prob.setup()
    prob["x"] = [0, 3]
    assert not prob.run_driver().success
    assert "`r2`; the lower bound of `x`[1]" in prob.driver.optimize_result.message
    assert_allclose(prob["r2"], prob["x"] @ prob["x"])


def test_colouring_is_used():
    n = 30
    prob = om.Problem(driver=FDIPADriver(disp=False))
    rows = om.ExecComp(["g = x**2", "s = 2 * x"], shape=n, has_diag_partials=True)
    prob.model.add_subsystem("rows", rows, promotes=["*"])
    prob.model.add_subsystem("cost", om.ExecComp("f = -sum(x)", x=np.ones(n)), promotes=["*"])
    prob.model.add_design_var("x")
    prob.model.add_constraint("s", upper=4, linear=True)
    prob.model.add_constraint("g", upper=np.linspace(1, 3, n) ** 2)
    prob.model.add_objective("f")
    prob.driver.declare_coloring(show_summary=False)
    optimize(prob)
    assert_allclose(prob["x"], np.minimum(np.linspace(1, 3, n), 2), atol=1e-5)
    assert prob.driver._total_jac.simul_coloring.total_solves() <= 3


@pytest.mark.parametrize("how", ["approx_totals", "no derivatives"])
def test_differences(how):
    prob = disc_problem()
    add_sum(prob, upper=20)
    if how == "approx_totals":
        prob.model.approx_totals(form="central")
    optimize(prob, derivatives=how == "approx_totals")
    assert_allclose(prob["x"], NEAREST, atol=1e-5)


def test_options_limits_and_resuming(capsys):
    prob = disc_problem(maxiter=100, history=True)
    prob.driver.opt_settings["maxiter"] = 2
    prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    prob.setup()
    assert not prob.run_driver().success
    stopped = prob.driver.optimize_result
    assert (stopped.nit, len(stopped.history["x"]), prob.driver.fail) == (2, 3, True)
    assert prob["f"].item() == stopped.fun
    assert "warm_start=driver.optimize_result" in capsys.readouterr().out

    prob.driver.opt_settings.clear()
    prob.driver.options["warm_start"] = stopped
    prob["x"] = [-9, -9]
    assert prob.run_driver(case_prefix="resumed").success
    assert prob.driver.optimize_result.history["x"][0].tolist() == stopped.x.tolist()
    assert not capsys.readouterr().out


def test_it_prints_a_summary_by_default(capsys):
    optimize(disc_problem(disp=True))
    assert capsys.readouterr().out.startswith("Optimization Complete")
    assert FDIPADriver().options["disp"]


def test_a_zero_row_is_reported_as_scipys_driver_reports_it():
    with pytest.warns(DerivativesWarning, match="r2"):
        optimize(disc_problem(), [0, 0])
    with pytest.raises(RuntimeError, match="cannot be impacted"):
        optimize(disc_problem(singular_jac_behavior="error"), [0, 0])


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"maxitr": 3}, KeyError, "maxitr"),
        ({"gtol": -1}, ValueError, "`gtol` must be"),
        ({"workers": 2}, ValueError, "`workers` must be 1"),
    ],
)
def test_bad_options(options, error, text):
    with pytest.raises(error, match=text):
        optimize(disc_problem(**options))


def test_two_objectives_are_refused():
    prob = disc_problem(r2=False)
    prob.model.add_objective("r2")
    with pytest.raises(RuntimeError, match="multiple objectives"):
        optimize(prob)
