"""The rules of docs/explanation/development.md on who may import, and touch, what."""

import ast
import configparser
import graphlib
import re
import sys
from importlib import metadata

import pytest
from helpers import ROOT

PACKAGE = ROOT / "mvpe_fd"
LAYERS = [
    "errors", "parallel", "files", "schema", "expressions", "physics", "inputs", "meshes",
    "meshed_problem", "checks", "labdata", "storage", "plotting", "laws", "fem", "equations",
    "model", "solver", "stepping", "adjoint", "simulation", "studies", "theory", "runs", "cli",
    "__main__",
]  # fmt: skip
MIGRATIONS = ("migrations",)  # it stands beside the layers
FIREDRAKE_STACK = {"firedrake", "ufl", "pyadjoint", "petsc4py", "mpi4py"}
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    """The package's modules that this one imports, also inside functions and for annotations."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            home = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                places = [(*home, alias.name), (*home, alias.name, "__init__"), home]
                yield from [place for place in places if place in MODULES][:1]


def test_imports_go_down_the_layers():
    upwards = [
        (module, other)
        for module in MODULES
        for other in imports(module)
        if MIGRATIONS not in (module, other) and LAYERS.index(other[0]) > LAYERS.index(module[0])
    ]
    assert not upwards


def test_no_modules_import_each_other():
    graph = {module: set(imports(module)) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def packages(module):
    """Those from outside that a module imports."""
    nodes = list(ast.walk(MODULES[module]))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
    names |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names


def test_the_first_layers_need_no_firedrake():
    for module in MODULES.keys() - {MIGRATIONS}:
        if LAYERS.index(module[0]) <= LAYERS.index("plotting"):
            assert not packages(module) & FIREDRAKE_STACK, module


def test_all_that_is_imported_is_declared():
    setup, homes = configparser.ConfigParser(), metadata.packages_distributions()
    setup.read(ROOT / "setup.cfg")
    declared = re.findall(r"^[\w-]+", setup["options"]["install_requires"].replace("_", "-"), re.M)
    for package in set().union(*map(packages, MODULES)) - {"mpl_toolkits"}:
        assert homes.get(package, [package])[0].replace("_", "-") in declared, package


def test_private_members_are_used_by_their_owner_alone():
    trespasses = [
        (module, ast.unparse(node))
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and re.match(r"_(?!_|replace$|asdict$|exit$|negative_number_matcher$)", node.attr)
        and ast.unparse(node.value) != "self"
        and module != ("fem", "assembly")
    ]
    assert not trespasses


@pytest.mark.parametrize("member", ["get_assembler", "dat.split", "dof_dset", ".node_set"])
def test_unstable_members_of_firedrake_stay_in_one_module(member):
    users = [module for module, tree in MODULES.items() if member in ast.unparse(tree)]
    assert users == [("fem", "assembly")]
