"""Races madmm-fd against one Poisson solve and the solvers in rivals.py. Use an idle machine.

    python scripts/benchmark.py                      # race, hard, 3d and small; about 20 minutes
    python scripts/benchmark.py scaling ceiling ranks sweep process
    python scripts/benchmark.py race --levels 4 --no-rivals
    python scripts/benchmark.py field field_growth field_ranks posterior
    python scripts/benchmark.py forms growth --cases wall stokes
    python scripts/benchmark.py time time_growth long_run
    python scripts/benchmark.py adaptive

Except in `forms` and `adaptive`, every case runs in a process of its own. Times include
constructing problem and solver, and exclude kernel compilation; only `adaptive` counts the mesh.
Each is the shortest of several, with nothing carried between them but what Firedrake caches on a
mesh.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from madmm_fd.base.types import Record

RIVALS = ["adjoint_tao", "adjoint_lbfgsb", "newton_multigrid", "newton_direct"]
OURS = ["madmm", "madmm_mesh_stop"]
# Each suite's α, dimension and levels.
SUITES = {
    "race": (1e-3, 2, [5]),
    "hard": (1e-6, 2, [5]),
    "3d": (1e-3, 3, [4]),
    "small": (1e-3, 2, [2]),
    "scaling": (1e-3, 2, [5, 6, 7]),
    "ceiling": (1e-3, 2, [3, 4, 5]),
    "ranks": (1e-3, 2, [6]),
    "sweep": (1e-3, 2, [5]),
    "process": (1e-3, 2, [5]),
}
# Suites that have a script of their own.
SCRIPTS = {
    **dict.fromkeys(["field", "field_growth", "field_ranks", "posterior"], "field_suites.py"),
    **dict.fromkeys(["time", "time_growth", "long_run"], "time_suites.py"),
    **dict.fromkeys(["forms", "growth"], "form_suites.py"),
    "adaptive": "adaptive_suite.py",
}
RANK_RUNS = 5


def launch(job: Record, limit: float | None = None, ranks: int = 1) -> dict[str, Record]:
    """Runs contestants in a new process, and returns the records of those that finished."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    worker = Path(__file__).with_name("benchmark_worker.py")
    done = subprocess.run(
        [*launcher, sys.executable, str(worker), json.dumps({**job, "limit": limit})],
        capture_output=True,
        text=True,
    )
    records = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
    if not records:
        sys.exit(done.stderr)
    lost = {
        "failure": f"stopped after {limit:g} s" if limit and done.returncode == -14 else "crashed"
    }
    return {**dict.fromkeys(job["names"], lost), **{record["name"]: record for record in records}}


def race(job: Record, rivals: list[str], limit: float) -> list[Record]:
    ours = launch({**job, "names": [*OURS, "poisson"]})
    unit, vertices = ours["poisson"]["seconds"], ours["poisson"]["vertices"]
    print(
        f"\n{vertices:,} vertices in {job['dimension']}D, α = {job['alpha']:g}; the mesh took "
        f"{ours['madmm']['mesh_seconds']:.1f} s\n\n"
        "| solver | seconds | Poisson solves | error | second-order error |\n|:--|--:|--:|--:|--:|"
    )
    rows = [{**ours[name], "poisson": unit} for name in ["poisson", *OURS]]
    rows.append(
        {
            "name": "madmm, first on the hierarchy",
            "seconds": ours["madmm"]["first_seconds"],
            "poisson": unit,
        }
    )
    for row in rows:
        print_row(row)
    for name in rivals:
        rows.append(
            {
                **launch({**job, "names": ["poisson", name], "repeats": 2}, limit)[name],
                "name": name,
                "poisson": unit,
            }
        )
        print_row(rows[-1])
    return rows


def print_row(row: Record) -> None:
    if "failure" in row:
        print(f"| {row['name']} | failed: {row['failure']} | | | |", flush=True)
        return
    errors = " | ".join(
        f"{row[key]:.2e}" if key in row else "" for key in ("error", "second_order_error")
    )
    print(
        f"| {row['name']} | {row['seconds']:.2f} | {row['seconds'] / row['poisson']:.2f} | "
        f"{errors} |",
        flush=True,
    )


def scaling(jobs: list[Record]) -> None:
    print(
        "\n| vertices | Poisson, s | default, s | Poisson solves | mesh stop, "
        "Poisson solves | µs a vertex | "
        "finest iterations | peak bytes a vertex |\n|" + "--:|" * 8
    )
    for job in jobs:
        default, early, poisson = launch({**job, "names": [*OURS, "poisson"]}).values()
        print(
            f"| {default['vertices']:,} | {poisson['seconds']:.2f} | {default['seconds']:.2f} | "
            f"{default['seconds'] / poisson['seconds']:.2f} | "
            f"{early['seconds'] / poisson['seconds']:.2f} | "
            f"{1e6 * default['seconds'] / default['vertices']:.2f} | {default['iterations'][-1]} | "
            f"{default['peak_bytes'] / default['vertices']:.0f} |",
            flush=True,
        )


def ceiling(jobs: list[Record]) -> None:
    print(
        "\n| vertices | share on the ceiling | Poisson, s | ceiling, s | Poisson solves | "
        "iterations on each mesh |\n|--:|--:|--:|--:|--:|:--|"
    )
    for job in jobs:
        ours, poisson = launch({**job, "names": ["madmm_ceiling", "poisson"]}).values()
        print(
            f"| {ours['vertices']:,} | {ours['active']:.3f} | {poisson['seconds']:.2f} | "
            f"{ours['seconds']:.2f} | {ours['seconds'] / poisson['seconds']:.1f} | "
            f"{ours['iterations']} |",
            flush=True,
        )


