"""Each public name documents its parameters, and its example runs."""

import inspect
import re

import pytest
from manual import run_example

import mvpe_fd as mv

PUBLIC = {name: getattr(mv, name) for name in mv.__all__ if name != "theory"}
PUBLIC |= {f"theory.{name}": getattr(mv.theory, name) for name in mv.theory.__all__}
RESULTS = ("Fit", "Optimum", "Sensitivity", "State")  # in the examples of what returns them


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in RESULTS])
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_example(PUBLIC[name].__doc__)


@pytest.mark.parametrize("name", PUBLIC)
def test_its_parameters_are_listed(name):
    item = PUBLIC[name]
    if inspect.ismodule(item) or item in (mv.State, mv.Fields) or name.endswith("Error"):
        return
    parents = inspect.getmro(item) if item is mv.Region else [item]
    text = "\n".join(inspect.cleandoc(parent.__doc__) for parent in parents)
    entries = re.findall(r"^([\w, ]+?)(?: : .*)?$", text, re.M)
    assert set(inspect.signature(item).parameters) <= set(", ".join(entries).split(", "))
