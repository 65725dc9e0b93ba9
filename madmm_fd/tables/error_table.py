"""Table: rows of errors and costs, and their comparison with a stored copy."""

import json
import math
import os
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

from madmm_fd.base import strict_json
from madmm_fd.base.plain_types import Record
from madmm_fd.tables import formats

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mpi4py import MPI

RENEW_VARIABLE = "MADMM_FD_RENEW_TABLES"
_COMPARED = ("type", "level", "dofs", "objective", "error", "recovered_error", "converged")


class Table:
    """Errors and costs by mesh and method, as `madmm_fd.table` returns them.

    Parameters
    ----------
    rows
        A dictionary for each mesh and method, with the keys that docs/tables.md lists.
    comm
        The ranks that hold the table; by default all.
    """

    _comm: "MPI.Comm | None" = None

    def __init__(self, rows: list[Record], *, comm: "MPI.Comm | None" = None) -> None:
        self.rows, self._comm = rows, comm

    def __getstate__(self) -> dict[str, object]:
        # A communicator cannot be pickled.
        return {**vars(self), "_comm": None}

    def _communicator(self) -> "MPI.Comm":
        from mpi4py import MPI  # Not at the top, since that would start MPI for `madmm-fd --help`.

        return MPI.COMM_WORLD if self._comm is None else self._comm

    def __iter__(self) -> Iterator[Record]:
        return iter(self.rows)

    def __str__(self) -> str:
        return self.format()

    def format(self, style: str = "text") -> str:
        """The table as a string.

        Parameters
        ----------
        style
            "text", "markdown", "csv", "json" or "latex".
        """
        if style not in formats.FORMATS:
            raise ValueError(f"style must be one of {', '.join(formats.FORMATS)}, not {style!r}")
        lines = [formats.line(row, style, first=index == 0) for index, row in enumerate(self.rows)]
        header = formats.header(style, self.rows[0] if self.rows else None)
        return header + "".join(lines) + formats.footer(style)

    def plot(self) -> "Figure":
        """A matplotlib figure of error against h, or against vertices, and time against dofs."""
        from madmm_fd.plotting.table_plot import plot_rows

        return plot_rows(self.rows, self._communicator())

    def assert_matches(self, path: str | os.PathLike[str], *, rtol: float = 1e-3) -> None:
        """Raises AssertionError unless dofs, objectives and errors are as stored. Collective.

        Parameters
        ----------
        path
            The stored table, a JSON file. With MADMM_FD_RENEW_TABLES=1 in the environment, it is
            written instead.
        rtol
            The relative difference allowed in objectives and errors.
        """
        from madmm_fd.base.parallel import on_root
        from madmm_fd.results.paths import replacing

        comm, actual = self._communicator(), _compared(self.rows)
        if os.environ.get(RENEW_VARIABLE) == "1":
            on_root(comm, lambda: Path(path).parent.mkdir(parents=True, exist_ok=True))
            with replacing(Path(path), comm) as draft:
                on_root(comm, lambda: draft.write_text(Table(actual).format("json")))
        expected = on_root(comm, lambda: _stored_rows(Path(path)))
        advice = f"To store the actual table, run again with {RENEW_VARIABLE}=1."
        if expected is None:
            raise AssertionError(f"There is no stored table {path}. {advice}")
        if not all(_agree(old, new, rtol) for old, new in zip_longest(expected, actual)):
            listing = _side_by_side(expected, actual, rtol)
            raise AssertionError(
                f"The table differs from {path} (rtol {rtol:g}):\n{listing}\n{advice}"
            )


def _compared(rows: list[Record]) -> list[Record]:
    """The part of the rows that is stored, as JSON holds it."""
    return strict_json.nulled([{key: row[key] for key in _COMPARED} for row in rows])[0]


def _stored_rows(path: Path) -> list[Record] | None:
    if not path.exists():
        return None
    try:
        return _compared(json.loads(path.read_bytes()))
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"path: {path} is not a stored table: {type(error).__name__}: {error}"
        ) from error


def _agree(expected: Record | None, actual: Record | None, rtol: float) -> bool:
    if expected is None or actual is None:
        return False
    return all(_close(expected[key], actual[key], rtol) for key in _COMPARED)


def _side_by_side(expected: list[Record], actual: list[Record], rtol: float) -> str:
    """Both tables, with a mark on each row that differs."""
    heading = _compared_line({key: key for key in _COMPARED})
    lines = [f"  {'expected':{len(heading)}} | actual", f"  {heading} | {heading}"]
    for old, new in zip_longest(expected, actual):
        mark = " " if _agree(old, new, rtol) else "!"
        lines.append(f"{mark} {_compared_line(old)} | {_compared_line(new)}")
    return "\n".join(lines)


def _close(expected: object, actual: object, rtol: float) -> bool:
    if isinstance(expected, float) and isinstance(actual, float):
        return math.isclose(expected, actual, rel_tol=rtol)
    return bool(expected == actual)


def _compared_line(row: Record | None) -> str:
    cells = [_compared_cell(row[key] if row else None) for key in _COMPARED]
    return " ".join(cell.rjust(width) for cell, width in zip(cells, (11, 5, 7, 11, 11, 15, 9)))


def _compared_cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.5e}" if isinstance(value, float) else str(value)
