"""The suite `adaptive` of benchmark.py: local against uniform refinement, to the same true error.

Times include the meshes, the problem and the solve. Uniform refinement is told the first level that
is accurate enough, and solves only there, under `control_stop mesh`. Local refinement is told only
the tolerance.
"""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count

import firedrake as fd
from benchmark_worker import timed

from madmm_fd import ControlProblem, ControlResult, ControlSolver
from madmm_fd.base.types import Expression, Marker, Parameters

ALPHA, LOWER, UPPER = 1e-2, 0.3, 1.4


@dataclass(frozen=True)
class Case:
    """The answer is y = w, p = 4αw, and u = p/α cut off at the bounds."""

    mesh: Callable[[], fd.MeshGeometry]
    w: Callable[[Expression], Expression]
    held: tuple[Marker, ...]
    #: The L² errors to reach.
    errors: list[float]

    def control(self, x: Expression) -> Expression:
        return fd.min_value(fd.max_value(4 * self.w(x), LOWER), UPPER)

    def solve(self, levels: int, parameters: Parameters) -> ControlResult:
        hierarchy = fd.MeshHierarchy(self.mesh(), levels)
        x = fd.SpatialCoordinate(hierarchy[-1])
        load = -fd.div(fd.grad(self.w(x)))
        problem = ControlProblem(
            hierarchy,
            desired_state=self.w(x) + 4 * ALPHA * load,
            source=load - self.control(x),
            alpha=ALPHA,
            lower=LOWER,
            upper=UPPER,
            dirichlet={self.held: 0},
        )
        return ControlSolver(problem, solver_parameters=parameters).solve()

    def error(self, result: ControlResult) -> float:
        difference = result.recovered_control - self.control(fd.SpatialCoordinate(result.mesh))
        return float(fd.assemble(difference**2 * fd.dx(degree=6))) ** 0.5


def junction_mesh() -> fd.MeshGeometry:
    """Marker 5 is the right half of the bottom."""
    mesh = fd.RectangleMesh(16, 8, 1, 1, originX=-1)
    x, y = fd.SpatialCoordinate(mesh)
    held = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    held.interpolate(fd.conditional(fd.And(y < 1e-9, x > 0), 1, 0))
    return fd.RelabeledMesh(mesh, [held], [5])


def at_junction(x: Expression) -> Expression:
    radius, angle = fd.sqrt(x[0] ** 2 + x[1] ** 2), fd.atan2(x[1], x[0])
    return fd.sqrt(radius) * fd.sin(angle / 2) * (1 - x[0] ** 2) * (1 - x[1] ** 2)


def bump(x: Expression) -> Expression:
    return fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]) / 2


CASES = {
    "junction": Case(junction_mesh, at_junction, (1, 2, 4, 5), [4e-4]),
    "smooth": Case(partial(fd.UnitSquareMesh, 16, 16), bump, (1, 2, 3, 4), [1e-4, 3e-5, 1e-5]),
}


@dataclass(frozen=True)
class Run:
    vertices: int
    error: float
    estimate: float | None
    seconds: float


def run(case: Case, levels: int, parameters: Parameters, repeats: int) -> Run:
    times = []
    for _ in range(repeats):
        seconds, result = timed(partial(case.solve, levels, parameters), None)
        times.append(seconds)
    vertices = fd.FunctionSpace(result.mesh, "CG", 1).dim()
    return Run(vertices, case.error(result), result.recovered_error_estimate, min(times))


def uniform(case: Case, error: float, most_levels: int | None, repeats: int) -> Run:
    stop = {"control_stop": "mesh"}
    for levels in count(1):
        found = run(case, levels, stop, 1)
        if found.error <= error or levels == most_levels:
            break
    # One run of a minute varies little.
    return found if found.seconds > 30 else run(case, levels, stop, repeats)


def main(names: list[str] | None, most_levels: int | None, repeats: int) -> None:
    print(
        "\n| case | error wanted | uniform: vertices | error | seconds | local: vertices | error | "
        "estimate | seconds | fewer vertices | less time |\n|:--|" + "--:|" * 10
    )
    for name in names or CASES:
        case = CASES[name]
        size = fd.norm(case.solve(1, {"control_adapt_rtol": 1e-2}).recovered_control)
        for error in case.errors:
            even = uniform(case, error, most_levels, repeats)
            wanted = max(error, even.error)
            local = run(case, 0, {"control_adapt_rtol": wanted / size}, repeats)
            print(
                f"| {name} | {wanted:.1e} | {even.vertices:,} | {even.error:.2e} | "
                f"{even.seconds:.1f} | {local.vertices:,} | {local.error:.2e} | "
                f"{local.estimate:.2e} | {local.seconds:.1f} | "
                f"{even.vertices / local.vertices:.1f} | {even.seconds / local.seconds:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    choices = json.loads(sys.argv[2])
    if unknown := set(choices["cases"] or ()) - set(CASES):
        sys.exit(f"unknown case {', '.join(unknown)}; there are {', '.join(CASES)}")
    main(choices["cases"], choices["most_levels"], choices["repeats"] or 2)
