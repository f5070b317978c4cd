"""Design problems, in which one simulation gives the objective and every constraint."""
