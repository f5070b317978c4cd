"""`Simulation`, and the bookkeeping that runs its model once for each x of a solve."""
