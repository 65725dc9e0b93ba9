"""Standard meshes, the plate as Gmsh saves it, and unusual hierarchies."""

import firedrake as fd
import numpy as np
import pytest
from common import MESHES, nodal, solve, solve_and_check, standard, step, unit
from reference import Reference

from madmm_fd import ControlProblem, meshes

PLATE = {"desired_state": 1.0, "alpha": 1e-2, "lower": 0, "upper": 12}
BY_NUMBER = {
    "control_region": 11,
    "observation_region": 12,
    "dirichlet": {1: 0.5},
    "robin": {(2, 3): (0.2, 0.0)},
}
BY_NAME = {
    "control_region": "heater",
    "observation_region": "plate",
    "dirichlet": {"left": 0.5},
    "robin": {("hole", "walls"): (0.2, 0.0)},
}


def area(mesh):
    return fd.assemble(1 * fd.dx(mesh))


@pytest.fixture(scope="module")
def plate_objective():
    return solve_and_check(
        fd.MeshHierarchy(fd.Mesh(str(MESHES / "plate.msh")), 1), **PLATE, **BY_NUMBER
    ).objective


@pytest.mark.parametrize(
    "name",
    [
        "plate.msh",
        "plate-binary.msh",
        "plate-crlf.msh",
        "plate-v2.msh",
        "plate-v40.msh",
        "plate-v2-binary.msh",
        "plate-save-all.msh",
        "PLATE-UPPER.MSH",
    ],
)
def test_every_way_to_save_the_plate(name, plate_objective, recwarn):
    result = solve(meshes.from_file(MESHES / name, 1), **PLATE, **BY_NAME)
    assert result.objective == pytest.approx(plate_objective, rel=1e-8)
    assert not [warning for warning in recwarn if "corner" in str(warning.message)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_plate_that_an_editor_saved(encoding, plate_objective, tmp_path):
    text = (
        (MESHES / "plate.msh")
        .read_text()
        .replace("heater", "élément chauffant")
        .replace("\n", " \r\n")
    )
    (tmp_path / "plate").write_bytes(("\n" + text).encode(encoding))
    names = {**BY_NAME, "control_region": "élément chauffant"}
    result = solve(meshes.from_file(tmp_path / "plate", 1), **PLATE, **names)
    assert result.objective == pytest.approx(plate_objective, rel=1e-8)


def test_second_order_cells_keep_their_corners(plate_objective):
    with pytest.warns(UserWarning, match="corner vertices"):
        hierarchy = meshes.from_file(MESHES / "plate-order2.msh", 1)
    assert solve(hierarchy, **PLATE, **BY_NAME).objective == pytest.approx(
        plate_objective, rel=1e-8
    )


@pytest.mark.full_size
def test_distorted_quadrilaterals():
    solve_and_check(
        meshes.from_file(MESHES / "plate-quads.msh", 1), **PLATE, **BY_NAME, plain=BY_NUMBER
    )


def test_a_file_without_groups():
    hierarchy = meshes.from_file(MESHES / "plate-no-groups.msh", 1)
    solve_and_check(hierarchy, **PLATE)
    with pytest.raises(
        ValueError, match="control_region: the mesh has no cell marker 11; it has none"
    ):
        ControlProblem(hierarchy, **PLATE, control_region=11)


def test_a_missing_name_lists_the_others():
    with pytest.raises(
        ValueError, match=r"no cell marker 'left'; it has 11 \('heater'\), 12 \('plate'\)"
    ):
        ControlProblem(meshes.from_file(MESHES / "plate.msh", 0), **PLATE, control_region="left")


@pytest.mark.parametrize(
    "name, cause",
    [
        ("plate-curves-only.msh", "no surface cells.*Physical Surface"),
        ("plate-cut-short.msh", "incomplete"),
        ("absent.msh", "No such file"),
        ("../common.py", "not a Gmsh mesh"),
    ],
)
def test_files_that_are_refused(name, cause):
    with pytest.raises(ValueError, match=f"path: .*{cause}"):
        meshes.from_file(MESHES / name, 1)


@pytest.mark.parametrize("name", ["plate.msh", "plate-v2.msh"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda line: "",
        lambda line: line.rsplit(maxsplit=1)[0] + " 99999999\n",
        lambda line: "oops\n",
    ],
)
def test_damaged_elements_are_refused(name, damage, tmp_path):
    lines = (MESHES / name).read_text().splitlines(keepends=True)
    lines[-20] = damage(lines[-20])
    (tmp_path / name).write_text("".join(lines))
    with pytest.raises(ValueError, match="is damaged"):
        meshes.from_file(tmp_path / name, 0)


def test_a_curved_boundary_stays_curved():
    hierarchy = meshes.from_file(
        MESHES / "plate.msh", 3, curved={"hole": meshes.circle((1.4, 0.5), 0.2)}
    )
    errors = np.array([area(mesh) - (2 - np.pi * 0.04) for mesh in hierarchy])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.03)
    with pytest.raises(ValueError, match="curved: .*inside out"):
        meshes.from_file(MESHES / "plate.msh", 1, curved={"hole": meshes.circle((1.4, 0.5), 0.6)})


