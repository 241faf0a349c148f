"""Grids of settings, their results and their figure."""
