"""The moves of a threshold that cannot change any result, so that no test can notice them.

A move belongs here only if it costs nothing but time or memory, or shifts a guard against
division by zero or overflow. Each table goes from a threshold's name to the reason.
"""

HARMLESS_IF_LARGER: dict[str, str] = {
    "arrays.TINY": "It only keeps a divisor from being zero.",
    # diagnosis
    "bundle.CONVEXITY_WEIGHT": "The weights are normalized afterwards, which cancels it.",
    "bundle.NNLS_STEPS": "It only limits the time of a method that ends by itself.",
    "neighbourhood.IGNORED": "It stands for infinity.",
    "noise_estimate.LEVEL_FACTOR": "Differences that change sign are always within 3.7.",
    # supervisor
    "supervisor.NEARLY_SOLVED": "It only saves the time of a second, equally strict test.",
}

HARMLESS_IF_SMALLER: dict[str, str] = {
    "arrays.TINY": "It only keeps a divisor from being zero.",
    # diagnosis
    "bundle.CONVEXITY_WEIGHT": "The weights are normalized afterwards, which cancels it.",
    "bundle.NNLS_STEPS": "At zero, SciPy applies its own limit.",
    "neighbourhood.IGNORED": "It stands for infinity.",
}
