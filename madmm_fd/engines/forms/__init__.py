"""Any UFL form. It asks nothing of the PDE but solves with its operator and the transpose."""
