"""Rigid tools: closed forms, balances, and their combinations with everything else."""

import json

import meshio
import numpy as np
import pytest
from helpers import (
    assert_right_gradients,
    assert_same_fields,
    central_difference,
    final,
    history,
    mvpe,
    read_csv,
)
from verification import contact, uniform
from verification.contact import DEPTH, between_platens, half_space
from verification.hyperelastic import LAWS

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.mesh.checks.cautions import cautions

slow = pytest.mark.slow
# In, further in, quickly out, clear of the tissue, and in again.
PATH = [[0, 0], [1, 0.05], [2, 0.1], [3, 0.01], [4, -0.05], [5, 0.1]]
# The same contact at tiny strains, as a step conserves volume only to first order in its strain.
SHALLOW = {"tables.path": [[t, 1e-5 * s] for t, s in PATH], "tools.probe.radius": 8e5}


def indented(changes=None, length=1.0, stress=1.0, time=1.0):
    """A small layer under a sphere, with the forms of `half_space`, and in any units."""
    sizes = {
        "mesh.cells": [12, 8],
        "mesh.size": [3 * length, 2 * length],
        "mesh.grading": [8, 0.2],
        "material.mu": stress,
        "material.lambda": 0.7 * stress,
        "material.kappa": 0.02 * length**2 / (stress * time),
        "tools.probe.tip": [0, 2 * length],
        "tools.probe.radius": 8 * length,
        "tools.probe.displacement": "path(t)",
        "tables.path": [[t * time, s * length] for t, s in PATH],
        "time.step": time,
        "time.end": 5 * time,
        "time.stops": None,
    }
    return half_space("sphere", sizes).replace(changes or {})


@pytest.mark.parametrize(
    "shape", ["sphere", pytest.param("cone", marks=slow), pytest.param("punch", marks=slow)]
)
def test_the_instant_and_the_final_force_on_a_half_space(shape):
    assert contact.limits(shape) == pytest.approx((0, 0), abs=0.03)


@slow
def test_the_relaxation_under_a_porous_punch():
    assert contact.porous_punch() < 0.03


def test_mandels_slab_under_a_force():
    assert max(contact.mandel()) < 0.01


@slow
def test_the_creep_of_an_unconfined_plug():
    assert contact.creep() < 0.01


def test_the_contact_grows_opens_and_closes_again(caplog):
    rows = history(indented())
    area, force = rows["area.probe"], rows["force.probe"]
    assert 0 < area[1] < area[2] and area[3] < area[1] and area[4] == force[4] == 0 < area[5]
    assert rows["displacement.probe"] == pytest.approx([s for _, s in PATH])
    assert "retried" not in caplog.text


def test_forces_balance_and_what_leaves_is_the_volume_lost():
    rows = history(indented(SHALLOW))
    assert rows["force.probe"] == pytest.approx(rows["force.bottom.y"], rel=1e-7, abs=1e-12)
    lost = -np.diff(rows["volume"])
    assert rows["outflow.top"][1:] == pytest.approx(lost, abs=2e-4 * lost.max())


def test_a_sealed_tool_lets_nothing_through_and_the_rest_of_its_side_drains():
    wide = {"tools.probe.radius": 1e6, "time.end": 2, "material.kappa": 10}
    assert abs(history(indented(wide))["outflow.top"]).max() < 1e-12
    arrays = final(indented({"time.end": 2})).arrays()
    on_top, is_pressed = arrays["X"][:, 1] == 2, arrays["contact_pressure"] > 0
    peak = arrays["p"].max()
    assert abs(arrays["p"][on_top & ~is_pressed]).max() < 1e-4 * peak
    assert arrays["p"][is_pressed].min() > 0.1 * peak


def test_the_contact_pressure_is_hertzs():
    arrays = final(half_space("sphere")).arrays()
    r, found = arrays["X"][-61:, 0], arrays["contact_pressure"][-61:]
    peak = 4 / np.pi * DEPTH / (1 - contact.NU)
    inner = (r > 0.1) & (r < 0.8)
    assert found[inner] == pytest.approx(peak * np.sqrt(1 - r[inner] ** 2), rel=0.05)


def test_any_units_give_the_same():
    plain, scaled = history(indented()), history(indented(None, 1e-6, 1e4, 1e-3))
    assert scaled["force.probe"] / 1e-8 == pytest.approx(plain["force.probe"], rel=1e-7, abs=1e-12)


def test_an_ambient_pressure_changes_no_force_of_a_tool():
    bath = {"initial.pressure": 5, "boundary.top.pressure": 5, "boundary.right.pressure": 5}
    plain = history(indented(dict.fromkeys(bath, 0)))["force.probe"]
    assert history(indented(bath))["force.probe"] == pytest.approx(plain, rel=1e-6, abs=1e-9)


