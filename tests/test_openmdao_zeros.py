"""A linear row whose variables start and stay at zero has no size to be judged by."""

import pytest

om = pytest.importorskip("openmdao.api")

from fdipa_scipy.openmdao import FDIPADriver  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")


def test_a_linear_equality_that_stays_at_zero_is_not_called_violated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prob = om.Problem(driver=FDIPADriver(disp=False))
    formulas = ["f = (x - 2)**2 + y**2 + z**2 + x * (0.3*y + 0.7*z)", "trim = 0.3*y + 0.7*z"]
    prob.model.add_subsystem("model", om.ExecComp(formulas, y=0.0, z=0.0), promotes=["*"])
    for name in "xyz":
        prob.model.add_design_var(name, lower=-3, upper=5)
    prob.model.add_objective("f")
    prob.model.add_constraint("trim", equals=0, linear=True)
    prob.setup()
    assert prob.run_driver().success
    assert [prob[name].item() for name in "xyz"] == pytest.approx([2, 0, 0], abs=1e-6)
