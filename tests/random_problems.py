"""Seeded random meshes, materials, regions, bounds and α, checked against the reference.

All data are Functions, so the cases of one kind of cell share their kernels.
"""

import firedrake as fd
import numpy as np
from common import CORNER, LEFT, MIDDLE, RIGHT, nodal, solve, with_regions
from reference import Reference

SHAPES = ["triangle"] * 4 + ["interval", "quadrilateral", "tetrahedron"]


def random_hierarchy(random, shape):
    """Stretched and graded, in random units of length."""
    counts = 4 * random.integers(1, 3, size=2)
    coarse, most_levels = {
        "interval": lambda: (fd.UnitIntervalMesh(int(counts[0])), 5),
        "triangle": lambda: (fd.UnitSquareMesh(*map(int, counts)), 2),
        "quadrilateral": lambda: (fd.UnitSquareMesh(*map(int, counts), quadrilateral=True), 2),
        "tetrahedron": lambda: (fd.UnitCubeMesh(4, 2, 2), 1),
    }[shape]()
    hierarchy = fd.MeshHierarchy(
        with_regions(coarse), int(random.integers(most_levels // 2, most_levels + 1))
    )
    dimension = coarse.geometric_dimension
    unit_points = hierarchy[-1].coordinates.dat.data_ro.reshape(-1, dimension).copy()
    powers = np.where(random.random(dimension) < 0.3, random.uniform(1, 3, dimension), 1)
    lengths = 10 ** random.uniform(-3, 3) * 10 ** random.uniform(-0.5, 0.5, dimension)
    for mesh in hierarchy:
        points = mesh.coordinates.dat.data.reshape(-1, dimension)
        points[:] = lengths * np.abs(points) ** powers
    return hierarchy, unit_points


def random_values(random, points):
    """Of size one: a wave, its sign, or a wave with noise."""
    wave = np.sin(points @ random.uniform(-9, 9, points.shape[1]) + random.uniform(0, 6))
    wave += random.uniform(-0.5, 0.5)
    return [wave, np.sign(wave), wave + random.normal(size=wave.size) / 3][random.integers(3)]


def random_diffusion(random, mesh, points):
    """Anisotropic in a random direction, with jumps that the coarse mesh does not follow."""
    dimension = points.shape[1]
    cells = fd.FunctionSpace(mesh, "CG", 1).cell_node_map().values
    contrast = 10 ** random.uniform(0, 4) if random.random() < 0.5 else 1
    strength = contrast ** (random_values(random, points[cells].mean(axis=1)) > 0.3)
    direction = np.linalg.qr(random.normal(size=(dimension, dimension)))[0][0]
    anisotropy = 10 ** random.uniform(0, 3) if random.random() < 0.3 else 0
    matrix = np.eye(dimension) + anisotropy * np.outer(direction, direction)
    diffusion = fd.Function(fd.TensorFunctionSpace(mesh, "DG", 0))
    values = 10 ** random.uniform(-6, 6) * strength[:, None, None] * matrix
    diffusion.dat.data[:] = values.reshape(diffusion.dat.data.shape)
    return diffusion


def operator_norm(mesh, arguments):
    reference = Reference(mesh, desired_state=0, alpha=1, **arguments)
    control = reference.inside * 1.0
    for _ in range(10):
        control = -reference.state_and_adjoint(control / reference.norm(control))[1]
    return np.sqrt(reference.norm(control))


def random_problem(seed):
    random = np.random.default_rng(seed)
    hierarchy, points = random_hierarchy(random, SHAPES[seed % len(SHAPES)])
    mesh = hierarchy[-1]
    operator = {
        "diffusion": random_diffusion(random, mesh, points),
        "dirichlet": [{"on_boundary": 0}, {1: 0}, {2: 0}][random.integers(3)],
        "control_region": [None, None, LEFT, (CORNER, MIDDLE)][random.integers(4)],
        "observation_region": [None, None, RIGHT, MIDDLE][random.integers(4)],
    }
    norm, state_size = operator_norm(mesh, operator), 10 ** random.uniform(-4, 4)
    reach = state_size / norm * 10 ** random.uniform(-0.5, 2)
    lower = reach * (random.uniform(0, 0.5) * random_values(random, points) - random.random())
    width = reach * (1 + random.random() * np.abs(random_values(random, points)))
    bounds = {"lower": nodal(mesh, lower), "upper": nodal(mesh, lower + width)}
    alpha = norm**2 * 10 ** random.uniform(-11.5, 0)
    if random.random() < 0.15:
        alpha = 0
    elif random.random() < 0.3:
        del bounds[["lower", "upper"][random.integers(2)]]
    beta = state_size * norm * 10 ** random.uniform(-4, -1) if random.random() < 0.3 else 0
    data = {
        "desired_state": nodal(mesh, state_size * random_values(random, points)),
        "source": nodal(mesh, state_size / norm * random.random() * random_values(random, points)),
    }
    return hierarchy, {**operator, **bounds, **data, "alpha": alpha, "beta": beta}


def check(seed):
    """Solves a case, and returns the result and its error. Raises if it is wrong or gives up."""
    hierarchy, arguments = random_problem(seed)
    result = solve(hierarchy, **arguments)
    reference, control = Reference(result.mesh, **arguments), result.control.dat.data_ro
    assert (control >= reference.lower).all() and (control <= reference.upper).all()
    objective, scale = reference.objective(control), reference.target_squared
    assert abs(result.objective - objective) <= 1e-6 * objective + 1e-10 * scale
    if arguments["alpha"] == 0:
        error = min(reference.duality_gap(control), objective) / max(objective, 1e-4 * scale)
    else:
        exact = reference.solve_by_exchanges(control)
        error = reference.norm(control - exact) / (reference.norm(exact) or 1)
    assert error < 1e-5, f"the error is {error:.1e}"
    return result, error
