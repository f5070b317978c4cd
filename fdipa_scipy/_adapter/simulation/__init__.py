"""`Simulation`, and the bookkeeping that runs its model once for each x of a solve.

Imports run one way: `simulation` uses `parcels`, `errands`, `solves` and `tracked`, and each of
those only the ones after it.

Stored pickles refer to the class by its module: this one in version 0.2.0, and `.simulation` since.
"""

from .simulation import Simulation

__all__ = ["Simulation"]
