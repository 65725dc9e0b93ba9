"""The suites `field`, `field_growth`, `field_ranks` and `posterior` of benchmark.py."""

import json
import os
import subprocess
import sys
from functools import partial

import firedrake as fd
from field_cases import CASES, FieldCase
from firedrake.petsc import PETSc
from form_contestants import forward, madmm, posterior_seconds
from form_suites import Choices, Contestant, apart, outcome, print_header, print_row, shortest

# A mesh of this size needs the kernels that the full one does.
WARM_UP_SIZE = 0.5
# Factors for the cells along a side. They span 16 times the unknowns or more.
GROWTH: dict[str, tuple[float, ...]] = {
    "sheet": (0.5, 1, 2),
    "block": (0.5, 0.8, 1.3),
    "basin": (0.5, 2),
    "ceiling": (0.5, 2),
    "tissue": (0.5, 2),
    "sink": (0.5, 2),
}


def ours_for(case: FieldCase) -> Contestant:
    return partial(madmm, has_own_solver=case.has_own_solver)


def warm_up(case: FieldCase, contestants: list[Contestant]) -> None:
    mesh = case.mesh(WARM_UP_SIZE)
    for contestant in contestants:
        contestant(case.build(mesh))


def table(sizes: dict[str, tuple[float, ...]], choices: Choices, has_rival: bool) -> None:
    """Each run has a process of its own, with a mesh that nothing has used yet."""
    titles = ["unknowns", "forward, s", "ours, s", "forward solves", "finest iterations"]
    titles += ["objective", "forward, MB", "ours, MB"]
    print_header(
        titles + ["L-BFGS-B, forward solves", "its gradients", "its objective"] * has_rival
    )
    for name in choices.among(list(sizes)):
        case = CASES[name]
        rivals = [case.rival] if has_rival and case.rival else []
        warm_up(case, [forward, ours_for(case), *(partial(own, time_limit=0) for own in rivals)])
        for size in sizes[name]:
            mesh = case.mesh(size)
            # They take turns, since the machine's speed drifts.
            pairs = [
                [apart(each, case.build, mesh, 1) for each in (forward, ours_for(case))]
                for _ in range(choices.repeats or 3)
            ]
            unit, ours = (min(runs, key=lambda run: run.seconds) for runs in zip(*pairs))
            cells = [f"{unit.seconds:.2f}", f"{ours.seconds:.2f}", *outcome(ours, unit)]
            cells += [f"{run.peak_bytes / 1e6:.0f}" for run in (unit, ours)]
            for rival in (partial(own, time_limit=choices.time_limit) for own in rivals):
                cells += outcome(apart(rival, case.build, mesh, 1), unit)
            cells += [""] * 3 * (has_rival and not rivals)
            print_row([name, f"{case.build(mesh).state.function_space().dim():,}", *cells])


def posterior(choices: Choices) -> None:
    """Its time is beside that of the solve, and includes the standard deviation."""
    print_header(["unknowns", "forward, s", "posterior, s", "eigenvalues", "forward solves"])
    for name in choices.among(["basin", "aquifer"]):
        case = CASES[name]
        warm_up(case, [forward])
        posterior_seconds(case.build(case.mesh(WARM_UP_SIZE / 4)))
        mesh = case.mesh(1)
        unit = apart(forward, case.build, mesh, choices.repeats or 3)
        built = case.build(mesh)
        seconds, count = posterior_seconds(built)
        cells = [
            f"{unit.seconds:.2f}",
            f"{seconds:.1f}",
            str(count),
            f"{seconds / unit.seconds:.0f}",
        ]
        print_row([name, f"{built.state.function_space().dim():,}", *cells])


def ranks(choices: Choices) -> None:
    print_header(
        [
            "ranks",
            "forward, s",
            "seconds",
            "iterations",
            "reductions an iteration",
            "messages an iteration",
        ]
    )
    for _ in range(choices.repeats or 3):
        for count in ("1", "2"):
            # os.environ lacks the variables that MPI has set since, which mpiexec would refuse.
            subprocess.run(
                ["mpiexec", "-n", count, sys.executable, __file__], check=True, env=os.environ
            )


def on_ranks() -> None:
    """Prints a row of `field_ranks`. The counts are rank 0's, and include multigrid's set-up."""
    case = CASES["block"]
    warm_up(case, [forward, madmm])
    unit, mesh = shortest(forward, case.build, case.mesh(1), 1), case.mesh(1)
    PETSc.Log.begin()
    run = shortest(madmm, case.build, mesh, 1)
    whole, own = (
        PETSc.Log.Event(name).getPerfInfo() for name in ("ControlMesh", "ControlReduction")
    )
    assert run.answer is not None
    counts = (whole["numReductions"] + own["count"], whole["numMessages"])
    cells = [
        str(mesh.comm.size),
        f"{unit.seconds:.2f}",
        f"{run.seconds:.2f}",
        str(run.answer.iterations),
    ]
    if fd.COMM_WORLD.rank == 0:
        print_row(["block", *cells, *(f"{count / run.answer.iterations:.0f}" for count in counts)])


def main(suite: str, choices: Choices) -> None:
    if unknown := set(choices.cases or []) - set(CASES):
        sys.exit(f"unknown case {', '.join(unknown)}; the cases are {', '.join(CASES)}")
    if suite == "field_ranks":
        ranks(choices)
    elif suite == "posterior":
        posterior(choices)
    elif suite == "field_growth":
        table(GROWTH, choices, has_rival=False)
    else:
        table(dict.fromkeys(CASES, (1.0,)), choices, choices.has_rival)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        main(sys.argv[1], Choices(**json.loads(sys.argv[2])))
    else:
        on_ranks()
