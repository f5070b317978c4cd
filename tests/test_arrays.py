"""Anything that NumPy can read is read, with its precision, and nothing is misread."""

from decimal import Decimal

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator
from support import INF, Recorded, assert_solves, distance_to, gradient_to, ineq, solve

from fdipa_scipy import kkt_residuals
from fdipa_scipy._engine.problem.values import as_numbers


class Foreign:
    """Like a tensor or a polars Series: its `dtype` is not NumPy's, and it takes no `copy`."""

    dtype = object()

    def __init__(self, value, dtype=float):
        self.value = np.asarray(value, dtype)

    def __array__(self, dtype=None):
        return self.value.astype(dtype or self.value.dtype)

    def __float__(self):
        return float(self.value)


class Recording(Foreign):
    """Like a tensor that requires a gradient."""

    def __array__(self, dtype=None):
        raise RuntimeError("Can't call numpy() on a tensor that requires grad.")

    def detach(self):
        return Foreign(self.value)


FORMS = {
    "foreign": Foreign,
    "recording": Recording,
    "list of recording": lambda v: [Recording(row) for row in np.atleast_1d(v)],
    "list": lambda v: np.asarray(v).tolist(),
    "long double": lambda v: np.asarray(v, np.longdouble),
    "big-endian": lambda v: np.asarray(v, ">f8"),
    "decimals": np.vectorize(Decimal, otypes=[object]),
    "masked": np.ma.masked_invalid,
    "leading axis": lambda v: np.asarray(v)[None],
    "sparse": lambda v: sparse.coo_matrix(np.atleast_2d(v)),
}


