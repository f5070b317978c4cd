"""The optimality test and the stall test. They call no user function, and change nothing."""