def ranks(job: Record) -> None:
    """One rank and two take turns, since the machine's speed drifts."""
    print(
        "\n| run | one rank, s | two ranks, s | speed-up | iterations on each "
        "mesh |\n|--:|--:|--:|--:|:--|"
    )
    for run in range(1, RANK_RUNS + 1):
        one, two = (launch({**job, "names": ["madmm"]}, ranks=count)["madmm"] for count in (1, 2))
        print(
            f"| {run} | {one['seconds']:.2f} | {two['seconds']:.2f} | "
            f"{one['seconds'] / two['seconds']:.2f} | "
            f"{one['iterations']} and {two['iterations']} |",
            flush=True,
        )


def sweep(job: Record) -> None:
    records = launch({**job, "names": ["madmm", "new_alpha", "new_target", "nothing_changed"]})
    print(
        "\n| solve | seconds | against a fresh solver | iterations on each mesh "
        "|\n|:--|--:|--:|:--|"
    )
    for name, record in records.items():
        print(
            f"| {name} | {record['seconds']:.2f} | "
            f"{record['seconds'] / records['madmm']['seconds']:.2f} | "
            f"{record['iterations']} |"
        )


def process(job: Record) -> None:
    print(
        "\n| command | kernel cache | whole process, s | mesh and data, s | "
        "solve, s |\n|:--|:--|--:|--:|--:|"
    )
    for problem, levels in (("disc", 3), ("square", job["levels"])):
        words = ["solve", problem, "--levels", str(levels)]
        with tempfile.TemporaryDirectory() as cache:
            environment = {
                **os.environ,
                "PYOP2_CACHE_DIR": f"{cache}/pyop2",
                "XDG_CACHE_HOME": cache,
                "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{cache}/tsfc",
            }
            for state in ("cold", "warm"):
                start = perf_counter()
                row = json.loads(
                    subprocess.run(
                        [sys.executable, "-m", "madmm_fd", *words, "--json"],
                        check=True,
                        env=environment,
                        capture_output=True,
                    ).stdout
                )
                print(
                    f"| `{' '.join(words)}` | {state} | {perf_counter() - start:.1f} | "
                    f"{row['mesh_seconds']:.1f} | "
                    f"{row['seconds']:.1f} |",
                    flush=True,
                )


def by_script(suite: str, arguments: argparse.Namespace) -> None:
    """In a new process: once this one had started MPI, mpiexec would not run for `ranks`."""
    choices = {
        "cases": arguments.cases,
        "most_levels": max(arguments.levels) if arguments.levels else None,
        "repeats": arguments.repeats,
        "has_rival": not arguments.no_rivals,
        "time_limit": arguments.time_limit,
    }
    script = Path(__file__).with_name(SCRIPTS[suite])
    sys.stdout.flush()
    if status := subprocess.call([sys.executable, str(script), suite, json.dumps(choices)]):
        sys.exit(status)


def plot(races: dict[str, list[Record]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.6 * len(races), 3), layout="constrained", dpi=110)
    for axes, (suite, rows) in zip(figure.subplots(1, len(races), squeeze=False)[0], races.items()):
        rows = [row for row in rows if row["name"] in OURS + RIVALS]
        costs = [row.get("seconds", 0) / row["poisson"] for row in rows]
        bars = axes.barh(
            [row["name"] for row in rows],
            costs,
            color=["C0" if row["name"] in OURS else "0.6" for row in rows],
        )
        axes.bar_label(bars, [f"{cost:.1f}" if cost else "failed" for cost in costs], padding=3)
        axes.set(
            title=f"{rows[0]['vertices']:,} vertices, {SUITES[suite][1]}D, "
            f"α = {SUITES[suite][0]:g}",
            xlabel="time in Poisson solves",
            xlim=(0, 1.2 * max(costs)),
        )
        axes.invert_yaxis()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    known = [*SUITES, *SCRIPTS]
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(known))
    parser.add_argument(
        "--cases", nargs="+", metavar="CASE", help="for the suites in forms, and adaptive"
    )
    parser.add_argument(
        "--levels",
        type=int,
        nargs="+",
        help="in place of each suite's own; a cap for forms, growth and adaptive",
    )
    parser.add_argument("--no-rivals", action="store_true")
    parser.add_argument(
        "--repeats", type=int, help="default 3; 2 for forms and adaptive, 1 for growth"
    )
    parser.add_argument(
        "--time-limit", type=float, default=60, help="seconds for one solve by a rival (default 60)"
    )
    parser.add_argument("--plot", metavar="FILE")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(known):
        parser.error(f"unknown suite {', '.join(unknown)}")
    races = {}
    for suite in arguments.suites or ["race", "hard", "3d", "small"]:
        if suite in SCRIPTS:
            by_script(suite, arguments)
            continue
        alpha, dimension, levels = SUITES[suite]
        repeats = arguments.repeats or 3
        jobs = [
            {"alpha": alpha, "dimension": dimension, "levels": count, "repeats": repeats}
            for count in arguments.levels or levels
        ]
        if suite in ("scaling", "ceiling"):
            {"scaling": scaling, "ceiling": ceiling}[suite](jobs)
            continue
        for job in jobs:
            if suite in ("ranks", "sweep", "process"):
                {"ranks": ranks, "sweep": sweep, "process": process}[suite](job)
            else:
                races[suite] = race(
                    job,
                    [] if arguments.no_rivals or suite == "small" else RIVALS,
                    arguments.time_limit,
                )
    races.pop("small", None)
    if arguments.plot and races:
        plot(races, arguments.plot)


if __name__ == "__main__":
    main()
