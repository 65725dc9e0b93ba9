"""PETSc solvers that any engine may use, and the safe way to call them."""
