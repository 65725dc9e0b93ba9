"""The state-adjoint system and its PETSc solvers."""
