"""Options from dictionaries and the command line, and how PETSc gets to see them."""
