"""Gradients with adaptive steps meet the tolerance, against closed forms."""

import json
import math

import firedrake as fd
import numpy as np
import pyadjoint
import pytest
from helpers import central_difference, final, mvpe, read_csv
from verification import doses
from verification.doses import END, TIMES, K, dosed

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text


def at(reduced, *values):
    pairs = zip(reduced.controls, values, strict=True)
    return [fd.Function(control.function_space(), val=value) for control, value in pairs]


def numbers(functions):
    return [float(function.dat.data_ro[0]) for function in functions]


def assert_within_the_errors(found, errors, exact, tolerance):
    for key, slope in exact.items():
        assert abs(found[key] - slope) <= min(5 * tolerance * abs(slope), 3 * errors[key]), key


@pytest.mark.parametrize("tolerance", [1e-2, pytest.param(1e-3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("of", ["left", "integral.left"])
@pytest.mark.parametrize("shape", ["pulse", "switch"])
def test_gradients_by_a_time_and_a_width(shape, of, tolerance, caplog):
    problem = dosed(shape, {"time.tolerance": tolerance})
    result = mv.sensitivity(problem, of, TIMES)
    assert_within_the_errors(result.gradient, result.error, doses.slopes(shape, of), tolerance)
    assert result.value == pytest.approx(doses.exact(shape, of), rel=3 * tolerance)
    assert not caplog.messages


@pytest.mark.parametrize("shape", ["pulse", "switch"])
def test_a_sweep_states_the_errors_of_its_slopes(shape):
    table = mv.sweep(dosed(shape), TIMES[0], [2, 5], of=["left", "integral.left"])
    assert table["left"][0] == final(dosed(shape)).measures["left"]
    for of in ("left", "integral.left"):
        exact = {row: doses.slopes(shape, of, t1)[TIMES[0]] for row, t1 in enumerate([2, 5])}
        assert_within_the_errors(table[f"d{of}"], table[f"d{of}.error"], exact, 1e-2)


def test_a_key_that_is_zero_in_a_run_at_rest():
    problem = dosed("switch", {"parameters.size": 0})
    result = mv.sensitivity(problem, "left", "parameters.size")
    exact = {"parameters.size": doses.exact("switch", "left")}
    assert_within_the_errors(result.gradient, result.error, exact, 1e-2)


def test_the_command_and_its_snapshots(tmp_path):
    (tmp_path / "a.toml").write_text(case_text(dosed("switch"), {}))
    of = "integral.left / parameters.size + peak.left"
    flags = ["--of", of, "--wrt", *TIMES, "parameters.size", "--snapshots", 9, "--verify"]
    assert mvpe("sensitivity", tmp_path / "a.toml", *flags, "--out", tmp_path) == 0
    stored, of_integral = (
        json.loads((tmp_path / "sensitivity.json").read_text()),
        doses.slopes("switch", "integral.left"),
    )
    exact = {TIMES[0]: of_integral[TIMES[0]], TIMES[1]: of_integral[TIMES[1]] + math.exp(-0.2 * K)}
    exact["parameters.size"] = -math.expm1(-0.2 * K) / K
    assert (
        stored["gradient"] == pytest.approx(exact, rel=0.01)
        and stored["error"].keys() == exact.keys()
    )


@pytest.mark.parametrize("order", [1, 2])
def test_with_fixed_steps_it_is_the_derivative_of_the_run(order):
    steps = {"time.tolerance": None, "time.step": 0.7, "time.order": order}
    problem = dosed("switch", steps)
    result = mv.sensitivity(problem, "left", TIMES, verify=True)
    for key in TIMES:
        expected = central_difference(problem, key, lambda p: final(p).measures["left"])
        assert result.gradient[key] == pytest.approx(expected, rel=1e-6)
        assert result.taylor[key] > 1.9 and math.isnan(result.error[key])


def test_the_jump_of_a_table_and_a_period_have_derivatives():
    changes = {
        "tables.g": [[0, 0], [0, 1], [1, 1], [1, 0]],
        "parameters.shape": "g((t - t1) / width)",
    }
    result = mv.sensitivity(dosed("switch", changes), "left", TIMES)
    assert result.gradient == pytest.approx(doses.slopes("switch", "left"), rel=0.01)
    repeated = dosed("switch", {"parameters.shape": "mod(t, t1) < width", "parameters.t1": 5})
    exact = sum(n * doses.slopes("switch", "left", 5 * n)[TIMES[0]] for n in (1, 2))
    assert mv.sensitivity(repeated, "left", TIMES[0]).gradient[TIMES[0]] == pytest.approx(
        exact, 0.01
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters.t1": 0}, "coincides with another, or with the start"),
        ({"time.tolerance": None, "time.step": 1, "method.steps": "plain"}, '"corrected"'),
        ({"parameters.shape": "t > t1 + x"}, "Only the moment at which a whole load switches"),
    ],
)
def test_a_jump_that_no_step_follows_is_refused(changes, message):
    with pytest.raises(mv.InputError, match=f"parameters.t1: .*{message}"):
        mv.sensitivity(dosed("switch", changes), "left", TIMES[0])


def test_a_jump_that_only_a_measure_has_is_refused():
    gated = {"tables.g": [[0, 0], [0, 1]], "parameters.late": 5, "measures.m.mean": "g(t - late)"}
    with pytest.raises(mv.InputError, match=r"parameters\.late: .*would miss the jump"):
        mv.sensitivity(dosed("switch", gated), "integral.m", "parameters.late")


def test_a_pulse_that_the_steps_do_not_see_is_refused():
    hidden = {"parameters.shape": "(1 + a * exp(-((t - 9) / 0.003)^2)) * t", "parameters.a": 0}
    with pytest.raises(mv.InputError, match=r"parameters\.a: .*too small for the steps"):
        mv.sensitivity(dosed("pulse", hidden), "left", "parameters.a")


def test_a_replay_finds_a_peak_that_has_moved_to_another_dose():
    twice = {"parameters.shape": "(1 < t < 2) + b * (10 < t < 11)", "parameters.b": 0.97}
    problem = dosed("switch", twice | {"parameters.k": 1})
    reduced = mv.reduced_functional(problem, "peak.left", "parameters.b")
    assert reduced(at(reduced, 1.04)) == pytest.approx(-1.04 * math.expm1(-1), rel=0.01)
    assert numbers(reduced.derivative()) == pytest.approx([-math.expm1(-1)], rel=0.01)


def test_fixed_steps_that_miss_a_keys_effect_are_warned_of(caplog):
    steps = {"time.tolerance": None, "time.step": 1, "method.steps": "plain", "parameters.t1": 2.3}
    mv.sensitivity(dosed("pulse", steps), "left", [*TIMES, "parameters.k"])
    assert "parameters.t1: the steps take its effect" in caplog.text and ".k:" not in caplog.text
    caplog.clear()
    mv.sensitivity(dosed("pulse", steps | {"time.step": 0.1}), "left", TIMES)
    assert not caplog.messages


@pytest.mark.parametrize("shape", [pytest.param("pulse", marks=pytest.mark.slow), "switch"])
def test_a_replay_chooses_new_steps_if_the_old_ones_do_not_suit(shape):
    reduced = mv.reduced_functional(dosed(shape, {"parameters.k": 1, "time.end": 4}), "left", TIMES)
    tape, point = reduced.tape, at(reduced, 2, 0.2)
    orders = pyadjoint.taylor_to_dict(reduced, point, at(reduced, 0.5, 0.1))
    assert (
        min(orders["R1"]["Rate"]) > 1.9 and min(orders["R2"]["Rate"]) > 2.9 and reduced.tape is tape
    )
    reduced = mv.reduced_functional(dosed(shape), "integral.left", TIMES)
    assert reduced(at(reduced, 9, 0.2)) == pytest.approx(
        doses.exact(shape, "integral.left", 9), 0.01
    )
    found = dict(zip(TIMES, numbers(reduced.derivative()), strict=True))
    assert_within_the_errors(found, reduced.errors, doses.slopes(shape, "integral.left", 9), 0.01)


@pytest.mark.parametrize("method", ["L-BFGS-B", "Newton-CG"])
@pytest.mark.parametrize("length", [1, 1e6])
def test_scipy_finds_the_same_optimum_in_any_units(length, method):
    problem = dosed("switch", {"mesh.size": [length]})
    wanted = doses.exact("switch", "left") * 1.05
    reduced = mv.reduced_functional(problem, f"(left / {wanted} - 1)^2", "parameters.size")
    assert numbers([pyadjoint.minimize(reduced, method)]) == pytest.approx([1.05], rel=1e-3)


def test_a_failed_run_lets_scipy_try_nearer(caplog):
    """Its first step, of length 1, takes the root of a negative number."""
    changes = {"parameters.shape": "sqrt(width)", "time.tolerance": None, "time.step": END / 4}
    problem = dosed("switch", changes)
    wanted = final(problem.replace({TIMES[1]: 0.1})).measures["left"]
    reduced = mv.reduced_functional(problem, f"(left - {wanted})^2", TIMES[1])
    assert numbers([pyadjoint.minimize(reduced)]) == pytest.approx([0.1], rel=1e-3)
    assert "so it tries nearer" in caplog.text
    with pytest.raises(mv.SimulationError):
        reduced(at(reduced, -1))


def test_curves_are_at_fixed_times_while_a_switch_moves(tmp_path):
    (tmp_path / "a.toml").write_text(case_text(dosed("switch", {"parameters.k": 0.5}), {}))
    flags = ["--of", "left", "integral.left", "--wrt", *TIMES, "--over-time", "--out", tmp_path]
    assert mvpe("sensitivity", tmp_path / "a.toml", *flags) == 0
    rows = read_csv(tmp_path / "sensitivity.csv")
    t = rows["t"]
    on, off = (np.exp(-0.5 * (t - moment)) * (t > moment) for moment in (2, 2.2))
    assert rows["dleft/dparameters.t1"] == pytest.approx(off - on, abs=0.01)
    assert rows["dintegral.left/dparameters.width"] == pytest.approx(
        2 * (t > 2.2) - 2 * off, abs=0.02
    )
    assert (tmp_path / "sensitivity.png").exists()


def test_a_fit_finds_the_time_of_a_switch():
    t = np.linspace(0.5, END, 28)
    data = {
        "t": t,
        "left": 2 * np.exp(-0.5 * (t - 3.3).clip(min=0)) - 2 * np.exp(-0.5 * (t - 2.4).clip(min=0)),
    }
    problem = dosed(
        "switch",
        {
            "parameters.k": 0.5,
            "parameters.t1": 2.1,
            "parameters.width": 0.7,
            "time.tolerance": 1e-3,
        },
    )
    fit = mv.fit(problem, data, TIMES)
    assert fit.converged
    for key, true in zip(TIMES, (2.4, 0.9), strict=True):
        assert abs(fit.parameters[key] - true) < min(3e-3, 3 * max(fit.time_errors.values()))


def test_a_fit_states_the_bias_of_fixed_steps():
    t = np.arange(2, 14)
    changes = {
        "parameters.shape": "1",
        "time.tolerance": None,
        "time.step": 0.25,
        "parameters.k": 0.4,
    }
    fit = mv.fit(
        dosed("switch", changes),
        {"t": t, "left": -2 * np.expm1(-t / 2)},
        ["parameters.k", "parameters.size"],
    )
    assert fit.time_errors["parameters.k"] == pytest.approx(
        abs(fit.parameters["parameters.k"] - 0.5), 0.2
    )
    assert "parameters.k: the time steps leave an error" in str(fit.warnings)


def test_the_peak_of_a_run_at_rest_has_the_derivative_of_the_first_dose():
    result = mv.sensitivity(dosed("switch", {"parameters.size": 0}), "peak.left", "parameters.size")
    assert result.gradient["parameters.size"] == pytest.approx(-math.expm1(-0.2 * K) / K, rel=0.01)
