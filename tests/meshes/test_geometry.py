"""Refined meshes have the shape of the mesh's present coordinates. Run as a script on two ranks."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from common import MESHES, python, solve, solve_and_check

from madmm_fd import ControlProblem, meshes
from madmm_fd.meshes import geometry


def volume(mesh):
    return fd.assemble(1 * fd.dx(mesh, degree=6))


def moved(mesh):
    """Twice as long, and sheared by a map that keeps the volume but is not affine."""
    points = mesh.coordinates.dat.data.reshape(-1, mesh.geometric_dimension)
    points[:, 0] *= 2
    if mesh.geometric_dimension > 1:
        points[:, 0] += 0.3 * points[:, 1] ** 2
    return mesh


def mapped(mesh, degree, position, family="CG"):
    value = fd.as_vector(position(*fd.SpatialCoordinate(mesh)))
    space = fd.VectorFunctionSpace(mesh, family, degree, dim=len(value))
    return fd.Mesh(fd.Function(space).interpolate(value))


def bulge(x, y, *z):
    return [x, y * (1 + x**2), *z]


def square(**options):
    return fd.UnitSquareMesh(4, 4, **options)


def periodic_file():
    return meshes.from_file(MESHES / "square-periodic-binary.msh", 0, periodic=True)[0]


# Each mesh, and its volume.
SHAPES = {
    "interval": (lambda: moved(fd.UnitIntervalMesh(4)), 2),
    "triangles": (lambda: moved(square()), 2),
    "quadrilaterals": (lambda: moved(square(quadrilateral=True)), 2),
    "tetrahedra": (lambda: moved(fd.UnitCubeMesh(2, 2, 2)), 2),
    "periodic": (lambda: moved(fd.PeriodicUnitSquareMesh(4, 4, direction="x")), 2),
    "periodic file": (lambda: moved(periodic_file()), 2),
    "finest of a hierarchy": (lambda: moved(fd.MeshHierarchy(square(), 1)[-1]), 2),
    "from a function": (lambda: mapped(square(), 1, lambda x, y: [3 * x, y]), 3),
    "lifted into space": (lambda: mapped(square(), 1, lambda x, y: [x, 3 * y, 4 * y]), 5),
    "cubic triangles": (lambda: mapped(square(), 3, bulge), 4 / 3),
    "quadratic quadrilaterals": (lambda: mapped(square(quadrilateral=True), 2, bulge), 4 / 3),
    "cubic hexahedra": (lambda: mapped(fd.UnitCubeMesh(2, 2, 2, hexahedral=True), 3, bulge), 4 / 3),
}


@pytest.mark.parametrize("curved", [None, {"on_boundary": lambda points: points}])
@pytest.mark.parametrize("name", SHAPES)
def test_refinement_keeps_the_shape(name, curved):
    make, expected = SHAPES[name]
    mesh = make()
    hierarchy = meshes.refine(mesh, 2, curved=curved)
    assert hierarchy[0] is mesh
    assert [volume(each) for each in hierarchy] == pytest.approx([expected] * 3, rel=1e-12)


def test_a_stretched_square_is_a_rectangle():
    mesh = square()
    mesh.coordinates.dat.data[:, 0] *= 2
    for levels in (0, 2):
        got, right = (
            solve(hierarchy, desired_state=1.0, alpha=1e-4)
            for hierarchy in (
                meshes.refine(mesh, levels),
                fd.MeshHierarchy(fd.RectangleMesh(4, 4, 2, 1), levels),
            )
        )
        assert got.objective == pytest.approx(right.objective, rel=1e-7)


def test_multigrid_on_curved_cells():
    hierarchy = meshes.refine(mapped(square(), 2, bulge), 2)
    result = solve_and_check(hierarchy, desired_state=1.0, alpha=1e-4, upper=20)
    assert result.iterations > result.fine_iterations


def test_a_curved_hierarchy_can_be_refined_further():
    hole = {"hole": meshes.circle((1.4, 0.5), 0.2)}
    once, twice = (meshes.from_file(MESHES / "plate.msh", n, curved=hole)[-1] for n in (1, 2))
    assert volume(meshes.refine(once, 1)[-1]) == pytest.approx(volume(once), rel=1e-12)
    further = meshes.refine(once, 1, curved=hole)[-1]
    assert volume(further) == pytest.approx(volume(twice), rel=1e-12)


def test_quadratic_cells_follow_a_curve_to_fourth_order():
    plate = mapped(meshes.from_file(MESHES / "plate.msh", 0)[0], 2, lambda x, y: [x, y])
    hierarchy = meshes.refine(plate, 3, curved={"hole": meshes.circle((1.4, 0.5), 0.2)})
    errors = [volume(hierarchy[level]) - (2 - np.pi * 0.04) for level in (2, 3)]
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.05)


def test_a_curve_on_a_periodic_mesh():
    def wavy(points):
        return np.column_stack([points[:, 0], 1 + 0.05 * np.sin(2 * np.pi * points[:, 0]) ** 2])

    mesh = meshes.refine(fd.PeriodicUnitSquareMesh(4, 4, direction="x"), 2, curved={4: wavy})[-1]
    assert volume(mesh) == pytest.approx(1.025, rel=1e-12)
    assert fd.assemble(fd.jump(fd.SpatialCoordinate(mesh)[1]) ** 2 * fd.dS) < 1e-24


def test_a_sphere_stays_round_until_it_is_moved():
    sphere = fd.UnitIcosahedralSphereMesh(1)
    round_area = volume(fd.MeshHierarchy(fd.UnitIcosahedralSphereMesh(1), 1)[-1])
    sphere.coordinates.dat.data[:] *= -1
    assert volume(meshes.refine(sphere, 1)[-1]) == pytest.approx(round_area, rel=1e-12)
    sphere.coordinates.dat.data[:, 0] *= 2
    assert volume(meshes.refine(sphere, 1)[-1]) == pytest.approx(volume(sphere), rel=1e-12)


def test_coordinates_that_cannot_follow_a_curve():
    mesh = mapped(square(), 2, bulge, family="DG")
    assert volume(meshes.refine(mesh, 1)[-1]) == pytest.approx(volume(mesh), rel=1e-12)
    with pytest.raises(ValueError, match="^curved: the mesh's coordinates"):
        meshes.refine(mesh, 1, curved={1: lambda points: points})


def test_a_hierarchy_that_dropped_the_coordinates_is_noticed():
    with pytest.warns(UserWarning, match="meshes.refine"):
        geometry.warn_if_coordinates_were_dropped(fd.MeshHierarchy(moved(square()), 1))
    moved_afterwards = fd.MeshHierarchy(square(), 1)
    moved(moved_afterwards[-1])
    with warnings.catch_warnings(action="error", category=UserWarning):
        for hierarchy in (
            meshes.refine(moved(square()), 1),
            moved_afterwards,
            moved(square()),
            fd.MeshHierarchy(fd.PeriodicUnitSquareMesh(4, 4), 1),
        ):
            geometry.warn_if_coordinates_were_dropped(hierarchy)


def test_names_survive_new_coordinates():
    plate = mapped(meshes.from_file(MESHES / "plate.msh", 0)[0], 1, lambda x, y: [2 * x, y])
    with pytest.raises(ValueError, match=r"it has 11 \('heater'\)"):
        ControlProblem(meshes.refine(plate, 1), desired_state=1, alpha=1, control_region="none")


def test_on_two_ranks():
    assert python(__file__, ranks=2).stdout.count("passed") == 2


if __name__ == "__main__":
    for shape in ("triangles", "periodic file", "cubic triangles", "finest of a hierarchy"):
        test_refinement_keeps_the_shape(shape, None)
    test_a_curve_on_a_periodic_mesh()
    with pytest.raises(ValueError, match="^path: .*prisms"):
        meshes.from_file(MESHES / "cube-prisms.msh", 0)
    print("passed")
