"""The state-adjoint system of the cell engine, and its PETSc solvers."""
