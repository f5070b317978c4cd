"""Recognises values that were rounded before they reached us."""

from __future__ import annotations

from decimal import Decimal

import numpy as np

# This is the spacing of float32 values, relative to their size.
SINGLE_PRECISION = float(np.finfo(np.float32).eps)
# A value that is written exactly in this many characters has been printed and read back. A computed
# double needs about 17 digits.
LONGEST_PRINTED = 14


def rounding_of(first: float, second: float) -> float:
    """The spacing of values that went through float32 or through printed text, else 0."""
    if first == second:
        return 0.0
    if len(repr(second)) <= LONGEST_PRINTED and len(repr(first)) <= LONGEST_PRINTED:
        return 10.0 ** min(int(Decimal(repr(v)).as_tuple().exponent) for v in (first, second))
    if _is_single(second) and _is_single(first):
        return SINGLE_PRECISION * abs(first)
    return 0.0


def _is_single(value: float) -> bool:
    """Whether a float32 holds the value exactly."""
    return float(np.float32(value)) == value
