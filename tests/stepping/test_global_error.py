"""The estimate of the error that the steps leave in a whole run, against closed forms."""

import math

import numpy as np
import pytest
from helpers import final, history, mvpe
from verification import uniform

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.fem.domain import mesh_problem


def creeping(steps, changes=None):
    """Its tip creeps as 5e-8 (1 − exp(−t))."""
    return uniform.bar(1e-7, steps, 4).replace(changes or {})


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("steps", [8, 21, 200])
def test_fixed_steps_state_their_error(steps, order, caplog):
    states = list(mv.Simulation(creeping(steps, {"time.order": order})))
    error = max(abs(s.measures["tip.ux"] + 5e-8 * math.expm1(-s.t)) for s in states)
    assert 1 / 2 < states[-1].time_errors["tip.ux"] / error < 2
    assert not caplog.messages if steps == 200 else "time.step:" in caplog.text or error < 1e-9
    assert "time.order" not in caplog.text


def test_the_command_prints_it(tmp_path, capsys):
    (tmp_path / "a.toml").write_text(case_text(creeping(8), {}))
    assert mvpe("run", tmp_path / "a.toml", "--out", tmp_path, "--no-plots") == 0
    line = next(own for own in capsys.readouterr().out.split("\n") if own.startswith("tip.ux"))
    assert float(line.split()[-1]) == pytest.approx(final(creeping(8)).time_errors["tip.ux"], 0.05)


def test_the_phase_of_cycles_is_warned_of_and_the_advice_gives_one_percent(caplog):
    problem = uniform.bar("1e-7 * sin(t)", 100, 30)
    final(problem)
    step = float(caplog.text.split("shorten it to ")[1].split(",")[0])
    rows = history(problem.replace({"time.step": step}))
    t = rows["t"]
    exact = 2.5e-8 * (np.sin(t) - np.cos(t) + np.exp(-t))
    assert abs(rows["tip.ux"] - exact).max() < 0.015 * np.ptp(exact)
    assert caplog.text.count("time.step:") == 1


def test_it_can_be_turned_off_and_changes_no_fixed_step(caplog):
    without = final(creeping(8, {"time.estimate": False}))
    assert not without.time_errors and not caplog.messages
    assert without.measures == final(creeping(8)).measures


@pytest.mark.parametrize("periods", [4, pytest.param(21, marks=pytest.mark.slow)])
def test_a_free_vibration_meets_the_tolerance(periods, caplog):
    """Against the lowest mode of the cells: ω² = 6 (1 − cos kh)/(h² (2 + cos kh)), with k = π/2."""
    h = 1 / 8
    omega = math.sqrt(2 * 6 * (1 - math.cos(math.pi * h / 2)) / (2 + math.cos(math.pi * h / 2))) / h
    changes = {"initial.velocity": ["1e-7 * sin(pi*x/2)"], "time.step": None}
    problem = uniform.bar(0, 1, periods * 2 * math.pi / omega, rho=1, mu1=0, mu2=0)
    rows = history(problem.replace(changes | {"time.tolerance": 1e-2, "method.beta": 0}))
    exact = 1e-7 / omega * np.sin(omega * rows["t"])
    assert abs(rows["tip.ux"] - exact).max() < 1e-2 * np.ptp(exact) and not caplog.messages


def ball(growth, time):
    """A drained plug that grows freely, to the volume π exp(3 growth t)."""
    return mv.Problem(
        mesh=mv.Box([1, 1], axisymmetric=True),
        material=mv.Material(law="neo-hookean", mu=1, lambda_=1, kappa=1e6),
        load=mv.Load(growth=growth),
        boundary={
            "bottom": mv.Boundary(displacement_y=0),
            **dict.fromkeys(["top", "right"], mv.Boundary(pressure=0)),
        },
        time=time,
        method=mv.Method(degree=1),
    )


@pytest.mark.parametrize("growth", [1, -0.87])
def test_constant_growth_is_exact_in_fixed_steps(growth):
    volume = final(ball(growth, mv.Time(step=0.1, end=2.3))).measures["volume"]
    assert volume == pytest.approx(math.pi * math.exp(6.9 * growth), rel=1e-3)


@pytest.mark.parametrize("growth", [1, -0.87])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_the_errors_of_growth_count_towards_the_tolerance(growth, tolerance):
    volume = final(ball(growth, mv.Time(end=2.3, tolerance=tolerance))).measures["volume"]
    assert volume == pytest.approx(math.pi * math.exp(6.9 * growth), rel=2 * tolerance)


