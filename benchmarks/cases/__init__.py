"""Problems as users write them: dicts, raw units, plain starts and mostly no derivatives.

A case is a function of the method. It returns if the answer is right, and raises otherwise.
"""

from . import degenerate, kinks, noise, starts, units

CASES = [*units.CASES, *starts.CASES, *kinks.CASES, *degenerate.CASES, *noise.CASES]
