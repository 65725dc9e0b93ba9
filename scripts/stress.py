"""Solves hundreds of random problems, and checks each against an independent solver.

    python scripts/stress.py [forms] [COUNT [FIRST_SEED]]

The problems are those of tests/random_problems.py, or with `forms`, of tests/random_forms.py. The
exit status is 1 if any is wrong or gives up.
"""

import sys
from importlib import import_module
from pathlib import Path

import firedrake as fd


def main(module: str, count: int = 300, first: int = 0) -> int:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
    check, failed = import_module(module).check, []
    for seed in range(first, first + count):
        try:
            result, error = check(seed)
        except (AssertionError, ValueError, fd.ConvergenceError) as failure:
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
    numbers = [int(word) for word in sys.argv[1:] if word != "forms"]
    sys.exit(main("random_forms" if "forms" in sys.argv else "random_problems", *numbers))
