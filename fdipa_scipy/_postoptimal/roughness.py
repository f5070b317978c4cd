"""How long each step may be before some row stops being nearly quadratic over it."""

from __future__ import annotations

import numpy as np

from .._engine.terms.arrays import EPS, TINY, Array
from .reductions import column_max, row_sums, scaled
from .room import CUT
from .survey import Survey, Terms

ROUGH = 0.1  # Higher terms may reach this share of the quadratic one, or its square of the linear.
NEGLIGIBLE = 1e-8  # Of a row's change over all steps: higher terms below this do no harm.
RIPPLE = 1e-6  # Of a row's magnitude: higher terms below this may be wiggles.
FARTHEST_ORIGIN = 1e9  # Steps; a row's magnitude counts no origin beyond.
SUDDEN = 1e9  # A higher term that outgrows the noise by this factor in one round is a stair.
FEW_DIGITS = 1e7  # Times the noise: a smaller quadratic term needs every digit it can get,
NOISY_ROUGH = 0.4  # so the higher terms may reach this share of it.
STAIRS = 10.0  # Higher terms of up to this many stairs are wiggles.
SKIP = 30.0  # A step grows by this factor to get past wiggles.
MOST_SKIPS = 6
MOST_CUTS = 10  # A kink is rough at every length, so cutting must end.
KINK_POWERS = (0.6, 2.4)  # Higher terms go as step^1 or step^2 at a kink, and as step^0 in noise.


class Roughness:
    """`limit` is the longest step of each axis.

    A model's own tolerances leave wiggles that are rough too, but a longer step gets past them.
    So a step that is rough by a tiny amount first skips ahead, and comes back if that is no better.
    """

    def __init__(self, size: int) -> None:
        self.like_a_kink = np.zeros(size, bool)
        self._last_rough = np.full((2, size), np.nan)  # The higher term and the step.
        self._seen = np.ones(size)  # The largest higher term so far, in units of the noise.
        self._stairs: Array | float = 0.0
        self.forget()

    def forget(self) -> None:
        size = len(self.like_a_kink)
        self.limit, self._ceiling = np.full((2, size), np.inf)
        self.like_a_kink[:] = False
        self._cuts, self._skips = np.zeros((2, size), int)
        self._before_skips, self._ripple = np.zeros(size), np.zeros(0)

    @property
    def skipping(self) -> Array:
        return self._skips > 0

    def update(self, survey: Survey, steps: Array, near: Array, fresh: Array, short: Array) -> None:
        """Judges the `fresh` axes by the `near` rows. The `short` ones still lack digits."""
        family, terms = survey.family, survey.terms(steps)
        if not self._skips.any():
            at = np.concatenate((survey.x, family.p))
            from_zero = np.minimum(abs(at) / steps, FARTHEST_ORIGIN)
            values = survey.values + np.append(family.gate.rows.offset, 0.0)
            self._ripple = RIPPLE * (abs(values) + abs(terms.linear) @ from_zero)
        # No smooth term grows so fast from nothing. It is a stair, as 1 - cos(x) has near zero.
        noise = survey.noise + EPS * row_sums(terms.sizes)
        in_noises = scaled(terms.higher, near / (noise + TINY))
        stairs = terms.higher.multiply(scaled(in_noises, columns=fresh / self._seen) > SUDDEN)
        self._stairs = np.maximum(self._stairs, STAIRS * column_max(stairs.T))
        self._ripple = np.maximum(self._ripple, self._stairs)
        self._seen = np.where(fresh, np.maximum(column_max(in_noises), self._seen), self._seen)
        sudden = column_max(stairs) > 0
        short = short | sudden | (self._skips > 0)

        factor, worst, small = self._factors(terms, near, noise)
        rough = fresh & (factor < 1)
        skip = small & short & (self._skips < MOST_SKIPS) & (self._cuts == 0)
        cut = rough & ~skip & (self._cuts < MOST_CUTS)
        power = np.log(worst / self._last_rough[0]) / np.log(steps / self._last_rough[1])
        self.like_a_kink |= rough & (KINK_POWERS[0] < power) & (power < KINK_POWERS[1])
        self._last_rough[:, rough] = worst[rough], steps[rough]
        self._before_skips = np.where(self._skips == 0, steps, self._before_skips)
        self._skips = np.where(fresh, (self._skips + 1) * (rough & skip), self._skips)
        self._cuts += cut
        self._ceiling[cut] = self._before_skips[cut] / CUT
        limit = steps * np.maximum(factor / 2, 1.0)
        limit[skip] = np.inf
        limit[(rough & skip) | (sudden & ~cut)] = SKIP * steps[(rough & skip) | (sudden & ~cut)]
        self.limit = np.minimum(np.where(fresh, limit, self.limit), self._ceiling)

    def _factors(self, terms: Terms, near: Array, noise: Array) -> tuple[Array, Array, Array]:
        """The growth g at which each axis turns rough, by which term, and if by wiggles alone.

        It solves higher g^3 = ROUGH quadratic g^2 + ROUGH^2 linear g + floor, term by term.
        """
        entries = terms.higher.tocoo()
        kept = near[entries.row] & (entries.data > 0)
        row, axis, higher = entries.row[kept], entries.col[kept], entries.data[kept]
        factors, wiggles = np.full(entries.shape[1], np.inf), np.ones(entries.shape[1], bool)
        worst = np.zeros(entries.shape[1])
        if not len(row):
            return factors, worst, wiggles
        linear, quadratic = (abs(np.asarray(term[row, axis])).ravel() for term in terms[:2])
        floor = NEGLIGIBLE * row_sums(terms.sizes)[row]
        share = np.where(quadratic < FEW_DIGITS * noise[row], NOISY_ROUGH, ROUGH)
        factor = np.maximum(share * quadratic / higher, ROUGH * np.sqrt(linear / higher))
        factor = np.maximum(factor, np.cbrt(floor / higher))
        np.minimum.at(factors, axis, factor + TINY)
        large = higher * np.maximum(factor, 1.0) ** 3 > self._ripple[row]
        wiggles[axis[large & (factor < SKIP * factors[axis])]] = False
        worst[axis[factor <= factors[axis]]] = higher[factor <= factors[axis]]
        return factors, worst, wiggles
