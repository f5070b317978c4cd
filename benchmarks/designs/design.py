"""A design problem: minimize f(x) subject to g(x) <= 0 and bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# From x to f, g and a function that returns their derivatives. Raises LinAlgError where it fails.
Model = Callable[[np.ndarray], tuple]


@dataclass
class Design:
    """f is in its natural units, and each g is relative to its limit."""

    name: str
    best: float  # the least feasible f known; the topology problems have many local minima
    model: Model
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    budget: int = 500  # simulations
    seconds: float = 20.0
    differentiable: bool = True
    compliance: bool = False  # optimality criteria apply
    picture: Callable | None = None  # from x to an image

    def __post_init__(self) -> None:
        self.x0, self.lower, self.upper = (
            np.array(a, float) for a in np.broadcast_arrays(self.x0, self.lower, self.upper)
        )
        self._x = None

    def simulate(self, x: np.ndarray) -> np.ndarray:
        """f, then g."""
        f, g, self._derivatives = self.model(x.copy())
        self._x = x.copy()
        return np.hstack((f, g))

    def sensitivities(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian of `simulate`."""
        if not np.array_equal(x, self._x):
            self.simulate(x)
        return np.vstack(self._derivatives())

    def check_sensitivities(self) -> None:
        random = np.random.default_rng(0)
        x = self.x0 * random.uniform(0.9, 1.1, self.x0.size)
        step = 1e-4 * x * random.normal(size=x.size)
        exact = self.sensitivities(x) @ step
        error = abs((self.simulate(x + step) - self.simulate(x - step)) / 2 - exact)
        if max(error[0] / abs(exact[0]), max(error[1:]) / max(abs(exact[1:]))) > 1e-3:
            raise RuntimeError(f"The sensitivities of {self.name} disagree with differences.")
