"""Is the run done, is it stuck, and what then."""
