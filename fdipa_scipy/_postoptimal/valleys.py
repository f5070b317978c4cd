"""Measures again along the principal axes, where the variables' own axes do not resolve a valley.

Along a thin valley the curvature is a small difference of large entries of the Hessian, so their
errors swamp it, and steps that suit the walls are far too short for the floor. Nor do steps along
the variables show whether the valley bends, and a bent floor may be flat although it seems curved.
Among the Hessian's eigenvectors the floor is an axis, with a step and a second difference of its
own. The whole analysis is repeated in those variables, with all its checks.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._engine.terms.arrays import TINY, max_norm
from .analysis import GOOD, Analysis, Outcome, Value
from .basis import Basis
from .family import Family
from .kkt import DENSE_SHARE
from .pattern import SEARCHED_FROM
from .refusals import NoDerivative
from .result import Reported
from .steps import WANTED_SHARE

THIN = 1e-2  # Of the Hessian's largest entry: less curvature may cause a refusal or a large error.
CANCELLED = 1e-4  # Of the entries that it sums: less curvature is measured again in any case.
MOST_VARIABLES = 300  # With more, the dense basis would cost too much.


def analyse(
    family: Family, reported: Reported, question: Callable[[Analysis], Outcome[Value]]
) -> Outcome[Value]:
    """Where a valley calls for a second analysis, that one decides."""
    first = Analysis(family, reported)
    try:
        outcome = first.run(question)
    except NoDerivative as refusal:
        if (basis := _principal_axes(first, in_trouble=True)) is None:
            raise
        try:
            return Analysis(family.in_basis(basis), reported).run(question)
        except NoDerivative:
            raise refusal from None  # It names the variables more closely.
    basis = _principal_axes(first, in_trouble=outcome.finding.error > GOOD)
    return outcome if basis is None else Analysis(family.in_basis(basis), reported).run(question)


def _principal_axes(analysis: Analysis, in_trouble: bool) -> Basis | None:
    """The normals of the active rows, and the eigenvectors of the Hessian within those rows.

    Variables that a bound holds stay as they are. None if there is no valley that calls for it.
    """
    if not analysis.has_measured:
        return None
    family, found, h = analysis.family, analysis.derivatives, analysis.stencil.h
    rows, n = family.gate.rows, family.n
    stays_sparse = n >= SEARCHED_FROM and found.hessian.value.nnz <= DENSE_SHARE * n * n
    if stays_sparse or family.gate.total > MOST_VARIABLES:
        return None
    active = np.flatnonzero(analysis.active)
    moving = np.setdiff1d(np.arange(n), rows.index[active[active < rows.bounds]])
    normals = found.jacobian.value[active[active >= rows.bounds]][:, moving].toarray()
    if len(moving) <= max(len(normals), 1):
        return None
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + TINY
    axes = np.linalg.svd(normals)[2].T if len(normals) else np.eye(len(moving))
    across, along = np.split(axes, [len(normals)], axis=1)
    hessian = found.hessian.value[moving][:, moving].toarray()
    curvatures, vectors = np.linalg.eigh(along.T @ hessian @ along)
    along = along @ vectors
    summed = np.sum(abs(along) * (abs(hessian) @ abs(along)), axis=0)  # |v|' |H| |v|
    thin = in_trouble and curvatures[0] < THIN * max_norm(hessian.ravel())
    if not (thin or np.any(curvatures < CANCELLED * summed)):
        return None
    spans = h[moving] / WANTED_SHARE
    return Basis(analysis.reported.x, family.gate.free[moving], spans, np.hstack((across, along)))
