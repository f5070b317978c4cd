"""One step: the direction, the search, and the rules for lambda, omega, B and c."""
