"""Problems with a known continuous answer, each hard for a uniform mesh in its own way."""

import math

import firedrake as fd
import ufl
from common import MESHES

from madmm_fd import ControlProblem, ControlSolver, VariationalControlProblem, meshes

ALPHA, LOWER, UPPER = 1e-2, 0.3, 1.4


def manufactured(w, diffusion=1, reaction=0):
    """The data for which y = w, p = 4αw, and u is p/α cut off at the bounds."""
    load = -fd.div(diffusion * fd.grad(w)) + reaction * w
    control = fd.min_value(fd.max_value(4 * w, LOWER), UPPER)
    return {
        "desired_state": w + 4 * ALPHA * load,
        "source": load - control,
        "exact_control": control,
        "alpha": ALPHA,
        "lower": LOWER,
        "upper": UPPER,
    }


def singular(mesh, power):
    """r^power sin(power θ), faded to 0 on the sides of (−1, 1)². θ runs from 0 to 2π."""
    x, y = fd.SpatialCoordinate(mesh)
    power, angle = fd.Constant(power), fd.pi - fd.atan2(y, -x)
    return (x**2 + y**2) ** (power / 2) * fd.sin(power * angle) * (1 - x**2) * (1 - y**2)


def corner(mesh=None):
    mesh = meshes.lshape(0)[0] if mesh is None else mesh
    return mesh, manufactured(singular(mesh, 2 / 3))


def junction():
    """The bottom is insulated for x < 0, and held at 0 like all else for x > 0."""
    mesh = fd.RectangleMesh(16, 8, 1, 1, originX=-1)
    x, y = fd.SpatialCoordinate(mesh)
    held = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    held.interpolate(fd.conditional(fd.And(y < 1e-9, x > 0), 1, 0))
    mesh = fd.RelabeledMesh(mesh, [held], [5])
    return mesh, {**manufactured(singular(mesh, 1 / 2)), "dirichlet": {(1, 2, 4, 5): 0}}


def material():
    """The right half conducts 50 times better."""
    mesh = fd.UnitSquareMesh(8, 8)
    x, y = fd.SpatialCoordinate(mesh)
    k = fd.conditional(x < 0.5, 1.0, 50.0)
    w = fd.sin(2 * fd.pi * x) * fd.sin(fd.pi * y) / k
    return mesh, {**manufactured(w, k), "diffusion": k}


def layer():
    """Of width 0.02, along x = 0."""
    mesh, width = fd.UnitSquareMesh(8, 8), 0.02
    x, y = fd.SpatialCoordinate(mesh)
    w = 0.5 * (1 - fd.exp(-x / width)) * (1 - x) * fd.sin(fd.pi * y)
    return mesh, {**manufactured(w, width**2, 1), "diffusion": width**2, "reaction": 1}


def smooth(mesh=None):
    mesh = fd.UnitSquareMesh(8, 8) if mesh is None else mesh
    w = 0.5
    for x in fd.SpatialCoordinate(mesh):
        w *= fd.sin(fd.pi * x)
    return mesh, manufactured(w)


def checkerboard(contrast=100.0):
    """Kellogg's cross of two materials, whose answer grows from the centre like r^0.13."""
    mesh = fd.RectangleMesh(4, 4, 1, 1, originX=-1, originY=-1)
    x, y = fd.SpatialCoordinate(mesh)
    power, angle = 4 / math.pi * math.atan(contrast**-0.5), fd.pi - fd.atan2(y, -x)

    def quadrant(index):
        wave = fd.sin if index % 2 else fd.cos
        sign = -1 if index in (1, 2) else 1
        return (
            sign * wave(power * (angle - (index + 0.5) * math.pi / 2)) / wave(power * math.pi / 4)
        )

    upper, lower = (fd.conditional(x > 0, quadrant(i), quadrant(j)) for i, j in ((0, 1), (3, 2)))
    w = (x**2 + y**2) ** (power / 2) * fd.conditional(y > 0, upper, lower) * (1 - x**2) * (1 - y**2)
    k = fd.conditional(x * y > 0, contrast, 1.0)
    return mesh, {**manufactured(w, k), "diffusion": k}


def plate(levels):
    """No closed form, but every argument of a ControlProblem but the state's bounds."""
    curved = {"hole": meshes.circle((1.4, 0.5), 0.2)}
    hierarchy = meshes.from_file(MESHES / "plate.msh", levels, curved=curved)
    survey = fd.FunctionSpace(fd.RectangleMesh(4, 2, 2, 1), "CG", 1)
    x, y = fd.SpatialCoordinate(survey.mesh())
    return hierarchy, {
        "desired_state": fd.Function(survey).interpolate(20 + 14 * x * (1.3 - 0.6 * y)),
        "alpha": 2e-2,
        "beta": 0.01,
        "lower": 0,
        "upper": lambda x: 110 + 50 * x[1],
        "source": {"heater": 0, "plate": 1},
        "diffusion": {"heater": 10, "plate": 1},
        "reaction": 0.1,
        "dirichlet": {"left": lambda x: 20 + x[1]},
        "neumann": {"hole": fd.FacetNormal(hierarchy[-1])[0]},
        "robin": {"walls": (0.3, 6)},
        "control_region": "heater",
        "observation_region": "plate",
        "measurements": ([[1.8, 0.3]], [30], [0.1]),
    }


CASES = {case.__name__: case for case in (corner, junction, material, layer, smooth)}


def by_keywords(mesh, data):
    return ControlProblem(mesh, **data)


def in_forms(mesh, data, degree=1, control=("CG", 1)):
    space = fd.FunctionSpace(mesh, "CG", degree)
    y, v = fd.Function(space), fd.TestFunction(space)
    u, dx = fd.Function(fd.FunctionSpace(mesh, *control)), fd.dx(degree=2 * degree + 2)
    F = data.get("diffusion", 1) * fd.inner(fd.grad(y), fd.grad(v)) * dx
    F += (data.get("reaction", 0) * y - u - data["source"]) * v * dx
    (walls,) = data.get("dirichlet", ["on_boundary"])
    shared = {name: data[name] for name in ("alpha", "lower", "upper", "exact_control")}
    J = (y - data["desired_state"]) ** 2 / 2 * dx
    return VariationalControlProblem(F, J, y, u, bcs=fd.DirichletBC(space, 0, walls), **shared)


def adapt(problem, rtol, **options):
    return ControlSolver(problem, solver_parameters={"control_adapt_rtol": rtol, **options}).solve()


def true_error(result, exact):
    """And the exact control's norm. Its formula is for the mesh that the problem was stated on."""
    given = ufl.domain.extract_unique_domain(exact)
    exact = ufl.replace(exact, {fd.SpatialCoordinate(given): fd.SpatialCoordinate(result.mesh)})
    squares = (fd.inner(own, own) for own in (result.recovered_control - exact, exact))
    return [fd.assemble(own * result.control_measure(degree=6)) ** 0.5 for own in squares]


def rounds(result):
    """The last record of each."""
    return list({record["round"]: record for record in result.history}.values())
