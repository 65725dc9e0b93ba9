"""The madmm-fd command's arguments. Nothing heavy is imported until they are known to be good."""
import argparse
import gc
import os
import re
import signal
import sys
from typing import NoReturn

from . import __version__
from .tables import FORMATS

BUILT_IN = ("square", "disc")
_PETSC_OPTION = re.compile(r"-[A-Za-z_]\w+")
_EPILOG = """\
Any other option with one hyphen goes to PETSc, for example:
  -control_rtol 1e-8   -control_stop mesh   -control_type ihadmm   -control_monitor
  -ksp_view   -mg_levels_ksp_max_it 4   -ksp_type preonly -pc_type lu   -log_view

Exit status: 0 solved, 1 not converged, 2 bad input."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # MPI has not started, so the launcher's variables tell the rank.
        rank = os.environ.get("OMPI_COMM_WORLD_RANK") or os.environ.get("PMI_RANK") or "0"
        self.exit(2, f"madmm-fd: error: {message} (see {self.prog} --help)\n" if rank == "0" else None)


def _levels(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number of refinements, 0 or more, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="madmm-fd", description="Elliptic optimal control by multi-level ADMM in Firedrake.",
                     epilog=_EPILOG, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--version", action="version", version=f"madmm-fd {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve, table = (commands.add_parser(name, help=text, description=text, epilog=_EPILOG, allow_abbrev=False,
                                        formatter_class=argparse.RawDescriptionHelpFormatter)
                    for name, text in (("solve", "solve one problem"),
                                       ("table", "tabulate errors and costs on levels 0 to N")))
    for command in (solve, table):
        command.add_argument("problem", metavar="PROBLEM",
                             help=f"{', '.join(BUILT_IN)}, or a Python file that defines problem(levels)")
        command.add_argument("--levels", metavar="N", type=_levels, default=3,
                             help="refinements of the coarse mesh (default 3)")
        command.add_argument("--plot", metavar="FILE", help="write a picture (.png, .pdf, .svg, ...)")
    solve.add_argument("--output", metavar="FILE", help="save the result (.h5, or .pvd for ParaView)")
    solve.add_argument("--json", action="store_true", help="print one JSON object")
    table.add_argument("--types", metavar="A,B", help="from madmm (default), madmm_plain, ihadmm, admm, "
                                                      "and FILE.py:FUNCTION for a method of your own")
    table.add_argument("--format", choices=FORMATS, default="text", help="(default text)")
    return parser


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """The command's own words, and PETSc's options with their values."""
    own: list[str] = []
    petsc: list[str] = []
    awaiting_value = False
    for word in words:
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_ours = word.startswith("--") or word in ("-h", "solve", "table", *BUILT_IN) or word.endswith(".py")
        (petsc if is_option or (awaiting_value and not is_ours) else own).append(word)
        awaiting_value = is_option
    return own, petsc


def main() -> int:
    # Python would hold Ctrl-C back until PETSc's current call returns.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    own, petsc = _split(sys.argv[1:])
    parser = _parser()
    arguments = parser.parse_args(own)
    if arguments.problem not in BUILT_IN and not os.path.isfile(arguments.problem):
        parser.error(f"PROBLEM must be {', '.join(BUILT_IN)} or a Python file, and there is no {arguments.problem!r}")
    sys.argv[1:] = petsc
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
    os.environ["MPLBACKEND"] = "agg"
    # Firedrake's import makes a million objects that last; searching them for garbage takes a quarter of its time.
    gc.disable()
    from .commands import run
    gc.freeze()
    gc.enable()
    return run(arguments, [word for word in petsc if _PETSC_OPTION.fullmatch(word)])
