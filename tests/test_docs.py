"""The examples in the docs and in scripts/ run, and show what their text says."""

import ast
import re
import runpy
import shutil

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from common import ROOT, python

import madmm_fd

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def tutorial(n):
    misfit, free, bounded = n["misfit"], n["free"], n["bounded"]
    assert misfit(n["guessed_state"]) == pytest.approx(0.48, abs=0.005)
    assert misfit(free.state) == pytest.approx(0.15, abs=0.005)

    sweep = n["sweep"].values()
    assert [misfit(r.state) for r in sweep] == pytest.approx([0.558, 0.152, 0.014], abs=5e-4)
    assert [round(fd.norm(r.control)) for r in sweep] == [5, 23, 52]

    # A disc at full heat, inside a ring at full cooling. Elsewhere u = p/α.
    u, active = n["u"], n["active"].dat.data_ro
    radius = np.linalg.norm(n["mesh"].coordinates.dat.data_ro - 0.5, axis=1)
    assert (u.min(), u.max()) == (-20, 40)
    assert (active[radius < 0.2] == 1).all()
    assert radius[active == 1].max() < radius[active == -1].min()
    assert fd.norm(bounded.control - bounded.recovered_control) < 0.02 * n["size"]
    assert n["objective"](n["clipped"]) == pytest.approx(0.00616, abs=1e-5)
    assert n["objective"](bounded.control) == pytest.approx(0.00486, abs=1e-5)

    last_on_level = {record["level"]: record["residual"] for record in bounded.history}
    assert min(last_on_level[1], last_on_level[2]) > 1e-6 > last_on_level[3]
    assert bounded.fine_iterations == 3
    assert n["disagreement"] < 1e-5
    assert (n["estimated"], n["seen"]) == pytest.approx((0.015, 0.015), abs=1e-3)
    return True


def forms(n):
    first, second, third = (n[name].control for name in ("first", "second", "third"))
    assert fd.norm(second) < 0.8 * fd.norm(first)
    assert fd.norm(third - second) < 1e-4 * fd.norm(second)
    assert len(madmm_fd.ControlSolver(n["both"]).solve().control) == 2
    return not n["y"].dat.data_ro.any() and not n["u"].dat.data_ro.any()


def river(n):
    midstream, *others = n["result"].control.dat.data_ro.ravel()
    return 0.1 < midstream < 0.8 and others == [0, 0.9, 0.9, 0]


def wall(n):
    result, x = n["result"], fd.SpatialCoordinate(n["mesh"])[0]
    assert fd.assemble((result.state - 200) ** 2 * fd.ds(4)) / 0.4 < 2**2
    ends_less_middle = fd.sign(abs(x - 0.2) - 0.1)
    return fd.assemble(ends_less_middle * result.control * fd.ds(3)) > 0


def stokes(n):
    force = n["result"].control.dat.data_ro
    assert (force.min(), force.max()) == (-100, 100)
    return fd.norm(n["velocity"] - n["target"]) < 0.02 * fd.norm(n["target"])


def tumour(n):
    result = n["result"]
    state, price = result.state.dat.data_ro, result.state_multiplier.dat.data_ro
    is_healthy = fd.Function(n["V"]).interpolate(n["radius"]).dat.data_ro > 1.3
    assert state[is_healthy].max() == pytest.approx(41, rel=1e-5)
    assert state[price != 0] == pytest.approx(41, rel=1e-5)
    return price.sum() > 0 and state.max() == pytest.approx(45, abs=0.5)


def conductivity(n):
    result = n["result"]
    fitted = fd.PointEvaluator(n["mesh"], n["sensors"]).evaluate(result.state)
    assert np.std(fitted - n["readings"]) == pytest.approx(n["sigma"], rel=0.3)
    return fd.norm(result.control - n["truth"]) < 0.3 * fd.norm(n["truth"])


def navier_stokes(n):
    in_the_eddys_tail = fd.PointEvaluator(n["mesh"], [[1.25, 0.1]])
    before, after = (
        in_the_eddys_tail.evaluate(flow.subfunctions[0])[0, 0]
        for flow in (n["w"], n["result"].state)
    )
    return before < 0 < after


