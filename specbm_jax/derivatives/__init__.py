"""Derivatives of solutions, and of the method's parts."""
