"""Iterations and time as α shrinks, with and without the Newton finish. Prints Markdown."""

import argparse
from time import perf_counter

import firedrake as fd
from firedrake.petsc import PETSc

from madmm_fd import ControlProblem, ControlSolver, meshes


def entry(hierarchy: fd.HierarchyBase, alpha: float, newton: str) -> str:
    x, y = fd.SpatialCoordinate(hierarchy[-1])
    start = perf_counter()
    problem = ControlProblem(
        hierarchy,
        desired_state=fd.sin(2 * fd.pi * x) * fd.sin(2 * fd.pi * y),
        alpha=alpha,
        lower=50 * (x - 1),
        upper=50 * x,
    )
    try:
        result = ControlSolver(problem, solver_parameters={"control_newton": newton}).solve()
    except fd.ConvergenceError as error:
        return f"over {error.result.fine_iterations}"
    mark = " N" if result.history[-1]["phase"] == "newton" else ""
    return f"{result.fine_iterations}{mark}, {perf_counter() - start:.1f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, nargs="+", default=[3, 4, 5])
    parser.add_argument("--alphas", type=float, nargs="+", default=[10.0**-k for k in range(2, 9)])
    arguments, _ = parser.parse_known_args()
    for name in vars(arguments):  # PETSc saw them too, and would call them unused.
        PETSc.Options().delValue("--" + name.replace("_", "-"))
    columns = [
        (hierarchy, newton)
        for hierarchy in map(meshes.square, arguments.levels)
        for newton in ("never", "auto")
    ]
    headings = []
    for hierarchy, newton in columns:
        entry(
            hierarchy, 1, newton
        )  # Compiles the kernels, and fills Firedrake's caches on the mesh.
        headings.append(f"{fd.FunctionSpace(hierarchy[-1], 'CG', 1).dim():,}, `{newton}`")
    PETSc.Sys.Print("| α | " + " | ".join(headings) + " |\n|:--|" + "--:|" * len(columns))
    for alpha in arguments.alphas:
        PETSc.Sys.Print(
            f"| {alpha:.0e} | "
            + " | ".join(entry(h, alpha, newton) for h, newton in columns)
            + " |"
        )


if __name__ == "__main__":
    main()
