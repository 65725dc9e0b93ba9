"""Random problems in forms, each in several spellings, against the independent references.

Coefficients are Constants and Functions, so that all problems share a few kernels. Data are
formulas of the coordinates, so that any number of ranks gets the same problem.
"""

from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, ds, dx, grad, inner
from form_problems import as_if_huge
from form_reference import FormReference, flat, listed
from time_reference import TimeReference

import madmm_fd

CONTROLS = ("source", "cellwise", "flux", "wall", "numbers")
SPELLINGS = ("plain", "aliases", "load", "mixed")


@cache
def square(cells, levels):
    mesh = fd.UnitSquareMesh(cells, cells)
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh


@dataclass
class Draw:
    seed: int
    control: str
    is_nonlinear: bool
    steps: int
    levels: int
    has_ceiling: bool
    is_huge: bool

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng([seed, 0])
        return cls(
            seed=seed,
            control=CONTROLS[seed % len(CONTROLS)],
            is_nonlinear=random.random() < 0.4,
            steps=3 * (random.random() < 0.25),
            levels=int(random.integers(3)),
            has_ceiling=random.random() < 0.2,
            is_huge=random.random() < 0.6,
        )


def waves(random, space):
    mesh = space.mesh()
    points = Function(fd.VectorFunctionSpace(mesh, space.ufl_element()))
    points = points.interpolate(mesh.coordinates).dat.data_ro
    phases = points @ random.uniform(-7, 7, (2, 3)) + random.uniform(0, 7, 3)
    function = Function(space)
    function.dat.data[:] = np.cos(phases) @ random.uniform(-0.6, 0.6, 3)
    return function


def arguments_of(draw, spelling="plain"):
    """The state is of the size `height`, and the controls of the size `reach`."""
    random = np.random.default_rng([draw.seed, 1])
    mesh = square((8 if draw.steps else 12) >> draw.levels, draw.levels)
    V, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    height, reach, of_F, of_J = 10 ** random.uniform(-5, 5, 4)
    conductivity = waves(random, cells)
    contrast = 10 ** random.uniform(-2, 2) if random.random() < 0.4 else 1.0
    conductivity.dat.data[:] = np.where(conductivity.dat.data > 0.1, contrast, 1)
    wind = Constant(random.uniform(-6, 6, 2) * min(contrast, 1) * (random.random() < 0.6))
    source, target, first, second, initial = (waves(random, V) for _ in range(5))
    watched = waves(random, cells)
    watched.dat.data[:] = watched.dat.data > random.choice([-9, -0.1])

    space = V * V if spelling == "mixed" else V
    state, previous, test = Function(space), Function(space), fd.TestFunction(space)
    previous.subfunctions[0].dat.data[:] = height * initial.dat.data_ro / 3
    control_space = {"cellwise": cells, "numbers": fd.FunctionSpace(mesh, "R", 0)}
    controls = [Function(control_space.get(draw.control, V)) for _ in range(2)]

    def spelt(function):
        if len(function.function_space()) > 1:
            return function.sub(0)
        return function.copy() if spelling == "aliases" else function

    per_height, per_reach, of_F = Constant(1 / height), Constant(1 / reach), Constant(of_F)
    y, u = per_height * spelt(state), per_reach * spelt(controls[0])
    v = of_F * (test[0] if spelling == "mixed" else test)
    F = (conductivity * inner(grad(y), grad(v)) + inner(wind, grad(y)) * v) * dx
    F -= fd.assemble(source * v * dx) if spelling == "load" else source * v * dx
    if spelling == "mixed":
        F += of_F * (per_height * state.sub(1) - y) * test[1] * dx
    if draw.is_nonlinear:
        F += Constant(random.uniform(0.5, 10)) * y**3 * v * dx
    walls, value = space.sub(0) if spelling == "mixed" else V, height * random.uniform(-0.3, 0.3)
    bcs, measure = [fd.DirichletBC(walls, Constant(value), 3)], dx
    if spelling == "aliases":
        bcs[0] = fd.DirichletBC(walls, 7.0, 3)
        bcs[0].function_arg = Constant(value)
    if draw.control == "wall":
        bcs, measure = [*bcs, fd.DirichletBC(walls, Constant(height) * u, 4)], ds(4)
    elif draw.control == "flux":
        F, measure = F - 2 * u * v * ds(4), ds(4)
    elif draw.control == "numbers":
        F -= 10 * (u * first + per_reach * controls[1] * (1 + second)) * v * dx
    else:
        F -= 10 * u * v * dx

    arguments = {
        "F": F,
        "J": Constant(of_J) * watched * (y - target) ** 2 / 2 * dx,
        "state": state,
        "control": controls if draw.control == "numbers" else controls[0],
        "bcs": bcs,
        "control_measure": measure,
        "alpha": of_J / reach**2 * 10 ** random.uniform(-6, 0),
    }
    for name, sign in (("lower", -1), ("upper", 1)):
        if (bound := sign * reach * 10 ** random.uniform(-0.5, 1)) and random.random() < 0.7:
            arguments[name] = bound
    if random.random() < 0.2 and not draw.has_ceiling:
        arguments["beta"] = of_J / reach * 10 ** random.uniform(-5, -3)
    if random.random() < 0.2:
        # In one corner, so that most ranks own none.
        points, values = random.uniform(0.05, 0.3, (3, 2)), random.uniform(-1, 1, (3, 3)) * height
        values = values if draw.steps else values[0]
        arguments["measurements"] = (points, values, 0.01 * of_J / height**2)
    if draw.steps:
        time, length = Constant(0), Constant(10 ** random.uniform(-1.5, 0))
        arguments["F"] += (y - per_height * spelt(previous)) / length * v * dx
        arguments |= {"previous": previous, "time": time, "time_step": length, "steps": draw.steps}
    return arguments


