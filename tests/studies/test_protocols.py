"""Every command and study, on one protocol with all three kinds of stage."""

import dataclasses
import json
import math

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import central_difference, final, history, mvpe, python
from scipy.optimize import brentq
from verification import protocols
from verification.protocols import column, confined_stress, shake

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text

PISTON, FORCE = "boundary.right.displacement", "force.right.x"
TARE, DEPTH = "stages.tare.set.boundary.right.normal_traction", "parameters.depth"
STAGES = {
    "tare": {"kind": "equilibrium", "set": {"boundary.right.normal_traction": -0.05}},
    "press": {"duration": 2.1, "set": {PISTON: ["-depth * min(stage_time, 1)"]}},
    "rest": {"kind": "equilibrium"},
    "shake": shake([0.01, 0.1]),
    "release": {"duration": 1, "set": {"boundary.right.normal_traction": "-0.01 * t"}},
}
FIXED = {"time.step": 0.25}


def protocol(changes=None):
    return column(STAGES, {"mesh.cells": [8], DEPTH: 0.1, "time.tolerance": 1e-2} | (changes or {}))


def fixed(changes=None):
    return protocol({"time.tolerance": None} | FIXED | (changes or {}))


def at_rest(tare=-0.05, depth=0.1):
    return confined_stress(brentq(lambda s: confined_stress(s) - tare, 0.5, 1) - depth)


@pytest.fixture
def case(tmp_path):
    (tmp_path / "a.toml").write_text(case_text(protocol(), {}))
    return tmp_path / "a.toml"


def test_the_files_of_a_run_on_one_rank_and_on_two(case, tmp_path, capsys):
    assert mvpe("run", case, "--out", tmp_path / "one") == 0
    assert "release" in capsys.readouterr().out
    results = mv.Results(tmp_path / "one")
    rows = results.history
    assert np.unique(rows["stage"]).tolist() == [1, 2, 3, 5] and rows["t"][-1] == 3.1
    assert rows[FORCE][rows["stage"] == 3] == pytest.approx([at_rest()], rel=1e-5)
    assert abs(results.arrays(2.1)["p"]).max() < 1e-6  # the last state of that time
    for name in ("oscillation.png", "oscillation.shake.csv", "history.png", "tissue.png"):
        assert (tmp_path / "one" / name).exists()
    flags = ["--out", tmp_path / "two", "--no-plots"]
    done = python("-m", "mvpe_fd", "run", tmp_path / "one/resolved.toml", *flags, ranks=2)
    assert done.returncode == 0, done.stderr
    other = mv.Results(tmp_path / "two")
    assert other.history["top.ux"][-1] == pytest.approx(rows["top.ux"][-1], rel=1e-3)
    for name in (f"amplitude.{FORCE}", f"phase.{FORCE}"):
        assert other.oscillations["shake"][name] == pytest.approx(
            results.oscillations["shake"][name], 1e-5
        )


def test_a_run_resumes_in_any_stage(tmp_path, monkeypatch):
    monkeypatch.setattr("mvpe_fd.results.writer._SHORTEST_PAUSE", 0)
    monkeypatch.setattr("mvpe_fd.results.writer._PAUSE_PER_COST", 0)
    whole, options = history(protocol()), {"plots": False, "fields": False, "resume": True}
    rest = int(np.flatnonzero(whole["stage"] == 3)[0])

    class Stop(Exception):
        pass

    for row in (2, 9, rest, rest + 1, rest + 7):

        def stop(state, row=row):
            if state.step == row:
                raise Stop

        with pytest.raises(Stop):
            mv.run(protocol(), tmp_path, progress=stop, **options)
        if row == 2:  # as if the run had gone on past its last checkpoint
            (tmp_path / "oscillation.shake.csv").write_text("frequency\n7\n")
    with pytest.raises(mv.InputError, match="stages.press.duration has changed"):
        mv.run(protocol({"stages.press.duration": 3}), tmp_path, **options)
    with pytest.raises(mv.InputError, match="stages.more was added"):
        mv.run(protocol({"stages.more.duration": 3}), tmp_path, **options)
    assert "shake" in mv.run(protocol(), tmp_path, **options).oscillations
    assert mv.Results(tmp_path).oscillations["shake"]["frequency"].tolist() == [0.01, 0.1]
    resumed = mv.Results(tmp_path).history
    for name in ("t", FORCE, "base.p"):
        assert resumed[name] == pytest.approx(whole[name], rel=1e-9, abs=1e-12)
    assert mv.run(protocol({"stages.release.duration": 2}), tmp_path, **options).t == 4.1