def test_gradients_through_a_contact():
    keys = ["material.mu", "material.lambda", "material.kappa", "tools.probe.radius"]
    assert_right_gradients(indented(), "force.probe", keys)


def test_a_resumed_run_draws_the_tool(tmp_path):
    (tmp_path / "a.toml").write_text(case_text(indented(), {}))
    out = tmp_path / "out"
    mv.run(indented({"time.end": 2}), out, plots=False)
    mv.run(indented(), out, resume=True)
    assert (out / "contact.png").exists() and (out / "tools.pvd").read_text().count("DataSet") == 6
    tool = meshio.read(out / "tools/step_000005.vtu")
    assert (tool.points + tool.point_data["u"])[:, 1].min() == pytest.approx(2 - 0.1)
    assert mvpe("plot", out, "--fields", "contact_pressure") == 0
    assert mvpe("check", tmp_path / "a.toml", "--plot", "--out", out) == 0
    with pytest.raises(mv.InputError, match="tools.probe.porous"):
        mv.run(indented({"tools.probe.porous": True, "time.end": 6}), out, resume=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tools.probe.tip": [0, 2.5]}, "tools.probe: it never touches"),
        ({"mesh.grading": [1, 1]}, "so its force may be"),
        ({"mesh.cells": [24, 2], "mesh.grading": [8, 1]}, "times as deep as its radius"),
        ({"mesh.cells": [16, 8]}, "so its time of relaxation"),
    ],
)
def test_warnings(changes, message, caplog):
    final(indented(changes))
    assert message in caplog.text


@pytest.mark.parametrize(("degree", "is_warned"), [(1, True), (2, False)])
def test_a_punch_whose_edge_misses_the_nodes_is_warned_of(degree, is_warned):
    mesh = {"mesh.cells": [10, 4], "mesh.size": [4, 100], "mesh.grading": None}
    found = cautions(mesh_problem(half_space("punch", mesh | {"method.degree": degree})))
    assert any("lie at 0.8000 of its radius" in text for text in found) == is_warned


def test_a_sealed_and_confined_body_is_warned_of(caplog):
    walls = {"boundary.right.velocity_x": 0, "tools.probe.radius": 1e6, "time.end": 1}
    final(indented(walls | {"tables.path": [[0, 0], [1, 1e-4]]}))
    assert "the tissue enters it" in caplog.text


def test_a_tool_that_meets_a_support_later_is_an_error():
    clamped = {"boundary.right.displacement": [0, 0], "tools.probe.radius": 60}
    with pytest.raises(mv.SimulationError, match="Stopped at .* tools.probe: it presses on the"):
        final(indented(clamped | {"material.law": "linear"}))


def pressed(changes=None):
    """Mandel's slab under a large force, in a few steps."""
    own = {"mesh.cells": [6, 3], "tools.platen.force": 0.1, "time.tolerance": None}
    return between_platens(
        False, own | {"time.step": 0.1, "time.end": 0.3, "time.order": 2}
    ).replace(changes or {})


def test_a_tool_under_a_force_moves_until_it_touches():
    near, far = history(pressed()), history(pressed({"tools.platen.tip": [0, 1.7]}))
    assert far["force.platen"][1:] == pytest.approx(0.1, rel=1e-8)
    assert far["displacement.platen"][1:] - 0.7 == pytest.approx(near["displacement.platen"][1:])


def test_gradients_of_the_travel_under_a_force():
    keys, of = ["material.mu", "material.kappa", "tools.platen.force"], "displacement.platen"
    result = mv.sensitivity(pressed(), of, keys, verify=True)
    assert min(result.taylor.values()) > 1.9
    wanted = central_difference(pressed(), keys[1], lambda p: final(p).measures[of])
    assert result.gradient[keys[1]] == pytest.approx(wanted, rel=1e-5)


def test_the_iterative_solver_balances_a_force():
    found = final(pressed({"method.solver": "iterative"})).arrays()
    assert_same_fields(found, final(pressed()).arrays(), 1e-6)


