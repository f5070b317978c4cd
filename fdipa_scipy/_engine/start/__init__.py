"""Phase I: from any x0 to an interior point, without the objective."""