def test_the_gradient_of_a_late_result_by_early_keys():
    keys = [TARE, DEPTH, "material.kappa", "stages.press.duration"]
    of = f"top.ux + at.press.{FORCE} + integral.base.p + peak.{FORCE}"
    result = mv.sensitivity(fixed(), of, keys, verify=True)
    assert min(result.taylor.values()) > 1.9
    scheduled = mv.sensitivity(fixed(), of, keys, snapshots=2)
    assert scheduled.gradient == pytest.approx(result.gradient, rel=1e-7)
    for key in (TARE, "stages.press.duration"):
        swept = mv.sweep(fixed(), key, fixed()[key] * np.array([1 - 1e-4, 1, 1 + 1e-4]), of=of)
        slope = (swept[of][2] - swept[of][0]) / (2e-4 * fixed()[key])
        assert [result.gradient[key], swept[f"d{of}"][1]] == pytest.approx([slope] * 2, rel=1e-4)


def test_a_checked_gradient_of_an_equilibrium():
    result = mv.sensitivity(protocol(), f"at.rest.{FORCE}", [TARE, DEPTH])
    exact = [(at_rest(tare=-0.05 + h) - at_rest()) / h for h in [1e-7]]
    exact.append((at_rest(depth=0.1 + 1e-7) - at_rest()) / 1e-7)
    assert list(result.gradient.values()) == pytest.approx(exact, rel=1e-4)


def test_the_gradient_of_a_phase():
    of = f"at.shake.phase.{FORCE}"
    result = mv.sensitivity(fixed(), of, [TARE, "material.kappa"], verify=True)
    assert min(result.taylor.values()) > 1.9

    def phase(problem):
        return final(problem).oscillations["shake"][f"phase.{FORCE}"][-1]

    assert result.gradient[TARE] == pytest.approx(central_difference(fixed(), TARE, phase), 1e-3)
    with pytest.raises(mv.InputError, match="an oscillation has no adjoint"):
        mv.reduced_functional(fixed(), of, TARE)


def test_a_users_tape_runs_through_stages_and_into_another_problem():
    mesh = mv.make_mesh(fixed().mesh)
    tare = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=-0.05)
    first = dataclasses.replace(fixed(), mesh=mesh).replace({TARE: tare})
    second = dataclasses.replace(first, stages={}, time=mv.Time(step=0.25, end=0.5))
    with pyadjoint.set_working_tape(), pyadjoint.stop_annotating():
        pyadjoint.continue_annotation()
        force = mv.Simulation(second, start=final(first)).solve().measures[FORCE]
        pyadjoint.pause_annotation()
        reduced = pyadjoint.ReducedFunctional(force, pyadjoint.Control(tare))
        assert abs(float(reduced.derivative().dat.data_ro[0])) > 0
        assert pyadjoint.taylor_test(reduced, tare, fd.Function(tare)) > 1.9


def test_a_fit_to_a_sweep_a_stage_and_a_curve_of_stress_against_stretch(tmp_path):
    frequencies, stretches = np.logspace(-2, 0, 5), np.linspace(0.75, 0.95, 5)
    stiffness = protocols.dynamic_stiffness(frequencies)
    tables = {
        "sweep": {"frequency": frequencies, f"phase.{FORCE}": np.degrees(np.angle(stiffness))},
        "curve": {"top.ux": stretches - 1, FORCE: [confined_stress(s) for s in stretches]},
        "late": {"t": [0.5, 1], "top.ux": [-0.225, -0.3]},
    }
    for name, table in tables.items():
        rows = np.transpose(list(table.values()))
        np.savetxt(tmp_path / name, rows, delimiter=",", header=",".join(table), comments="")
    stages = {
        "shake": shake([1]),
        "load": {"kind": "equilibrium", "duration": 1, "set": {PISTON: ["-depth * stage_time"]}},
        "more": {"kind": "equilibrium", "duration": 1},
    }
    data = {
        "data.sweep": {"file": tmp_path / "sweep", "stage": "shake"},
        "data.curve": {"file": tmp_path / "curve", "against": "top.ux"},
        "data.late": {"file": tmp_path / "late", "stage": "more"},
    }
    start = {"material.mu": 0.4, "material.kappa": 0.3, DEPTH: 0.2}
    fit = mv.fit(column(stages, data | start), None, list(start))
    assert fit.converged
    assert list(fit.parameters.values()) == pytest.approx([0.25, 0.1, 0.15], rel=0.005)


def test_an_optimum_an_error_bar_and_a_band(case, tmp_path):
    rest = f"at.rest.{FORCE}"
    found = mv.optimise(
        fixed(), [DEPTH], maximise=DEPTH, subject_to=f"{rest} >= {at_rest(depth=0.2)}"
    )
    assert found.converged and found.parameters[DEPTH] == pytest.approx(0.2, rel=1e-4)

    assert mvpe("converge", case, "--of", rest, "top.ux", "--out", tmp_path, "--no-plots") == 0
    converged = json.loads((tmp_path / "converge.json").read_text())
    assert converged[rest]["value"] == pytest.approx(at_rest(), rel=1e-5)
    assert converged["top.ux"]["error"] < 0.02 * abs(converged["top.ux"]["value"])

    uncertain = fixed({f"uncertain.{DEPTH}": {"uniform": [0.09, 0.11]}})
    band = mv.uncertainty(uncertain, rest, runs=8).results[rest]
    assert band["mean"] == pytest.approx(at_rest(), rel=0.005)


