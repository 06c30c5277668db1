"""Several ranks give the results of one.

One rank goes first, as every rank would otherwise compile the same forms.
"""

import json

import meshio
import numpy as np
import pytest
from helpers import (
    SMALL_FLAGS,
    assert_same_fields,
    carrying,
    final,
    history,
    layered,
    python,
    read_csv,
    small,
)

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.mesh.reading import read_geometry

KEYS = ["material.young", "boundary.bottom.pressure", "parameters.lift"]


def on_two(*arguments):
    return python("-m", "mvpe_fd", *arguments, ranks=2)


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(case_text(layered(), {}))
    return tmp_path / "case.toml"


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_gradients(solver, case, tmp_path):
    flags = [
        f"--set=method.solver={solver}",
        "--of",
        "a.uy",
        "--wrt",
        *KEYS,
        "--out",
        tmp_path,
        "--no-plots",
    ]
    expected = mv.sensitivity(layered(changes={"method.solver": solver}), "a.uy", KEYS).gradient
    result = on_two("sensitivity", case, *flags, "--snapshots=2", "--verify")
    assert result.returncode == 0, result.stderr
    gradient = json.loads((tmp_path / "sensitivity.json").read_text())["gradient"]
    assert gradient == pytest.approx(expected, rel=1e-6)


def test_steps_that_adapt_and_their_gradient(case, tmp_path):
    adapt = ["--set=time.tolerance=0.03", "--set=time.order=2", "--out", tmp_path, "--no-plots"]
    problem = layered(changes={"time.tolerance": 0.03})
    rows, expected = history(problem), mv.sensitivity(problem, "a.uy", KEYS).gradient
    assert on_two("run", case, *adapt).returncode == 0
    for name, values in rows.items():
        assert read_csv(tmp_path / "history.csv")[name] == pytest.approx(values, rel=1e-6), name
    assert on_two("sensitivity", case, *adapt, "--of=a.uy", "--wrt", *KEYS).returncode == 0
    gradient = json.loads((tmp_path / "sensitivity.json").read_text())["gradient"]
    assert gradient == pytest.approx(expected, rel=1e-6)


def test_a_sweep_shares_out_its_values(tmp_path):
    expected = mv.sweep(small(), "method.beta", [0, 1e-3, 2e-3])
    result = on_two(
        "sweep", "paper", *SMALL_FLAGS, "--out", tmp_path, "--over", "method.beta", 0, 1e-3, 2e-3
    )
    assert result.returncode == 0, result.stderr
    for name, values in read_csv(tmp_path / "sweep.csv").items():
        assert values == pytest.approx(expected[name]), name


def test_a_users_mesh_and_a_fit():
    script = """
import firedrake as fd, mvpe_fd as mv
problem = mv.Problem(
    mesh=fd.UnitSquareMesh(6, 6, diagonal="right"), load=mv.Load(body_force=[0, 1]),
    boundary={1: mv.Boundary(velocity=[0, 0]), 2: mv.Boundary(pressure=0)},
    time=mv.Time(step=0.1, end=0.2),
)
state = mv.Simulation(problem).solve()
data = {"t": [0.2], "tv": [state.measures["tv"]]}
fit = mv.fit(problem.replace({"material.rho": 2}), data, "material.rho")
numbers = [fit.parameters["material.rho"], *state.arrays()["p"].tolist()]
if fd.COMM_WORLD.rank == 0:
    print(numbers)
"""
    one, two = (python("-c", script, ranks=ranks) for ranks in (1, 2))
    assert two.returncode == 0, two.stderr
    assert json.loads(two.stdout) == pytest.approx(json.loads(one.stdout), abs=1e-8)
    assert json.loads(two.stdout)[0] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    ("setting", "status", "text"),
    [("probes.a=[2, 2]", 2, "probes.a"), ("load.fluid_source=-1e9", 1, "Likely cause")],
)
def test_failures_end_all_ranks_with_one_message(setting, status, text, tmp_path):
    result = on_two("run", "paper", *SMALL_FLAGS, "--set", setting, "--out", tmp_path, "--no-plots")
    assert result.returncode == status
    assert result.stderr.count(text) == 1 and "Traceback" not in result.stderr


