"""Bodies that buckle or snap, against the theories of beams, plates and films."""

import json
import math

import firedrake as fd
import numpy as np
import pytest
from benchmarks.cartilage_block import block
from helpers import driver_of, final, history, mvpe, python, read_csv
from verification import buckling
from verification.buckling import STRIP_ONSET, film, plate, rise_of_the_strip, strip

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.results.paraview import read_vtu
from mvpe_fd.solver.buckling.check import StabilityCheck

ADAPTIVE = {"time.step": None, "time.tolerance": 0.01}
AT_REST = {"time.end": None, "time.step": None, "stages.rest": {"kind": "equilibrium"}}
PUSHED = {"parameters.rate": 0, "parameters.push": 3e-3}
LINEAR = {"material.law": "linear"}


def rise(state):
    return state.measures["middle.uy"]


@pytest.mark.parametrize(
    "changes",
    [{}, {"time.step": 3}, ADAPTIVE, {"method.solver": "iterative"}, LINEAR, LINEAR | ADAPTIVE],
    ids=str,
)
def test_a_growing_strip_buckles_as_eulers(changes):
    state = final(strip(changes))
    assert state.onsets == pytest.approx([STRIP_ONSET / 1e-3], rel=0.01)
    assert abs(rise(state)) == pytest.approx(rise_of_the_strip(3e-3), rel=0.01)


@pytest.mark.parametrize("changes", [{}, AT_REST, LINEAR, LINEAR | AT_REST], ids=str)
def test_a_sudden_load_far_past_the_onset(changes, caplog):
    state = final(strip(PUSHED | changes))
    assert state.onsets == pytest.approx([0], abs=1e-3)
    assert abs(rise(state)) == pytest.approx(rise_of_the_strip(3e-3), rel=0.01)
    assert not [message for message in caplog.messages if "error" in message]


def test_a_viscous_strip_folds_at_the_rate_of_its_theory():
    """Its mode grows as exp ∫ (ε/ε₀ − 1)/τ dt, from 1% of about its thickness."""
    viscous = {"material.mu1": 0.4, "material.mu2": 0.2, "time.step": 0.025, "time.order": 2}
    viscous |= {"time.end": 0.5}
    rows = history(strip(viscous | {"parameters.rate": 0, "parameters.push": 2 * STRIP_ONSET}))
    early, late = (abs(np.interp(t, rows["t"], rows["middle.uy"])) for t in (0.15, 0.45))
    assert 0.003 < early < 0.03
    assert math.log(late / early) == pytest.approx(0.3 / 0.2, rel=0.05)


@pytest.mark.parametrize(("weight", "step"), [(1e-9, 0.5), (-1e-9, 0.5), (-3e-8, 0.15)])
def test_the_smallest_load_picks_the_side(weight, step):
    state = final(strip({"parameters.weight": weight, "time.step": step}))
    assert rise(state) == pytest.approx(-np.sign(weight) * rise_of_the_strip(3e-3), rel=0.01)
    assert state.onsets == pytest.approx([STRIP_ONSET / 1e-3] * len(state.onsets), rel=0.05)


@pytest.mark.parametrize("changes", [{}, LINEAR], ids=str)
def test_the_key_changes_nothing_below_the_onset_and_all_above_it(changes):
    stable = strip(changes | {"time.end": 1.2, "time.step": 0.3})
    followed, ignored = history(stable), history(stable.replace({"method.buckling": "ignore"}))
    assert all(np.array_equal(followed[name], ignored[name]) for name in followed)
    flat = final(strip(changes | {"method.buckling": "ignore"}))
    assert abs(rise(flat)) < 1e-6 and not flat.onsets


@pytest.mark.parametrize("changes", [{}, ADAPTIVE], ids=str)
def test_a_film_wrinkles_with_the_right_number_of_waves(changes, caplog):
    state = final(film(changes=changes))
    onset, wavelength = buckling.wrinkles(50)
    waves, amplitude = buckling.waves_and_amplitude(state)
    assert state.onsets == pytest.approx([onset / 0.01], rel=0.1)
    assert waves == round(64 / wavelength) / 2
    assert amplitude == pytest.approx(math.sqrt(0.07 / onset - 1), rel=0.1)
    assert not [message for message in caplog.messages if "cells wide" in message]


def wet_film(end):
    """It stops growing between the onsets of the drained and of the undrained tissue."""
    soft = {"material.lambda": 0, "regions.film.lambda": 0, "boundary.top.pressure": 0}
    slow = {"material.kappa": 1e-3, "regions.film.kappa": 1, "time.end": end}
    growth = {"regions.film.growth": [["0.01 * (t < 5.8)", 0], [0, 0]]}
    return film(changes=soft | slow | growth | ADAPTIVE)


def test_a_run_that_ends_before_its_tissue_can_fold_warns_of_that_alone(caplog):
    assert not final(wet_film(30)).onsets
    assert [message[:27] for message in caplog.messages] == ["The run ends past the onset"]


