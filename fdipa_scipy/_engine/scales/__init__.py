"""The scales against which the run is judged: spans, the size of the gradient, and noise."""