def in_disc(form, derivatives):
    def given(*functions):
        wrapped = [lambda *a, f=f: form(f(*a)) for f in functions[: derivatives + 1]]
        return dict(zip(("fun", "jac", "hess"), wrapped, strict=False))

    row = given(lambda x: x @ x, lambda x: 2 * x, lambda x, v: 2 * v[0] * np.eye(2))
    objective = given(distance_to(1.2, 1.6), gradient_to(1.2, 1.6), lambda x: 2 * np.eye(2))
    return {**objective, "x0": [0.1, 0.1], "constraints": NonlinearConstraint(lb=-1, ub=1, **row)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("derivatives", [0, 1, 2])
@pytest.mark.parametrize("workers", [1, map])
def test_every_form_gives_the_same_run(form, derivatives, workers):
    plain = solve(**in_disc(np.asarray, derivatives))
    res = solve(**in_disc(FORMS[form], derivatives), options={"workers": workers})
    assert_solves(res, [0.6, 0.8])
    assert res.x.tolist() == plain.x.tolist()


@pytest.mark.parametrize("derivatives", [0, 1])
def test_precision_is_learnt_from_the_converted_array(derivatives):
    single = solve(**in_disc(lambda v: np.asarray(v, np.float32), derivatives))
    for form in (lambda v: Foreign(v, np.float32), lambda v: list(np.float32(np.ravel(v)))):
        assert solve(**in_disc(form, derivatives)).x.tolist() == single.x.tolist()
    np.testing.assert_allclose(single.x, [0.6, 0.8], atol=2e-3)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_the_precision_of_each_type(dtype):
    assert as_numbers(Foreign(1, dtype), "fun")[1] == np.finfo(dtype).eps


@pytest.mark.filterwarnings("error")
def test_arguments_of_another_library():
    row = NonlinearConstraint(np.sum, Foreign(-INF), Foreign(3))
    res = solve(
        distance_to(2, 2), Foreign([0, 0]), bounds=[(None, Foreign(0.5)), (0, 9)], constraints=row
    )
    assert_solves(res, [0.5, 2])
    assert kkt_residuals(Recording([1, 1]), Recording([0, 3])).stationarity == 3


def test_a_masked_value_is_a_failure_and_not_what_lies_under_the_mask():
    res = solve(lambda x: 0.01 * x[0] - np.ma.log(x[0] + 1e-3) * 1e-4 + 1, [5.0])
    assert_solves(res, [0.009], 1e-4)
    assert np.isnan(as_numbers(np.ma.masked, "fun")[0])


def test_an_unreadable_array_is_refused_with_the_librarys_reason():
    class OnDevice:
        def __array__(self, *args, **keywords):
            raise TypeError("Use Tensor.cpu() first.")

    with pytest.raises(ValueError, match=r"`jac` must return real numbers.*Tensor\.cpu"):
        solve(rosen, [0, 0], jac=lambda x: OnDevice())


def test_a_complex_sparse_matrix_is_refused():
    with pytest.raises(ValueError, match="`hess` must return real numbers"):
        solve(rosen, [0, 0], jac=rosen_der, hess=lambda x: 1j * sparse.identity(2))


@pytest.mark.parametrize("dtype", [np.longdouble, np.float32, np.int8])
def test_sparse_derivatives_of_any_type(dtype):
    identity = sparse.identity(500, dtype, "csr")
    row = NonlinearConstraint(
        lambda x: x, -INF, 0.5, jac=lambda x: identity, hess=lambda x, v: 0 * identity
    )
    res = solve(
        distance_to(1),
        np.zeros(500),
        jac=gradient_to(1),
        hess=lambda x: 2 * identity,
        constraints=row,
    )
    assert_solves(res, np.full(500, 0.5))


def test_the_sparsity_of_one_row_as_a_vector():
    pattern = sparse.coo_array(np.array([1.0, 0.0]))
    row = NonlinearConstraint(lambda x: x[0] ** 2, -INF, 0.25, finite_diff_jac_sparsity=pattern)
    assert_solves(solve(distance_to(1, 1), [0, 0], constraints=row), [0.5, 1])


class Operator:
    """Not a `LinearOperator`, but it quacks like one, as those of PyLops do."""

    def __init__(self, shape, matvec, dtype):
        self.shape, self.matvec = shape, matvec


@pytest.mark.parametrize("kind", [LinearOperator, Operator])
def test_operators_get_vectors_and_may_reuse_their_output(kind):
    weights, output = np.array([1.0, 2, 3]), np.zeros(3)

    def diagonal(entries):
        return kind((3, 3), lambda p: np.multiply(entries, p, out=output), dtype=float)

    ball = NonlinearConstraint(
        lambda x: x @ x, 0, 9, jac=lambda x: 2 * x, hess=lambda x, v: diagonal(2 * v)
    )
    res = solve(
        lambda x: weights @ (x - 1) ** 2,
        np.full(3, 0.5),
        {"check_derivatives": True},
        jac=lambda x: 2 * weights * (x - 1),
        hess=lambda x: diagonal(2 * weights),
        constraints=ball,
    )
    assert_solves(res, [1, 1, 1])


def test_hessp_is_not_asked_about_fixed_variables():
    hessp = Recorded(lambda x, p: Foreign(2 * p))
    bounds = Bounds(0, np.arange(50) < 2)
    res = solve(distance_to(0.5), np.zeros(50), jac=gradient_to(0.5), hessp=hessp, bounds=bounds)
    assert_solves(res, 0.5 * bounds.ub)
    assert len(hessp.points) == 2 * len({x.tobytes() for x in hessp.points})


@pytest.mark.parametrize(
    "row",
    [
        LinearConstraint([[1, 1]], np.nan, np.nan),
        LinearConstraint(np.eye(2), [0, np.nan], [1, np.nan]),
        NonlinearConstraint(np.sum, np.nan, np.nan),
        NonlinearConstraint(lambda x: x, [None, np.nan], np.nan),
    ],
)
def test_nan_on_both_sides_of_a_row_is_an_error(row):
    with pytest.raises(ValueError, match=r"`constraints`, entry \d has NaN"):
        solve(distance_to(2, 2), [0, 0], constraints=row)


@pytest.mark.parametrize("gap", [None, np.nan])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", [LinearConstraint, NonlinearConstraint])
def test_a_gap_in_the_only_limits_leaves_its_row_free(form, sign, gap):
    rows = sign * np.eye(2)
    limits = (-INF, [1, gap]) if sign > 0 else ([-1, gap], INF)
    constraint = form(rows if form is LinearConstraint else rows.dot, *limits)
    assert_solves(solve(distance_to(2, 2), [0, 0], constraints=constraint), [1, 2])


def test_nan_or_none_still_stands_for_one_missing_side():
    rows = [NonlinearConstraint(np.sum, np.nan, 2), NonlinearConstraint(np.prod, None, None)]
    res = solve(distance_to(2, 2), [0, 0], constraints=rows, bounds=[(np.nan, np.nan)] * 2)
    assert_solves(res, [1, 1])


@pytest.mark.parametrize("x0", [[0.0, 0], [0.1, 0.1]])
def test_one_nan_fails_every_row(x0):
    rows = ineq(lambda x: 1 - x if 0 < abs(x).max() < 1.01 else np.nan)
    assert_solves(solve(distance_to(2, 2), x0, constraints=rows), [1, 1])
