"""A loaded, almost impermeable column. The exact pressure is the load, 0 at the drained end."""

import tempfile
from pathlib import Path

import numpy as np
import ufl

import mvpe_fd as mv

LOAD = 1e-6
VISCOUS = {"material.mu1": 1, "material.mu2": 1}
REMODELLING = {"material.alpha": 1}
CREEPING = VISCOUS | REMODELLING
SOFT_END = {"regions.soft.where": "x > 0.75", "regions.soft.mu": 0.05, "regions.soft.lambda": 0.1}
# By t = 10, a layer of about one cell has drained. Otherwise a weak drain would let nothing out.
DRAINING = {"material.kappa": 1e-4}
# About 100 steps between 0.004 and 0.4 long, in no order.
_LENGTHS = 0.4 * 10 ** np.random.default_rng(0).uniform(-2, 0, 100)
CHANGING_STEPS = {"time.step": 10, "time.stops": _LENGTHS.cumsum().tolist()}
TISSUES = {
    "elastic": {},
    "viscous": VISCOUS,
    "remodelling": REMODELLING,
    "both": CREEPING,
    "two layers": CREEPING | SOFT_END | {"regions.soft.mu1": 0.1, "regions.soft.mu2": 0.1},
    "15% load": CREEPING | {"boundary.end.normal_traction": -0.3},
    "changing steps": CREEPING | CHANGING_STEPS,
}


def write_unstructured(path: Path, dimension: int, cells: int) -> None:
    """A Gmsh mesh of the unit square or cube, without groups."""
    import gmsh  # PyPI has none for Linux on ARM

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        if dimension == 2:
            gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        else:
            gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", 1 / cells)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / cells)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def column_mesh(kind: str, dimension: int, cells: int) -> object:
    """The column lies along x. "stretched" cells are ten times as wide as they are long."""
    if kind == "unstructured":
        with tempfile.TemporaryDirectory() as folder:
            write_unstructured(Path(folder) / "column.msh", dimension, cells)
            return mv.make_mesh(mv.MeshFile(Path(folder) / "column.msh"))
    width = 10 if kind == "stretched" else 1
    mesh = mv.make_mesh(mv.Box([cells] * dimension, [1] + [width] * (dimension - 1)))
    if kind == "graded":
        coordinates = mesh.coordinates.dat.data.reshape(-1, dimension)
        coordinates[:, 0] = 1 - (1 - coordinates[:, 0]) ** 2
    return mesh


def column(kind: str, dimension: int, cells: int, changes: dict | None = None) -> mv.Problem:
    width = 10 if kind == "stretched" else 1
    walls = {
        f"{axis} walls": mv.Boundary(
            where=f"min({axis}, {width} - {axis}) < 1e-9", **{f"velocity_{axis}": 0}
        )
        for axis in "yz"[: dimension - 1]
    }
    problem = mv.Problem(
        mesh=column_mesh(kind, dimension, cells),
        material=mv.Material(law="linear", mu=0.5, lambda_=1, kappa=1e-10),
        boundary={
            "base": mv.Boundary(where="x < 1e-9", velocity=[0] * dimension),
            "end": mv.Boundary(where="x > 1 - 1e-9", normal_traction=-LOAD, pressure=0),
            **walls,
        },
        time=mv.Time(step=0.1, end=0.1),
        method=mv.Method(solver="iterative" if dimension == 3 else "direct", degree=1),
    )
    return problem.replace(changes or {})


def overshoot(problem: mv.Problem) -> tuple[float, float]:
    """The excess of the largest pressure over the load, and the mean error, as shares of it."""
    state = mv.Simulation(problem).solve()
    miss = state.evaluate(lambda f: abs(f.pressure / LOAD - 1) * ufl.dx(degree=2))
    return float(np.maximum(0, state.measures["p_max"] / LOAD - 1)), miss / state.measures["volume"]


def held_overshoot(problem: mv.Problem) -> float:
    """The largest overshoot in any step up to t = 10."""
    largest = max(s.measures["p_max"] for s in mv.Simulation(problem.replace({"time.end": 10})))
    return max(0.0, -largest / problem["boundary.end.normal_traction"] - 1)
