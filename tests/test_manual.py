"""The manual's commands run, its pages are all reachable, and its site has the whole interface."""

import os
import re
import shutil
import signal
import subprocess
from importlib import metadata

import cores
import pytest
from common import ROOT, command, environment
from firedrake.petsc import PETSc
from test_docs import PAGES

import madmm_fd

# These take minutes or hours, so they need only get through their first seconds.
LONG, PATIENCE = re.compile(r"benchmark|alpha_table|reproduce_paper|stress|\.ci/run"), 25


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


COMMANDS = sorted(
    {
        line.partition(" #")[0].strip()
        for page in PAGES
        for language, text in blocks(page)
        for line in text.splitlines() * (language == "sh")
    }
)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_each_block_is_of_a_kind_that_runs_or_is_output(page):
    assert {language for language, _ in blocks(page)} <= {"python", "sh", "text"}
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    assert re.findall(r"\n\n {4}.*", prose) == []


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "checkout"
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", ".*_cache", "build"))
    shutil.copy(ROOT / "scripts" / "disc.py", folder / "my_script.py")
    return folder


@pytest.mark.full_size
@pytest.mark.parametrize("line", COMMANDS)
def test_commands(line, checkout):
    """pytest only collects, and pip only builds."""
    idle = {"PYTEST_ADDOPTS": "--collect-only -q"}
    line = line.replace("pip install", "pip install --dry-run --no-deps")
    with cores.all_taken():
        process = subprocess.Popen(
            line,
            shell=True,
            cwd=checkout,
            env={**environment(), "PYTHONPATH": "", **idle},
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            output, _ = process.communicate(timeout=PATIENCE if LONG.search(line) else 400)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            output, _ = process.communicate()
            assert LONG.search(line) and "Traceback" not in output, output
        else:
            assert process.returncode == 0, output


def test_every_page_is_in_the_contents_or_the_gallery():
    for folder in (ROOT / "docs", ROOT / "docs" / "demos"):
        index = (folder / "index.md").read_text("utf-8")
        assert [own.name for own in folder.glob("*.md") if f"({own.name})" not in index] == [
            "index.md"
        ]


@pytest.mark.full_size
def test_the_site(tmp_path):
    subprocess.run([ROOT / "scripts" / "manual", tmp_path], check=True, env=environment())
    reference = (tmp_path / "reference.html").read_text("utf-8")
    options = re.findall(r"^\| `(control_\w*[a-z])`", (ROOT / "docs/options.md").read_text(), re.M)
    wanted = [*madmm_fd.__all__, *madmm_fd.meshes.__all__, *options, "std_of", "--levels"]
    assert [name for name in wanted if name not in reference] == []
    assert "<mfrac>" in (tmp_path / "forms.html").read_text("utf-8")
    assert "posterior" in (tmp_path / "searchindex.js").read_text("utf-8")


def test_the_version():
    petsc = ".".join(map(str, PETSc.Sys.getVersion()[:2]))
    ours, of_firedrake, of_petsc = command("--version").stdout.strip().split(", ")
    assert ours == f"madmm-fd {madmm_fd.__version__}" and of_petsc.startswith(f"PETSc {petsc}.")
    assert of_firedrake == f"Firedrake {metadata.version('firedrake')}"
