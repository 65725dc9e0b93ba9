"""Regenerates the paper's tables and figures, beside the published numbers.

The paper is by Chen, Song, Chen and Yu, arXiv 1908.04652.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

import madmm_fd
from madmm_fd import ControlSolver, Table, examples
from madmm_fd.base.parallel import on_root
from madmm_fd.base.types import Record
from madmm_fd.plotting import sections
from madmm_fd.plotting.figures import new_figure
from madmm_fd.plotting.solutions import draw

PAPER_TYPES = ("madmm_plain", "ihadmm", "admm")


class Cost(NamedTuple):
    iterations: int
    seconds: float


class Published(NamedTuple):
    """One level of the paper's Table 1 or 2."""

    error: float | None
    madmm_plain: Cost
    ihadmm: Cost
    admm: Cost


PUBLISHED: dict[str, list[Published]] = {
    "disc": [
        Published(1.68e-3, Cost(14, 0.21), Cost(27, 0.61), Cost(63, 0.95)),
        Published(5.57e-4, Cost(15, 0.43), Cost(26, 1.73), Cost(30, 2.13)),
        Published(2.05e-4, Cost(13, 1.23), Cost(25, 7.40), Cost(54, 30.46)),
        Published(1.13e-4, Cost(13, 4.45), Cost(25, 43.13), Cost(119, 755.84)),
        Published(6.68e-5, Cost(14, 39.15), Cost(24, 384.39), Cost(380, 39646.84)),
        Published(None, Cost(15, 553.37), Cost(23, 6451.98), Cost(500, 289753.72)),
    ],
    "square": [
        Published(1.72e-2, Cost(22, 0.31), Cost(25, 0.28), Cost(120, 0.43)),
        Published(6.71e-3, Cost(23, 0.85), Cost(26, 0.69), Cost(32, 0.87)),
        Published(2.11e-3, Cost(24, 2.97), Cost(30, 3.85), Cost(32, 4.45)),
        Published(8.02e-4, Cost(23, 14.92), Cost(28, 37.39), Cost(78, 91.15)),
        Published(3.58e-4, Cost(21, 22.80), Cost(28, 151.57), Cost(183, 2457.02)),
        Published(1.81e-4, Cost(22, 168.58), Cost(30, 1469.13), Cost(283, 40739.35)),
    ],
}
COMM = fd.COMM_WORLD


def comparison(name: str, table: Table) -> str:
    """Markdown: what we measure, with the published figure in brackets."""

    def error(value: float | None) -> str:
        return "-" if value is None else f"{value:.2e}"

    lines = [
        "| dofs | converged error | error at the paper's stop | "
        + " | ".join(f"`{t}`" for t in PAPER_TYPES)
        + " | `ihadmm` time over `madmm_plain` | `madmm` |",
        "|" + "--:|" * 8,
    ]
    for level, printed in enumerate(PUBLISHED[name][: table.rows[-1]["level"] + 1]):
        rows = {row["type"]: row for row in table.rows if row["level"] == level}
        marks = {
            kind: {"DIVERGED_TIME_LIMIT": "†", "DIVERGED_MAX_IT": "*"}.get(
                row["converged_reason"], ""
            )
            for kind, row in rows.items()
        }
        costs = [
            f"{rows[kind]['iterations']}{marks[kind]} ({getattr(printed, kind).iterations}), "
            f"{rows[kind]['seconds']:.2f} s"
            for kind in PAPER_TYPES
        ]
        paper_ratio = printed.ihadmm.seconds / printed.madmm_plain.seconds
        plain, ours = rows["madmm_plain"], rows["madmm"]
        lines.append(
            f"| {ours['dofs']:,} | {error(ours['error'])} ({error(printed.error)}) | "
            f"{error(plain['error'])} | "
            f"{' | '.join(costs)} | {rows['ihadmm']['seconds'] / plain['seconds']:.1f} "
            f"({paper_ratio:.1f}) | {ours['fine_iterations']}{marks['madmm']}, "
            f"{ours['seconds']:.2f} s |"
        )
    return (
        "\n".join(lines)
        + "\n\nPublished figures are in brackets. † hit the time limit, * the iteration limit.\n"
    )


