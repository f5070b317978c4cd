"""Plans a problem's differences and says how accurate they are. `Problem` makes the calls.

One simulation gives every function, so they all use the same points wherever they can.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from ...linear.limits import refuse_dense_jacobian
from ...terms.arrays import EPS, TINY, Array, Matrix, absolute, largest, max_norm
from ...terms.model import Model
from ...terms.point import Accuracy, Gradient, Jacobian, Linearized, Noise, Trial
from ...terms.settings import CHEAP_DIFFERENCES, Settings
from ..functions import Constraint, Function, Objective
from ..rows import Rows
from .colouring import Colouring
from .placement import Placer, Stencil
from .rounding import rounding_of
from .slopes import Probe, Slopes, coloured_slopes, dense_slopes
from .steps import CENTRAL_STEP, FORWARD_STEP, Steps

# Forward differences are kept only while the largest change in f is this many times its noise,
# which gives the gradient three digits.
LEAST_SIGNAL_TO_NOISE = 1e3
# A difference of f counts only if it is this many times the noise. A second difference sums four
# errors, so a smaller one may be noise alone.
VISIBLE = 4
# A Jacobian whose fixed variables' columns would hold more zeros than this is stored as sparse, to
# save memory.
MOST_ZEROS = 1_000_000
# A constraint's values at the difference points are remembered only if there are at most this many,
# to save memory.
MOST_REMEMBERED = 4_000_000
# The step is fitted to the noise at most this many times at one point. Each fit costs a gradient,
# and two steps may each ask for the other.
MOST_REFITS = 8


class Gate(Protocol):
    """What the differences need of `Problem`, which makes every call of the user's code."""

    function: Objective
    constraints: Sequence[Constraint]
    rows: Rows
    free: Array
    total: int

    def probe_constraint(self, constraint: Constraint, points: Array) -> Array: ...
    def probe_objective(self, points: Array) -> Array: ...


