"""The interface that every factorization shares."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..terms.arrays import Array, Matrix


class Blocks(NamedTuple):
    """The symmetric matrix

        [ hessian + diag(diagonal)      jacobian'      ]
        [         jacobian          -diag(softness)    ]

    `hessian` may be None. `metric` is a typical curvature of each variable, used for scaling only.
    """

    hessian: Matrix | None
    diagonal: Array
    jacobian: Matrix
    softness: Array
    metric: Array


class Factorization(Protocol):
    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        """False if singular or, when checked, without one positive eigenvalue per variable."""

    def solve(self, rhs: Array) -> Array: ...
