"""The suites `time`, `time_growth` and `long_run` of benchmark.py."""

import json
import sys
from dataclasses import replace
from functools import partial

import firedrake as fd
from field_suites import warm_up
from form_cases import FormCase
from form_contestants import adjoint_tao, forward, madmm
from form_suites import Choices, apart, compared_apart, counted, outcome, print_header, print_row
from time_cases import CASES, plume

TITLES = ["unknowns", "simulation, s", "ours, s", "simulations", "finest iterations"]
TITLES += ["simulation, MB", "ours, MB"]
# Factors for the cells along a side, and steps.
GROWTH = [(0.25, 40), (0.5, 40), (0.25, 160)]
SHORT_RUN, LONG_RUN, MEMORY_LIMIT = 50, 2000, 3e7


def race(choices: Choices) -> None:
    titles = [
        "objective",
        *["TAO, simulations", "its iterations", "its objective"] * choices.has_rival,
    ]
    print_header(TITLES + titles)
    for name in choices.among(list(CASES)):
        case = CASES[name]
        warm_up(case, [forward, madmm])
        mesh = case.mesh(1)
        unit, ours, cells = compared_apart(case.build, mesh, choices.repeats or 2)
        cells.append(outcome(ours, unit)[-1])
        if choices.has_rival:
            adjoint_tao(case.build(case.mesh(0.01)), time_limit=0)
            rival = partial(adjoint_tao, time_limit=choices.time_limit)
            cells += outcome(apart(rival, case.build, mesh, 1), unit)
        print_row([name, *cells])


def growth(choices: Choices) -> None:
    print_header(TITLES)
    for name in choices.among(["heat", "plume"]):
        case = CASES[name]
        warm_up(case, [forward, madmm])
        for size, steps in GROWTH:
            build = partial(case.build, steps=steps)  # type: ignore[call-arg]
            print_row([name, *compared_apart(build, case.mesh(size), choices.repeats or 1)[2]])


def long_run(choices: Choices) -> None:
    print_header(["unknowns", "limit, MB", "seconds", "peak, MB", "iterations", "objective"])

    def build(mesh: fd.MeshGeometry, steps: int) -> FormCase:
        """A larger α saves iterations, and changes nothing else that is measured here."""
        return replace(plume(mesh, steps), alpha=1.0)

    mesh = CASES["plume"].mesh(0.5)
    madmm(build(mesh, 4), memory_limit=MEMORY_LIMIT)
    for steps, limit in ((SHORT_RUN, None), (LONG_RUN, None), (LONG_RUN, MEMORY_LIMIT)):
        run = apart(partial(madmm, memory_limit=limit), partial(build, steps=steps), mesh, 1)
        cells = [counted(build(mesh, steps)), f"{limit / 1e6:.0f}" if limit else "none"]
        cells += [f"{run.seconds:.1f}", f"{run.peak_bytes / 1e6:.0f}"]
        print_row(["plume", *cells, *outcome(run, run)[1:]])


def main(suite: str, choices: Choices) -> None:
    if unknown := set(choices.cases or []) - set(CASES):
        sys.exit(f"unknown case {', '.join(unknown)}; the cases are {', '.join(CASES)}")
    {"time": race, "time_growth": growth, "long_run": long_run}[suite](choices)


if __name__ == "__main__":
    main(sys.argv[1], Choices(**json.loads(sys.argv[2])))
