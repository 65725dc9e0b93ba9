"""Table: rows of errors and costs, their formats, and their comparison with a stored copy."""

import csv
import io
import json
import math
import os
from collections.abc import Iterator
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from madmm_fd.base import strict_json
from madmm_fd.tables import escapes

if TYPE_CHECKING:
    from mpi4py import MPI

Row = dict[str, Any]

FORMATS = ("text", "markdown", "csv", "json", "latex")
RENEW_VARIABLE = "MADMM_FD_RENEW_TABLES"
KEYS = (
    "type",
    "level",
    "h",
    "dofs",
    "objective",
    "error",
    "eoc",
    "recovered_error",
    "recovered_eoc",
    "error_estimate",
    "residual",
    "iterations",
    "fine_iterations",
    "seconds",
    "mesh_seconds",
    "converged",
    "converged_reason",
)
# What people read: key, heading, number format and width.
_COLUMNS = (
    ("type", "type", "", 11),
    ("level", "level", "d", 5),
    ("h", "h", ".3e", 9),
    ("dofs", "dofs", "d", 8),
    ("error", "error", ".3e", 9),
    ("eoc", "EOC", ".2f", 5),
    ("recovered_error", "recovered", ".3e", 9),
    ("recovered_eoc", "EOC", ".2f", 5),
    ("residual", "residual", ".1e", 8),
    ("iterations", "iterations", "d", 10),
    ("fine_iterations", "finest", "d", 6),
    ("seconds", "seconds", ".2f", 7),
)
_COMPARED = ("type", "level", "dofs", "objective", "error", "recovered_error", "converged")
_REMARKS = {
    "DIVERGED_MAX_IT": "not converged: iteration limit",
    "DIVERGED_TIME_LIMIT": "not converged: time limit",
    "CONVERGED_PAPER": "paper's rule: promises no accuracy",
}


def header(style: str) -> str:
    headings = [heading for _, heading, _, _ in _COLUMNS]
    if style == "json":
        return "["
    if style == "csv":
        return ",".join(KEYS) + "\n"
    if style == "markdown":
        return _join(headings, "note", style) + "|:--|" + "--:|" * (len(headings) - 1) + ":--|\n"
    if style == "latex":
        return (
            f"\\begin{{tabular}}{{l{'r' * (len(headings) - 1)}l}}\n\\toprule\n"
            + _join(headings, "note", style)
            + "\\midrule\n"
        )
    return _join(headings, "", style)


def line(row: Row, style: str, first: bool) -> str:
    if style == "json":
        return ("\n" if first else ",\n") + strict_json.dumps(row)
    if style == "csv":
        text = io.StringIO()
        # With its own line ending, the writer quotes a cell that has either kind.
        csv.writer(text).writerow(_csv_cell(row[key]) for key in KEYS)
        return text.getvalue().removesuffix("\r\n") + "\n"
    cells = ["-" if row[key] is None else format(row[key], spec) for key, _, spec, _ in _COLUMNS]
    return _join(
        cells,
        _REMARKS.get(row["converged_reason"], "" if row["converged"] else "not converged"),
        style,
    )


def _csv_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return json.dumps(value)
    return escapes.spreadsheet(value) if isinstance(value, str) else value


def footer(style: str) -> str:
    return {"json": "\n]\n", "latex": "\\bottomrule\n\\end{tabular}\n"}.get(style, "")


def _join(cells: list[str], remark: str, style: str) -> str:
    if style == "markdown":
        return "| " + " | ".join(map(escapes.markdown, [*cells, remark])) + " |\n"
    if style == "latex":
        return " & ".join(map(escapes.latex, [*cells, remark])) + " \\\\\n"
    padded = [
        escapes.single_line(cell).ljust(width) if key == "type" else cell.rjust(width)
        for cell, (key, _, _, width) in zip(cells, _COLUMNS)
    ]
    return "  ".join([*padded, remark]).rstrip() + "\n"


class Table:
    """`rows` has a dictionary for each mesh and method, with the keys that docs/tables.md lists.

    `comm` has the ranks that hold the table; by default all.
    """

    _comm: "MPI.Comm | None" = None

    def __init__(self, rows: list[Row], *, comm: "MPI.Comm | None" = None) -> None:
        self.rows, self._comm = rows, comm

    def __getstate__(self) -> dict[str, Any]:
        # A communicator cannot be pickled.
        return {**vars(self), "_comm": None}

    def _communicator(self) -> "MPI.Comm":
        from mpi4py import MPI  # Not at the top, since that would start MPI for `madmm-fd --help`.

        return MPI.COMM_WORLD if self._comm is None else self._comm

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __str__(self) -> str:
        return self.format()

    def format(self, style: str = "text") -> str:
        """The table as text, markdown, csv, json or latex."""
        if style not in FORMATS:
            raise ValueError(f"style must be one of {', '.join(FORMATS)}, not {style!r}")
        return (
            header(style)
            + "".join(line(row, style, not i) for i, row in enumerate(self.rows))
            + footer(style)
        )

    def plot(self) -> Any:
        """A matplotlib figure of error against h, and time against dofs."""
        from madmm_fd.plotting.solutions import plot_rows

        return plot_rows(self.rows, self._communicator())

    def assert_matches(self, path: str | os.PathLike[str], *, rtol: float = 1e-3) -> None:
        """Raises AssertionError unless dofs, objectives and errors are those in a JSON file.
        Collective.

        With MADMM_FD_RENEW_TABLES=1 in the environment, writes the file instead.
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
        pairs = list(zip_longest(expected, actual))
        wrong = [
            not (a and b and all(_close(a[key], b[key], rtol) for key in _COMPARED))
            for a, b in pairs
        ]
        if any(wrong):
            heading = _compared_line(dict(zip(_COMPARED, _COMPARED)))
            lines = [f"  {'expected':{len(heading)}} | actual", f"  {heading} | {heading}"]
            lines += [
                f"{'!' if bad else ' '} {_compared_line(a)} | {_compared_line(b)}"
                for bad, (a, b) in zip(wrong, pairs)
            ]
            raise AssertionError(
                "\n".join([f"The table differs from {path} (rtol {rtol:g}):", *lines, advice])
            )


def _compared(rows: list[Row]) -> list[Row]:
    """The part of the rows that is stored, as JSON holds it."""
    return strict_json.nulled([{key: row[key] for key in _COMPARED} for row in rows])[0]


def _stored_rows(path: Path) -> list[Row] | None:
    if not path.exists():
        return None
    try:
        return _compared(json.loads(path.read_bytes()))
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"path: {path} is not a stored table: {type(error).__name__}: {error}"
        ) from error


def _close(expected: Any, actual: Any, rtol: float) -> bool:
    if isinstance(expected, float) and isinstance(actual, float):
        return math.isclose(expected, actual, rel_tol=rtol)
    return bool(expected == actual)


def _compared_line(row: Row | None) -> str:
    values = [(row or {}).get(key) for key in _COMPARED]
    cells = [
        "-" if value is None else f"{value:.5e}" if isinstance(value, float) else str(value)
        for value in values
    ]
    return " ".join(cell.rjust(width) for cell, width in zip(cells, (11, 5, 7, 11, 11, 15, 9)))
