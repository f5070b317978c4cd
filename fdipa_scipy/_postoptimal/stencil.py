"""Where the difference points lie: around centres that approach the answer from inside."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._engine.terms.arrays import Array

STEP_BITS = 8  # A step has so few significant bits that adding it to x rounds nothing.
EXACT_HALVINGS = 10  # A step stays exact when it is halved this often.
OFF_CENTRE = 0.4  # Steps: probes lie so far aside, since x[0] * x[1] shows only away from zero.


class Stencil(NamedTuple):
    """At level t, differences are taken at x + t lean, with the steps t h, for t <= reach.

    The lean makes so much room that every point within one step on each axis is inside, for the
    problem at any q within one step of p.
    """

    x: Array
    h: Array  # The step of each free variable.
    hp: Array  # The step of each parameter.
    lean: Array
    reach: float

    @property
    def steps(self) -> Array:
        return np.concatenate((self.h, self.hp))

    def centre(self, t: float) -> Array:
        """It is rounded so that the points around it are exact."""
        centre = self.x + t * self.lean
        grid = np.spacing(abs(centre) + 2 * t * self.h)
        return np.round(centre / grid) * grid


def exact_steps(steps: Array, at: Array, halvings: int = EXACT_HALVINGS) -> Array:
    """The nearest steps that can be added to `at` without rounding, also when they are halved."""
    finest = np.spacing(2 * abs(at)) * 2**halvings
    grid = np.maximum(np.ldexp(1.0, np.frexp(steps)[1] - STEP_BITS), finest)
    return np.maximum(np.round(steps / grid), 1.0) * grid


@lru_cache(maxsize=16)
def generic(size: int, seed: int = 0) -> Array:
    """Fixed numbers of either sign and of size 1/2 to 1: a direction that no problem favours."""
    random = np.random.default_rng(seed)
    return random.choice([-1.0, 1.0], size) * random.uniform(0.5, 1.0, size)
