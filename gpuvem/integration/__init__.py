"""Integrals of the user's data over cells, to a tolerance, and whether that was met."""
