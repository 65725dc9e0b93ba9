"""The benchmark's problems in forms. Each takes the finest mesh of the unit square."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from firedrake import cos, div, dot, ds, dx, grad, inner, pi, sin

from madmm_fd.base.types import Expression, Parameters

MULTIGRID: Parameters = {
    "snes_rtol": 1e-8,
    "mat_type": "matfree",
    "ksp_type": "gmres",
    "ksp_rtol": 1e-8,
    "pc_type": "mg",
    "mg_levels": {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"},
    "mg_coarse": {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "lu"},
}
LU: Parameters = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
STEPS = 64


@dataclass(frozen=True)
class Stepping:
    previous: fd.Function
    time: fd.Constant
    time_step: fd.Constant
    steps: int


@dataclass(frozen=True)
class FormCase:
    F: Expression
    J: Expression
    state: fd.Function
    control: fd.Function
    bcs: list[fd.DirichletBC]
    alpha: float
    bounds: tuple[float | None, float | None]
    #: The fastest plain Firedrake settings that we found for the state equation.
    parameters: Parameters
    measure: fd.Measure = dx
    is_linear: bool = True
    nullspace: fd.MixedVectorSpaceBasis | None = None
    stepping: Stepping | None = None
    measurements: tuple[np.ndarray, ...] | None = None
    #: Any of the arguments final, constant and experiments.
    others: Parameters = field(default_factory=dict)

    def each_experiment(self) -> Iterator[None]:
        """Gives the data their values in one after another."""
        experiments = self.others.get("experiments", {})
        for index in range(max(map(len, experiments.values()), default=1)):
            for function, values in experiments.items():
                function.assign(values[index])
            yield

    @property
    def has_one_value(self) -> bool:
        """Whether one control serves all steps."""
        clock = self.stepping
        return clock is None or self.control is clock.previous or "constant" in self.others

    @property
    def steps(self) -> int:
        return self.stepping.steps if self.stepping else 1


Builder = Callable[[fd.MeshGeometry], FormCase]


def scalar_unknowns(mesh: fd.MeshGeometry, degree: int = 1) -> tuple[Expression, ...]:
    """The space, the state, the control and the test function."""
    space = fd.FunctionSpace(mesh, "CG", degree)
    control = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    return space, fd.Function(space), control, fd.TestFunction(space)


def _flow_unknowns(mesh: fd.MeshGeometry) -> tuple[Expression, ...]:
    """The Taylor–Hood space, the state and the force."""
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    return space, fd.Function(space), fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))


def _waves(mesh: fd.MeshGeometry) -> Expression:
    x = fd.SpatialCoordinate(mesh)
    return sin(2 * pi * x[0]) * sin(2 * pi * x[1]) + x[0] / 2


def wall(mesh: fd.MeshGeometry) -> FormCase:
    """A heat flux through two walls."""
    space, y, u, v = scalar_unknowns(mesh)
    walls = ds((2, 4))
    return FormCase(
        F=inner(grad(y), grad(v)) * dx - u * v * walls,
        J=(y - _waves(mesh)) ** 2 / 2 * dx(degree=3),
        state=y,
        control=u,
        bcs=[fd.DirichletBC(space, 0, 1)],
        alpha=1e-2,
        bounds=(-0.2, 0.6),
        parameters=MULTIGRID,
        measure=walls,
    )


def convection(mesh: fd.MeshGeometry) -> FormCase:
    """Quadratic elements, and a Péclet number of about 30."""
    space, y, u, v = scalar_unknowns(mesh, degree=2)
    x = fd.SpatialCoordinate(mesh)
    wind = fd.as_vector([1 + x[1], 0.5 - x[0]])
    return FormCase(
        F=(0.05 * inner(grad(y), grad(v)) + dot(wind, grad(y)) * v - u * v) * dx,
        J=(y - _waves(mesh)) ** 2 / 2 * dx(degree=5),
        state=y,
        control=u,
        bcs=[fd.DirichletBC(space, 0, "on_boundary")],
        alpha=2e-3,
        bounds=(-4, 6),
        parameters=MULTIGRID,
    )


def stokes(mesh: fd.MeshGeometry) -> FormCase:
    """A force stirs the fluid in a box that is open on one side."""
    space, state, u = _flow_unknowns(mesh)
    (y, p), (v, q) = fd.split(state), fd.TestFunctions(space)
    x = fd.SpatialCoordinate(mesh)
    miss = y - fd.as_vector([sin(2 * pi * x[1]) * sin(pi * x[0]), cos(3 * x[0]) * x[1]])
    return FormCase(
        F=(inner(grad(y), grad(v)) - p * div(v) - q * div(y) - inner(u, v)) * dx,
        J=inner(miss, miss) / 2 * dx(degree=5),
        state=state,
        control=u,
        bcs=[fd.DirichletBC(space.sub(0), 0, (1, 3, 4))],
        alpha=1e-4,
        bounds=(-25, 25),
        parameters=LU,
    )


def semilinear(mesh: fd.MeshGeometry) -> FormCase:
    """A cubic reaction."""
    space, y, u, v = scalar_unknowns(mesh)
    return FormCase(
        F=(inner(grad(y), grad(v)) + 100 * y**3 * v - (u + 10) * v) * dx(degree=4),
        J=(y - _waves(mesh)) ** 2 / 2 * dx(degree=3),
        state=y,
        control=u,
        bcs=[fd.DirichletBC(space, 0, "on_boundary")],
        alpha=1e-4,
        bounds=(-30, 30),
        parameters={**MULTIGRID, "snes_ksp_ew": None},
        is_linear=False,
    )


def navier_stokes(mesh: fd.MeshGeometry) -> FormCase:
    """A force calms the flow in a cavity with a moving lid, at a Reynolds number of 100."""
    space, state, u = _flow_unknowns(mesh)
    (y, p), (v, q) = fd.split(state), fd.TestFunctions(space)
    x = fd.SpatialCoordinate(mesh)
    # The lid is at rest in the corners, so that the pressure is bounded.
    lid = fd.as_vector([16 * x[0] ** 2 * (1 - x[0]) ** 2, 0])
    momentum = 0.01 * inner(grad(y), grad(v)) + inner(grad(y) * y - u, v) - p * div(v)
    constants = fd.VectorSpaceBasis(constant=True, comm=mesh.comm)
    return FormCase(
        F=(momentum - q * div(y)) * dx,
        J=inner(y, y) / 2 * dx,
        state=state,
        control=u,
        bcs=[fd.DirichletBC(space.sub(0), 0, (1, 2, 3)), fd.DirichletBC(space.sub(0), lid, 4)],
        alpha=1e-2,
        bounds=(-0.25, 0.25),
        # The last option lets MUMPS pass over the null pivot of the constant pressure.
        parameters={**LU, "snes_rtol": 1e-8, "mat_mumps_icntl_24": 1},
        is_linear=False,
        nullspace=fd.MixedVectorSpaceBasis(space, [space.sub(0), constants]),
    )


def heat(mesh: fd.MeshGeometry, steps: int = STEPS) -> FormCase:
    """A warm spot that circles once, by implicit Euler steps."""
    space, y, u, v = scalar_unknowns(mesh)
    x = fd.SpatialCoordinate(mesh)
    previous, t, dt = fd.Function(space), fd.Constant(0.0), fd.Constant(1 / steps)
    offsets = x[0] - 0.5 - cos(2 * pi * t) / 4, x[1] - 0.5 - sin(2 * pi * t) / 4
    spot = fd.exp(-20 * (offsets[0] ** 2 + offsets[1] ** 2))
    return FormCase(
        F=((y - previous) / dt * v + inner(grad(y), grad(v)) - u * v) * dx,
        J=(y - spot) ** 2 / 2 * dx(degree=3),
        state=y,
        control=u,
        bcs=[fd.DirichletBC(space, 0, "on_boundary")],
        alpha=1e-4,
        bounds=(0, 25),
        parameters=LU,
        stepping=Stepping(previous, t, dt, steps),
    )


#: Each case, and the refinements of the 16 × 16 square at which its speed is judged.
CASES: dict[str, tuple[Builder, int]] = {
    "wall": (wall, 5),
    "convection": (convection, 4),
    "stokes": (stokes, 3),
    "semilinear": (semilinear, 5),
    "navier_stokes": (navier_stokes, 2),
    "heat": (heat, 3),
}
