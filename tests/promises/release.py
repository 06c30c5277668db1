"""What a release offers. `./run python tests/promises/release.py FILE.json` records it.

Record once, from the release's own code. It uses the public interface alone.
"""

import contextlib
import dataclasses
import inspect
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
CASES = ("paper", "wound", "tumour", "indentation", "cartilage", "spheroid", "burn")
KEYS = ["material.mu1", "material.alpha", "boundary.bottom.pressure", "initial.pressure"]


def parameters(function):
    """[name, kind, default] of each. A default that is an object is known by its class."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return type(value).__name__ if dataclasses.is_dataclass(value) else repr(value)

    listed = inspect.signature(function).parameters.values()
    return [[entry.name, entry.kind.name, default(entry.default)] for entry in listed]


def signatures():
    """By dotted name; None for what is not called."""
    found = {}
    for prefix, module in (("", mv), ("laws.", mv.laws), ("theory.", mv.theory)):
        for name in module.__all__:
            item = getattr(module, name)
            is_error = inspect.isclass(item) and issubclass(item, Exception)
            is_made_by_users = callable(item) and not is_error and item not in (mv.State, mv.Fields)
            found[prefix + name] = parameters(item) if is_made_by_users else None
            if inspect.isclass(item) and not is_error:
                members = {*dir(item), *getattr(item, "__dataclass_fields__", ())}
                for member in sorted(m for m in members if not m.startswith("_")):
                    value = getattr(item, member, None)
                    is_method = inspect.isfunction(value)
                    found[f"{name}.{member}"] = parameters(value) if is_method else None
    return found


def flags():
    found = {}
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            mvpe(command, "--help")
        found[command] = sorted(set(re.findall(r"--[a-z-]+", text.getvalue().split("\n\n")[0])))
    return found


def cases():
    tables = {name: mv.load_case(name).tables() for name in CASES}
    for case in tables.values():  # without the absolute paths
        for table in (case["mesh"], *case["data"].values()):
            table.pop("file", None)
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


RUNS = {
    "layered": lambda: layered(changes={"method.beta": 2e-3}),
    "iterative": lambda: layered(changes={"method.beta": 2e-3, "method.solver": "iterative"}),
    "P1": lambda: small({"method.beta": 1e-3, "method.strain": "P1"}),
    "bar": bar,
    "auto": layered,
    "degree 2": lambda: layered(changes={"method.degree": 2}),
    "species": lambda: carrying({"time.order": 1}),
    "cartilage": lambda: mv.load_case("cartilage"),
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
    record = {"signatures": signatures(), "flags": flags(), "cases": cases()}
    record |= {"runs": {name: run(name) for name in RUNS}, "gradients": gradients()}
    lines = [f"{json.dumps(part)}: {json.dumps(content)}" for part, content in record.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
