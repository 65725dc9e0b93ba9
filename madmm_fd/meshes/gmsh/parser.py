"""The bytes of a Gmsh file as arrays: formats 2, 4.0 and 4.1, text or binary.

The layouts are those of "MSH file format" in Gmsh's manual. PETSc's reader is not used, since it
crashes on damage, obeys the options database, and knows neither reversed entities, partitions nor
parametric nodes. Each error here is a ValueError whose text continues "the file ...".
"""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

SAVE_AGAIN = "open it in Gmsh and save it with Mesh.MshFileVersion = 4.1"


class ElementShape(NamedTuple):
    name: str
    dimension: int
    corners: int


# For each shape, Gmsh's element types and the number of nodes of each. Corners come first.
_NODE_COUNTS = {
    ElementShape("points", 0, 1): {15: 1},
    ElementShape("intervals", 1, 2): {
        1: 2,
        8: 3,
        26: 4,
        27: 5,
        28: 6,
        62: 7,
        63: 8,
        64: 9,
        65: 10,
        66: 11,
    },
    ElementShape("triangles", 2, 3): {
        2: 3,
        9: 6,
        20: 9,
        21: 10,
        22: 12,
        23: 15,
        24: 15,
        25: 21,
        42: 28,
        43: 36,
        44: 45,
        45: 55,
        46: 66,
        52: 18,
        53: 21,
        54: 24,
        55: 27,
        56: 30,
    },
    ElementShape("quadrilaterals", 2, 4): {
        3: 4,
        10: 9,
        16: 8,
        36: 16,
        37: 25,
        38: 36,
        39: 12,
        40: 16,
        41: 20,
        47: 49,
        48: 64,
        49: 81,
        50: 100,
        51: 121,
        57: 24,
        58: 28,
        59: 32,
        60: 36,
        61: 40,
    },
    ElementShape("tetrahedra", 3, 4): {
        4: 4,
        11: 10,
        29: 20,
        30: 35,
        31: 56,
        32: 22,
        33: 28,
        71: 84,
        72: 120,
        73: 165,
        74: 220,
        75: 286,
        79: 34,
        80: 40,
        81: 46,
        82: 52,
        83: 58,
        137: 16,
    },
    ElementShape("hexahedra", 3, 8): {
        5: 8,
        12: 27,
        17: 20,
        92: 64,
        93: 125,
        94: 216,
        95: 343,
        96: 512,
        97: 729,
        98: 1000,
        99: 32,
        100: 44,
        101: 56,
        102: 68,
        103: 80,
        104: 92,
        105: 104,
    },
    ElementShape("prisms", 3, 6): {
        6: 6,
        13: 18,
        18: 15,
        90: 40,
        91: 75,
        106: 126,
        107: 196,
        108: 288,
        109: 405,
        110: 550,
        111: 24,
        112: 33,
        113: 42,
        114: 51,
        115: 60,
        116: 69,
        117: 78,
    },
    ElementShape("pyramids", 3, 5): {
        7: 5,
        14: 14,
        19: 13,
        118: 30,
        119: 55,
        120: 91,
        121: 140,
        122: 204,
        123: 285,
        124: 385,
        125: 21,
        126: 29,
        127: 37,
        128: 45,
        129: 53,
        130: 61,
        131: 69,
    },
}
_TYPES = {
    number: (shape, nodes)
    for shape, counts in _NODE_COUNTS.items()
    for number, nodes in counts.items()
}
_LAST_TYPE = 140


@dataclass
class ElementBlock:
    """Elements of one type in the same physical groups, as a row of node numbers each."""

    shape: ElementShape
    nodes: np.ndarray
    groups: tuple[int, ...]
    entity: int | None = None


@dataclass
class GmshContents:
    """What a file holds. Entities and groups are keyed by (dimension, number)."""

    node_numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    blocks: list[ElementBlock] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    entity_groups: dict[tuple[int, int], tuple[int, ...]] = field(default_factory=dict)
    partition_entities: set[tuple[int, int]] = field(default_factory=set)
    periodic_pairs: list[np.ndarray] = field(default_factory=list)


@dataclass
class _Format:
    version: float
    binary: bool
    byte_order: str = "<"
    size_bytes: int = 8


