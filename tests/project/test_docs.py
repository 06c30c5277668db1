"""Runs the manual's snippets. MkDocs checks its links, but not the README's."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest
from helpers import ROOT, mvpe
from latex2mathml.converter import convert

from mvpe_fd.cli.arguments import make_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These pages compile large forms of their own, so the quick test only checks their cases.
SLOW_NAMES = (
    "burn", "creep", "embedded", "indentation", "nanoindentation", "own-mesh", "skin-strip",
    "spheroid", "tumour",
)  # fmt: skip
SLOW = [page for page in PAGES if page.stem in SLOW_NAMES]
# The bundled cases are large; here they only show that the commands work.
SHRUNK = {"wound": "[12, 12]", "tumour": "[4, 4, 4]", "indentation": None, "spheroid": None}


def run_line(line, only_check):
    launcher, program, *arguments = shlex.split(line, comments=True)
    assert launcher == "./run"
    if program == "python":  # other tests run each experiment's main()
        assert (ROOT / arguments[0]).exists()
    elif program == "mvpe" and only_check:
        make_parser().parse_args(arguments)
        assert arguments[0] == "plot" or mvpe("check", arguments[1]) == 0
    elif program == "mvpe":
        if arguments[1] in SHRUNK:
            arguments += ["--set=time.end=2", "--set=method.solver=iterative"]
            arguments += [f"--set=mesh.cells={cells}" for cells in [SHRUNK[arguments[1]]] if cells]
        assert mvpe(*arguments) == 0
    else:
        assert program == "pytest"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    run_page(page, only_check=page in SLOW)


@pytest.mark.slow
@pytest.mark.parametrize("page", SLOW, ids=lambda page: page.stem)
def test_slow_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page, only_check=False)


def run_page(page, only_check):
    names = {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python" and not re.match(r"# \w+\.py\n", code):
            exec(code, names)
        elif language == "pycon":  # test_examples.py runs these
            assert page.stem == "api"
        elif language in ("python", "toml", "csv", "inp"):
            Path(re.match(r"[#*]+ (\S+)", code)[1]).write_text(code)
        elif language == "sh":
            for line in code.splitlines():
                run_line(line, only_check)
        elif language == "math":
            assert "\\" not in convert(code)  # an unknown command would be left as text
        elif language == "bash":
            assert subprocess.run(["bash", "-n"], input=code, text=True).returncode == 0
        else:
            assert language == "text" and page.stem in ("install", "development", "notebooks")


def test_the_links_of_the_readme():
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[0].read_text()):
        assert (ROOT / target).exists(), target
        assert (
            not anchor or f"# {anchor.replace('-', ' ')}\n" in (ROOT / target).read_text().lower()
        )


def test_the_tests_that_the_manual_names_exist():
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    names = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", page.read_text())}
    assert names and all(f"def {name}(" in sources for name in names)
