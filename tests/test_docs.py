"""The examples in the docs and in scripts/ run, and show what their text says."""

import re
import runpy
import shutil

import firedrake as fd
import matplotlib.pyplot as plt
import pytest
from common import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CLAIMS = {
    "README": lambda n: n["result"].converged,
    "heated-plate": lambda n: (
        0 < fd.assemble(n["result"].control * n["result"].control_measure) < 590 * 0.16
    ),
    "cube": lambda n: (
        (n["result"].control.dat.data_ro.min(), n["result"].control.dat.data_ro.max()) == (-15, 60)
    ),
    "source-recovery": lambda n: (
        fd.norm(n["best"].control - n["truth"]) < 0.2 * fd.norm(n["truth"])
    ),
    "actuators": lambda n: n["areas"][0] > 0.99 and 0 < n["areas"][2] < n["areas"][1] < 0.5,
    "tables": lambda n: (
        n["test_my_errors"]() is None and n["rows"].rows[1]["error"] > n["rows"].rows[0]["error"]
    ),
    "results": lambda n: n["again"].iterations < n["result"].iterations,
}


def code(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MADMM_FD_RENEW_TABLES", "1")
    shutil.copy(ROOT / "docs" / "demos" / "plate.msh", tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.stem)
def test_examples(page, scratch):
    namespace = {}
    exec(compile(code(page), str(page), "exec"), namespace)
    assert CLAIMS[page.stem](namespace)


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_the_scripts_to_copy(scratch):
    disc, square = (
        runpy.run_path(ROOT / "scripts" / f"{name}.py", run_name="__main__")
        for name in ("disc", "square")
    )
    assert fd.norm(disc["result"].control) == pytest.approx(0.217817, rel=1e-3)
    assert square["error"] == pytest.approx(7.890e-4, rel=0.05)


def test_the_benchmark_runs():
    out = python(
        ROOT / "scripts" / "benchmark.py", "race", "--levels", 1, "--no-rivals", "--repeats", 1
    ).stdout
    (row,) = [line.split("|") for line in out.splitlines() if line.startswith("| madmm |")]
    assert float(row[4]) == pytest.approx(6.8e-3, rel=0.05)
