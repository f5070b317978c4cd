"""The moves of a threshold that cannot change any result, so that no test can notice them.

A move belongs here only if it costs nothing but time or memory, or shifts a guard against
division by zero or overflow. Each table goes from a threshold's name to the reason.
"""

HARMLESS_IF_LARGER: dict[str, str] = {
    "arrays.TINY": "It only keeps a divisor from being zero.",
}

HARMLESS_IF_SMALLER: dict[str, str] = {
    "arrays.TINY": "It only keeps a divisor from being zero.",
}
