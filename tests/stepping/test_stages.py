"""Protocols, against closed forms and against runs without stages."""

import dataclasses
import math

import numpy as np
import pytest
from helpers import final, history
from scipy.optimize import brentq
from verification import protocols
from verification.protocols import KAPPA, column, confined_stress, cycles_in_time, response, shake

import mvpe_fd as mv
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.model.protocol import Protocol

PISTON, FORCE = "boundary.right.displacement", "force.right.x"


def settle(changes=None, **more):
    return {"kind": "equilibrium", "set": changes, **more}


def without_stages(problem, end, changes):
    return dataclasses.replace(problem, stages={}, time=mv.Time(end=end)).replace(changes)


def ends(rows, name):
    return rows[name][np.diff(rows["stage"], append=0) != 0]


def test_a_transient_that_is_cut_into_stages(caplog):
    """The ramp is inherited by the second stage, and the third goes on from where that ends."""
    cut = column(
        {
            "a": {"duration": 1.5, "set": {PISTON: ["-0.1 * min(stage_time / 2, 1)"]}},
            "b": {"duration": 3.5},
            "c": {"duration": 5, "set": {PISTON: ["0.02 * min(stage_time, 1) + 0.01 * (t > 8)"]}},
        }
    )
    whole = {PISTON: ["-0.1 * min(t / 2, 1) + 0.02 * min(max(t - 5, 0), 1) + 0.01 * (t > 8)"]}
    rows = history(cut)
    times = [1, 1.5, 2, 3, 5, 6, 7, 9, 10]
    uncut = history(without_stages(cut, 10, whole | {"time.stops": times}))
    for name in (FORCE, "base.p", "top.ux"):
        found, exact = (np.interp(times, own["t"], own[name]) for own in (rows, uncut))
        assert found == pytest.approx(exact, abs=1e-3 * np.ptp(uncut[name])), name
    assert ends(rows, "t").tolist() == [1.5, 5, 10] and set(rows["stage"]) == {1, 2, 3}


def test_a_tare_load_a_hold_and_a_squeeze_by_half(caplog):
    stages = {
        "tare": settle({"boundary.right.normal_traction": -0.05}),
        "hold": {"duration": 3, "set": {PISTON: [0]}},
        "squeeze": settle({PISTON: [-0.5 + 0.04]}),
    }
    rows = history(column(stages))
    tared = brentq(lambda s: confined_stress(s) + 0.05, 0.5, 1)
    assert ends(rows, "top.ux") == pytest.approx(np.array([0, 0, -0.46]) + tared - 1, rel=1e-5)
    assert ends(rows, FORCE) == pytest.approx([-0.05, -0.05, confined_stress(tared - 0.46)], 1e-5)
    assert ends(rows, "t").tolist() == [0, 3, 3] and len(rows["t"]) < 40 and not caplog.messages


def test_an_equilibrium_is_the_end_of_a_very_long_transient():
    problem = column({"squeeze": settle({PISTON: [-0.5]})})
    slow = without_stages(problem, 1e4, {PISTON: ["-0.5 * min(t / 1000, 1)"]})
    for own in (problem, slow):
        assert final(own).measures[FORCE] == pytest.approx(confined_stress(0.5), rel=1e-4)


def test_a_steady_flow_compresses_the_column_as_darcy_says():
    """The total stress is uniform, so dσ/dx = dp/dx = −q/κ on the deformed column."""
    flow = {"boundary.left.inflow": 0.05, "boundary.right.normal_traction": -0.3}
    found = final(column({"flow": settle(flow)})).measures

    def stretch(stress):
        return brentq(lambda s: confined_stress(s) - stress, 0.1, 9)

    def initial_length(length):
        x = np.linspace(0, length, 400)
        return np.trapezoid([1 / stretch(-0.3 + 0.05 / KAPPA * own) for own in x], x)

    length = brentq(lambda own: initial_length(own) - 1, 0.5, 2)
    assert 1 + found["top.ux"] == pytest.approx(length, rel=1e-3)
    assert found["base.p"] == pytest.approx(0.05 / KAPPA * length, rel=1e-3)
    assert found["outflow.right"] == pytest.approx(0.05, rel=1e-5)