def test_a_block_that_grows_freely_has_no_false_mode(caplog):
    """A check over a very long time would find one, and the iterative solver would fail on it."""
    problem = mv.Problem(
        mesh=mv.Box([8, 8]),
        material=mv.Material(young=1, poisson=0.3, kappa=1, mu1=0, mu2=0, rho=0, alpha=0),
        load=mv.Load(growth=0.03),
        boundary={
            "bottom": mv.Boundary(velocity_y=0),
            "left": mv.Boundary(velocity_x=0),
            "top": mv.Boundary(pressure=0),
        },
        time=mv.Time(step=1, end=10, estimate=False),
        method=mv.Method(solver="iterative", degree=1),
    )
    assert not final(problem).onsets
    assert not [text for text in caplog.messages if "buckling" in text or "failed" in text]


def test_an_added_mode_makes_no_spike():
    """The fold draws in the most fluid when it grows fastest, long after the onset."""
    states = list(mv.Simulation(wet_film(3000)))
    fastest = max(states, key=lambda state: abs(state.measures["outflow.top"]))
    assert fastest.t > 3 * states[-1].onsets[0]


def test_waves_of_a_few_cells_are_the_meshs(caplog):
    final(film(changes={"mesh.cells": [5, 4], "time.end": 9}))
    assert "so the mesh sets its size" in caplog.text


@pytest.mark.parametrize("is_round", [False, True])
def test_a_clamped_plate_buckles_as_kirchhoffs(is_round):
    state = final(plate(is_round))
    assert state.onsets == pytest.approx([buckling.onset_of_the_plate(is_round) / 1e-3], rel=0.05)
    assert abs(state.arrays()["u"][:, -1]).max() > 0.3


def arch(changes):
    """The strip is pushed into an arch, and then loaded against its rise."""
    return strip(PUSHED | {"parameters.weight": -1e-8, "parameters.load": 4e-6} | changes)


def test_an_arch_snaps_through_at_one_load_whatever_the_steps():
    states = [final(arch(steps)) for steps in ({"time.step": 1.5}, {"time.step": 0.3}, ADAPTIVE)]
    snaps = [state.onsets[-1] for state in states]
    assert snaps[0] > 0.5 and snaps == pytest.approx([snaps[0]] * 3, rel=0.01)
    assert [rise(state) for state in states] == pytest.approx([rise(states[0])] * 3, rel=1e-6)
    assert rise(states[0]) < -rise_of_the_strip(3e-3)


def column(changes):
    """A cantilever that is pushed along its axis by f times Euler's load."""
    problem = mv.Problem(
        mesh=mv.Box([20, 2], [20, 1]),
        material=buckling.SOLID,
        parameters={"f": 0, "w": 0, "crit": math.pi**2 * (8 / 3) / (48 * 20**2)},
        boundary={
            "left": mv.Boundary(displacement=[0, 0]),
            "right": mv.Boundary(traction=["-f*crit", "w*crit"]),
        },
        time=mv.Time(end=1),
        probes={"tip": [20, 0.5]},
    )
    return problem.replace(changes)


def test_a_column_that_straightens_has_no_further_onset():
    stages = {
        "stages.load": {"kind": "equilibrium", "set": {"parameters.f": 1.1}},
        "stages.half": {"kind": "equilibrium", "set": {"parameters.f": 0.5}},
    }
    state = final(column({"time.end": None} | stages))
    assert state.onsets == [0] and abs(state.measures["tip.uy"]) < 1e-3


def test_a_slow_fold_grows_with_its_load():
    """Its start must not depend on the slight bend that the mesh gives."""
    wet = {"mesh.cells": [16, 4], "material.kappa": 0.0338, "time.end": 4}
    loads = (f"{f} * min(t / 0.01, 1)" for f in (1.19, 1.195, 1.2))
    tips = [abs(final(column(wet | {"parameters.f": f})).measures["tip.uy"]) for f in loads]
    assert tips == sorted(tips) and tips[1] == pytest.approx(math.sqrt(tips[0] * tips[2]), rel=0.03)


def test_a_column_tips_over_on_a_platen_whatever_the_steps(caplog):
    platen = {"shape": "plane", "tip": [20, 0.5], "direction": [-1, 0], "touches": "right"}
    problem = column({"boundary.right": None, "tools.platen": platen | {"displacement": "0.5 * t"}})
    adaptive, fixed = final(problem), final(problem.replace({"time.step": 0.1}))
    assert fixed.onsets == pytest.approx(adaptive.onsets, rel=0.02)
    assert abs(fixed.measures["tip.uy"]) == pytest.approx(abs(adaptive.measures["tip.uy"]), 1e-3)
    assert "passes through" not in caplog.text
    final(problem.replace({"tools.platen": platen | {"force": "0.008 * t"}}))
    assert "tools.platen: it passes through the tissue" in caplog.text


def test_a_balloon_stops_at_its_limit_load(tmp_path):
    limit = buckling.limit_of_the_balloon()
    with pytest.raises(mv.SimulationError, match="limit load") as error:
        final(buckling.balloon(tmp_path))
    named = float(str(error.value).split("normal_traction = ")[1].split(". ")[0])
    assert -named == pytest.approx(limit, rel=3e-3)


