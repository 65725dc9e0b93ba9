"""The suites `forms` and `growth` of benchmark.py. Each prints the rows of a table as it goes."""

import ctypes
import gc
import json
import multiprocessing
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from math import inf
from pathlib import Path

import firedrake as fd
from benchmark_worker import memory, timed
from form_cases import CASES, STEPS, Builder, FormCase, heat
from form_contestants import Answer, adjoint_tao, forward, madmm

Contestant = Callable[[FormCase], Answer | None]

GROWING = ["wall", "convection", "stokes"]
# The refinements of the mesh on which `heat` takes ten times its usual steps.
LONG_RUN_LEVELS = 2
# Enough that the solver treats the finest mesh as it does a large one, with a coarser for a model.
WARM_UP_UNKNOWNS = 2400


@dataclass(frozen=True)
class Choices:
    #: None for all of a suite's own.
    cases: list[str] | None
    most_levels: int | None
    #: None for the suite's own number.
    repeats: int | None
    has_rival: bool
    time_limit: float

    def among(self, names: list[str]) -> list[str]:
        return [name for name in names if self.cases is None or name in self.cases]

    def lowered(self, levels: int) -> int:
        return levels if self.most_levels is None else min(levels, self.most_levels)


@dataclass(frozen=True)
class Run:
    seconds: float
    answer: Answer | None
    peak_bytes: int = 0


def forms(choices: Choices) -> None:
    """Each case at its judged size, beside its forward solve and TAO."""
    levels = {name: choices.lowered(CASES[name][1]) for name in choices.among(list(CASES))}
    hierarchy, repeats = square(max(levels.values())), choices.repeats or 2
    titles = ["unknowns", "forward, s", "ours, s", "forward solves", "finest iterations"]
    titles.append("objective")
    if choices.has_rival:
        titles += ["TAO, forward solves", "TAO's iterations", "TAO's objective"]
    print_header(titles)
    for name, level in levels.items():
        build, mesh = CASES[name][0], hierarchy[level]
        warm_up(name)
        unit, ours = (shortest(each, build, mesh, repeats) for each in (forward, madmm))
        cells = [name, counted(build(mesh)), f"{unit.seconds:.2f}", f"{ours.seconds:.2f}"]
        cells += outcome(ours, unit)
        if choices.has_rival:
            adjoint_tao(shortened(name)(small_hierarchy()[1]), time_limit=0)
            rival = partial(adjoint_tao, time_limit=choices.time_limit)
            cells += outcome(shortest(rival, build, mesh, 1), unit)
        print_row(cells)


def growth(choices: Choices) -> None:
    """Time and memory as the mesh grows, and as the steps do."""
    repeats = choices.repeats or 1
    titles = ["unknowns", "forward, s", "ours, s", "forward solves", "finest iterations"]
    titles += ["forward, MB", "ours, MB"]
    if finest := {name: choices.lowered(CASES[name][1]) for name in choices.among(GROWING)}:
        hierarchy = square(max(finest.values()))
        print_header([*titles, "times the forward's"])
        for name, last in finest.items():
            build = CASES[name][0]
            warm_up(name)
            for level in range(max(last - 2, 0), last + 1):
                unit, ours, cells = compared_apart(build, hierarchy[level], repeats)
                print_row([name, *cells, f"{ours.peak_bytes / max(unit.peak_bytes, 1):.1f}"])
    if choices.among(["heat"]):
        mesh = square(choices.lowered(LONG_RUN_LEVELS))[-1]
        print_header([*titles, "bytes an unknown and step"])
        warm_up("heat")
        for steps in (STEPS, 10 * STEPS):
            build = partial(heat, steps=steps)
            _, ours, cells = compared_apart(build, mesh, repeats)
            values = steps * build(mesh).state.function_space().dim()
            print_row(["heat", *cells, f"{ours.peak_bytes / values:.0f}"])


def square(levels: int) -> fd.HierarchyBase:
    return fd.MeshHierarchy(fd.UnitSquareMesh(16, 16), levels)


@cache
def small_hierarchy() -> fd.HierarchyBase:
    return fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 4)


def shortened(name: str) -> Builder:
    """The case with few time steps, which needs the same kernels."""
    return partial(heat, steps=4) if name == "heat" else CASES[name][0]


def warm_up(name: str) -> None:
    """Compiles the kernels of the forward solve and of ours."""
    build, meshes = shortened(name), small_hierarchy()
    forward(build(meshes[1]))
    for mesh in meshes:
        case = build(mesh)
        if case.state.function_space().dim() >= WARM_UP_UNKNOWNS:
            break
    madmm(case)


def shortest(contestant: Contestant, build: Builder, mesh: fd.MeshGeometry, repeats: int) -> Run:
    """Every run states the problem anew. Its time includes that, but not making the data."""
    runs = [Run(*timed(partial(contestant, build(mesh)), None)) for _ in range(repeats)]
    return min(runs, key=lambda run: run.seconds)


def apart(contestant: Contestant, build: Builder, mesh: fd.MeshGeometry, repeats: int) -> Run:
    """In a fork of this process, which saves importing Firedrake and refining the mesh again."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def measure() -> None:
        case = build(mesh)
        # Returns freed memory and resets the peak, so that neither hides what the solve needs.
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        held, libraries = memory("VmRSS"), memory("RssFile")
        first = Run(*timed(partial(contestant, case), None))
        # A fork maps the pages of shared libraries again as it uses them.
        peak = memory("VmHWM") - held - (memory("RssFile") - libraries)
        later = shortest(contestant, build, mesh, repeats - 1).seconds if repeats > 1 else inf
        sender.send(Run(min(first.seconds, later), first.answer, max(peak, 0)))

    process = context.Process(target=measure)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(f"the process of a solve ended with status {process.exitcode}")
    return receiver.recv()


def compared_apart(
    build: Builder, mesh: fd.MeshGeometry, repeats: int
) -> tuple[Run, Run, list[str]]:
    """The forward solve's run, ours, and the cells that both tables of `growth` have."""
    unit, ours = (apart(each, build, mesh, repeats) for each in (forward, madmm))
    ratio, iterations, _ = outcome(ours, unit)
    cells = [counted(build(mesh)), f"{unit.seconds:.2f}", f"{ours.seconds:.2f}", ratio, iterations]
    return unit, ours, cells + [f"{run.peak_bytes / 1e6:.0f}" for run in (unit, ours)]


def counted(case: FormCase) -> str:
    unknowns = f"{case.state.function_space().dim():,}"
    return f"{unknowns} × {case.steps} steps" if case.stepping else unknowns


def outcome(run: Run, unit: Run) -> list[str]:
    """The time in forward solves, the iterations and the objective."""
    assert run.answer is not None
    ratio = f"{run.seconds / unit.seconds:.1f}"
    if run.answer.failure:
        ratio = f"stopped at {ratio}: {run.answer.failure}"
    return [ratio, str(run.answer.iterations), f"{run.answer.objective:.8g}"]


def print_header(titles: list[str]) -> None:
    print()
    print_row(["case", *titles])
    print("|:--|" + "--:|" * len(titles), flush=True)


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main(suite: str, choices: Choices) -> None:
    if unknown := set(choices.cases or []) - set(CASES):
        sys.exit(f"unknown case {', '.join(unknown)}; the cases are {', '.join(CASES)}")
    {"forms": forms, "growth": growth}[suite](choices)


if __name__ == "__main__":
    main(sys.argv[1], Choices(**json.loads(sys.argv[2])))
