"""Programs written against the first release still import, and help() explains every argument."""

import inspect
import pickle
import re
from importlib import import_module

import pytest
from common import python

import madmm_fd
from madmm_fd import Table, defaults, meshes

RELEASED = {
    "madmm_fd": "BlockJacobi ControlProblem ControlResult ControlSolver Table defaults examples "
    "load meshes plot sections table",
    "madmm_fd.cli": "main",
    "madmm_fd.defaults": "CONTROL DIRECT KRYLOV MULTIGRID NEWTON_KRYLOV",
    "madmm_fd.examples": "disc square",
    "madmm_fd.linear.preconditioners": "Assembled BlockJacobi",
    "madmm_fd.meshes": "circle cube disc from_file lshape refine square",
    "madmm_fd.parallel": "on_root",
    "madmm_fd.plots": "draw new_figure plot",
    "madmm_fd.problem": "ControlProblem",
    "madmm_fd.result": "ControlResult",
    "madmm_fd.solver": "ControlSolver",
    "madmm_fd.storage": "load",
    "madmm_fd.tables": "Table",
    "madmm_fd.tabulation": "table",
}


def test_released_imports_work_in_a_new_process():
    lines = [
        "import madmm_fd.solver",
        "assert madmm_fd.solver.ControlSolver is madmm_fd.ControlSolver",
    ]
    for module, names in RELEASED.items():
        lines += [f"from {module} import {name}" for name in names.split()]
    python("-c", "\n".join(lines))


@pytest.mark.parametrize("module", RELEASED)
def test_an_old_path_gives_the_same_object(module):
    for name in RELEASED[module].split():
        if name in madmm_fd.__all__:
            assert getattr(import_module(module), name) is getattr(madmm_fd, name)


def test_a_table_pickled_by_the_release_loads():
    pickled = (
        b"ccopy_reg\n_reconstructor\n(cmadmm_fd.tables\nTable\nc__builtin__\nobject\nNtR"
        b"(dVrows\n(l(dVlevel\nI3\nsasb."
    )
    table = pickle.loads(pickled)
    assert type(table) is Table and list(table) == [{"level": 3}]
    assert pickle.loads(pickle.dumps(table)).rows == table.rows


def public_objects():
    for module in (madmm_fd, meshes):
        for name in module.__all__:
            value = getattr(module, name)
            yield pytest.param(value, id=name)
            if inspect.isclass(value):
                for member, inner in inspect.getmembers(value):
                    is_code = inspect.isfunction(inner) or isinstance(inner, property)
                    if is_code and not member.startswith("_"):
                        yield pytest.param(inner, id=f"{name}.{member}")


def explained(text):
    """The names that stand alone on a line, or in a list, above an indented explanation."""
    entries = re.findall(r"^(\w+(?:, \w+)*)\n    \S", text, re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("value", list(public_objects()))
def test_help_explains_each_argument(value):
    text = inspect.getdoc(value)
    assert text
    if callable(value):
        arguments = {name for name in inspect.signature(value).parameters if name[0] != "_"}
        assert arguments - {"self"} <= explained(text)


def test_help_explains_the_defaults():
    assert {name for name in vars(defaults) if name.isupper()} == explained(defaults.__doc__)
    assert set(defaults.CONTROL) <= set(defaults.__doc__.split())