def over_time(n):
    result = n["result"]
    assert result.times == pytest.approx(np.linspace(0.1, 1, 10))
    assert n["uneven"].times == pytest.approx([0.01, 0.03, 0.08, 0.18, 0.28])
    assert float(n["t"]) == 0 and not n["previous"].dat.data_ro.any()
    cooled = [fd.norm(state) for state in n["mixed"].state]
    assert cooled == pytest.approx((1 - result.times / 2) / 2, rel=0.1)
    n["t"].assign(1)
    return fd.norm(result.state[-1] - n["target"]) < 0.05 * fd.norm(n["target"])


def error_in_percent(n, control):
    return round(100 * fd.errornorm(n["truth"], n["result"][n[control]]) / fd.norm(n["truth"]))


def steel(n):
    result = n["result"]
    fluxes = np.array([control.dat.data_ro.ravel() for control in result.control])
    coldest = [state.dat.data_ro.min() for state in result.state]
    assert coldest[1:15] == pytest.approx([450] * 14, rel=1e-5)
    assert min(coldest) == pytest.approx(450, rel=1e-5)
    tips = fd.PointEvaluator(n["mesh"], [[0.05, 0], [0, -0.05]]).evaluate(result.state[6])
    assert tips[0] == pytest.approx(tips[1], rel=1e-5)
    return fluxes[0] == pytest.approx(0.8) and fluxes[10:].max() < 0.25


def front(n):
    result, ends = n["result"], fd.PointEvaluator(n["mesh"], [[0.4, 0], [0.65, 1]])
    bottom, top = ends.evaluate(result.control[13])
    assert bottom < 0 < top
    bottom, top = ends.evaluate(result.state[-1])
    return bottom < 0.5 < top


def notch(n):
    (vertices, error), *uniform = n["errors"].items()
    assert error < n["result"].recovered_error_estimate < 2 * error and vertices < 12_000
    assert [own for _, own in uniform] == pytest.approx([0.54, 0.25, 0.12, 0.053], rel=0.05)
    return error < uniform[-1][1]


def bracket(n):
    result, shelf = n["result"], fd.ds(2, domain=n["mesh"])
    assert n["V"].dim() > 100_000 and result.iterations < 25
    sag = np.sqrt(fd.assemble(result.state[2] ** 2 * shelf) / fd.assemble(1 * shelf))
    points, warming = n["mesh"].coordinates.dat.data_ro, result.control.dat.data_ro
    is_top, is_underside = points[:, 2] > 9, (points[:, 2] < 1) & (points[:, 0] > 13)
    return sag < 0.02 / 20 and warming[is_top].mean() < 0 < warming[is_underside].mean()


def constraints(n):
    result, slope = n["result"], n["slope"].dat.data_ro
    assert (n["used"], n["mean"], slope.max()) == pytest.approx((3, 0.15, 1.5), rel=1e-6)
    fall = result.objective - n["richer"].objective
    return fall == pytest.approx(0.01 * result.constraint_multipliers[0], rel=0.05)


def double_pipe(n):
    across = fd.PointEvaluator(n["mesh"], [[0.75, 0.2], [0.75, 0.5], [0.75, 0.8]])
    assert across.evaluate(n["result"].control) == pytest.approx([0, 1, 0], abs=1e-6)
    return n["result"].objective == pytest.approx(23.87, rel=0.03)


def heat_sink(n):
    result = n["result"]
    assert result.constraint_values == pytest.approx([0.3], rel=1e-4)
    density = result.control.dat.data_ro
    return ((density > 0) & (density < 1)).mean() < 0.1 and result.constraint_multipliers[0] > 0


def aquifer(n):
    assert (n["flow"], n["error"], n["true_flow"]) == pytest.approx((0.49, 0.14, 0.67), abs=0.01)
    return (n["posterior"].eigenvalues > 1).sum() == 20


def spill(n):
    assert n["origin"] == pytest.approx([0.3, 0.65], abs=0.01)
    assert n["centre"] == pytest.approx([0.3, 0.649], abs=1e-3)
    assert n["errors"] == pytest.approx([0.002, 0.002], abs=6e-4)
    return error_in_percent(n, "previous") == 12


def from_hippylib(n):
    errors = np.abs(n["posterior"].mean.dat.data_ro - n["truth"].dat.data_ro)
    return (errors < 3 * n["variance"].dat.data_ro ** 0.5).mean() > 0.95


# These compile many kernels.
SLOW_PAGES = {
    "aquifer",
    "from-hippylib",
    "double-pipe",
    "heat-sink",
    "bracket",
    "spill",
    "tomography",
    "waves",
    "stokes",
    "conductivity",
    "navier-stokes",
    "from-adjoint",
    "time",
    "steel",
    "front",
    "notch",
    "tumour",
    "river",
    "wall",
    "cube",
}

