"""Solves hundreds of random problems, and checks each against an independent solver.

    python scripts/stress.py [COUNT [FIRST_SEED]]

The problems are those of tests/random_problems.py. The exit status is 1 if any is wrong or gives
up.
"""

import sys
from importlib import import_module
from pathlib import Path

import firedrake as fd


def main(count: int = 300, first: int = 0) -> int:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
    check, failed = import_module("random_problems").check, []
    for seed in range(first, first + count):
        try:
            result, error = check(seed)
        except (AssertionError, fd.ConvergenceError) as failure:
            failed.append(seed)
            print(f"seed {seed}: FAILED: {type(failure).__name__}: {failure}", flush=True)
        else:
            print(
                f"seed {seed}: error {error:.0e}, {result.converged_reason} after "
                f"{result.fine_iterations} iterations, the last by {result.history[-1]['method']}",
                flush=True,
            )
    print(f"{count - len(failed)} of {count} are right" + (f"; not {failed}" if failed else ""))
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