def ceiling_of(draw):
    """A little above the states that no control gives, so that it can be met."""
    arguments = arguments_of(draw)
    state, highest, lowest = arguments["state"], -np.inf, np.inf
    for _ in range(draw.steps or 1):
        options = {"snes_atol": 0, "snes_rtol": 1e-9, "pc_factor_mat_solver_type": "mumps"}
        fd.solve(arguments["F"] == 0, state, arguments["bcs"], solver_parameters=options)
        with state.dat.vec_ro as values:
            highest, lowest = max(highest, values.max()[1]), min(lowest, values.min()[1])
        if draw.steps:
            arguments["previous"].assign(state)
    return highest + 0.1 * (highest - lowest)


def solved(draw, spelling="plain"):
    """The arguments and the result."""
    arguments = arguments_of(draw, spelling)
    if draw.has_ceiling:
        ceiling = ceiling_of(draw)
        arguments["state_upper"] = [ceiling, None] if spelling == "mixed" else ceiling
    kinds = madmm_fd.VariationalControlProblem, madmm_fd.TimeDependentControlProblem
    with as_if_huge(draw.is_huge):
        return arguments, madmm_fd.ControlSolver(kinds[bool(draw.steps)](**arguments)).solve()


def controls_of(result):
    """In the references' order: all steps of one control, and then those of the next."""
    steps = [result.control] if result.times is None else result.control
    return [in_step for control in zip(*map(listed, steps)) for in_step in control]


def check(seed, spellings=SPELLINGS[1:]):
    """Returns the plain result and its error. Raises if a spelling is wrong or gives up."""
    draw = Draw.of(seed)
    arguments, result = solved(draw)
    reference = (TimeReference if draw.steps else FormReference)(**arguments)
    tolerance = 1e-4 if draw.has_ceiling else 1e-5
    ours = np.concatenate([flat(control) for control in controls_of(result)])
    assert (reference.lower <= ours).all() and (ours <= reference.upper).all()
    exact = reference.solve(ours, most=400)
    size = reference.norm(exact) or 1.0
    error = reference.norm(ours - exact) / size
    assert error <= tolerance, f"the error is {error:.1e}"
    np.testing.assert_allclose(result.objective, reference.objective(ours), rtol=1e-6)
    if not (draw.is_nonlinear or draw.has_ceiling):
        assert error <= 1.05 * result.residual + 1e-8, f"{error:.1e} is above the residual"
    for spelling in spellings:
        other = np.concatenate([flat(u) for u in controls_of(solved(draw, spelling)[1])])
        apart = reference.norm(other - exact) / size
        assert apart <= tolerance, f"the spelling {spelling} is off by {apart:.1e}"
    return result, error


def moments(result):
    """Numbers that do not depend on how the mesh is spread over the ranks."""
    x = fd.SpatialCoordinate(result.mesh)
    controls = controls_of(result)
    squares = [fd.assemble((1 + x[0] + 2 * x[1]) * u**2 * dx(result.mesh)) for u in controls]
    return [result.objective, sum(squares)]


if __name__ == "__main__":
    import json
    import sys

    report = [moments(solved(Draw.of(int(seed)))[1]) for seed in sys.argv[1:]]
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(report))