class _Numbers:
    """The numbers of one section, taken in order. A kind is "int", "size" or "real"."""

    def __init__(self, section: str, body: bytes, layout: _Format) -> None:
        self._section, self._body, self._position = section, body, 0
        self.version, self.binary = layout.version, layout.binary
        order = layout.byte_order
        self._types = {
            "int": f"{order}i4",
            "size": f"{order}i{layout.size_bytes}",
            "real": f"{order}f8",
        }
        if not self.binary:
            try:
                self._values = np.array(body.split(), dtype=float)
            except ValueError:
                raise self.damage("has a word where a number belongs") from None

    def damage(self, what: str) -> ValueError:
        return ValueError(f"is damaged: ${self._section} {what}")

    def take(self, kind: str, count: int) -> np.ndarray:
        return self.table(count, (kind, 1))[0].ravel()

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def counted(self, kind: str) -> np.ndarray:
        """A list that its length precedes."""
        return self.take(kind, self.one("size"))

    def table(self, rows: int, *columns: tuple[str, int]) -> list[np.ndarray]:
        """Rows that hold, for each (kind, width), so many numbers: an array for each pair."""
        if self.binary:
            row = np.dtype([("", self._types[kind], (width,)) for kind, width in columns])
            records = np.frombuffer(self._body, row, rows, self._advance(rows, row.itemsize))
            parts = [records[name] for name in row.names or ()]
        else:
            ends = np.cumsum([width for _, width in columns])
            start = self._advance(rows, int(ends[-1]))
            values = self._values[start : self._position].reshape(rows, ends[-1])
            parts = np.split(values, ends[:-1], axis=1)
        return [self._converted(part, kind) for part, (kind, _) in zip(parts, columns)]

    def leading_count(self) -> int:
        """The count that starts a section of format 2, which is text even in a binary file."""
        if not self.binary:
            return self.one("int")
        line = self._body.partition(b"\n")[0]
        if not line.strip().isdigit():
            raise self.damage("does not start with a count")
        self._position = len(line) + 1
        return int(line)

    def remaining_integers(self) -> np.ndarray:
        left = self._length() - self._position
        return self.take("int", left // 4 if self.binary else left)

    def finish(self) -> None:
        if self._body[self._position :].strip() if self.binary else self._position < self._length():
            raise self.damage("holds more than its counts say")

    def _length(self) -> int:
        return len(self._body) if self.binary else len(self._values)

    def _advance(self, rows: int, width: int) -> int:
        start = self._position
        if rows < 0 or start + rows * width > self._length():
            raise self.damage("holds less than its counts say")
        self._position += rows * width
        return start

    def _converted(self, values: np.ndarray, kind: str) -> np.ndarray:
        if kind == "real":
            return values.astype(float)
        if not self.binary and not ((np.abs(values) < 2**53) & (values == np.round(values))).all():
            raise self.damage("has another number where an integer belongs")
        return values.astype(np.int64)


def parse(content: bytes) -> GmshContents:
    content = _without_byte_order_mark(content)
    layout, start = _format(content)
    content = content[start:]
    if not layout.binary:
        content = content.replace(b"\r", b"\n")
    if layout.version < 3:
        readers = {
            "Nodes": _nodes_2,
            "ParametricNodes": _parametric_nodes_2,
            "Elements": _elements_2,
        }
    else:
        readers = {
            "Entities": _entities,
            "PartitionedEntities": _partitioned_entities,
            "Nodes": _nodes_4,
            "Elements": _elements_4,
        }
    contents, seen = GmshContents(), set()
    for name, body in _sections(content, {*readers, "PhysicalNames", "Periodic"}):
        seen.add(name.removeprefix("Parametric"))
        if name == "PhysicalNames":
            _names(body, contents)
        elif name == "Periodic":
            _periodic(body, layout, contents)
        else:
            numbers = _Numbers(name, body, layout)
            readers[name](numbers, contents)
            numbers.finish()
    for name in ("Nodes", "Elements"):
        if name not in seen:
            raise ValueError(
                f"is incomplete: it has no ${name} section. In Gmsh, make the mesh before saving it"
            )
    _assign_groups(contents)
    return contents


def _without_byte_order_mark(content: bytes) -> bytes:
    for encoding, marks in (
        ("utf-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
        ("utf-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    ):
        if content.startswith(marks):
            return content.decode(encoding, errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def _format(content: bytes) -> tuple[_Format, int]:
    """How the file is written, and where its first section starts."""
    header = re.search(rb"\$MeshFormat\s+(\d+(?:\.\d+)?)\s+([01])\s+(\d+)[ \t]*\r?\n?", content)
    if not header:
        if not content.strip():
            raise ValueError("is empty")
        if content.lstrip().startswith(b"$NOD"):
            raise ValueError(f"is in Gmsh's format 1, which is not read; {SAVE_AGAIN}")
        if b"$MeshFormat" in content:
            raise ValueError("is damaged: $MeshFormat does not give a version, a type and a size")
        raise ValueError("is not a Gmsh mesh: it has no $MeshFormat section")
    layout = _Format(float(header[1]), binary=header[2] == b"1")
    if not (2 <= layout.version < 3 or layout.version in (4.0, 4.1)):
        raise ValueError(f"is in Gmsh's format {layout.version:g}, which is not read; {SAVE_AGAIN}")
    if layout.binary:
        one = content[header.end() : header.end() + 4]
        if one not in (b"\1\0\0\0", b"\0\0\0\1") or header[3] not in (b"4", b"8"):
            raise ValueError("is damaged: $MeshFormat does not give a byte order and a size")
        layout.byte_order, layout.size_bytes = "<" if one[0] else ">", int(header[3])
    return layout, header.start()


def _sections(content: bytes, wanted: set[str]) -> Iterator[tuple[str, bytes]]:
    """The name and body of each wanted section. Like Gmsh, this passes over the others."""
    opening, position = re.compile(rb"\$(\w+)[ \t]*\r?\n"), 0
    while start := opening.search(content, position):
        name, end = start[1].decode(), content.find(b"$End" + start[1], start.end())
        if name in wanted:
            if end < 0:
                raise ValueError(f"is incomplete: it ends before $End{name}")
            yield name, content[start.end() : end]
        position = start.end() if end < 0 else end + 1


def _names(body: bytes, contents: GmshContents) -> None:
    # Format 2.0 gives no dimension.
    pattern = rb'(?m)^[ \t]*(?:(\d)[ \t]+)?(-?\d+)[ \t]+"(.*)"'
    for dimension, number, name in re.findall(pattern, body):
        try:
            text = name.decode()
        except UnicodeDecodeError:
            text = name.decode("cp1252", errors="replace")
        for each in [int(dimension)] if dimension else range(4):
            contents.names[each, abs(int(number))] = text


def _element_type(number: int, numbers: _Numbers) -> tuple[ElementShape, int]:
    if number in _TYPES:
        return _TYPES[number]
    if not 0 < number <= _LAST_TYPE:
        raise numbers.damage(f"has elements of type {number}, which Gmsh does not have")
    raise ValueError(
        f"has elements of Gmsh's type {number}, which are not read; mesh with "
        "triangles, quadrilaterals, tetrahedra or hexahedra"
    )


def _nodes_2(numbers: _Numbers, contents: GmshContents) -> None:
    labels, points = numbers.table(numbers.leading_count(), ("int", 1), ("real", 3))
    contents.node_numbers.append(labels.ravel())
    contents.points.append(points)


def _parametric_nodes_2(numbers: _Numbers, contents: GmshContents) -> None:
    for _ in range(numbers.leading_count()):
        label, point, entity = numbers.table(1, ("int", 1), ("real", 3), ("int", 2))
        dimension = int(entity[0, 0])
        numbers.take("real", dimension if dimension < 3 else 0)
        contents.node_numbers.append(label.ravel())
        contents.points.append(point)


def _elements_2(numbers: _Numbers, contents: GmshContents) -> None:
    """An element's first tag is its group, and one in several groups is written once for each."""
    left = numbers.leading_count()
    values, position = numbers.remaining_integers().tolist(), 0
    rows: dict[tuple[int, tuple[int, ...]], list[list[int]]] = {}
    while left > 0 and position + 3 <= len(values):
        if numbers.binary:  # A header, then elements that each start with their own number.
            kind, count, tags = values[position : position + 3]
            position, skipped = position + 3, 1
        else:
            kind, tags = values[position + 1 : position + 3]
            count, skipped = 1, 3
        width = skipped + tags + _element_type(kind, numbers)[1]
        if tags < 0 or count < 0 or position + count * width > len(values):
            break
        for _ in range(count):
            row = values[position + skipped : position + width]
            groups: tuple[int, ...] = (abs(row[0]),) if tags else ()
            rows.setdefault((kind, groups), []).append(row[tags:])
            position += width
        left -= count
    if left or position != len(values):
        raise numbers.damage("does not hold what its counts say")
    for (kind, groups), nodes in rows.items():
        contents.blocks.append(ElementBlock(_TYPES[kind][0], np.array(nodes), groups))


def _entity_groups(numbers: _Numbers, dimension: int) -> tuple[int, ...]:
    """Reads the rest of an entity: its bounding box, its groups and its boundary."""
    numbers.take("real", 3 if dimension == 0 and numbers.version > 4 else 6)
    # A negative tag says that the group lists the entity reversed. It is a member all the same.
    groups = tuple(np.unique(np.abs(numbers.counted("int"))).tolist())
    if dimension:
        numbers.counted("int")
    return groups


def _entities(numbers: _Numbers, contents: GmshContents) -> None:
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            entity = numbers.one("int")
            contents.entity_groups[dimension, entity] = _entity_groups(numbers, dimension)


def _partitioned_entities(numbers: _Numbers, contents: GmshContents) -> None:
    numbers.one("size")  # How many partitions there are.
    numbers.take("int", 2 * numbers.one("size"))  # The ghost entities.
    for dimension, count in enumerate(numbers.take("size", 4)):
        for _ in range(count):
            entity, parent_dimension, _ = numbers.take("int", 3).tolist()
            numbers.counted("int")  # The partitions that it is in.
            groups = _entity_groups(numbers, dimension)
            # An interface between partitions may carry the groups of the entity that it cuts.
            is_interface = parent_dimension != dimension
            contents.entity_groups[dimension, entity] = () if is_interface else groups
            contents.partition_entities.add((dimension, entity))


def _block_headers(numbers: _Numbers) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, type and length. The caller reads its rows in between."""
    blocks, left = numbers.take("size", 4 if numbers.version > 4 else 2)[:2].tolist()
    for _ in range(blocks):
        dimension, entity, kind = numbers.take("int", 3).tolist()
        if numbers.version == 4:
            dimension, entity = entity, dimension
        if not 0 <= dimension <= 3:
            raise numbers.damage(f"has a block of dimension {dimension}")
        count = numbers.one("size")
        left -= count
        yield dimension, entity, kind, count
    if left:
        raise numbers.damage("does not hold what its counts say")


def _nodes_4(numbers: _Numbers, contents: GmshContents) -> None:
    for dimension, _, parametric, count in _block_headers(numbers):
        reals = ("real", 3 + dimension if parametric else 3)
        if numbers.version == 4:
            labels, points = numbers.table(count, ("int", 1), reals)
        else:
            labels, points = numbers.take("size", count), numbers.table(count, reals)[0]
        contents.node_numbers.append(labels.ravel())
        contents.points.append(points[:, :3])


def _elements_4(numbers: _Numbers, contents: GmshContents) -> None:
    for _, entity, kind, count in _block_headers(numbers):
        shape, nodes = _element_type(kind, numbers)
        (rows,) = numbers.table(count, ("int" if numbers.version == 4 else "size", 1 + nodes))
        if count:
            contents.blocks.append(ElementBlock(shape, rows[:, 1:], (), entity))


def _periodic(body: bytes, layout: _Format, contents: GmshContents) -> None:
    """Collects the pairs of nodes, each a copy and its original."""
    if layout.version < 3:
        layout = _Format(layout.version, binary=False)
    if not layout.binary:
        # Before format 4.1 a link may have a matrix. Binary files announce it by -1.
        body = body.replace(b"Affine", b"-1")
    numbers = _Numbers("Periodic", body, layout)
    kind = "size" if layout.version > 4 else "int"
    for _ in range(numbers.one(kind)):
        numbers.take("int", 3)  # The dimension and the two entities.
        count = numbers.one("size")
        if layout.version > 4 or count == -1:
            numbers.take("real", 16 if count == -1 else count)
            count = numbers.one("size")
        if count:
            contents.periodic_pairs.append(numbers.table(count, (kind, 2))[0])
    numbers.finish()


def _assign_groups(contents: GmshContents) -> None:
    for block in contents.blocks:
        dimension = block.shape.dimension
        if block.entity is not None:
            block.groups = contents.entity_groups.get((dimension, block.entity), ())
        # Gmsh may replace a group by one for each partition, and name these after it.
        names = [contents.names.get((dimension, group), "") for group in block.groups]
        parts = [
            re.fullmatch(r"_part\{\d+\}_physical\{-?([1-9]\d*)\}_dim\{\d\}", name) for name in names
        ]
        block.groups += tuple(int(part[1]) for part in parts if part)