def test_a_rigid_turn_in_fixed_steps_keeps_the_stress():
    turn = ["s*x*cos(a) - y*sin(a) - x", "s*x*sin(a) + y*cos(a) - y"]
    problem = mv.Problem(
        mesh=mv.Box([1, 1]),
        parameters={"s": "1 + 0.1*min(t, 1)", "a": "2*pi*max(t - 1, 0)"},
        material=mv.Material(mu=1, lambda_=1, kappa=1e6),
        boundary={"all": mv.Boundary(where="x > -1", displacement=turn, pressure=0)},
        time=mv.Time(step=0.025, end=2),
        method=mv.Method(degree=1),
    )
    rows = history(problem)
    stretched = 3 / 2 * (1 - 1 / 1.1) ** 2 * 1.1
    assert rows["strain_energy"][rows["t"] >= 1] == pytest.approx(stretched, rel=5e-3)


def test_slight_noise_in_a_table_costs_no_steps():
    t = np.linspace(0, 4, 4001)
    clean = np.interp(t, [0, 1, 2, 4], [0, 0, 1, 1])
    noisy = clean + 3e-4 * np.random.default_rng(0).normal(size=len(t))
    changes = {"time.step": None, "time.tolerance": 1e-2}
    changes["boundary.right.normal_traction"] = "1e-7 * max(0, F(t))"
    smooth, rough = (
        history(creeping(1, changes | {"tables.F": np.column_stack([t, y])}))
        for y in (clean, noisy)
    )
    assert len(rough["t"]) < 2 * len(smooth["t"])
    assert rough["tip.ux"][-1] == pytest.approx(5e-8 * (1 - np.exp(-2) + np.exp(-3)), rel=1e-2)


def test_a_pulse_within_one_fixed_step_is_not_missed():
    """A fluid without elasticity keeps the impulse as a displacement."""
    end = final(
        uniform.bar("1e-7 * exp(-((t - 1.37)/0.003)^2)", 4, 4, mu=0, lambda_=0, mu1=1, mu2=1)
    )
    error = abs(end.measures["tip.ux"] - 1e-7 * 0.003 * math.sqrt(math.pi) / 2)
    assert end.step == 4 and error < 0.2 * end.measures["tip.ux"]
    assert error < 3 * end.time_errors["tip.ux"]


def test_rows_beyond_the_end_do_not_coarsen_a_table():
    t = np.linspace(0, 40, 4001)
    y = np.where(t < 8, 1 + 0.02 * np.random.default_rng(0).normal(size=len(t)), 5000)
    changes = {"time.step": None, "time.tolerance": 1e-3, "tables.F": np.column_stack([t, y])}
    problem = creeping(1, changes | {"boundary.right.normal_traction": "1e-7 * F(t)"})
    assert (mesh_problem(problem).curves["F"].y == y).all()


@pytest.mark.parametrize("load", ["(t > 3)", "(mod(t, 2) < 1)"])
def test_a_single_step_after_a_switch_states_its_error(load):
    problem = creeping(4, {"boundary.right.normal_traction": f"1e-7 * {load}"})
    states, exact = list(mv.Simulation(problem)), [0.0]
    for is_on in (0, 0, 0, 1) if ">" in load else (1, 0, 1, 0):
        exact.append(exact[-1] / math.e + 5e-8 * is_on * (1 - 1 / math.e))
    error = max(abs(s.measures["tip.ux"] - u) for s, u in zip(states, exact, strict=True))
    assert 1 / 2 < states[-1].time_errors["tip.ux"] / error < 2


def test_the_first_steps_of_a_ramp_are_judged(caplog):
    """The pressure of a column that drains rises as √t, and one step misses that by a tenth."""
    sides = {
        "left": {"velocity": [0]},
        "right": {"pressure": 0, "displacement_x": "-min(t, 1)/1e3"},
    }
    changes = {f"boundary.{side}": table for side, table in sides.items()}
    changes |= {"mesh.cells": [10], "material.kappa": 0.5, "material.mu1": 0, "material.mu2": 0}
    final(creeping(16, changes))
    assert "time.step: the steps leave an error" in caplog.text


def test_whole_cycles_take_no_more_steps_than_others():
    changes = {"time.step": None, "time.tolerance": 1e-2}
    whole, other = (
        final(creeping(1, changes | {"boundary.right.normal_traction": f"1e-7 * sin({w} * t)"}))
        for w in ("pi", 3)
    )
    assert whole.step < 1.5 * other.step


def test_a_run_that_resumes_with_shorter_steps_is_judged_by_them(tmp_path, caplog):
    quiet = {"plots": False, "fields": False}
    first = mv.run(creeping(4, {"time.end": 2}), tmp_path, **quiet)
    caplog.clear()
    end = mv.run(creeping(400), tmp_path, resume=True, **quiet)
    assert end.time_errors["tip.ux"] == first.time_errors["tip.ux"]
    assert "time.step:" not in caplog.text