def test_a_parameter_that_selects_a_side_in_a_stage_has_no_derivative():
    pad = {"boundary.pad.where": "abs(x - wiggle) < 0.1", "boundary.pad.pressure": 0.01}
    problem = column({"wet": {"kind": "equilibrium", "set": pad}})
    with pytest.raises(mv.InputError, match="stages.wet.set.boundary.pad.where uses it"):
        mv.sensitivity(problem, "base.p", ["parameters.wiggle"])


def test_a_users_tape_has_the_initial_value_of_a_new_field():
    mesh = mv.make_mesh(fixed().mesh)
    amount = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=2)
    first = dataclasses.replace(fixed(), mesh=mesh, stages={}, time=mv.Time(step=0.5, end=0.5))
    second = first.replace({"species.n.initial": amount, "measures.n_all.integral": "n"})
    start = final(first)
    with pyadjoint.set_working_tape(), pyadjoint.stop_annotating():
        pyadjoint.continue_annotation()
        total = mv.Simulation(second, start=start).solve().measures["n_all"]
        pyadjoint.pause_annotation()
        reduced = pyadjoint.ReducedFunctional(total, pyadjoint.Control(amount))
        assert reduced.derivative().dat.data_ro[0] == pytest.approx(1)


def test_a_sweep_moves_a_side_that_a_stage_selects():
    pad = {"boundary.pad.where": "abs(x - wiggle) < 0.1", "boundary.pad.inflow": 0.01}
    problem = column({"wet": {"duration": 0.1, "set": pad}}, {"boundary.right.pressure": None})
    problem = problem.replace({PISTON: None})
    swept = mv.sweep(problem, "parameters.wiggle", [0, 1], of="base.p")
    runs = [final(problem.replace({"parameters.wiggle": x})).measures["base.p"] for x in (0, 1)]
    assert swept["base.p"] == pytest.approx(runs) and runs[0] > 100 * abs(runs[1])


def test_data_against_a_column_that_falls_and_is_then_held(tmp_path):
    """They belong to the ramp, so the relaxation that follows must not change the fit."""
    stages = {"press": {"duration": 4, "set": {PISTON: ["-0.1 * min(stage_time, 1)"]}}}
    problem = column(stages, FIXED)
    rows = history(problem)
    table = np.column_stack([rows["top.ux"], rows[FORCE]])[1:5]
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=f"top.ux,{FORCE}", comments="")
    changes = {"data.a": {"file": tmp_path / "a.csv", "against": "top.ux"}, "material.mu": 0.4}
    fit = mv.fit(problem.replace(changes), None, ["material.mu"])
    assert fit.parameters["material.mu"] == pytest.approx(problem["material.mu"], rel=1e-4)


def test_phases_in_degrees_do_not_drown_small_amplitudes_in_a_fit(tmp_path):
    """Only the amplitudes tell the modulus of an elastic column, whose phases are all but zero."""
    elastic = {"relaxation.fast": None, "material.kappa": math.inf, "material.lambda": 0}
    rows = f"frequency,amplitude.{FORCE},phase.top.ux\n1,2e-6,1\n2,2e-6,-1\n3,2e-6,1\n"
    (tmp_path / "a.csv").write_text(rows)
    changes = {"material.mu": 3e-6, "material.mu1": 0, "data.a.file": tmp_path / "a.csv"}
    problem = column({"shake": shake([1])}, elastic | changes | {"data.a.stage": "shake"})
    assert mv.fit(problem, None, ["material.mu"]).parameters["material.mu"] == pytest.approx(1e-6)


def test_a_fit_asks_for_an_sd_where_one_row_cannot_tell_its_noise(tmp_path):
    (tmp_path / "rest.csv").write_text(f"t,{FORCE}\n0,{at_rest()}\n")
    (tmp_path / "press.csv").write_text("t,top.ux\n" + "1.5,-0.15\n" * 5)
    data = {f"data.{n}": {"file": tmp_path / f"{n}.csv", "stage": n} for n in ("rest", "press")}
    found = mv.fit(fixed(data), None, [DEPTH])
    assert [note.split(":")[0] for note in found.warnings if "too few rows" in note] == [FORCE]


def test_data_that_do_not_suit_their_stage(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(f"t,{FORCE}\n0,0\n2.5,-0.1\n")
    untouched = {"kind": "equilibrium", "remove": [PISTON]}
    free = fixed({"data.a.file": tmp_path / "a.csv", "stages.tare": untouched})
    (tmp_path / "a.toml").write_text(case_text(free, {}))
    assert mvpe("check", tmp_path / "a.toml") == 2
    assert f"it has {FORCE} at a time in stages.tare" in capsys.readouterr().err
    assert mvpe("check", tmp_path / "a.toml", "--set", "data.a.stage=release") == 2
    assert "give it offset = -2.1" in capsys.readouterr().err
