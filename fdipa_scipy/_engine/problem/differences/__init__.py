"""Derivatives by differences, from interior points only."""
