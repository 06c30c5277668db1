"""The flags and some results of a release, through the public interface alone.

Record them once, from the release's own code: `./run python tests/promises/release.py FILE.json`.
"""

import contextlib
import io
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from helpers import carrying, layered, mvpe, small

import mvpe_fd as mv

COMMANDS = ("run", "sweep", "sensitivity", "fit", "check", "plot")
KEYS = ["material.mu1", "material.alpha", "boundary.bottom.pressure", "initial.pressure"]


def flags():
    found = {}
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            mvpe(command, "--help")
        found[command] = sorted(set(re.findall(r"--[a-z-]+", text.getvalue().split("\n\n")[0])))
    return found


def cases():
    tables = {"paper": mv.load_case("paper").tables()}
    tables["defaults"] = mv.Problem(mesh=mv.Box([1]), time=mv.Time(step=1, end=1)).tables()
    return tables


def bar():
    return mv.Problem(
        mesh=mv.Box([8]),
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(normal_traction=-0.1, pressure=0),
        },
        time=mv.Time(step=0.1, end=0.4),
        method=mv.Method(beta="paper"),
    )


# The upgrade step for a species that drifts.
FILTERS = {f"boundary.{side}.species_inflow.b": 0 for side in ("bottom", "right")}
# And that for the method of "auto".
FIRST_METHOD = {"method.degree": 1, "method.drain": "strong", "method.stiffness": "moduli"}
FIRST_METHOD |= {"method.steps": "plain"}
RUNS = {
    "layered": lambda: layered(changes={"method.beta": 2e-3}),
    "iterative": lambda: layered(changes={"method.beta": 2e-3, "method.solver": "iterative"}),
    "P1": lambda: small({"method.beta": 1e-3, "method.strain": "P1"}),
    "bar": bar,
    "auto": lambda: layered(changes=FIRST_METHOD),
    "degree 2": lambda: layered(changes=FIRST_METHOD | {"method.degree": 2}),
    "species": lambda: carrying({"time.order": 1} | FILTERS | FIRST_METHOD),
    "cartilage": lambda: mv.load_case("cartilage", FIRST_METHOD),
}


def run(name):
    """The files of a run, its history and its final arrays."""
    with tempfile.TemporaryDirectory() as folder:
        mv.run(RUNS[name](), folder, plots=False)
        rows = np.genfromtxt(Path(folder) / "history.csv", delimiter=",", dtype=str)
        with np.load(Path(folder) / "final.npz") as arrays:
            return {
                "files": sorted(str(p.relative_to(folder)) for p in Path(folder).rglob("*.*")),
                "history": {column[0]: column[1:].astype(float).tolist() for column in rows.T},
                "final": {key: arrays[key].tolist() for key in arrays},
            }


def gradients():
    return {
        column: mv.sensitivity(RUNS["layered"](), column, [*KEYS, "method.beta"]).gradient
        for column in ("tv", "a.uy")
    }


if __name__ == "__main__":
    record = {"flags": flags(), "cases": cases()}
    record |= {"runs": {name: run(name) for name in RUNS}, "gradients": gradients()}
    lines = [f"{json.dumps(part)}: {json.dumps(content)}" for part, content in record.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