def plug(stages, changes=None):
    """A cylinder of radius and height 1 under a frictionless platen, which drains at its side."""
    platen = mv.Tool(shape="plane", tip=[0, 1], direction=[0, -1], touches="top")
    problem = mv.Problem(
        mesh=mv.Box([3, 1], axisymmetric=True),
        material=mv.Material(law="neo-hookean", mu=1, lambda_=2, kappa=0.1),
        boundary={"bottom": mv.Boundary(displacement_y=0), "right": mv.Boundary(pressure=0)},
        tools={"platen": platen},
        method=mv.Method(degree=1),
        probes={"rim": [1, 1]},
        stages={name: mv.Stage(**stage) for name, stage in stages.items()},
    )
    return problem.replace(changes or {})


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_plug_squeezed_by_half_while_sealed_and_then_drained(solver):
    stages = {
        "tare": settle({"tools.platen.force": 1e-6}, remove=["boundary.right"]),
        "sealed": settle({"tools.platen.displacement": 0.5}),
        "drained": settle({"boundary.right.pressure": 0}),
    }
    rows = history(plug(stages, {"method.solver": solver}))
    wide = brentq(lambda s: s**2 - 1 + 2 * math.log(0.5 * s**2), 1, 2)
    forces = [math.pi * (2 - 0.25) / 0.5, math.pi * (wide**2 - 0.25) / 0.5]
    assert ends(rows, "force.platen")[1:] == pytest.approx(forces, rel=1e-3)
    assert ends(rows, "rim.ux")[1:] == pytest.approx([2**0.5 - 1, wide - 1], rel=1e-3)
    assert ends(rows, "volume")[1] == pytest.approx(math.pi, rel=1e-6)
    assert np.isnan(rows["outflow.right"][:-1]).all() and abs(rows["outflow.right"][-1]) < 1e-6


def test_slow_processes_follow_the_clock_in_an_equilibrium():
    """A free column grows as exp(Γt), however slowly it would drain, and a species decays."""
    changes = {"load.growth": 0.3, "material.kappa": 1e-9, "boundary.right.displacement": None}
    changes["species.c"] = {"initial": 1, "reaction": "-c", "diffusion": 0.1}
    stages = {"start": settle(), "grow": settle(duration=2), "stop": settle()}
    rows = history(column(stages, changes))
    assert ends(rows, "volume") == pytest.approx(np.exp([0, 0.6, 0.6]), rel=1e-3)
    assert ends(rows, "total.c") == pytest.approx(np.exp([0, -2, -2]), abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({PISTON: None, "boundary.left.displacement": None}, mv.InputError, "no one equilibrium"),
        (
            {PISTON: None, "boundary.right.pressure": None, "boundary.left.inflow": 1e-3},
            mv.SimulationError,
            "inflow goes on changing the volume of a sealed body",
        ),
        ({"boundary.right.normal_traction": 3}, mv.SimulationError, "past the limit"),
    ],
)
def test_an_equilibrium_that_does_not_exist(changes, error, message):
    linear = {"material.law": "linear", "material.rho": 1}
    removed = [key for key, value in changes.items() if value is None]
    stage = settle({k: v for k, v in changes.items() if v is not None}, remove=removed)
    with pytest.raises(error, match=f"stages.last: .*{message}"):
        final(column({"last": stage}, linear))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_dynamic_stiffness_over_five_decades(solver, caplog):
    frequencies = np.logspace(-3, 2, 11)
    fine = {"mesh.cells": [80], "mesh.grading": [0.01], "method.solver": solver}
    state = final(column({"shake": shake(frequencies)}, fine))
    exact = protocols.dynamic_stiffness(frequencies)
    assert abs(response(state, FORCE) / exact - 1).max() < 0.005 and not caplog.messages
    table = state.oscillations["shake"]
    assert table[f"phase.{FORCE}"] == pytest.approx(np.degrees(np.angle(exact)), abs=0.2)
    assert table["amplitude.top.ux"] == pytest.approx(1) and (state.t, state.step) == (0, 0)


def test_an_oscillation_about_a_squeeze_equals_small_cycles():
    steps = {"time.step": 0.05, "time.order": 2, "time.estimate": False}
    stages = {
        "squeeze": settle({PISTON: [-0.3]}),
        "shake": shake([0.2]),
        "cycles": {"duration": 20, "set": {PISTON: ["1e-4 * sin(0.4 * pi * stage_time)"], **steps}},
    }
    states = list(mv.Simulation(column(stages)))
    rows = {name: np.array([s.measures[name] for s in states]) for name in states[0].measures}
    for name in (FORCE, "base.p"):
        in_time = cycles_in_time(rows, name, 0.2) / 1e-4
        assert response(states[-1], name)[0] == pytest.approx(in_time, rel=0.01)


