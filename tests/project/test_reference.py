"""The reference pages and the citation say what the code does."""

import re
import runpy
import tomllib

import pytest
from helpers import ROOT

import mvpe_fd as mv
from mvpe_fd.case.quantities import key_names
from mvpe_fd.case.unchecked_problem import FREE_TABLES, SECTIONS, named_sections
from mvpe_fd.cli.arguments import make_parser
from mvpe_fd.physics.extensions import is_extension
from mvpe_fd.physics.term import TERMS


def documented_keys():
    """{table: {key: the text of its default}}"""
    _, *sections = (ROOT / "docs/reference/keys.md").read_text().split("\n## [")
    return {
        section.partition("]")[0]: {
            key: default
            for keys, default in re.findall(r"^\| (`.*?) \|(.*?)\|", section, re.M)
            for key in re.findall(r"`(\w+)`", keys)
        }
        for section in sections
    }


def test_every_key_is_listed():
    own = [table for table, kind in TERMS.items() if is_extension(kind)]  # of other tests
    built_in = {name: kind for name, kind in named_sections().items() if name not in own}
    keys = {"mesh": {*key_names(mv.Box), *key_names(mv.MeshFile)}}
    keys |= {name: set(key_names(kind)) for name, kind in SECTIONS.items()}
    keys |= {f"{name}.NAME": set(key_names(kind)) for name, kind in built_in.items()}
    keys["regions.NAME"] -= keys["material"] | keys["load"]
    listed = {table: set(rows) for table, rows in documented_keys().items()}
    assert listed == keys | dict.fromkeys(FREE_TABLES, set())


@pytest.mark.parametrize("table", ["material", "load", "initial", "method", "output", "units"])
def test_the_listed_defaults_are_those_of_a_problem(table):
    rows = documented_keys()[table].items()
    listed = "\n".join(f"{key} = {text.strip(' `')}" for key, text in rows if text.strip())
    defaults = mv.Problem(mesh=mv.Box([1]), time=mv.Time(step=1, end=1)).tables()[table]
    if table == "method":  # these follow from other keys
        del defaults["degree"], defaults["drain"], defaults["steps"]
    assert tomllib.loads(listed) == {key: value for key, value in defaults.items() if value != {}}


def test_every_flag_is_listed():
    commands = make_parser()._subparsers._group_actions[0].choices
    flags = {flag for command in commands.values() for flag in command._option_string_actions}
    page = (ROOT / "docs/reference/commands.md").read_text()
    assert set(re.findall(r"--[a-z][\w-]*", page)) == flags - {"-h", "--help"}
    assert set(re.findall(r"`mvpe (\w+)", page)) == set(commands)


def test_the_api_page_is_up_to_date():
    script = runpy.run_path(ROOT / "scripts/api_reference.py")
    assert script["PAGE"].read_text() == script["page"](), "run scripts/api_reference.py"


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {mv.__version__}\n" in (ROOT / "CITATION.cff").read_text()