def turned_block(angle, dimension=2, changes=None):
    """A block that stands in the corner of two rollers, and is pressed on part of its top."""
    mesh = mv.make_mesh(mv.Box([4] * dimension))
    turn = np.eye(dimension)
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn.T
    sides = {
        4: mv.Boundary(normal_traction=f"-0.1 * (x * {turn[0, 0]} + y * {turn[1, 0]})", pressure=0)
    }
    sides |= {5: mv.Boundary(velocity_z=0)} if dimension == 3 else {}
    walls = {"wall": (1, turn[:, 0]), "floor": (3, turn[:, 1])}
    tools = {
        name: mv.Tool(
            shape="plane", tip=[0] * dimension, direction=normal, touches=side, contact="roller"
        )
        for name, (side, normal) in walls.items()
    }
    if not angle:
        sides, tools = sides | {1: mv.Boundary(velocity_x=0), 3: mv.Boundary(velocity_y=0)}, {}
    problem = mv.Problem(
        mesh=mesh,
        material=pressed().material,
        boundary=sides,
        tools=tools,
        time=pressed().time,
        probes={"far": turn.sum(axis=1)},
        method=mv.Method(degree=1),
    )
    row = final(problem.replace(changes or {})).measures
    motion = [row[f"far.u{axis}"] for axis in "xyz"[:dimension]] @ turn
    return [*motion, row["p_max"], row["force.floor" if angle else "force.3.y"]]


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=slow)])
def test_a_block_on_inclined_rollers_equals_the_upright_one(dimension):
    assert turned_block(0.6, dimension) == pytest.approx(turned_block(0, dimension), rel=2e-3)


@slow
def test_a_glued_platen_equals_a_grip():
    tool = {"tools.platen.force": None, "tools.platen.displacement": "0.3 * t"}
    tool["material.law"] = "linear"
    glued = final(pressed(tool | {"tools.platen.contact": "glued"})).measures
    grip = {"tools.platen": None, "boundary.top.displacement": [0, "-0.3 * t"]}
    grip["material.law"] = "linear"
    gripped = final(pressed(grip)).measures
    assert glued["force.platen"] == pytest.approx(-gripped["force.top.y"], rel=2e-3)


@slow
@pytest.mark.parametrize(
    "changes",
    [
        {"tools.probe.porous": True, "boundary.top": None, "time.tolerance": 0.03},
        {
            "tools.probe.contact": "glued",
            "method.degree": 2,
            "time.end": 3,
            "tables.path": [[0, 0], [2, 0.1], [3, 0.08]],
        },
        LAWS["holmes-mow"]
        | {"tools.probe.displacement": None, "tools.probe.force": "3 * abs(path(t))"}
        | {"time.step": 0.5},  # a longer one may be split by one solver and not by the other
    ],
    ids=["porous, adaptive", "glued, degree 2", "hyperelastic, force"],
)
def test_both_solvers_and_their_tangents_agree(changes):
    problem, of = indented(changes), ["force.probe", "displacement.probe", "volume"]
    direct, iterative = (
        mv.sweep(problem.replace({"method.solver": solver}), "material.kappa", [0.02], of=of)
        for solver in ("direct", "iterative")
    )
    for name in (*of, "dvolume"):
        assert iterative[name] == pytest.approx(direct[name], rel=1e-4), name
    if not problem.time.tolerance:
        response = "displacement.probe" if problem.tools["probe"].force else "force.probe"
        for name in ("volume", response):
            wanted = central_difference(
                problem, "material.kappa", lambda p, name=name: final(p).measures[name]
            )
            assert direct[f"d{name}"] == pytest.approx(wanted, rel=1e-4)


def test_a_tool_whose_force_passes_through_zero():
    """It then rests on the tissue so lightly that round-off can lift it."""
    pushed = {"tools.probe.displacement": None, "tools.probe.force": "3 * abs(path(t))"}
    problem = indented(LAWS["holmes-mow"] | pushed | {"time.step": 0.5})
    rows = history(problem)
    assert rows["t"][-1] == 5 and abs(rows["force.probe"][1:]).min() < 1e-9


@slow
def test_a_porous_tool_drains_a_sealed_side():
    rows = history(indented(SHALLOW | {"tools.probe.porous": True, "boundary.top": None}))
    lost = -np.diff(rows["volume"])
    assert rows["outflow.probe"][1:] == pytest.approx(lost, abs=2e-4 * lost.max())
    assert lost[0] > 0 == rows["outflow.probe"][4]


@slow
@pytest.mark.parametrize("degree", [1, 2])
def test_a_sphere_in_3d_equals_that_of_revolution(degree):
    cells, ramp = (
        12 // degree,
        {"time.end": 2, "method.degree": degree, "boundary.right.velocity": [0, 0]},
    )
    ring = final(indented(ramp | {"mesh.cells": [cells, cells]})).measures
    quarter = {
        "mesh.axisymmetric": None, "mesh.cells": [cells] * 3, "mesh.size": [2.7, 2, 2.7],
        "mesh.grading": [8, 0.2, 8], "tools.probe.tip": [0, 2, 0],
        "tools.probe.direction": [0, -1, 0],
        "boundary.left.velocity_x": 0, "boundary.back.velocity_z": 0, "method.solver": "iterative",
        **{f"boundary.{side}": {"velocity": [0, 0, 0]} for side in ("bottom", "right", "front")},
    }  # fmt: skip
    found = final(indented(ramp | quarter)).measures
    assert 4 * found["force.probe"] == pytest.approx(ring["force.probe"], rel=0.05)


