"""A feasible-direction interior-point method for `scipy.optimize.minimize`."""

from ._adapter.method import fdipa
from ._adapter.residuals import kkt_residuals
from ._adapter.simulation.simulation import Simulation
from ._postoptimal.public import inverse_hessian, sensitivity

__version__ = "0.3.0"
__all__ = ["Simulation", "__version__", "fdipa", "inverse_hessian", "kkt_residuals", "sensitivity"]
