"""The objective's gradient, from points inside the bounds and the inequalities."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...linear.system import KKTSystem
from ...terms.arrays import EPS, TINY, Array, dense, every, is_dense, largest
from ...terms.model import Model
from ...terms.point import Linearized
from ...terms.settings import Settings
from .inward import inward_move
from .noise import rounding_of
from .stencil import (
    CENTRAL,
    CENTRAL_STEP,
    COMPLEX_STEP,
    LONGEST_STEP,
    ONE_SIDED,
    USABLE_SLACK,
    Probe,
    Steps,
    axis_steps,
    batches,
    second_order_slope,
)

FORWARD_DIGITS = 1e3  # a forward difference must exceed the rounding of f this many times
VISIBLE = 4  # a change of f this many times its rounding is a signal
MISFIT = 4  # a step within this factor of the best one is kept
SHARPEN, MOST_GROWTH = 30, 100  # of the step: when asked to, and when no signal shows
NEAR = 4  # steps: a row farther off is not in the way
BULGE = 2  # a curved row's curvature, relative to its scale
LONGEST_LEAN = 10  # steps
RETRIES = 60  # halvings, after which a step is lost in rounding


class GradientByDifferences:
    """Steps forward, else backward; where both leave the set, leans the step inward."""

    def __init__(self, model: Model, free: Array, settings: Settings) -> None:
        self.model = model
        self.steps = Steps(
            settings.finite_diff, settings.absolute_step, settings.relative_step, free
        )
        self.error = EPS  # of the latest gradient, relative
        self.noise = 0.0  # the same, absolute, in the gradient times the variables' sizes
        self._shortest = CENTRAL_STEP
        self.share = 1.0  # of its length that the most shortened step kept
        self._system = KKTSystem(model.box)

    @property
    def second_order(self) -> bool:
        return self.steps.second_order

    @property
    def forward_step(self) -> float:
        return 0.0 if self.second_order or self.steps.complex else self.steps.relative

    def sharpen(self) -> bool:
        """Second order first; after that a longer step, since noise may be what is in the way."""
        if self.second_order:
            self._shortest = min(SHARPEN * self.steps.relative, LONGEST_STEP)
        return self.steps.refine(self._shortest)

    def __call__(self, probe: Probe, point: Linearized, f: float, precision: float) -> Array:
        if self.steps.complex:
            lengths = COMPLEX_STEP * point.size
            found = [probe(point.x + axis_steps(b, 1j * lengths)) for b in self._batches()]
            return np.concatenate(found).imag / lengths
        while True:
            gradient, slopes, changes = self._estimate(lambda points: probe(points) - f, point)
            if not self._lengthen(point.x, f, gradient, slopes, changes, precision):
                return gradient

    def _lengthen(
        self, x: Array, f: float, gradient: Array, slopes: Array, changes: Array, precision: float
    ) -> bool:
        """Fits the steps to the rounding of f. True if the differences must be taken again."""
        signal = changes.item(abs(changes).argmax())
        if self.steps.given is not None or not np.isfinite(signal):
            return False
        from_x = EPS * float(abs(gradient).dot(abs(x)))
        noise = max(precision * abs(f), from_x, rounding_of(f, f + signal), TINY)
        step = self.steps.relative
        if not self.second_order:
            self.error = noise / (abs(signal) + TINY) if self.share < 1 else EPS
            return abs(signal) < FORWARD_DIGITS * noise and self.steps.refine()
        # How much f varies over a variable's size, by its slope or by its curvature.
        variation = max(largest(abs(slopes)) / step, largest(abs(changes - slopes)) / step**2, TINY)
        flat = not signal and self.share == 1
        self.error = EPS if flat else noise / (variation * step + TINY)
        best = (
            (noise / variation) ** (1 / 3) if abs(signal) > VISIBLE * noise else MOST_GROWTH * step
        )
        self.noise = noise / step
        if best < step / MISFIT and signal:
            self.steps.relative = max(best, self._shortest)
        return best > MISFIT * step and self.steps.refine(min(best, MOST_GROWTH * step))

    def _batches(self) -> list[slice]:
        return batches(self.model.n, self.model.n + self.model.m + self.model.p)

    def _estimate(self, probe: Probe, point: Linearized) -> tuple[Array, Array, Array]:
        """The gradient, and along each step the slope and the change of f, which `probe` gives."""
        x, self.share = point.x, 1.0
        lengths, ratio, blocked = self._plan(point)
        lean, lean_slope = None, 0.0
        if blocked is not None:
            lean = inward_move(self.model, self._system, point, abs(lengths) * blocked)
            # In a sharp corner the move is long; shorter steps balance its truncation error.
            stretch = point.relative_length(lean) / point.relative_length(lengths)
            if stretch > LONGEST_LEAN:
                self.share = (LONGEST_LEAN / stretch) ** (2 / 3 if self.second_order else 1 / 2)
                lengths, lean = np.where(blocked, self.share * lengths, lengths), self.share * lean
            lean = (x + lean) - x
            if lean.any():
                slopes, _ = self._slopes(probe, point, np.array([lean]), np.array([ONE_SIDED]))
                lean_slope = slopes.item()
        lengths = (x + lengths) - x
        found = []
        for batch in self._batches():
            steps = axis_steps(batch, lengths)
            if blocked is not None:
                steps[blocked[batch]] += lean
            found.append(self._slopes(probe, point, steps, ratio[batch]))
        slopes, changes = found[0] if len(found) == 1 else np.concatenate(found, axis=1)
        own = slopes if blocked is None else slopes - lean_slope * blocked
        return own / lengths, slopes, changes

    def _plan(self, point: Linearized) -> tuple[Array, Array, Array | None]:
        """From the linearized rows: signed steps, second points, and the axes blocked both ways."""
        lengths, m = self.steps.lengths(point.size), self.model.m
        central = np.full(len(lengths), CENTRAL)
        relative = point.relative_length(lengths)
        near = (point.g > -NEAR * relative * point.row_scale[:m]).nonzero()[0]
        if not near.size:
            return lengths, central, None
        rows, slack = point.jacobian[near], -point.g[near]
        if is_dense(rows):
            use = rows / slack[:, None]
            up, down = use.max(axis=0), -use.min(axis=0)
        else:
            use = sparse.diags(1 / slack) @ rows
            up, down = dense(use.max(axis=0)).ravel(), -dense(use.min(axis=0)).ravel()
        # A curved row can close over a step that runs along it.
        closing = largest(self.model.curved[near] * point.row_scale[near] / slack)
        bulge = BULGE * relative**2 * closing
        if self.second_order:
            both = np.maximum(up, down) * lengths < USABLE_SLACK - bulge
            central[~both] = ONE_SIDED
            lengths = np.where(both, lengths, 2 * lengths)
        forward = np.maximum(up, 0.0) * lengths < USABLE_SLACK - bulge
        if every(forward):
            return lengths, central, None
        backward = ~forward & (np.maximum(down, 0.0) * lengths < USABLE_SLACK - bulge)
        blocked = ~(forward | backward)
        return np.where(backward, -lengths, lengths), central, blocked if blocked.any() else None

    def _slopes(
        self, probe: Probe, point: Linearized, steps: Array, ratio: Array
    ) -> tuple[Array, Array]:
        """The slope and the change of f along each row of `steps`."""
        far, share = probe(point.x + steps), np.ones(len(steps))
        for _ in range(RETRIES):  # where the plan was wrong or f is NaN: turn round and shorten
            if every(found := np.isfinite(far)):
                break
            missing = ~found
            share[missing] *= -0.5
            steps[missing] *= -0.5
            ratio[missing] = ONE_SIDED
            self.share = min(self.share, abs(share).min())
            moved = point.x + steps[missing]
            if not (moved != point.x).any(axis=1).all():
                break
            far[missing] = probe(moved)
        if not self.second_order:
            return far / share, far
        near = probe(point.x + steps * ratio[:, None])
        if (missing := ~np.isfinite(near) & (ratio < 0)).any():
            ratio[missing] = ONE_SIDED
            near[missing] = probe(point.x + ONE_SIDED * steps[missing])
        slopes = np.where(np.isfinite(near), second_order_slope(far, near, ratio), far)
        return slopes / share, far / share
