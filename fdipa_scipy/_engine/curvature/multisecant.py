"""Chooses the earlier secant pairs that one symmetric, positive definite B can satisfy together.

B S = Y needs S'Y to be symmetric and positive definite, as it is for a convex quadratic. Going back
from the newest, each pair is made conjugate to those already chosen, which is an LU factorization
of S'Y. Far from a quadratic every earlier pair fails the test, and the update is plain BFGS.
"""

from __future__ import annotations

import math
from operator import mul

import numpy as np
from scipy.linalg.blas import dtrsm

from ..terms.arrays import Array

# A pair is left out if less than this share of its s'y is new, since its error would be amplified.
LEAST_NEW_SHARE = 1e-5
# It is left out too if the sum of (y_i's - s_i'y)^2 over the chosen pairs exceeds this
# share of what is new.
MOST_ASYMMETRY = 1e-2


def consistent_pairs(steps: Array, changes: Array) -> tuple[Array, Array] | None:
    """The chosen steps, and G with G'G = Y inv(S'Y) Y'. None if only the newest pair is chosen.

    Each older y is corrected along the newer ones to make S'Y symmetric (Schnabel, 1983).
    """
    products, most = steps.dot(changes.T).tolist(), min(steps.shape)
    if not products[0][0] > 0:
        return None
    # For each chosen pair: its number, its row of L, its column of U, and their shared pivot.
    chosen: list[tuple[int, list[float], list[float], float]] = [
        (0, [], [], math.sqrt(products[0][0]))
    ]
    for i in range(1, len(products)):
        own = products[i]
        lower: list[float] = []
        upper: list[float] = []
        new, least, asymmetry = own[i], LEAST_NEW_SHARE * abs(own[i]), 0.0
        for j, their_lower, their_upper, pivot in chosen:
            a = (own[j] - sum(map(mul, lower, their_upper))) / pivot
            b = (products[j][i] - sum(map(mul, upper, their_lower))) / pivot
            new, asymmetry = new - a * b, asymmetry + (a - b) * (a - b)
            if not (new > least and asymmetry <= MOST_ASYMMETRY * new):
                break
            lower += (a,)
            upper += (b,)
        else:
            chosen.append((i, lower, upper, math.sqrt(new)))
            if len(chosen) == most:
                break
    if (count := len(chosen)) == 1:
        return None
    numbers = [number for number, *_ in chosen]
    triangle = [[*upper, pivot, *[0.0] * (count - 1 - len(upper))] for *_, upper, pivot in chosen]
    return steps.take(numbers, 0), dtrsm(1.0, np.array(triangle), changes.take(numbers, 0), lower=1)
