"""Recognises values that were rounded before they reached us."""

from __future__ import annotations

import struct
from decimal import Decimal

SINGLE_PRECISION, LARGEST_SINGLE = 2.0**-23, 1e38
PRINTED = 14  # characters: a computed double needs more


def rounding_of(first: float, second: float) -> float:
    """The spacing of values that went through float32 or through printed text, else 0."""
    if first == second:
        return 0.0
    if len(repr(second)) <= PRINTED and len(repr(first)) <= PRINTED:
        return 10.0 ** min(int(Decimal(repr(v)).as_tuple().exponent) for v in (first, second))
    if _is_single(second) and _is_single(first):
        return SINGLE_PRECISION * abs(first)
    return 0.0


def _is_single(value: float) -> bool:
    return abs(value) < LARGEST_SINGLE and struct.unpack("f", struct.pack("f", value))[0] == value