class Differences:
    """The steps of each differenced function, and its values around the latest point."""

    def __init__(self, gate: Gate, model: Model, settings: Settings) -> None:
        self.gate, self.model = gate, model
        self.place = Placer(model)
        given = settings.absolute_step, settings.relative_step
        # The objective has these steps, and so has each constraint that does not ask for its own.
        self.shared = Steps(settings.finite_diff, *given, gate.free)
        self.steps: dict[Function, Steps] = {}
        self.colourings: dict[Function, Colouring] = {}
        for c in (c for c in gate.constraints if c.differenced):
            self.steps[c] = self.shared
            if c.scheme or c.relative_step is not None:
                own = given if c.relative_step is None else (None, c.relative_step)
                self.steps[c] = Steps(c.scheme or settings.finite_diff, *own, gate.free)
            if c.precision > EPS:
                self.steps[c].refine(c.precision ** (1 / 3))
            if c.sparsity is None:
                refuse_dense_jacobian(c.count, model.n if self._mostly_fixed(c) else gate.total)
            elif c.sparsity.shape != (c.count, gate.total):
                raise ValueError(
                    f"`{c.name}.finite_diff_jac_sparsity` must have shape {(c.count, gate.total)}, "
                    f"not {c.sparsity.shape}."
                )
            else:
                self.colourings[c] = Colouring(c.sparsity, gate.free)
        if gate.function.differenced:
            self.steps[gate.function] = self.shared
        self.accuracy = self._accuracy(Noise())
        self._rows: Array | None = None  # of the latest trial, by which it is recognised
        self._values: dict[Function, dict[int, Array]] = {}  # at the points around it
        self._stencil: Stencil | None = None  # that the constraints used there
        self._jacobians: dict[Function, Matrix] = {}
        self._wanted: float | None = None  # a step that would suit the noise in f better
        self._refits: list[float] = []  # the relative steps that were given up at this point
        self._least_step = 0.0  # relative
        self._signal = 0.0  # the largest change of f over a forward step
        self._spacing = 0.0  # between rounded values of f, which not every pair of them shows
        self._f = 0.0  # at the last gradient

    def jacobians(self, trial: Trial, span: Array, given: list[Matrix | None]) -> list[Matrix]:
        """The constraints' Jacobians: those that are `given`, and differences in place of None."""
        gate, x = self.gate, trial.x
        if not any(part is None for part in given):
            return cast(list[Matrix], given)
        self._move_to(trial)
        pairs = zip(gate.constraints, given, strict=True)
        parts = [self._last_jacobian(c) if part is None else part for c, part in pairs]
        # The rows at the last point predict where there is room at this one.
        matrix = gate.rows.jacobian(tuple(parts))
        point = Linearized(trial, Jacobian(matrix), matrix, span, absolute(matrix).dot(span))
        stencils: dict[tuple[Steps, bool], Stencil] = {}
        for k, c in enumerate(gate.constraints):
            if given[k] is None:
                steps, grouped = key = self.steps[c], c in self.colourings
                if key not in stencils:
                    stencils[key] = self._constraint_stencil(point, steps, grouped)
                c.njev += 1
                parts[k] = self._jacobians[c] = self._jacobian(c, x, trial.source[k], stencils[key])
        self._stencil = stencils.get((self.shared, False))
        return parts

    def gradient(self, point: Linearized, f: float) -> Gradient:
        """The gradient of f, from the constraints' own points if those are all inside."""
        self._move_to(point)
        objective, stencil = self.gate.function, self._stencil
        if stencil is None or not (self.shared.complex or stencil.stays_inside(point)):
            stencil = self._plan(point, np.ones(self.model.m, bool), self.shared, False)
        slopes = self._dense_slopes(objective, point.x, np.array([f]), stencil)
        gradient = slopes.matrix[0]
        if self.shared.complex:
            return Gradient(gradient, self.accuracy)
        return Gradient(gradient, self._assess(point, f, gradient, slopes, stencil.share))

    def refit(self) -> bool:
        """Adopts the step that the latest gradient asked for. True if that is another one."""
        wanted, self._wanted = self._wanted, None
        if wanted is None or len(self._refits) == MOST_REFITS:
            return False
        # Beside a jump, each step that crosses it asks for one that does not, and the reverse.
        before = self.shared.relative
        goes_back = wanted > before and any(step > before for step in self._refits)
        if goes_back or not self.shared.refine(wanted):
            return False
        self._refits.append(before)
        self._all_to_second_order(self.accuracy.noise, 0.0)
        return True

    def sharpen(self, noise: Noise, scale: float) -> bool:
        """Goes to second order, with steps for this noise in an f that varies by `scale`.

        It returns True if new derivatives would differ from the last ones, or be judged
        differently.
        """
        is_new, self._refits = noise.measured and noise is not self.accuracy.noise, []
        suited = (noise.value / scale) ** (1 / 3)
        # Among an integrator's jumps, a second difference may be one jump and suggest a tiny step.
        self._least_step = suited if noise.coarse else 0.0
        lengthened = self._least_step > self.shared.relative and self.shared.refine(suited)
        return self._all_to_second_order(noise, suited) or lengthened or is_new

    def coarsen(self) -> bool:
        """Goes back to forward differences if that is allowed. True if it did."""
        changed = self.shared.coarsen()
        self.accuracy = self._accuracy(self.accuracy.noise)
        return changed

    def _all_to_second_order(self, noise: Noise, relative: float) -> bool:
        changed = False
        for steps in set(self.steps.values()):
            # The objective's own second differences say better what suits.
            if not (steps is self.steps.get(self.gate.function) and steps.second_order):
                changed |= steps.refine(max(relative, steps.relative))
        self.accuracy = self._accuracy(noise)
        return changed

    def _accuracy(self, noise: Noise) -> Accuracy:
        forward = any(not (steps.second_order or steps.complex) for steps in self.steps.values())
        step = max((s.relative for s in self.steps.values() if not s.complex), default=0.0)
        return Accuracy(bool(self.steps), noise, FORWARD_STEP if forward else 0.0, step)

    def values(self, function: Function, points: Array) -> Array:
        """The function at each row of `points`. The gate is asked only for new points."""
        gate = self.gate
        if isinstance(function, Constraint):
            probe: Probe = partial(gate.probe_constraint, function)
            if function.linear or function.count * self.model.n > MOST_REMEMBERED:
                return probe(points)
        else:
            probe = lambda points: gate.probe_objective(points)[:, None]  # noqa: E731
        known = self._values.setdefault(function, {})
        keys = [hash(x.tobytes()) for x in points]
        new = {key: k for k, key in enumerate(keys) if key not in known}
        if new:
            found = probe(points if len(new) == len(keys) else points[list(new.values())])
            known.update(zip(new, found, strict=True))
            if len(new) == len(keys):
                return found
        return np.array([known[key] for key in keys])

    def _move_to(self, trial: Trial) -> None:
        """Forgets what was known around the last trial, if this is another."""
        if trial.rows is not self._rows:
            self._rows, self._values, self._stencil, self._refits = trial.rows, {}, None, []

    def _last_jacobian(self, c: Constraint) -> Matrix:
        """The constraint's Jacobian at the last point, or zeros before the first."""
        if c in self._jacobians:
            return self._jacobians[c]
        colouring = self.colourings.get(c)
        if colouring is not None:
            return colouring.pattern
        return self._with_fixed(c, np.zeros((c.count, self.model.n)))

    def _plan(self, point: Linearized, enforced: Array, steps: Steps, grouped: bool) -> Stencil:
        lengths = steps.lengths(point.x, point.span, self.model.box.width)
        if steps.complex:
            return Stencil(lengths)
        return self.place(point, enforced, lengths, steps.second_order, grouped)

    def _constraint_stencil(self, point: Linearized, steps: Steps, grouped: bool) -> Stencil:
        """A stencil that f can use too, unless that would cost the constraints accuracy."""
        if self.gate.function.differenced and point.inside and steps is self.shared and not grouped:
            stencil = self._plan(point, np.ones(self.model.m, bool), steps, grouped)
            if stencil.share == 1:
                return stencil
        return self._plan(point, self.model.guards, steps, grouped)

    def _jacobian(self, c: Constraint, x: Array, values: Array, stencil: Stencil) -> Matrix:
        if c in self.colourings:
            return coloured_slopes(*self._sampled(c, x, values), stencil, self.colourings[c])
        return self._with_fixed(c, self._dense_slopes(c, x, values, stencil).matrix)

    def _mostly_fixed(self, c: Constraint) -> bool:
        """Whether a dense Jacobian would be mostly the zero columns of fixed variables."""
        fixed = self.gate.total - self.model.n
        return fixed > self.model.n and c.count * fixed > MOST_ZEROS

    def _with_fixed(self, c: Constraint, matrix: Array) -> Matrix:
        """The Jacobian with a column of zeros for each fixed variable."""
        if self.model.n == self.gate.total:
            return matrix
        if self._mostly_fixed(c):
            return (
                sparse.csr_matrix(matrix)
                @ sparse.identity(self.gate.total, format="csr")[self.gate.free]
            )
        full = np.zeros((c.count, self.gate.total))
        full[:, self.gate.free] = matrix
        return full

    def _dense_slopes(
        self, function: Function, x: Array, values: Array, stencil: Stencil
    ) -> Slopes:
        return dense_slopes(*self._sampled(function, x, values), stencil)

    def _sampled(self, function: Function, x: Array, values: Array) -> tuple[Probe, Array, Array]:
        """The function to difference, the origin of its steps, and its values there.

        Complex steps are real steps on s -> Im f(x + i s), which is zero at s = 0.
        """
        if self.steps[function].complex:
            return lambda steps: self.values(function, x + 1j * steps).imag, 0 * x, 0 * values
        return partial(self.values, function), x, values

    def _assess(
        self, point: Linearized, f: float, gradient: Array, slopes: Slopes, share: float
    ) -> Accuracy:
        """The accuracy of this gradient. It also notes the step that the noise in f asks for."""
        steps, linear, measured = self.shared, slopes.linear[:, 0], self.accuracy.noise
        total = linear if slopes.quadratic is None else linear + slopes.quadratic[:, 0]
        signal = total.item(abs(total).argmax())
        if not math.isfinite(signal):
            return self.accuracy
        from_x = EPS * float(abs(gradient).dot(abs(point.x)))
        earlier = self._spacing and (rounding_of(f, self._f) or self._spacing * (f == self._f))
        self._spacing, self._f = max(earlier, rounding_of(f, f + signal)), f
        rounding = max(self.gate.function.precision * abs(f), from_x, self._spacing)
        noise, shares = max(rounding, measured.value, TINY), abs(slopes.lengths) / point.span
        curvature = None
        if slopes.quadratic is None:
            # A costly gradient stays forward if it had the digits earlier: it is small because the
            # answer is near, and a stall will show whether more is needed.
            costly = self.model.n > CHEAP_DIFFERENCES
            self._signal = max(abs(signal), self._signal * costly)
            self._wanted = CENTRAL_STEP if self._signal < LEAST_SIGNAL_TO_NOISE * noise else None
        else:
            quadratic = abs(slopes.quadratic[:, 0])
            curvature = 2 * np.maximum(quadratic - VISIBLE * noise, 0.0) / slopes.lengths**2
            # f varies this much over a span, by its slope or by its curvature. The step that
            # balances truncation against noise is (noise / variation)^(1/3).
            variation = max(max_norm(linear / shares), largest(quadratic / shares**2))
            best = (noise / variation) ** (1 / 3) if abs(signal) > VISIBLE * noise else math.inf
            self._wanted = max(best, self._least_step)
        if steps.given is not None:
            self._wanted = None
        flat = (
            not signal and min(share, slopes.share) == 1
        )  # and not merely because the steps were cut
        error = 0.0 if flat else noise * largest(1 / shares) / slopes.share
        # Far from zero, or by the user's choice, a forward step is longer than usual.
        forward_step = self.accuracy.forward_step
        if slopes.quadratic is None:
            forward_step = max(forward_step, largest(shares))
        found = measured._replace(value=noise, gradient=error)
        return Accuracy(True, found, forward_step, self.accuracy.step, curvature)
