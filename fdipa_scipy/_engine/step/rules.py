"""Chooses the rule for B."""

from __future__ import annotations

from ..linear.limits import DENSE_BFGS_UP_TO, SPARSE_BFGS_UP_TO
from ..terms.arrays import Array, is_dense
from ..terms.model import Model
from ..terms.point import Iterate
from ..terms.settings import Settings
from .bfgs import Bfgs, LimitedBfgs
from .curvature import Exact, Identity


def choose_curvature(
    model: Model,
    settings: Settings,
    point: Iterate,
    multipliers: Array,
    diagonal: Array,
    trusted: bool,
) -> Identity:
    """The rule that `settings.hessian` names, starting from B = diag(diagonal).

    "auto" takes the Hessian only while it is `trusted`.
    """
    name = settings.hessian
    exact = name == "exact" or (name == "auto" and trusted)
    if exact and (first := model.hessian(point, multipliers)) is not None:
        return Exact(diagonal, model, point, multipliers, first)
    if name == "identity":
        return Identity(diagonal)
    limit = DENSE_BFGS_UP_TO if is_dense(point.jacobian) else SPARSE_BFGS_UP_TO
    limited = name == "lbfgs" or (name != "bfgs" and model.n > limit)
    return (LimitedBfgs if limited else Bfgs)(diagonal, scaled=settings.scaling != "none")