def test_the_first_resonance_of_a_bar():
    """Under a traction, the tip's phase passes −90° at a quarter wave: f = √(H/ρ)/(4L)."""
    elastic = {"material.rho": 4, "material.kappa": math.inf, "relaxation.fast": None}
    frequencies = np.linspace(0.11, 0.14, 61)
    stage = shake(frequencies, "boundary.right.normal_traction", "wiggle")
    table = final(column({"shake": stage}, elastic)).oscillations["shake"]
    assert np.interp(90, -table["phase.top.ux"], frequencies) == pytest.approx(0.125, rel=0.005)
    assert table["amplitude.top.ux"].max() > 100


def test_a_moving_state_and_a_thin_layer_are_warned_of(caplog):
    stages = {"press": {"duration": 1, "set": {PISTON: ["-0.01 * t"]}}, "shake": shake([1e4])}
    final(column(stages, {"material.mu1": 0}))
    assert "stages.shake: it oscillates about a state that is still moving" in caplog.text
    assert "thicker than the layer that drains in a cycle" in caplog.text


def test_a_ring_that_has_grown_unevenly_springs_open():
    a, b = 0.8, 0.15
    rows = history(protocols.ring(a, b))
    inner, outer, start = (
        np.array([x + rows[f"{name}.ux"][-1], rows[f"{name}.uy"][-1]])
        for name, x in (("inner", -1), ("outer", -1.25), ("start", 1))
    )
    opening = math.pi - math.atan2(*(outer - inner)[::-1])
    assert opening == pytest.approx((1 - a) * math.pi, rel=0.01)
    chord = 2 * (1 + b / a) * math.sin(a * math.pi / 2)
    assert np.linalg.norm(inner - start) == pytest.approx(chord, rel=0.01)
    assert rows["strain_energy"][-1] < 0.01 * rows["strain_energy"][-2]


def test_a_script_carries_a_state_into_another_problem():
    squeezed = final(column({"squeeze": settle({PISTON: [-0.3]})}))
    held = without_stages(column({"any": settle()}), 1, {PISTON: [-0.3]})
    rows = mv.Simulation(held, start=squeezed).history()
    assert rows[FORCE] == pytest.approx(confined_stress(0.7), rel=1e-5)
    with pytest.raises(mv.InputError, match="start: .* another mesh"):
        mv.Simulation(held.replace({"mesh.cells": [7]}), start=squeezed)


def test_stages_that_change_only_numbers_have_the_same_forms():
    stages = {
        "a": {"duration": 1, "set": {PISTON: ["-0.1 * stage_time"]}},
        "b": {"duration": 2, "set": {"material.kappa": 3}},
        "c": settle({PISTON: [0.1], "material.mu": 1, "relaxation.fast.time": 5}),
        "d": settle(duration=1),
    }
    models = Protocol(mesh_problem(column(stages))).models
    assert len({tuple(form.signature() for form in own.all_forms()) for own in models}) == 1


def test_a_platen_that_is_glued_on_then_pulls_and_one_that_is_removed_lets_go():
    platen = {"shape": "plane", "tip": [1], "direction": [-1], "touches": "right", "porous": True}
    stages = {
        "swell": settle({"load.active_stress": -0.1}, remove=[PISTON]),
        "touch": settle({"tools.platen": platen | {"force": 0.01}}),
        "pull": settle({"tools.platen.contact": "glued", "tools.platen.displacement": -0.2}),
        "free": settle(remove=["tools.platen"]),
    }
    rows = history(column(stages))
    swollen, touched = (brentq(lambda s, f=f: confined_stress(s) - f, 1, 2) for f in (0.1, 0.09))
    lengths = [swollen, touched, touched + 0.2, swollen]
    assert 1 + ends(rows, "top.ux") == pytest.approx(lengths, rel=1e-4)
    pulling = 0.1 - confined_stress(touched + 0.2)
    assert rows["force.platen"][2:4] == pytest.approx([0.01, pulling], rel=1e-3)