def test_a_squeezed_block_is_checked_seldom_and_keeps_the_iterative_solver(monkeypatch):
    times, check = [], StabilityCheck.__call__

    def noted(self, stepper, level, duration):
        times.append(level.t)
        return check(self, stepper, level, duration)

    monkeypatch.setattr(StabilityCheck, "__call__", noted)
    driver = driver_of(block(8, 1, 60))
    *_, last = driver.run()
    assert last.level.t == 60 and not last.level.stability.onsets
    assert 0 < len(times) <= 15 and sum(t > 30 for t in times) <= 3
    assert driver.stepper.is_iterative


def test_a_thin_flap_on_a_stocky_body_with_the_iterative_solver(tmp_path):
    state = final(buckling.flap(tmp_path).replace({"method.solver": "iterative"}))
    assert state.onsets == pytest.approx([1], rel=0.05)
    assert abs(state.measures["tip.ux"]) > 0.5


def test_a_surface_that_passes_through_itself_stops_the_run(tmp_path):
    """A strip whose upper half grows rolls up, and closes at about t = 1."""
    curl = {"boundary.right": None, "load.growth": [["0.17 * (y > 0.5)", 0], [0, 0]]}
    problem = strip(curl | {"time.step": 0.02, "time.end": 1.5})
    with pytest.raises(mv.SimulationError, match="passed through itself"):
        mv.run(problem, tmp_path, plots=False)
    tip = np.load(tmp_path / "last_good.npz")
    assert np.linalg.norm((tip["X"] + tip["u"])[tip["X"][:, 0] == 50], axis=1).min() < 2


@pytest.mark.parametrize("changes", [{}, {"material.mu1": 0.05}, LINEAR], ids=str)
def test_the_gradient_of_the_amplitude(changes):
    problem = strip(changes | {"time.step": 0.5})
    result = mv.sensitivity(problem, "middle.uy", ["parameters.rate"], verify=True)
    assert result.taylor["parameters.rate"] == pytest.approx(2, abs=0.1)
    slope = 3 * result.value / (2 * (3e-3 - STRIP_ONSET))
    assert result.gradient["parameters.rate"] == pytest.approx(slope, rel=0.05)


def test_a_replay_past_an_onset_that_its_record_lacks():
    problem = strip({"material.mu1": 0.05})
    below = problem.replace({"parameters.rate": 3e-4})
    replay = mv.reduced_functional(below, "middle.uy", ["parameters.rate"])
    rate = fd.Function(replay.controls[0].function_space(), val=1e-3)
    assert abs(replay([rate])) == pytest.approx(rise_of_the_strip(3e-3), rel=0.02)


def test_a_fit_from_one_side_of_the_onset_stays_on_its_branch(tmp_path):
    truth = history(strip({"parameters.rate": 8e-4}))
    rows = "".join(f"{t},{u}\n" for t, u in zip(truth["t"], truth["middle.uy"], strict=True))
    (tmp_path / "rise.csv").write_text("t,middle.uy\n" + rows)
    problem = strip({"data.test": {"file": str(tmp_path / "rise.csv")}})
    fitted = mv.fit(problem, None, ["parameters.rate"])
    assert fitted.parameters["parameters.rate"] == pytest.approx(8e-4)


@pytest.mark.parametrize("changes", [{}, {"material.mu1": 0.05}], ids=str)
def test_the_files_after_a_resume_and_on_two_ranks(changes, tmp_path):
    (case := tmp_path / "strip.toml").write_text(case_text(strip(changes), {}))
    assert mvpe("run", case, "--out", tmp_path / "whole") == 0
    for end, flags in ((1, []), (1.5, ["--resume"]), (3, ["--resume"])):
        assert mvpe("run", case, "--out", tmp_path / "parts", f"--set=time.end={end}", *flags) == 0
    ran = python("-m", "mvpe_fd", "run", case, "--out", tmp_path / "ranks", "--no-plots", ranks=2)
    assert "buckles or snaps at t = 1.3" in ran.stdout, ran.stderr

    folders = [tmp_path / name for name in ("whole", "parts", "ranks")]
    whole, *others = (read_csv(own / "history.csv")["middle.uy"] for own in folders)
    assert all(own == pytest.approx(whole, rel=1e-5, abs=1e-9) for own in others)
    (onset,), *others = (json.loads((f / "buckling.json").read_text())["onsets"] for f in folders)
    assert others == [[onset]] * 2 and onset["t"] == pytest.approx(STRIP_ONSET / 1e-3, rel=0.02)
    for folder in folders:
        mode = read_vtu(folder / "modes/onset_1.vtu")
        eulers = np.sin(np.pi * mode["X"][:, 0] / 50) ** 2
        assert abs(mode["mode"][:, 1]) == pytest.approx(eulers, abs=0.01)
    assert (tmp_path / "parts/modes.png").exists()
