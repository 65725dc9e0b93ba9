"""A table as text, in pieces, so that rows can be written as they finish."""

import csv
import io
import json
from dataclasses import dataclass

from madmm_fd.base import strict_json
from madmm_fd.base.plain_types import Record
from madmm_fd.tables import escapes


@dataclass(frozen=True)
class _Column:
    key: str
    heading: str
    number_format: str
    width: int

    def cell(self, row: Record) -> str:
        value = row[self.key]
        return "-" if value is None else format(value, self.number_format)

    def padded(self, cell: str) -> str:
        if self.key == "type":
            return escapes.single_line(cell).ljust(self.width)
        return cell.rjust(self.width)


FORMATS = ("text", "markdown", "csv", "json", "latex")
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
# What people read.
_COLUMNS = (
    _Column("type", "type", "", 11),
    _Column("level", "level", "d", 5),
    _Column("h", "h", ".3e", 9),
    _Column("dofs", "dofs", "d", 8),
    _Column("error", "error", ".3e", 9),
    _Column("eoc", "EOC", ".2f", 5),
    _Column("recovered_error", "recovered", ".3e", 9),
    _Column("recovered_eoc", "EOC", ".2f", 5),
    _Column("residual", "residual", ".1e", 8),
    _Column("iterations", "iterations", "d", 10),
    _Column("fine_iterations", "finest", "d", 6),
    _Column("seconds", "seconds", ".2f", 7),
)
# With adaptive refinement, h says little.
_ADAPTIVE_KEYS = (*KEYS, "vertices", "recovered_error_estimate")
_ADAPTIVE_COLUMNS = (
    *_COLUMNS[:2],
    _Column("vertices", "vertices", "d", 8),
    *_COLUMNS[3:8],
    _Column("recovered_error_estimate", "estimate", ".3e", 9),
    *_COLUMNS[8:],
)
_REMARKS = {
    "DIVERGED_MAX_DOFS": "not converged: limit on unknowns",
    "DIVERGED_MAX_IT": "not converged: iteration limit",
    "DIVERGED_TIME_LIMIT": "not converged: time limit",
    "CONVERGED_PAPER": "paper's rule: promises no accuracy",
}


def is_adaptive(row: Record | None) -> bool:
    """Whether it belongs to a table with adaptive refinement."""
    return row is not None and "vertices" in row


def _keys(row: Record | None) -> tuple[str, ...]:
    return _ADAPTIVE_KEYS if is_adaptive(row) else KEYS


def _columns(row: Record | None) -> tuple[_Column, ...]:
    return _ADAPTIVE_COLUMNS if is_adaptive(row) else _COLUMNS


def header(style: str, first_row: Record | None = None) -> str:
    columns = _columns(first_row)
    headings = [column.heading for column in columns]
    if style == "json":
        return "["
    if style == "csv":
        return ",".join(_keys(first_row)) + "\n"
    if style == "markdown":
        return (
            _join(columns, headings, "note", style)
            + "|:--|"
            + "--:|" * (len(headings) - 1)
            + ":--|\n"
        )
    if style == "latex":
        return (
            f"\\begin{{tabular}}{{l{'r' * (len(headings) - 1)}l}}\n\\toprule\n"
            + _join(columns, headings, "note", style)
            + "\\midrule\n"
        )
    return _join(columns, headings, "", style)


def line(row: Record, style: str, first: bool) -> str:
    if style == "json":
        return ("\n" if first else ",\n") + strict_json.dumps(row)
    if style == "csv":
        text = io.StringIO()
        # With its own line ending, the writer quotes a cell that has either kind.
        csv.writer(text).writerow(_csv_cell(row[key]) for key in _keys(row))
        return text.getvalue().removesuffix("\r\n") + "\n"
    remark = _REMARKS.get(row["converged_reason"], "" if row["converged"] else "not converged")
    return _join(_columns(row), [column.cell(row) for column in _columns(row)], remark, style)


def _csv_cell(value: object) -> object:
    if isinstance(value, bool):
        return json.dumps(value)
    return escapes.spreadsheet(value) if isinstance(value, str) else value


def footer(style: str) -> str:
    return {"json": "\n]\n", "latex": "\\bottomrule\n\\end{tabular}\n"}.get(style, "")


def _join(columns: tuple[_Column, ...], cells: list[str], remark: str, style: str) -> str:
    if style == "markdown":
        return "| " + " | ".join(map(escapes.markdown, [*cells, remark])) + " |\n"
    if style == "latex":
        return " & ".join(map(escapes.latex, [*cells, remark])) + " \\\\\n"
    padded = [column.padded(cell) for column, cell in zip(columns, cells)]
    return "  ".join([*padded, remark]).rstrip() + "\n"
