"""Imports point downward only, and no module touches another's private names."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter

import pytest
from common import ROOT

# From the top. A module may import from its own layer and from those after it.
LAYERS = (
    "__main__ cli tables examples solve adapt problems plotting engines methods contract results "
    "meshes linear options statement defaults tuning base"
).split()
# The package's front page, which offers the public names of every layer.
FRONT = "madmm_fd"
INTERNALS = "madmm_fd.base.internals"
TUNED_LAYERS = tuple(
    f"madmm_fd.{layer}" for layer in "solve adapt engines methods contract linear".split()
)
# Public in the standard library, despite the underscore.
STANDARD = {"_asdict", "_replace", "_fields", "_exit"}


def parsed(folder):
    trees = {}
    for path in sorted((ROOT / folder).rglob("*.py")):
        name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        trees[name.removesuffix(".__init__")] = ast.parse(path.read_text())
    return trees


PACKAGE = parsed("madmm_fd")


def imported_names(tree):
    """The full name of everything imported, at the top or inside a function."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute, so that a reader sees the layer"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_modules(tree):
    modules = set()
    for name in imported_names(tree):
        if name.split(".")[0] == FRONT and name != "madmm_fd.__version__":
            modules.add(name if name in PACKAGE else name.rpartition(".")[0])
    return modules


def depth(module):
    return -1 if module == FRONT else LAYERS.index(module.split(".")[1])


def engine(module):
    parts = module.split(".")
    return parts[2] if parts[1:2] == ["engines"] and len(parts) > 2 else None


def forbidden_imports(module, tree):
    forbidden = []
    for other in sorted(imported_modules(tree)):
        is_other_engine = engine(module) and engine(other) not in (None, engine(module))
        if depth(other) < depth(module) or is_other_engine:
            forbidden.append(other)
    return forbidden


def cycle(trees):
    graph = {module: imported_modules(tree) for module, tree in trees.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in STANDARD


def is_on_self(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            if is_on_self(node):
                yield node.attr


def foreign_privates(tree):
    found = [name for name in imported_names(tree) if any(map(is_private, name.split(".")))]
    own = set(defined_names(tree))
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            if not is_on_self(node) and node.attr not in own:
                found.append(ast.unparse(node))
    return found


def test_imports_point_downward_and_engines_stay_apart():
    found = {module: forbidden_imports(module, tree) for module, tree in PACKAGE.items()}
    assert {module: names for module, names in found.items() if names} == {}


def test_no_import_is_circular():
    assert cycle(PACKAGE) is None


def test_no_module_touches_the_private_names_of_another():
    trees = PACKAGE | parsed("scripts")
    found = {name: foreign_privates(tree) for name, tree in trees.items() if name != INTERNALS}
    assert {module: names for module, names in found.items() if names} == {}


def test_no_two_classes_share_a_name():
    classes = [node for tree in PACKAGE.values() for node in tree.body]
    names = Counter(node.name for node in classes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not is_private(name)] == []


def bare_numbers(tree):
    """Those in functions and classes that are more than a formula's small factors and roots."""
    scopes = [node for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    nodes = [node for scope in scopes for node in ast.walk(scope)]
    exempt = {
        inner
        for node in nodes
        if isinstance(node, ast.JoinedStr) or getattr(node, "arg", None) == "stacklevel"
        for inner in ast.walk(node)
    }
    constants = [
        node.value for node in nodes if isinstance(node, ast.Constant) and node not in exempt
    ]
    return {own for own in constants if type(own) in (int, float)} - {0, 0.25, 0.5, 1, 2, 3, 4}


def test_tuning_constants_stand_in_one_place():
    found = {
        module: bare_numbers(tree)
        for module, tree in PACKAGE.items()
        if module.startswith(TUNED_LAYERS) and "resuming" not in module
    }
    # MUMPS's names for two of its options, and a bound on a seed and a count of C arguments.
    assert {module: numbers for module, numbers in found.items() if numbers} == {
        "madmm_fd.linear.ksp": {14, 23},
        "madmm_fd.engines.forms.priors.covariances": {62},
        "madmm_fd.linear.sweeps": {10},
    }


def test_every_tuning_constant_is_used():
    used = {
        ast.unparse(node)
        for tree in PACKAGE.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
    }
    groups = [node for node in PACKAGE["madmm_fd.tuning"].body if isinstance(node, ast.ClassDef)]
    names = {
        f"{group.name}.{name}"
        for group in groups
        for name in defined_names(group)
        if name != group.name
    }
    assert names - used == set()


@pytest.mark.parametrize(
    "module, source",
    [
        ("madmm_fd.base.cache", "def f():\n    from madmm_fd.solve import walk"),
        ("madmm_fd.methods.admm", "import madmm_fd.engines.cells.level"),
        ("madmm_fd.results.paths", "from madmm_fd import ControlSolver"),
        ("madmm_fd.engines.other.level", "from madmm_fd.engines.cells.level import Level"),
    ],
)
def test_a_forbidden_import_is_found(module, source):
    assert forbidden_imports(module, ast.parse(source))


def test_a_cycle_is_found():
    sources = {
        "madmm_fd.solve.walk": "from madmm_fd.solve.solver import ControlSolver",
        "madmm_fd.solve.solver": "from madmm_fd.solve import walk",
    }
    assert set(cycle({name: ast.parse(text) for name, text in sources.items()})) == set(sources)


@pytest.mark.parametrize("source", ["from a import _b", "import a._b", "a._b", "self.a._b = 1"])
def test_a_foreign_private_name_is_found(source):
    assert foreign_privates(ast.parse(source))
