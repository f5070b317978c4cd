"""SciPy in, SciPy out: everything between `minimize` and the engine."""