def tabulate(name: str, levels: int, time_limit: float, folder: Path) -> None:
    rows: list[Record] = []

    def keep(row: Record) -> None:
        rows.append(row)
        lines = Table(rows).format().splitlines()
        PETSc.Sys.Print("\n".join([f"\n{name}", *lines]) if len(rows) == 1 else lines[-1])
        for style, suffix in (
            ("markdown", "md"),
            ("latex", "tex"),
            ("csv", "csv"),
            ("json", "json"),
        ):
            write(folder / f"{name}.{suffix}", Table(rows).format(style))

    types = {kind: {"control_type": kind, "control_stop": "paper"} for kind in PAPER_TYPES}
    table = madmm_fd.table(
        getattr(examples, name),
        levels,
        types={**types, "madmm": {}},
        solver_parameters={"control_time_limit": time_limit},
        on_row=keep,
    )
    table.plot().savefig(folder / f"{name}_errors.png")
    write(folder / f"{name}_comparison.md", comparison(name, table))


def write(path: Path, text: str) -> None:
    on_root(COMM, lambda: path.write_text(text, encoding="utf-8"))


def draw_control(name: str, level: int, folder: Path) -> None:
    problem = getattr(examples, name)(level)
    shown = {
        "exact control": problem.exact_control,
        "computed control": ControlSolver(problem).solve().control,
    }
    shown = {title: control for title, control in shown.items() if control is not None}
    section, figure = (
        sections.gather(problem.mesh, list(shown.values())),
        new_figure(COMM, 4.5 * len(shown), 3.8),
    )
    if section is not None:
        for column, title in enumerate(shown):
            draw(figure.add_subplot(1, len(shown), column + 1), section, column, title)
    figure.savefig(folder / f"{name}_control.png")


def draw_complexity(level: int, iterations: int, folder: Path) -> None:
    """The paper proves min R = o(1/k), so k min R must tend to zero."""
    figure = new_figure(COMM, 5, 3.8)
    axes = figure.add_subplot(xlabel="k", ylabel="k · min R", title="madmm_plain")
    for name in PUBLISHED:
        options = {
            "control_type": "madmm_plain",
            "control_stop": "paper",
            "control_rtol": 1e-12,
            "control_max_it": iterations,
        }
        try:
            history = (
                ControlSolver(getattr(examples, name)(level), solver_parameters=options)
                .solve()
                .history
            )
        except fd.ConvergenceError as error:
            history = error.result.history
        k = np.arange(1, len(history) + 1)
        axes.semilogy(k, k * np.minimum.accumulate([record["R"] for record in history]), label=name)
    axes.legend()
    figure.savefig(folder / "complexity.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two meshes in place of six")
    parser.add_argument(
        "--time-limit", type=float, default=60, help="seconds for each row (default 60)"
    )
    parser.add_argument("--output", type=Path, default=Path("paper"), help="folder (default paper)")
    arguments, _ = parser.parse_known_args()
    for name in vars(arguments):  # PETSc saw them too, and would call them unused.
        PETSc.Options().delValue("--" + name.replace("_", "-"))
    on_root(COMM, lambda: arguments.output.mkdir(parents=True, exist_ok=True))
    for name, figure_level in (("disc", 2), ("square", 3)):
        tabulate(name, 1 if arguments.quick else 5, arguments.time_limit, arguments.output)
        draw_control(name, 1 if arguments.quick else figure_level, arguments.output)
    draw_complexity(*((0, 40) if arguments.quick else (2, 200)), arguments.output)
    PETSc.Sys.Print(f"\nTables and figures are in {arguments.output}")


if __name__ == "__main__":
    main()