CLAIMS = {
    "tutorial": tutorial,
    "troubleshooting": lambda n: (
        n["last"].converged_reason == "DIVERGED_MAX_IT" and n["result"].converged
    ),
    "problems": lambda n: fd.norm(n["second"].state) > 1.5 * fd.norm(n["first"].state),
    "README": lambda n: n["result"].converged and n["result"].control.dat.data_ro.max() == 2,
    "forms": forms,
    "constraints": constraints,
    "double-pipe": double_pipe,
    "heat-sink": heat_sink,
    "from-adjoint": lambda n: fd.norm(n["before"] - n["after"]) < 0.01 * fd.norm(n["after"]),
    "time": over_time,
    "experiments": lambda n: all(
        np.diff([fd.assemble(own * fd.dx) for own in n[name].state]) == pytest.approx([0.5, 1.5])
        for name in ("result", "spread")
    ),
    "architecture": lambda n: n["result"].control.dat.data_ro.max() == 2,
    "options": lambda n: n["result"].residual < 1e-8,
    "spill": spill,
    "aquifer": aquifer,
    "from-hippylib": from_hippylib,
    "uncertainty": lambda n: (
        abs(n["total"] - fd.assemble(n["truth"] * fd.dx)) < 3 * n["error"] < 0.4
    ),
    "tomography": lambda n: error_in_percent(n, "u") == 26,
    "waves": lambda n: error_in_percent(n, "m") == 17,
    "steel": steel,
    "front": front,
    "river": river,
    "bracket": bracket,
    "meshes": lambda n: [record["level"] for record in n["result"].history][-1] == 4,
    "notch": notch,
    "adaptivity": lambda n: (
        n["result"].recovered_error_estimate < 2e-3 * fd.norm(n["result"].recovered_control)
    ),
    "wall": wall,
    "stokes": stokes,
    "tumour": tumour,
    "conductivity": conductivity,
    "navier-stokes": navier_stokes,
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
    "resuming": lambda n: n["result"].converged and n["result"].iterations < n["first"].iterations,
    "results": lambda n: max(n["again"].iterations, n["rough"].iterations) < n["result"].iterations,
}


def code(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MADMM_FD_RENEW_TABLES", "1")
    for mesh in (ROOT / "docs" / "demos").glob("*.msh"):
        shutil.copy(mesh, tmp_path)
    yield
    plt.close("all")


def example(page):
    marks = [pytest.mark.full_size] if page.stem in SLOW_PAGES else []
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [example(page) for page in PAGES if code(page)])
def test_examples(page, scratch):
    namespace = {}
    exec(compile(code(page), str(page), "exec"), namespace)
    assert CLAIMS[page.stem](namespace)


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_links_to_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text("utf-8")):
            text = (page.parent / target if target else page).read_text("utf-8")
            headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in anchors, (page, target, anchor)


def test_troubleshooting_matches_the_code():
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    strings = [
        node.value
        for path in (ROOT / "madmm_fd").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    reasons = {string for string in strings if re.fullmatch(r"DIVERGED_\w+", string)}
    assert reasons == set(re.findall(r"^### `(DIVERGED_\w+)`", page, re.MULTILINE))
    messages = page[page.index("## Warnings") : page.index("## The answer looks wrong")]
    quotes = re.findall(r"^\| `([^`]+)` \|", messages, re.MULTILINE)
    assert quotes
    assert [quote for quote in quotes if not any(quote in string for string in strings)] == []


@pytest.mark.full_size
def test_the_scripts_to_copy(scratch):
    disc, square = (
        runpy.run_path(ROOT / "scripts" / f"{name}.py", run_name="__main__")
        for name in ("disc", "square")
    )
    assert fd.norm(disc["result"].control) == pytest.approx(0.217817, rel=1e-3)
    assert square["error"] == pytest.approx(7.890e-4, rel=0.05)


@pytest.mark.full_size
def test_the_benchmark_runs():
    out = python(
        ROOT / "scripts" / "benchmark.py", "race", "--levels", 1, "--no-rivals", "--repeats", 1
    ).stdout
    (row,) = [line.split("|") for line in out.splitlines() if line.startswith("| madmm |")]
    assert float(row[4]) == pytest.approx(6.8e-3, rel=0.05)
