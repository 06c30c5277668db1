"""Runs the examples on a page of the manual."""

import doctest
import re
import shlex
import subprocess
from pathlib import Path

from helpers import ROOT, mvpe
from latex2mathml.converter import convert

import mvpe_fd as mv
from mvpe_fd.cli.arguments import make_parser

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These pages compile large forms of their own, so the quick test only checks their cases.
SLOW = (
    "artery", "baths", "burn", "cortex", "creep", "curl", "dosing", "dynamic", "nanoindentation",
    "own-mesh", "skin-strip", "stages", "tumours",
)  # fmt: skip
# The bundled cases are large; here they only show that the commands work.
SHRUNK = {"wound": "[12, 12]", "tumour": "[4, 4, 4]", "indentation": None, "spheroid": None}


def blocks_of(text):
    """The language and the code of each block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S)


def run_blocks(blocks, only_check=False):
    names = {}
    for language, code in blocks:
        if language == "python" and not re.match(r"# \w+\.py\n", code):
            program = compile(code, "example", "exec")
            if not only_check:
                exec(program, names)
        elif language in ("python", "toml", "csv", "inp"):
            Path(re.match(r"[#*]+ (\S+)", code)[1]).write_text(code)
        elif language == "pycon":
            run_example(code)
        elif language == "sh":
            for line in code.splitlines():
                run_line(line, only_check)
        elif language == "math":
            assert "\\" not in convert(code)  # an unknown command would be left as text
        elif language == "bash":
            assert subprocess.run(["bash", "-n"], input=code, text=True).returncode == 0
        else:
            assert language == "text"


def run_example(text):
    example = doctest.DocTestParser().get_doctest(text, {"mv": mv}, "example", None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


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