@slow
def test_a_fit_finds_the_moduli_and_the_permeability_from_far_off(tmp_path):
    truth = {"material.mu": 1, "material.lambda": 0.7, "material.kappa": 0.2}
    test = {"tables.path": [[0, 0], [0.01, 0.1]], "time.step": 2, "time.end": 20}
    problem = indented(test | truth | {"time.stops": np.geomspace(0.01, 2, 14).tolist()})
    rows = history(problem)
    sd = np.full(len(rows["t"]), 0.002 * rows["force.probe"].max())
    noise = np.random.default_rng(0).normal(scale=sd)
    start = {"material.mu": 3, "material.lambda": 0.7 / 3, "material.kappa": 0.6}
    data = {"t": rows["t"], "force.probe": rows["force.probe"] + noise, "force.probe.sd": sd}
    found = mv.fit(problem.replace(start), data, list(truth))
    for key, value in truth.items():
        assert abs(found.parameters[key] - value) < 3 * found.standard_errors[key] < 0.2 * value


@slow
def test_the_bundled_creep_recovers_when_its_weight_is_lifted(tmp_path):
    lifted = ["--set=tools.platen.force=weight * (t <= 4000)", "--set=time.end=20000"]
    assert mvpe("run", "creep", "--out", tmp_path, *lifted) == 0
    travel = read_csv(tmp_path / "history.csv")["displacement.platen"]
    assert travel.max() == pytest.approx(0.5 / (4 * np.pi * 0.5), rel=0.1)
    assert abs(travel[-1]) < 0.01 * travel.max()
    assert json.loads((tmp_path / "run.json").read_text())["format"] == 2


def test_a_platen_that_is_pulled_a_little_lets_go():
    def pressed(baseline):
        platen = {"shape": "plane", "tip": [1], "direction": [-1], "touches": "right"}
        changes = {"tools.platen": platen | {"force": "F(t)", "porous": True}}
        changes |= {"tables.F": [[0, 0], [1, baseline], [2, 0.1]], "boundary.right": None}
        return uniform.bar(0, 2, 2, mu1=0, mu2=0).replace(changes)

    assert history(pressed(-1e-4))["force.platen"] == pytest.approx([0, 0, 0.1], abs=1e-8)
    with pytest.raises(mv.InputError, match="cannot pull, but is -0.05 at t = 1"):
        final(pressed(-0.05))


def test_no_warning_of_relaxation_where_nothing_drains(caplog):
    final(indented({"mesh.cells": [16, 8], "material.kappa": 0, "boundary.top.pressure": None}))
    assert "time of relaxation" not in caplog.text


def test_the_area_of_a_contact_follows_hertz_between_the_nodes():
    """The sphere is so large that the strains are tiny. A node adds a fifth to the area."""
    changes = {
        "tools.probe.radius": 1e4,
        "tables.ramp": [[0, 0.005], [1, 0.01]],
        "material.kappa": 1e6,
    }
    steps = {"time.end": 1, "time.step": 0.05, "time.tolerance": None, "time.estimate": False}
    rows = history(mv.load_case("nanoindentation", changes | steps))
    area, hertz = rows["area.probe"][1:], np.pi * 1e4 * rows["displacement.probe"][1:]
    assert area == pytest.approx(hertz, rel=0.06)
    assert np.diff(area).max() < 2 * np.diff(hertz).max()


def test_the_area_of_a_punch_is_its_face():
    problem = half_space("punch")
    assert history(problem)["area.probe"] == pytest.approx(
        np.pi * problem["tools.probe.radius"] ** 2, rel=0.02
    )


def test_a_porous_sphere_sinks_in_without_a_failed_step(caplog):
    changes = {"mesh.cells": [60, 16], "tables.ramp": [[0, 0], [3, 1]], "boundary.top": None}
    steps = {"time.end": 1.6, "time.step": 0.04, "time.tolerance": None, "time.estimate": False}
    rows = history(mv.load_case("nanoindentation", changes | steps | {"tools.probe.porous": True}))
    assert "diverged" not in caplog.text and rows["t"][-1] == 1.6
