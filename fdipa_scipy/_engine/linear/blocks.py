"""The interface that every factorization shares."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..terms.arrays import EMPTY, Array, Matrix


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

    def differs_only_in_softness(self, other: Blocks) -> bool:
        """By identity: whoever changes a block passes a new object."""
        same_matrices = self.hessian is other.hessian and self.jacobian is other.jacobian
        return same_matrices and self.diagonal is other.diagonal


NO_BLOCKS = Blocks(None, EMPTY, EMPTY, EMPTY, EMPTY)


class Factorization(Protocol):
    def factor(self, blocks: Blocks, check_inertia: bool) -> bool:
        """False if singular or, when checked, without one positive eigenvalue per variable."""

    def solve(self, rhs: Array, refine: bool = True) -> Array:
        """Unless told to `refine`, it may solve with a regularized matrix."""
