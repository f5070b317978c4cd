"""Where the driver runs the model, how often, and where it leaves it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

om = pytest.importorskip("openmdao.api")

from fdipa_scipy.openmdao import FDIPADriver  # noqa: E402

RADIUS = brentq(lambda r: r**4 - (r - 0.05) ** 4 - 1, 1, 3)  # of the lightest tube
pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Line(om.ExplicitComponent):
    """f = slope * x, which draws x to one of its limits."""

    def __init__(self, slope, units):
        super().__init__()
        self.slope, self.units, self.seen = slope, units, []

    def setup(self):
        self.add_input("x", units=self.units)
        self.add_output("f")
        self.declare_partials("f", "x", val=self.slope)

    def compute(self, inputs, outputs):
        self.seen.append(inputs["x"].item())
        outputs["f"] = self.slope * inputs["x"]


CELSIUS = {"source": "degC", "taken": "degK", "zero": 273.15}


@pytest.mark.parametrize("slope", [1, -1])
@pytest.mark.parametrize("limit", ["bound", "linear row"])
@pytest.mark.parametrize(
    ("lower", "upper", "scaling", "model"),
    [
        (6378, 6478, {"ref0": 6378, "ref": 6478}, {}),
        (99.7, 100.3, {"ref0": 100.3, "ref": 99.7}, {}),
        (1000, 1001, {"adder": -1001, "scaler": -7}, {}),
        (0, 1, {"adder": 1e4}, {}),
        (2020, 2030, {}, {"autoscaler": True}),
        (0, 1, {}, {"ref0": 1e4}),
        (0, 0.5, {"units": "degC"}, {**CELSIUS, "source": "degK"}),
        (0, 0.5, {}, CELSIUS),
    ],
    ids=str,
)
def test_the_model_is_run_strictly_inside_in_its_own_units(
    lower, upper, scaling, model, limit, slope
):
    zero, units, ref0 = model.get("zero", 0), model.get("source"), model.get("ref0", 0.0)
    prob = om.Problem(driver=FDIPADriver(disp=False, barrier_tol=1e-15))
    start = (lower + upper) / 2 + zero * (units == "degK")
    source = om.IndepVarComp("x", start, units=units, ref0=ref0, ref=ref0 + 1)
    prob.model.add_subsystem("source", source, promotes=["*"])
    line = prob.model.add_subsystem("line", Line(slope, model.get("taken")), promotes=["*"])
    prob.model.add_objective("f")
    if limit == "bound":
        prob.model.add_design_var("x", lower=lower, upper=upper, **scaling)
    else:
        same = om.ExecComp("y = x", x={"units": units}, y={"units": units})
        prob.model.add_subsystem("same", same, promotes=["*"])
        prob.model.add_design_var("x", lower=lower - 9, upper=upper + 9, **scaling)
        prob.model.add_constraint("y", lower=lower, upper=upper, linear=True, **scaling)
    if model.get("autoscaler"):
        prob.driver.autoscaler = om.BoundsAutoscaler()
    prob.setup()
    assert prob.run_driver().success
    assert lower + zero < min(line.seen) <= max(line.seen) < upper + zero
    assert_allclose(line.seen[-1] - zero, lower if slope > 0 else upper, rtol=0, atol=1e-7)


class Wall(om.ExplicitComponent):
    def __init__(self, method, offset):
        super().__init__()
        self.method, self.offset = method, offset

    def setup(self):
        self.add_input("radius")
        self.add_input("bore")
        self.add_output("wall")
        self.declare_partials("*", "*", method=self.method)

    def compute(self, inputs, outputs):
        outputs["wall"] = self.offset + inputs["radius"] - inputs["bore"]


class Tube(om.ExplicitComponent):
    """`on_run` gets the number of runs so far."""

    def __init__(self, on_run):
        super().__init__()
        self.on_run, self.walls = on_run, []

    def setup(self):
        self.add_input("radius")
        self.add_input("bore")
        self.add_output("area")
        self.add_output("sag")
        self.declare_partials("*", "*")

    def compute(self, inputs, outputs):
        radius, bore = inputs["radius"], inputs["bore"]
        if not self.under_complex_step:
            self.walls.append((radius - bore).item())
            outputs["area"] = -1
            self.on_run(len(self.walls))
        outputs["area"], outputs["sag"] = radius**2 - bore**2, 1 / (radius**4 - bore**4)

    def compute_partials(self, inputs, partials):
        radius, bore = inputs["radius"], inputs["bore"]
        for name, signed in (("radius", radius), ("bore", -bore)):
            partials["area", name] = 2 * signed
            partials["sag", name] = -4 * signed**3 / (radius**4 - bore**4) ** 2


def tube_problem(
    start=(1.5, 0.6),
    wall="cs",
    offset=0,
    arrange=lambda model, group: None,
    on_run=lambda count: None,
    derivatives=True,
    **options,
):
    prob = om.Problem(driver=FDIPADriver(disp=False, **options))
    group = prob.model.add_subsystem("design", om.Group(), promotes=["*"])
    group.add_subsystem("geometry", Wall(wall, offset), promotes=["*"])
    tube = group.add_subsystem("tube", Tube(on_run), promotes=["*"])
    arrange(prob.model, group)
    prob.model.add_design_var("radius", lower=0.1, upper=3)
    prob.model.add_design_var("bore", lower=0.1, upper=3)
    prob.model.add_objective("area")
    prob.model.add_constraint("sag", upper=1)
    prob.model.add_constraint("wall", lower=offset + 0.05, linear=True)
    prob.setup(force_alloc_complex=True, derivatives=derivatives)
    prob.set_solver_print(-1)
    prob["radius"], prob["bore"] = start
    return prob, tube


def assert_holds_the_result(prob):
    result = prob.driver.optimize_result
    radius, bore = prob["radius"].item(), prob["bore"].item()
    assert [radius, bore] == result.x.tolist()
    assert_allclose(prob["area"], radius**2 - bore**2, rtol=1e-13)
    assert_allclose(prob["design.tube.radius"], radius, rtol=1e-15)
    assert np.isnan(result.fun) or result.fun == prob["area"].item()


def with_newton(model, group):
    group.nonlinear_solver = om.NewtonSolver(solve_subsystems=True)
    group.linear_solver = om.DirectSolver()


def under_a_direct_solver(model, group):
    group.approx_totals("cs")
    model.linear_solver = om.DirectSolver()


APPROXIMATED = {
    "fd": lambda model, group: group.approx_totals("fd"),
    "cs": lambda model, group: group.approx_totals("cs"),
    "under a direct solver": under_a_direct_solver,
    "whole model": lambda model, group: model.approx_totals("fd"),
}


@pytest.mark.parametrize("start", [(1.5, 0.6), (0.5, 0.6)])
@pytest.mark.parametrize("how", APPROXIMATED)
def test_an_approximated_group_that_holds_a_linear_constraint(how, start):
    prob, tube = tube_problem(start, arrange=APPROXIMATED[how])
    for _ in range(2):
        prob["radius"], prob["bore"] = start
        assert prob.run_driver().success
        assert_allclose(prob["radius"], RADIUS, atol=1e-4)
    assert min(tube.walls) > 0.05 - 2e-6 * (how in ("fd", "whole model"))  # OpenMDAO's own step


def test_a_component_whose_differences_do_not_concern_the_linear_constraint():
    class Both(om.ExplicitComponent):
        def setup(self):
            for name in "ab":
                self.add_input(name, 0.0)
            self.add_output("s")
            self.add_output("f")
            self.declare_partials("s", "a", val=1.0)
            self.declare_partials("f", "a", val=-1.0)
            self.declare_partials("f", "b", method="fd", form="central")

        def compute(self, inputs, outputs):
            outputs["s"], outputs["f"] = inputs["a"], (inputs["b"] - 2) ** 2 - inputs["a"]

    prob = om.Problem(driver=FDIPADriver(disp=False))
    prob.model.add_subsystem("both", Both(), promotes=["*"])
    prob.model.add_design_var("a")
    prob.model.add_design_var("b")
    prob.model.add_objective("f")
    prob.model.add_constraint("s", upper=1, linear=True)
    prob.setup()
    assert prob.run_driver().success
    assert_allclose([prob["a"].item(), prob["b"].item()], [1, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("start", "more"),
    [
        ((0.5, 0.6), {}),
        ((2.9, 0.2), {}),
        ((1.0, 0.3), {"offset": 1e3}),
        ((2.0, 0.7), {"offset": -1e3}),
        ((2.7, 0.1), {"arrange": with_newton}),
    ],
)
def test_a_linear_constraint_with_differenced_partials_guards_the_model(start, more):
    prob, tube = tube_problem(start, wall="fd", **more)
    assert prob.run_driver().success, prob.driver.optimize_result.message
    assert_allclose(prob["radius"], RADIUS, atol=1e-5)
    assert min(tube.walls) > 0.05
    assert_holds_the_result(prob)


def test_a_gap_in_the_limits_leaves_its_row_free():
    prob = om.Problem(driver=FDIPADriver(disp=False))
    rows = om.ExecComp(["f = sum((x - 2)**2)", "y = x"], x=np.zeros(2), y=np.zeros(2))
    prob.model.add_subsystem("rows", rows, promotes=["*"])
    prob.model.add_design_var("x")
    prob.model.add_objective("f")
    prob.model.add_constraint("y", upper=np.array([1, np.nan]))
    prob.setup()
    assert prob.run_driver().success
    assert_allclose(prob["x"], [1, 2], atol=1e-6)


@pytest.mark.parametrize("how", ["totals", "approx_totals", "no derivatives"])
@pytest.mark.parametrize("pressed", [5, 8, 9])
def test_ctrl_c_leaves_the_model_at_the_best_point_without_another_run(pressed, how):
    def press(count):
        if count == pressed:
            raise KeyboardInterrupt

    arrange = {"arrange": APPROXIMATED["fd"]} if how == "approx_totals" else {}
    prob, tube = tube_problem(on_run=press, derivatives=how != "no derivatives", **arrange)
    with pytest.raises(KeyboardInterrupt):
        prob.run_driver()
    assert (prob.driver.optimize_result.status, len(tube.walls)) == (14, pressed)
    assert_holds_the_result(prob)
    prob.driver.options["warm_start"] = prob.driver.optimize_result
    assert prob.run_driver().success
    assert_allclose(prob["radius"], RADIUS, atol=1e-4)


def differenced_and_run_whole(model, group):
    model.approx_totals()
    model.nonlinear_solver.use_relevance = lambda: False


BUDGETED = {
    "totals": {},
    "phase I": {"start": (0.3, 0.2)},
    "no derivatives": {"derivatives": False},
    "approx_totals": {"arrange": lambda model, group: model.approx_totals(form="central")},
    "approx_totals, run whole": {"arrange": differenced_and_run_whole},
}


@pytest.mark.parametrize("maxruns", [0, 1, 4, 13])
@pytest.mark.parametrize("how", BUDGETED)
def test_maxruns_limits_the_models_runs(how, maxruns):
    prob, tube = tube_problem(maxruns=maxruns, **BUDGETED[how])
    assert not prob.run_driver().success
    result = prob.driver.optimize_result
    assert (result.status, "Raise `maxruns`" in result.message) == (10, True)
    assert maxruns - 4 * how.startswith("approx_totals") <= len(tube.walls) <= maxruns
    if result.nit:
        assert_holds_the_result(prob)
    prob.driver.opt_settings.update(maxruns=None, warm_start=result)
    assert prob.run_driver().success
    assert_allclose(prob["radius"], RADIUS, atol=1e-4)


def test_a_model_too_large_to_remember_is_run_again_within_the_budget(monkeypatch):
    monkeypatch.setattr("fdipa_scipy._openmdao.snapshots.KEPT_BYTES", 0)
    monkeypatch.setattr("fdipa_scipy._openmdao.snapshots.FEWEST_SNAPSHOTS", 1)
    prob, tube = tube_problem(maxruns=12, derivatives=False)
    assert not prob.run_driver().success
    assert len(tube.walls) == 12
    assert_holds_the_result(prob)