def test_standard_domains():
    assert [
        area(make(1)[-1]) for make in (meshes.square, meshes.cube, meshes.lshape)
    ] == pytest.approx([1, 1, 3])
    assert fd.assemble(1 * fd.ds(1, domain=meshes.lshape(1)[-1])) == pytest.approx(8)
    assert area(meshes.disc(2)[-1]) == pytest.approx(368 / 2 * np.sin(2 * np.pi / 368), rel=1e-12)


def test_too_many_levels_are_refused_with_an_estimate():
    with pytest.raises(ValueError, match=r"levels: 20 refinements .* GB"):
        meshes.square(20)


UNUSUAL = {
    "one mesh": lambda: fd.UnitSquareMesh(24, 24),
    "no refinement": lambda: fd.MeshHierarchy(fd.UnitSquareMesh(24, 24), 0),
    "no interior vertex": lambda: fd.MeshHierarchy(fd.UnitSquareMesh(1, 1), 5),
    "three refinements a level": lambda: fd.MeshHierarchy(
        fd.UnitSquareMesh(3, 3), 1, refinements_per_level=3
    ),
    "not nested": lambda: fd.NonNestedHierarchy(fd.UnitSquareMesh(7, 7), fd.UnitSquareMesh(24, 24)),
    "periodic": lambda: fd.MeshHierarchy(fd.PeriodicUnitSquareMesh(6, 6, direction="x"), 2),
    "sphere": lambda: fd.MeshHierarchy(fd.UnitIcosahedralSphereMesh(1), 2),
    "one mesh of a hierarchy": lambda: unit()[1],
}


@pytest.mark.slow_cases("periodic", "sphere")
@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_hierarchies(name):
    hierarchy = UNUSUAL[name]()
    mesh = hierarchy[-1] if isinstance(hierarchy, fd.HierarchyBase) else hierarchy
    x = fd.SpatialCoordinate(mesh)
    target = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(
        fd.sin(2 * fd.pi * x[0]) + x[1]
    )
    closed = {"dirichlet": {}, "reaction": 10.0} if name == "sphere" else {}
    result = solve_and_check(
        hierarchy, desired_state=target, alpha=1e-4, lower=-5, upper=15, **closed
    )
    assert result.fine_iterations <= 30


@pytest.mark.full_size
def test_curved_cells():
    flat = fd.UnitSquareMesh(12, 12)
    x, y = fd.SpatialCoordinate(flat)
    bent = fd.as_vector([x, y + 0.1 * fd.sin(5 * x)])
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(bent))
    solve_and_check(mesh, desired_state=1.0, alpha=1e-4, upper=20)


@pytest.mark.full_size
def test_a_coarsest_mesh_that_is_large():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(150, 150), 1)
    arguments = standard(hierarchy[-1], step, alpha=1e-2)
    result = solve(hierarchy, **arguments)
    reference, control = Reference(result.mesh, **arguments), result.control.dat.data_ro
    moved = reference._projected(control, reference.state_and_adjoint(control)[1])
    assert reference.norm(moved - control) < 1e-6 * reference.norm(control)


def test_a_mesh_whose_nodes_are_all_fixed():
    mesh = fd.UnitSquareMesh(1, 1)
    result = solve(mesh, desired_state=nodal(mesh, step), alpha=1, lower=2)
    assert (result.control.dat.data_ro == 2).all()


def test_extruded_meshes_are_refused_by_name():
    hierarchy = fd.ExtrudedMeshHierarchy(
        fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1), 1, base_layer=2
    )
    with pytest.raises(ValueError, match="extruded"):
        ControlProblem(hierarchy, desired_state=1, alpha=1)
