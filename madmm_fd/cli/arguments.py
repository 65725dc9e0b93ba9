"""The madmm-fd command's arguments, and which of them are PETSc's."""

import argparse
import os
import re
from importlib import metadata
from typing import NoReturn

from madmm_fd import __version__
from madmm_fd.defaults import CONTROL
from madmm_fd.methods.registry import CONTROL_TYPES
from madmm_fd.tables.formats import FORMATS

BUILT_IN = ("square", "disc")
PETSC_OPTION = re.compile(r"-[A-Za-z_]\w+")
_EPILOG = """\
Any other option with one hyphen goes to PETSc, for example:
  -control_rtol 1e-8   -control_stop mesh   -control_type ihadmm   -control_monitor
  -control_adapt_rtol 1e-3   (refines locally, until the error is that small)
  -ksp_view   -mg_levels_ksp_max_it 4   -ksp_type preonly -pc_type lu   -log_view
  -state_ksp_type preonly -state_pc_type lu   (for a problem in forms)

Exit status: 0 solved, 1 not converged, 2 bad input."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # MPI has not started, so the launcher's variables tell the rank.
        rank = os.environ.get("OMPI_COMM_WORLD_RANK") or os.environ.get("PMI_RANK") or "0"
        self.exit(
            2, f"madmm-fd: error: {message} (see {self.prog} --help)\n" if rank == "0" else None
        )


def _levels(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(
            f"must be a whole number of refinements, 0 or more, not {text!r}"
        )
    return int(text)


def _control_types() -> str:
    default = CONTROL["control_type"]
    return ", ".join(f"{name} (default)" if name == default else name for name in CONTROL_TYPES)


def _versions() -> str:
    """From the packages' records, since importing Firedrake takes seconds."""
    found = [f"madmm-fd {__version__}"]
    # petsc4py has the version of the PETSc that it was built for.
    for name, package in (("Firedrake", "firedrake"), ("PETSc", "petsc4py")):
        try:
            found.append(f"{name} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            found.append(f"{name} not found")
    return ", ".join(found)


def new_parser(parts: list[argparse.ArgumentParser] | None = None) -> argparse.ArgumentParser:
    """It adds the parser of each subcommand to `parts`."""
    parser = _Parser(
        prog="madmm-fd",
        description="Optimal control of PDEs by multi-level ADMM in Firedrake.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=_versions())
    commands = parser.add_subparsers(dest="command", required=True)
    solve, table = (
        commands.add_parser(
            name,
            help=text,
            description=text,
            epilog=_EPILOG,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        for name, text in (
            ("solve", "solve one problem"),
            ("table", "tabulate errors and costs on levels 0 to N"),
        )
    )
    for command in (solve, table):
        command.add_argument(
            "problem",
            metavar="PROBLEM",
            help=f"{', '.join(BUILT_IN)}, or a Python file that defines problem(levels)",
        )
        command.add_argument(
            "--levels",
            metavar="N",
            type=_levels,
            default=3,
            help="refinements of the coarse mesh (default 3)",
        )
        command.add_argument(
            "--plot",
            metavar="FILE",
            help="write a picture (.png, .pdf, .svg, ...; over time, .gif)",
        )
    solve.add_argument(
        "--output", metavar="FILE", help="save the result (.h5, or .pvd for ParaView)"
    )
    solve.add_argument("--json", action="store_true", help="print one JSON object")
    table.add_argument(
        "--types",
        metavar="A,B",
        help=f"from {_control_types()}, and FILE.py:FUNCTION for a method of your own",
    )
    table.add_argument("--format", choices=FORMATS, default="text", help="(default text)")
    if parts is not None:
        parts += [solve, table]
    return parser


def split_words(words: list[str]) -> tuple[list[str], list[str]]:
    """The command's own words, and PETSc's options with their values."""
    own: list[str] = []
    petsc: list[str] = []
    awaiting_value = False
    for word in words:
        is_option = bool(PETSC_OPTION.fullmatch(word))
        is_ours = (
            word.startswith("--")
            or word in ("-h", "solve", "table", *BUILT_IN)
            or word.endswith(".py")
        )
        (petsc if is_option or (awaiting_value and not is_ours) else own).append(word)
        awaiting_value = is_option
    return own, petsc
