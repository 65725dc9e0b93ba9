"""What a Gmsh file may hold is read, or refused for its true cause."""

import struct

import firedrake as fd
import numpy as np
import pytest
from common import MESHES, solve, solve_and_check
from firedrake.petsc import PETSc

from madmm_fd import ControlProblem, meshes

pytestmark = pytest.mark.filterwarnings("error:.*msh has")

CORNERS = [(0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (1.0, 1.0, 0.0), (0.0, 1.0, 0.0)]
# Dimension, element type and elements of two curves, and of two surfaces.
ENTITIES = [
    (1, 1, [(1, 2), (2, 3)]),
    (1, 1, [(1, 4), (4, 3)]),
    (2, 2, [(1, 2, 3)]),
    (2, 2, [(1, 3, 4)]),
]


def two_triangles(tags, version="4.1", order=None, entities=ENTITIES):
    """A file of the unit square with these tags on each entity. It is binary given a byte order."""

    def row(kinds, *values):
        if order:
            return struct.pack(order + kinds, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def section(name, *rows):
        return f"${name}\n".encode() + b"".join(rows) + f"\n$End{name}\n".encode()

    parts = [
        section(
            "MeshFormat",
            f"{version} {int(bool(order))} 8\n".encode(),
            row("i", 1) if order else b"",
        ),
        section("PhysicalNames", b'2\n1 5 "walls"\n2 7 "body"'),
    ]
    nodes = [row("i3d", number, *point) for number, point in enumerate(CORNERS, 1)]
    if version == "2.2":
        rows = [
            (row("3i", kind, 1, 2) + row("i", 1) if order else b"1 %d 2 " % kind)
            + row(f"{2 + len(element)}i", tag, 1, *element)
            for (_, kind, elements), own in zip(entities, tags)
            for element in elements
            for tag in own
        ]
        return b"".join(
            [
                *parts,
                section("Nodes", b"4\n", *nodes),
                section("Elements", b"%d\n" % len(rows), *rows),
            ]
        )

    counts = np.bincount([entity[0] for entity in entities], minlength=4)
    parts.append(
        section(
            "Entities",
            row("4Q", *counts),
            *(
                row(f"i6dQ{len(own)}iQ", number, *[0] * 6, len(own), *own, 0)
                for number, own in enumerate(tags, 1)
            ),
        )
    )
    old, total, rows = version == "4", sum(len(entity[2]) for entity in entities), []
    for number, (dimension, kind, elements) in enumerate(entities, 1):
        rows.append(
            row("3iQ", *((number, dimension) if old else (dimension, number)), kind, len(elements))
        )
        rows += [row(("i" if old else "Q") * (1 + len(each)), 1, *each) for each in elements]
    if old:
        return b"".join(
            [
                *parts,
                section("Nodes", row("2Q3iQ", 1, 4, 3, 2, 0, 4), *nodes),
                section("Elements", row("2Q", len(entities), total), *rows),
            ]
        )
    nodes = [row("4Q3i5Q", 1, 4, 1, 4, 2, 3, 0, 4, 1, 2, 3, 4), *(row("3d", *p) for p in CORNERS)]
    return b"".join(
        [
            *parts,
            section("Nodes", *nodes),
            section("Elements", row("4Q", len(entities), total, 1, total), *rows),
        ]
    )


PLAIN = [[5], [5], [7], [7]]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "mesh.msh").write_bytes(content)
        return tmp_path / "mesh.msh"

    return save


def size(mesh, measure):
    return fd.assemble(1 * measure(domain=mesh))


@pytest.mark.parametrize("version", ["2.2", "4", "4.1"])
@pytest.mark.parametrize("order", [None, "<", ">"])
def test_a_reversed_entity_is_in_its_group(version, order, saved):
    tags = [[5, -1], [-5, 5, *range(-40, -20)], [-7, 8], [7, -7]]
    mesh = meshes.from_file(saved(two_triangles(tags, version, order)), 1)[-1]
    assert [size(mesh, fd.ds(tag)) for tag in (5, 1, 21)] == pytest.approx([4, 2, 2])
    assert [size(mesh, fd.dx(tag)) for tag in (7, 8)] == pytest.approx([1, 0.5])


@pytest.mark.parametrize("version", ["2.2", "4", "4.1"])
def test_petsc_agrees_on_the_binary_layouts(version, saved):
    mesh = fd.Mesh(str(saved(two_triangles(PLAIN, version, "<"))))
    assert size(mesh, fd.ds(5)) == pytest.approx(4)


def test_a_condition_holds_on_reversed_walls(saved):
    content = two_triangles([[5], [-5], [-7], [7]]).replace(b'1 5 "', b'1 -5 "')
    everywhere = {"desired_state": 1.0, "alpha": 1e-2}
    solve_and_check(
        meshes.from_file(saved(content), 3),
        **everywhere,
        dirichlet={"walls": 0},
        control_region="body",
        plain={"dirichlet": {"on_boundary": 0}, "control_region": None},
    )


def assert_is_unit(hierarchy):
    mesh = hierarchy[-1]
    sizes = [size(mesh, measure) for measure in (fd.dx(7), fd.dx(8), fd.ds(1), fd.ds(5))]
    assert sizes == pytest.approx([1, 1, 1, 2 * mesh.topological_dimension])


@pytest.mark.slow_cases("cube-hexahedra")
@pytest.mark.parametrize(
    "name",
    [
        "square-binary",
        "square-v40",
        "square-v2-binary",
        "square-parametric-binary",
        "square-parametric-v40",
        "square-parametric-v2-binary",
        "square-partitions",
        "square-partitions-v2",
        "square-partition-groups-binary",
        "cube-tetrahedra",
        "cube-hexahedra",
    ],
)
def test_files_from_gmsh(name):
    assert_is_unit(meshes.from_file(MESHES / f"{name}.msh", 1))


@pytest.mark.parametrize(
    "name, note",
    [
        ("square-order3-binary", "corner vertices"),
        ("square-loose-curve", "'wire' that lies on no cell"),
    ],
)
def test_what_is_left_out_is_named(name, note):
    with pytest.warns(UserWarning, match=note):
        assert_is_unit(meshes.from_file(MESHES / f"{name}.msh", 1))


@pytest.mark.parametrize(
    "old, new",
    [
        (b" ", b" \t "),
        (b"\n", b"\r"),
        (b"\n", b" \n\n  "),
        (b"$Nodes", b"$Author\nme $Nodes\n$EndAuthor\n$Nodes"),
        (b"$MeshFormat", b"$Comments\nmine\n$EndComments\n$MeshFormat"),
        (b"$EndElements", b'$EndElements\n$NodeData\n1\n"T"\n$EndNodeData'),
    ],
)
def test_spacing_and_other_sections(old, new, saved):
    content = (MESHES / "square-v40.msh").read_bytes().replace(old, new)
    hierarchy = meshes.from_file(saved(content), 0)
    assert_is_unit(hierarchy)
    ControlProblem(hierarchy, desired_state=1, alpha=1, dirichlet={"walls": 0})


def test_intervals_with_marked_ends(saved):
    content = (
        b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n90 3 0 0\n7 0 0 0\n8 1 0 0\n"
        b"$EndNodes\n$Elements\n3\n1 15 2 4 1 90\n2 1 2 6 1 7 8\n3 1 2 9 1 90 8\n"
        b"$EndElements"
    )
    mesh = meshes.from_file(saved(content), 1)[-1]
    assert size(mesh, fd.dx(9)) == pytest.approx(2)
    assert fd.assemble(fd.SpatialCoordinate(mesh)[0] * fd.ds(4)) == pytest.approx(3)


@pytest.mark.parametrize(
    "name, cause",
    [
        ("cube-prisms", "prisms.*Recombine"),
        ("square-v1", "format 1.*MshFileVersion"),
        ("square-v3", "format 3.*MshFileVersion"),
        ("square-one-partition", "PartitionSplitMeshFiles"),
        ("cube-periodic-coarse-v2", "periodic sides.*finer"),
    ],
)
def test_valid_files_that_are_refused(name, cause):
    with pytest.raises(ValueError, match=f"^path: .*{cause}") as caught:
        meshes.from_file(MESHES / f"{name}.msh", 1)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    "last, cause",
    [
        ((1, 1, [(2, 4)]), "'walls' of which only a part"),
        ((2, 3, [(1, 2, 3, 4)]), "quadrilaterals and triangles"),
        ((2, 2, [(1, 2, 2)]), "same node twice"),
        ((2, 2, [(1, 2, 5)]), "node 5"),
    ],
)
def test_elements_that_do_not_fit(last, cause, saved):
    content = two_triangles([*PLAIN, [5]], "2.2", entities=[*ENTITIES, last])
    with pytest.raises(ValueError, match=f"^path: .*{cause}"):
        meshes.from_file(saved(content), 0)


