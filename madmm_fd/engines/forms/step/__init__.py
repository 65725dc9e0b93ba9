"""One time step on one mesh, or a steady problem: the forms of the user at a given point."""
