"""Reduces violations without the objective. Phase I and the loop both use it."""
