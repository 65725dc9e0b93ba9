"""The engine for problems in forms. It asks nothing of the PDE but solves with its operator.

step/       one time step on one mesh, or a steady problem: the user's forms at a given point
system/     a chain of steps. A steady problem is a chain of one
controls/   all controls of all steps as one vector, with their costs and bounds
linear/     the solvers for one step's operator
curvature/  the models of the Hessian, and which mesh supplies them
results/    the last check, and the Functions of a result
"""