def test_an_oscillation_under_a_sphere_equals_small_cycles():
    ball = {"shape": "sphere", "radius": 2, "tip": [0, 1], "direction": [0, -1], "touches": "top"}
    key, steps = "tools.ball.displacement", {"time.step": 0.025, "time.order": 2}
    stages = {
        "press": settle({key: 0.08}),
        "shake": shake([1], key, "wiggle"),
        "cycles": {"duration": 4, "set": {key: "1e-5 * sin(2 * pi * stage_time)"}},
    }
    changes = {"tools.platen": None, "tools.ball": ball, "parameters.wiggle": 0, **steps}
    states = list(
        mv.Simulation(plug(stages, changes | {"mesh.cells": [6, 4], "time.estimate": False}))
    )
    rows = {name: np.array([s.measures[name] for s in states]) for name in ("t", "force.ball")}
    in_time = cycles_in_time(rows, "force.ball", 1) / 1e-5
    assert response(states[-1], "force.ball")[0] == pytest.approx(in_time, rel=0.01)


def test_a_removed_key_returns_to_its_default():
    stages = {"on": settle(), "off": settle(remove=["load.active_stress"])}
    rows = history(column(stages, {"load.active_stress": 0.05}))
    assert ends(rows, FORCE) == pytest.approx([0.05, 0], abs=1e-7)


def test_the_displacements_of_a_case_count_from_the_initial_mesh_after_a_start():
    twice = final(column({"a": settle({PISTON: [-0.1]}), "b": settle({PISTON: [-0.1]})}))
    later = column({"a": settle(), "b": settle({PISTON: [-0.1]})}, {PISTON: [-0.3]})
    rows = mv.Simulation(later, start=twice).history()
    assert ends(rows, "top.ux") == pytest.approx([-0.3, -0.4])


def test_a_porous_platen_shakes_a_very_viscous_column_as_a_piston_does():
    frequencies, platen = np.array([0.01, 1, 100]), "tools.platen.displacement"
    tool = {"shape": "plane", "tip": [1], "direction": [-1], "touches": "right", "porous": True}
    changes = {"material.mu1": 100, "method.drain": "strong"}
    piston = column({"a": settle({PISTON: [-0.1]}), "shake": shake(frequencies)}, changes)
    stages = {"a": settle({platen: 0.1}), "shake": shake(frequencies, platen, "wiggle")}
    pressed = final(column(stages, changes | {"boundary.right": None, "tools.platen": tool}))
    assert response(pressed, "force.platen") == pytest.approx(response(final(piston), FORCE), 0.01)
    lost = -2j * np.pi * frequencies * response(pressed, "volume")
    assert response(pressed, "outflow.platen") == pytest.approx(lost, rel=1e-3)


def test_a_sealed_column_through_which_as_much_leaves_as_enters():
    flow = {"boundary.left.inflow": 1e-4, "boundary.right.inflow": -1e-4}
    for stage in (settle(flow), {"duration": 1000, "set": flow}):
        found = final(column({"flow": stage | {"remove": [PISTON]}})).measures
        assert found["volume"] == pytest.approx(1, abs=1e-9)
        assert found["base.p"] == pytest.approx(0.5e-4 / KAPPA, rel=1e-2)


def test_a_growth_that_is_zero_can_drive_an_oscillation():
    """A free, drained column has d(length)/dt = Γ."""
    stage = {"kind": "oscillation", "frequencies": [1e-4], "drive": "load.growth"}
    state = final(column({"shake": stage | {"remove": [PISTON]}}))
    assert response(state, "volume")[0] == pytest.approx(1 / (2e-4j * np.pi), rel=0.02)


@pytest.mark.parametrize(("pull", "count"), [(0.1, 1), (-0.1, 0)])
def test_a_tool_that_is_added_inside_the_deformed_tissue(pull, count, caplog):
    platen = {"shape": "plane", "tip": [1], "direction": [-1], "touches": "right", "porous": True}
    stages = {
        "pull": settle({"boundary.right.normal_traction": pull}),
        "press": settle({"tools.platen": platen | {"displacement": 0.2}}),
    }
    assert final(column(stages)).measures["top.ux"] == pytest.approx(-0.2, rel=1e-3)
    assert caplog.text.count("deep in the deformed tissue") == count
