"""The rules of docs/explanation/development.md on who may import, and touch, what."""

import ast
import configparser
import graphlib
import re
import sys
from importlib import metadata

import pytest
from helpers import ROOT, STORED, python

PACKAGE = ROOT / "mvpe_fd"
# A term brings what it needs from every layer, and the migrations stand beside them all.
BESIDE = ("physics", "migrations")
LAYERS = [
    "errors", "parallel compiling", "case data", "mesh", "laws fem", "model", "solver", "stepping",
    "adjoint", "simulation", "studies results theory", "cli", "__main__",
]  # fmt: skip
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text())
    for path in sorted(PACKAGE.rglob("*.py"))
    if path != PACKAGE / "__init__.py"
}


def imports(module):
    """The package's modules that this one imports, also inside functions, but not for types."""
    parts = [p for p in MODULES[module].body if not ast.unparse(p).startswith("if TYPE_CHECKING")]
    for node in (node for part in parts for node in ast.walk(part)):
        if isinstance(node, ast.ImportFrom) and node.level:
            home = (*module[: -node.level], *(node.module.split(".") if node.module else ()))
            for alias in node.names:
                places = [(*home, alias.name), (*home, alias.name, "__init__"), home]
                yield from [place for place in places if place in MODULES][:1]


def test_imports_go_down_the_layers():
    height = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    pairs = [
        (m, other) for m in MODULES for other in imports(m) if not {m[0], other[0]} & {*BESIDE}
    ]
    assert not [(m, other) for m, other in pairs if height[other[0]] > height[m[0]]]


def test_no_modules_import_each_other():
    graph = {module: set(imports(module)) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def packages(module):
    """Those from outside that a module imports."""
    nodes = list(ast.walk(MODULES[module]))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom) and not node.level}
    names |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names


def test_checks_and_plots_need_no_firedrake(tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["firedrake", "ufl", "pyadjoint", "petsc4py", "mpi4py"]))
import mvpe_fd as mv
from mvpe_fd.case.case_file import bundled_cases
from mvpe_fd.cli import main
class Own(mv.Term):
    table, keys = "own", dict(size=mv.Key())
assert main(["check", "paper", "--set=own.a.size=1"]) == 0
assert main(["check", "paper", "--set=own.a.size=y + q"]) == 2
assert not any(main(["check", case]) for case in bundled_cases())
assert main(["plot", "{STORED / "format_2"}", "--out", "{tmp_path}"]) == 0
"""
    result = python("-c", script)
    assert result.returncode == 0, result.stderr


def test_all_that_is_imported_is_declared():
    setup, homes = configparser.ConfigParser(), metadata.packages_distributions()
    setup.read(ROOT / "setup.cfg")
    declared = re.findall(r"^[\w-]+", setup["options"]["install_requires"].replace("_", "-"), re.M)
    for package in set().union(*map(packages, MODULES)) - {"mpl_toolkits", "mpi4py"}:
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


@pytest.mark.parametrize(
    "member",
    [
        "get_assembler",
        "dat.split",
        "dof_dset",
        ".node_set",
        "cell_node_map",
        "data_with_halos",
        "cell_closure",
    ],
)
def test_unstable_members_of_firedrake_stay_in_one_module(member):
    users = [module for module, tree in MODULES.items() if member in ast.unparse(tree)]
    assert users == [("fem", "assembly")]
