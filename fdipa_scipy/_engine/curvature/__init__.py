"""Curvature: the secant pairs of a run, and the Hessian approximations drawn from them."""
