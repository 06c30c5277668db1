"""Every kind of problem resumes: on two ranks, with the other solver, and on one rank again."""

import numpy as np
import pytest
from helpers import assert_same_fields, carrying, final, history, layered, python, read_csv
from model.test_no_fluid import block
from physics.test_large_strains_combined import growing
from physics.test_terms import damaged, own_file
from physics.test_tools import indented

import mvpe_fd as mv

FIXED = {
    "time.tolerance": None,
    "time.step": 5,
    "method.solver": "direct",
    "measures.peak.max": "p",
}
PROBLEMS = {
    "every input": (layered, "direct"),
    "no fluid": (block, "direct"),
    "large strains": (growing, "iterative"),
    "a tool": (indented, "iterative"),
    "species": (lambda: carrying({"method.degree": 2, "method.solver": "iterative"}), "iterative"),
    "a user's term": (damaged, "iterative"),
    "spheroid": (lambda: mv.load_case("spheroid", FIXED), "direct"),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "spheroid")) for n in PROBLEMS]
)
def test_a_resumed_run_equals_an_unbroken_one(name, tmp_path):
    make, solver = PROBLEMS[name]
    first, second, third = (make().replace({"time.end": n * make().time.step}) for n in (1, 2, 3))
    mv.run(first, tmp_path, plots=False)
    flags = [f"--set=time.end={second.time.end}", f"--set=method.solver={solver}", "--no-plots"]
    flags += ["--resume", "--out", tmp_path, "--extension", own_file("damage")]
    result = python("-m", "mvpe_fd", "run", tmp_path / "resolved.toml", *flags, ranks=2)
    assert result.returncode == 0, result.stderr
    mv.run(third, tmp_path, resume=True, plots=False)

    stored, rows = np.load(tmp_path / "final.npz"), read_csv(tmp_path / "history.csv")
    assert_same_fields(stored, final(third).arrays(), 1e-6)
    for column, values in history(third).items():
        if column != "newton":
            allowed = 1e-6 * abs(values).max() + 1e-12
            assert rows[column] == pytest.approx(values, rel=0, abs=allowed), column
