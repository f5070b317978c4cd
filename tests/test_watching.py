"""Printed lines, the history and the plots."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import Recorded, distance_to, eq, hs71, ineq, solve


@pytest.mark.parametrize("options", [{"verbose": 2}, {"disp": True, "iprint": 2}])
def test_a_line_for_each_iteration(options, capsys):
    res = solve(**hs71() | {"x0": [2, 2, 2, 2]}, options=options)
    header, *lines, message, _ = capsys.readouterr().out.splitlines()
    assert header.split() == ["nit", "f", "violation", "optimality", "step", "nfev", "phase"]
    assert {line.rindex(" ") for line in lines} == {header.rindex(" ")}
    assert lines[0].endswith("start")
    assert [int(line.split()[0]) for line in lines if line.endswith("optimize")] == list(
        range(res.nit + 1)
    )
    assert float(lines[-1].split()[1]) == pytest.approx(res.fun)
    assert message == res.message


def test_lines_appear_as_the_run_goes(capsys):
    printed = []
    solve(
        **hs71(),
        options={"verbose": 2},
        callback=lambda xk: printed.append(capsys.readouterr().out),
    )
    assert len(printed) > 1
    assert all("optimize" in text for text in printed)


@pytest.mark.parametrize(
    ("options", "lines"), [({}, 0), ({"iprint": 2}, 0), ({"disp": True}, 2), ({"verbose": 1}, 2)]
)
def test_the_summary(options, lines, capsys):
    solve(**hs71(), options=options)
    assert len(capsys.readouterr().out.splitlines()) == lines


def test_a_printed_result_fits_on_a_screen():
    res = solve(
        lambda x: x @ x,
        np.arange(500.0),
        jac=lambda x: 2 * x,
        bounds=[(1, None)],
        options={"history": True},
    )
    lines = str(res).splitlines()
    assert len(lines) <= 20
    assert max(map(len, lines)) <= 100
    assert "success: True" in str(res)


def test_the_history_holds_every_iterate():
    iterates = []
    res = solve(**hs71(), options={"history": True}, callback=iterates.append)
    assert_array_equal(res.history["x"][1:], iterates)
    assert {len(column) for column in res.history.values()} == {res.nit + 1}
    for name in ("fun", "optimality", "constr_violation", "nfev"):
        assert res.history[name][-1] == res[name]
    assert "history" not in solve(**hs71())


class TestPlots:
    PROBLEM = (
        ("bounds", [(-0.5, 2), (None, None)]),
        ("constraints", [ineq(lambda x: 1 - x @ x), eq(lambda x: x[1] - x[0] ** 2)]),
    )

    @pytest.fixture
    def plot(self):
        pyplot = pytest.importorskip("matplotlib.pyplot")
        from fdipa_scipy import plot

        yield plot
        pyplot.close("all")

    @pytest.fixture
    def res(self):
        return solve(
            distance_to(2, 1), [-0.3, -0.5], **dict(self.PROBLEM), options={"history": True}
        )

    def test_convergence(self, plot, res):
        ax = plot.convergence(res)
        assert ax.get_yscale() == "log"
        assert ax.lines[0].get_ydata()[0] == res.history["optimality"][0]
        assert plot.convergence(res, ax=ax) is ax

    def test_path_calls_f_only_inside(self, plot, res):
        fun = Recorded(distance_to(2, 1))
        ax = plot.path(res, fun, **dict(self.PROBLEM))
        assert_array_equal(ax.lines[0].get_xydata(), res.history["x"])
        assert len(fun.points) > 1000
        assert all(x @ x < 1 and x[0] > -0.5 for x in fun.points)

    @pytest.mark.parametrize("pair", [tuple, list])
    def test_path_takes_an_objective_that_returns_its_gradient(self, plot, res, pair):
        ax = plot.path(res, lambda x, k: pair((k * x @ x, 2 * k * x)), args=2)
        assert len(ax.collections) >= 2  # the feasible region, and the contours

    def test_path_keeps_the_limits_of_given_axes(self, plot, res):
        ax = plot.plt.subplots()[1]
        ax.set_xlim(-3, 3)
        assert plot.path(res, distance_to(2, 1), ax=ax) is ax
        assert ax.get_xlim() == (-3, 3)

    def test_errors(self, plot):
        with pytest.raises(ValueError, match="history"):
            plot.convergence(solve(**hs71()))
        with pytest.raises(ValueError, match="two variables"):
            plot.path(solve(**hs71(), options={"history": True}), np.sum)
