"""The paper's first example, to copy and change.

It takes PETSc options: python disc.py -control_monitor
"""

from firedrake import SpatialCoordinate
from firedrake.petsc import PETSc

from madmm_fd import ControlProblem, ControlSolver, meshes, plot


def problem(levels: int) -> ControlProblem:
    hierarchy = meshes.disc(levels)
    x, y = SpatialCoordinate(hierarchy[-1])
    return ControlProblem(
        hierarchy, desired_state=(1 - x**2 - y**2) * x, alpha=0.1, lower=-0.2, upper=0.2
    )


if __name__ == "__main__":
    result = ControlSolver(problem(levels=2)).solve()
    PETSc.Sys.Print(
        f"objective {result.objective:.6f}, estimated error of the control {result.error_estimate}"
    )
    plot(result).savefig("disc.png")