@pytest.mark.parametrize(
    "name",
    [
        "square-partition-groups-binary",
        "square-periodic-binary",
        "square-parametric-v2-binary",
        "square-partitions",
    ],
)
def test_a_file_with_a_piece_cut_out_is_refused(name, saved):
    content = (MESHES / f"{name}.msh").read_bytes()
    for start in range(content.index(b"Nodes") + 6, content.index(b"$EndElements") - 41, 53):
        with pytest.raises(ValueError, match="^path: .* is (damaged|incomplete)"):
            meshes.from_file(saved(content[:start] + content[start + 41 :]), 0)


def test_petsc_options_change_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PETSC_OPTIONS", "-options_left")
    (tmp_path / ".petscrc").write_text("-ksp_converged_reason\n")
    options = PETSc.Options("dm_plex_gmsh_")
    values = {"use_regions": 1, "multiple_tags": 0, "spacedim": 3, "highorder": 1, "periodic": "?"}
    for name, value in values.items():
        options[name] = value
    try:
        hierarchy = meshes.from_file(MESHES / "square-binary.msh", 0)
    finally:
        for name in values:
            del options[name]
    assert hierarchy[0].geometric_dimension == 2
    assert_is_unit(hierarchy)


@pytest.mark.full_size
@pytest.mark.parametrize("name", ["square-periodic-binary.msh", "square-periodic-quads-v40.msh"])
def test_periodic_sides_are_joined_or_kept_apart(name):
    with pytest.warns(UserWarning, match="Periodic"):
        joined = meshes.from_file(MESHES / name, 3)
    assert [size(joined[-1], fd.dx), size(joined[-1], fd.ds)] == pytest.approx([1, 2])
    assert size(meshes.from_file(MESHES / name, 1, periodic=False)[-1], fd.ds) == pytest.approx(4)

    # An eigenfunction of the periodic problem, but not of the one with insulated sides.
    x, y = fd.SpatialCoordinate(joined[-1])
    result = solve(joined, desired_state=fd.sin(2 * fd.pi * x) * fd.sin(fd.pi * y), alpha=1e-3)
    damping = 1e-3 * (5 * np.pi**2) ** 2
    assert result.objective == pytest.approx(damping / (1 + damping) / 8, rel=1e-2)


def test_periodic_needs_a_periodic_file():
    with pytest.raises(ValueError, match="^periodic: .*pairs no nodes"):
        meshes.from_file(MESHES / "square-binary.msh", 0, periodic=True)
