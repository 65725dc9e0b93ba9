"""What `madmm-fd solve` and `madmm-fd table` do."""

import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING

import firedrake as fd
from firedrake.petsc import PETSc

from madmm_fd import examples
from madmm_fd.base import strict_json
from madmm_fd.base.parallel import on_root
from madmm_fd.base.types import Record, Unchecked
from madmm_fd.cli.arguments import BUILT_IN
from madmm_fd.cli.streams import Console, interruptible, one_line
from madmm_fd.meshes import memory
from madmm_fd.methods.registry import method_named
from madmm_fd.options.chosen import Options
from madmm_fd.problems.problem import Problem
from madmm_fd.problems.time_dependent import TimeDependentControlProblem
from madmm_fd.results.paths import MOTION, PICTURES, SUFFIXES, replacing, writable
from madmm_fd.solve.monitor import PAPER_CAVEAT
from madmm_fd.solve.solver import failure
from madmm_fd.tables import adaptive, formats, timed_solve
from madmm_fd.tables.comparison import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# PETSc reads these as it exits.
_READ_AT_EXIT = (
    "log_",
    "options_",
    "memory_",
    "malloc_",
    "objects_",
    "citations",
    "mpidump",
    "nox",
)


def run(arguments: Namespace, petsc_options: list[str]) -> int:
    solving = arguments.command == "solve"
    console = Console(
        fd.COMM_WORLD, exclusive=arguments.json if solving else arguments.format != "text"
    )
    own_methods = [
        name.rpartition(":")[0] for name in (getattr(arguments, "types", None) or "").split(",")
    ]
    try:
        method_named(Options(None, "").settings.type)
        if arguments.plot is not None:
            suffixes = (*PICTURES, MOTION) if solving else PICTURES
            writable(arguments.plot, suffixes, "--plot", fd.COMM_WORLD)
        status = (_solve if solving else _table)(arguments, console)
    except KeyboardInterrupt:
        console.say("interrupted")
        return 130
    except BrokenPipeError:
        return 141
    except Exception as error:
        message = one_line(error, [arguments.problem, *own_methods])
        if message is None:
            traceback.print_exc()
        console.fail(message or f"{type(error).__name__}, which is a fault in madmm-fd")
        return 2
    unused = [
        option
        for option in petsc_options
        if not PETSc.Options().used(option[1:])
        and not option[1:].startswith(_READ_AT_EXIT)
        and not any(option[1:] in text for text in console.warned)
    ]
    if unused:
        console.say(f"warning: options not used (misspelt?): {', '.join(unused)}")
    return status


def _solve(arguments: Namespace, console: Console) -> int:
    if arguments.output is not None:
        writable(arguments.output, SUFFIXES, "--output", fd.COMM_WORLD)
    problem, mesh_seconds = timed_solve.build(_problem(arguments.problem), arguments.levels)
    is_motion = Path(arguments.plot or "").suffix.lower() == MOTION
    if is_motion and not isinstance(problem, TimeDependentControlProblem):
        raise ValueError("--plot: a .gif shows motion, and this problem is steady; use .png")
    if adaptive.is_asked_for({}):
        row, result = adaptive.measure_last_round(problem, mesh_seconds)
    else:
        method = partial(timed_solve.solve, parameters={})
        row, result = timed_solve.measure(None, method, problem, arguments.levels, mesh_seconds)
    del row["eoc"], row["recovered_eoc"]
    console.write(strict_json.dumps(row) + "\n" if arguments.json else _summary(row))
    if result.options["control_stop"] == "paper":
        console.say(PAPER_CAVEAT)
    if arguments.output is not None:
        with interruptible():
            result.save(arguments.output)
    if arguments.plot is not None:
        from madmm_fd.plotting.solutions import plot

        with interruptible():
            plot(result, arguments.plot)
    if not result.converged:
        console.say(f"error: the solve did not converge: {failure(result)}")
    return 0 if result.converged else 1


def _summary(row: Record) -> str:
    lines = [
        ("type", "{type}"),
        ("vertices", "{vertices:,}"),
        ("dofs", "{dofs:,}"),
        ("objective", "{objective:.8g}"),
        ("error", "{error:.3e}"),
        ("recovered_error", "{recovered_error:.3e}"),
        ("recovered_error_estimate", "{recovered_error_estimate:.3e}"),
        ("error_estimate", "{error_estimate:.3e}"),
        ("residual", "{residual:.1e}"),
        ("iterations", "{iterations}, {fine_iterations} on the finest mesh"),
        ("converged_reason", "{converged_reason}"),
        ("mesh_seconds", "{mesh_seconds:.2f}"),
        ("seconds", "{seconds:.2f}"),
    ]
    names = {
        "converged_reason": "outcome",
        "seconds": "solve seconds",
        "recovered_error_estimate": "estimated error",
    }
    return "".join(
        f"{names.get(key, key.replace('_', ' ')):16}{text.format(**row)}\n"
        for key, text in lines
        if row.get(key) is not None
    )


def _table(arguments: Namespace, console: Console) -> int:
    problem, style, types = _problem(arguments.problem), arguments.format, None
    if arguments.types is not None:
        names = [name.strip().rpartition(":") for name in arguments.types.split(",")]
        types = {name: _function(path, name) if path else name for path, _, name in names}
    with ExitStack() as stack:
        written: list[Record] = []

        def write(row: Record) -> None:
            if not written:
                stack.enter_context(console.ending_with(formats.footer(style)))
            header = "" if written else formats.header(style, row)
            console.write(header + formats.line(row, style, not written))
            written.append(row)

        finished = table(problem, arguments.levels, types=types, on_row=write)
    if Options(None, "").settings.stop == "paper":
        console.say(PAPER_CAVEAT)
    if arguments.plot is not None:
        _save_figure(finished.plot(), arguments.plot)
    return 0


def _save_figure(figure: "Figure", path: str) -> None:
    with interruptible(), replacing(Path(path), fd.COMM_WORLD) as draft:
        on_root(fd.COMM_WORLD, lambda: figure.savefig(draft))


def _problem(name: str) -> Callable[[int], Problem]:
    return getattr(examples, name) if name in BUILT_IN else _function(name, "problem")


def _function(path: str, name: str) -> Callable[..., Unchecked]:
    function = _namespace(path).get(name)
    if not callable(function):
        raise ValueError(
            f"{path} does not define a function {name}{'(levels)' if name == 'problem' else ''}"
        )
    return function


@cache
def _namespace(path: str) -> dict[str, Unchecked]:
    """Runs a user's file as Python would, but not as __main__. Its hierarchies must fit."""
    _guard_hierarchies()
    sys.path.insert(0, str(Path(path).resolve().parent))
    return runpy.run_path(path, run_name="madmm_fd_user_file")


@cache
def _guard_hierarchies() -> None:
    unguarded = fd.MeshHierarchy

    @wraps(unguarded)
    def guarded(
        mesh: fd.MeshGeometry,
        refinement_levels: int,
        refinements_per_level: int = 1,
        *args: object,
        **kwargs: object,
    ) -> fd.HierarchyBase:
        memory.require_room(mesh, refinement_levels * refinements_per_level)
        return unguarded(mesh, refinement_levels, refinements_per_level, *args, **kwargs)

    fd.MeshHierarchy = guarded