@pytest.mark.parametrize("start", ["pass", "from mpi4py import MPI"])
def test_an_error_is_reported_though_the_first_rank_is_late(start):
    script = f"""
import sys, time
from mvpe_fd.cli import console, main
{start}
time.sleep(4 * console.is_first_rank())
sys.exit(main(["run", "paper", "--set", "material.rho=-1"]))
"""
    result = python("-c", script, ranks=2)
    assert result.returncode == 2 and result.stderr.count("mvpe: error: material.rho") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "output"),
    [("direct", {}), ("iterative", {"output.every": 0.1})],
)
def test_four_ranks_write_the_frames_of_one(solver, output, tmp_path):
    problem = carrying({"method.solver": solver, **output})
    mv.run(problem, tmp_path / "one", plots=False)
    flags = [tmp_path / "one/resolved.toml", "--out", tmp_path / "four", "--no-plots"]
    result = python("-m", "mvpe_fd", "run", *flags, ranks=4)
    assert result.returncode == 0, result.stderr
    one, four = (meshio.read(tmp_path / n / "fields/step_000003.vtu") for n in ("one", "four"))
    assert np.array_equal(four.points, one.points)
    assert np.array_equal(four.cells[0].data, one.cells[0].data)
    found = four.point_data | four.cell_data
    for name, values in (one.point_data | one.cell_data).items():
        assert abs(np.subtract(found[name], values)).max() < 1e-6 * np.abs(values).max(), name
    rows = read_csv(tmp_path / "four/history.csv")
    for name in ("tv", "volume", "total.a", "force.left.x", "corner.uy"):
        assert rows[name] == pytest.approx(history(problem)[name], rel=1e-6), name


@pytest.mark.slow
def test_no_step_sends_a_field_to_all_ranks(tmp_path):
    script = """
import pickle, sys, mvpe_fd as mv
from mpi4py import MPI
from mvpe_fd.parallel import Rows

def dumps(message, protocol=None):
    text = pickle.dumps(message)
    # The rows of a frame and of a checkpoint go to the first rank alone.
    sizes.append(0 if isinstance(message, Rows) and not is_for_all() else len(text))
    return text

def is_for_all():
    return sys._getframe(2).f_code.co_name != "on_first_rank"

def progress(state):
    largest.append(max(sizes))
    sizes.clear()

sizes, largest = [], []
MPI.pickle.__init__(dumps, pickle.loads)
problem = mv.load_case(sys.argv[1], {"mesh.cells": [32, 32], "time.tolerance": 0.1})
state = mv.run(problem, sys.argv[2], plots=False, progress=progress)
sizes.clear()
state.arrays()
if MPI.COMM_WORLD.rank == 0:
    print([max(largest[2:]), max(sizes)])
"""
    (tmp_path / "case.toml").write_text(case_text(carrying(), {}))
    result = python("-c", script, tmp_path / "case.toml", tmp_path / "out", ranks=2)
    assert result.returncode == 0, result.stderr
    in_steps, for_arrays = json.loads(result.stdout)
    assert in_steps < 8 * 33**2 / 4 < for_arrays


def test_each_rank_refines_its_own_part_into_the_cells_of_the_whole_mesh(tmp_path):
    box = read_geometry(mv.Box([3, 3, 3]))
    inside = ((box.points > 0) & (box.points < 1)).all(axis=1, keepdims=True)
    # Uneven cells, so that each of a tetrahedron's three diagonals is the shortest somewhere.
    points = box.points + inside * np.random.default_rng(0).uniform(-0.1, 0.1, box.points.shape)
    blocks = [("tetra", box.cells), ("triangle", box.facets[box.facet_groups[0].members])]
    tags = [1 + (box.centres[:, 0] > 1 / 3), np.full(18, 1)]
    meshio.Mesh(points, blocks, cell_data={"m": tags}).write(tmp_path / "uneven.vtu")
    script = """
import firedrake as fd, mvpe_fd as mv, numpy as np
from mvpe_fd.fem.domain import Domain
from mvpe_fd.mesh.reading import read_geometry
for stated in (
    mv.Box([200]), mv.Box([16, 18], scale=3), mv.Box([6, 6, 6]),
    mv.Box([3, 3, 3], refine=1, grading=[5, 1, 0.5]), mv.MeshFile("uneven.vtu", refine=2, scale=2),
):
    mesh, whole = mv.make_mesh(stated), read_geometry(stated)
    assert mesh.sfBC_orig is None  # Firedrake was not given the fine mesh to distribute
    domain = Domain(mesh, whole)
    own = np.concatenate(mesh.comm.allgather(domain.own_cells))
    assert np.array_equal(np.sort(own), np.arange(len(whole.cells)))
    assert abs(len(domain.own_cells) / len(own) - 0.5) < 0.05
assert np.isclose(fd.assemble(1 * fd.ds(domain=mesh)), 24)
assert np.isclose(fd.assemble(1 * fd.ds(1, domain=mesh)), 4)
part = whole.volumes[whole.cell_groups[0].members].sum()
assert np.isclose(fd.assemble(1 * fd.dx(1, domain=mesh)), part)
"""
    result = python("-c", script, ranks=2, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


def test_a_mesh_that_the_ranks_refine_gives_the_results_of_one(tmp_path):
    flags = ["--set=mesh.refine=2", "--out", tmp_path, "--no-plots"]
    expected = final(small({"mesh.refine": 2})).arrays()
    result = on_two("run", "paper", *SMALL_FLAGS, *flags)
    assert result.returncode == 0, result.stderr
    assert_same_fields(np.load(tmp_path / "final.npz"), expected, 1e-9)
