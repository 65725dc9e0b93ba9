"""The command's entry point. Nothing heavy is imported until the arguments are known to be good."""

import gc
import os
import signal
import sys

from madmm_fd.cli.arguments import BUILT_IN, PETSC_OPTION, new_parser, split_words


def main() -> int:
    # Python would hold Ctrl-C back until PETSc's current call returns.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    own, petsc = split_words(sys.argv[1:])
    parser = new_parser()
    arguments = parser.parse_args(own)
    if arguments.problem not in BUILT_IN and not os.path.isfile(arguments.problem):
        parser.error(
            f"PROBLEM must be {', '.join(BUILT_IN)} or a Python file, "
            f"and there is no {arguments.problem!r}"
        )
    sys.argv[1:] = petsc
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
    os.environ["MPLBACKEND"] = "agg"
    # Firedrake's import makes a million objects that last; searching them for garbage takes a
    # quarter of its time.
    gc.disable()
    from madmm_fd.cli.commands import run

    gc.freeze()
    gc.enable()
    return run(arguments, [word for word in petsc if PETSC_OPTION.fullmatch(word)])
