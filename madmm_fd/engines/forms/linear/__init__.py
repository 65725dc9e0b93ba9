"""Solvers for the state operator K and its transpose, on one mesh."""
