"""Peaks and ratios, standard errors, and results in Python."""

import json

import firedrake as fd
import numpy as np
import pytest
from helpers import history, mvpe, read_csv
from scipy.signal import lfilter
from verification import uniform

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.studies.least_squares import Trial
from mvpe_fd.studies.standard_errors import estimated_noise, uncertainty


def pulse(changes=None):
    """An elastic bar with 2μ + λ = 2. Its stretch is 1/(1 − load/2), and peaks at t = 0.5."""
    load = {"boundary.right.normal_traction": "load * sin(pi*t)", "parameters.load": 0.1}
    longer = {"mesh.size": [3], "probes.tip": [3]}
    return uniform.bar(0, 8, 0.8, mu1=0, mu2=0).replace(load | longer | (changes or {}))


def test_the_peak_and_the_ratio_of_a_result(tmp_path):
    ratio, slope = 1 / 0.95, 0.5 / 0.95**2
    for name, factor in (("peak.volume", 3), ("peak.ratio.volume", 1)):
        result = mv.sensitivity(pulse(), name, "parameters.load", snapshots=2, verify=True)
        found = [result.value, result.gradient["parameters.load"]]
        assert found == pytest.approx([factor * ratio, factor * slope], rel=1e-8)
        assert result.taylor["parameters.load"] > 1.9
    (tmp_path / "a.toml").write_text(case_text(pulse(), {}))
    flags = ["--over", "parameters.load", 0.1, "--of", "peak.ratio.volume", "peak.p_max"]
    assert mvpe("sweep", tmp_path / "a.toml", *flags, "--out", tmp_path) == 0
    rows = read_csv(tmp_path / "sweep.csv")
    assert [*rows["peak.ratio.volume"], *rows["dpeak.ratio.volume"]] == pytest.approx(
        [ratio, slope]
    )
    with pytest.raises(mv.InputError, match="ratio.tip.ux: it is 0 at t = 0"):
        mv.sensitivity(pulse(), "ratio.tip.ux", "parameters.load")


def test_the_derivative_of_a_ratio_counts_that_of_its_start():
    problem = pulse({"initial.strain": 0.01, "time.end": 0.5})  # the strain ends as load/2
    of, key = "ratio.strain_energy", "initial.strain"
    result, swept = mv.sensitivity(problem, of, key), mv.sweep(problem, key, [0.01], of=of)
    expected = [25 * 0.99 / 0.95, -25 / 0.95 - 2 * 25 * 0.99 / 0.95 / 0.01]
    assert [result.value, result.gradient[key]] == pytest.approx(expected, rel=1e-6)
    assert [*swept[of], *swept[f"d{of}"]] == pytest.approx(expected, rel=1e-6)


def test_a_hessian_does_not_depend_on_the_last_derivative():
    reduced = mv.reduced_functional(pulse({"time.end": 0.5}), "volume", "parameters.load")
    one = [fd.Function(reduced.controls[0].function_space(), val=1.0)]
    reduced.derivative(adj_input=3.0)
    assert reduced.hessian(one)[0].dat.data_ro[0] == pytest.approx(1.5 / 0.95**3, rel=1e-6)


def test_each_column_has_its_own_noise():
    """Two keys are each the mean of one column, so their errors are those of a mean."""
    random = np.random.default_rng(0)
    residuals = [size * random.standard_normal(count) for size, count in ((1e-3, 400), (1, 10))]
    series = [
        np.column_stack([r - r.mean(), np.outer(np.ones(len(r)), own)])
        for r, own in zip(residuals, np.eye(2), strict=True)
    ]
    rows = np.concatenate(series)
    trial = Trial.of(np.zeros(2), 1, rows[:, 0], rows[:, 1:])
    errors, _ = uncertainty(trial._replace(noise=estimated_noise(series, "ab").tolist()), 408)
    assert errors == pytest.approx([r.std(ddof=1) / np.sqrt(len(r)) for r in residuals])


def test_a_misfit_far_above_the_stated_sd_is_told():
    rows = history(pulse())
    noisy = rows["tip.ux"] + 1e-3 * (-1) ** np.arange(9)
    for sd, warns in ((1e-3, False), (1e-4, True)):
        fit = mv.fit(
            pulse(), {"t": rows["t"], "tip.ux": noisy, "tip.ux.sd": [sd] * 9}, "material.mu"
        )
        assert ("times the stated sd" in str(fit.warnings)) == warns


def test_a_tiny_value_is_found_from_zero_also_on_resuming(tmp_path, capsys):
    truth = pulse({"boundary.right.normal_traction": "1e12 * load * t", "parameters.load": 5e-14})
    rows = history(truth)
    np.savetxt(tmp_path / "a.csv", np.transpose([rows["t"], rows["tip.ux"]]), header="t tip.ux")
    (tmp_path / "a.toml").write_text(case_text(truth.replace({"parameters.load": 0}), {}))
    command = ["fit", tmp_path / "a.toml", "--data", tmp_path / "a.csv", "--for", "parameters.load"]
    command += ["--out", tmp_path, "--no-plots"]
    assert mvpe(*command, "--max-runs", 2) == 1
    assert "The fit has not converged" in capsys.readouterr().err.splitlines()[-1]
    assert mvpe(*command, "--resume") == 0
    stored = json.loads((tmp_path / "fit.json").read_text())
    assert stored["converged"] and stored["parameters"]["parameters.load"] / 5e-14 == pytest.approx(
        1
    )


def test_a_measure_that_is_undefined_at_the_start_can_be_fitted():
    problem = pulse({"measures.speed.mean": "sqrt(ux^2) / t"})
    rows = history(problem.replace({"parameters.load": 0.2}))
    fit = mv.fit(problem, {name: rows[name][1:] for name in ("t", "speed")}, "parameters.load")
    assert fit.parameters["parameters.load"] == pytest.approx(0.2, rel=1e-5)


def test_a_history_in_python_is_that_of_the_folder(tmp_path, capsys):
    (tmp_path / "a.toml").write_text(case_text(pulse(), {}))
    assert mvpe("run", tmp_path / "a.toml", "--out", tmp_path, "--no-plots") == 0
    printed = next(
        line for line in capsys.readouterr().out.split("\n") if line.startswith("volume")
    )
    assert [*map(float, printed.split()[3:5])] == pytest.approx([3 / 0.95, 0.5], rel=1e-5)
    results, rows = mv.Results(tmp_path), mv.Simulation(pulse()).history()
    assert all(np.array_equal(results.history[name], rows[name]) for name in rows)
    stretch = 1 / (1 - 0.05 * np.sin(np.pi * rows["t"]))
    assert rows["force.right.x"] == pytest.approx(2 - 2 / stretch)
    assert results.arrays(0.5)["u"].max() == pytest.approx(3 / 0.95 - 3)
    with pytest.raises(mv.InputError, match="nearest are at 0.5"):
        results.arrays(0.52)


def test_a_peak_that_a_key_moves_in_time(caplog):
    smooth = pulse(
        {"boundary.right.normal_traction": "load * sin(pi * (t - shift))", "parameters.shift": 0.03}
    )
    result = mv.sensitivity(smooth, "peak.tip.ux", "parameters.shift", snapshots=2)
    assert result.value == pytest.approx(3 / 0.95 - 3, rel=1e-3)
    assert abs(result.gradient["parameters.shift"]) < 0.01 * np.pi * result.value
    kinked = smooth.replace({"boundary.right.normal_traction": "load * (1 - abs(t - 10 * shift))"})
    kinked = kinked.replace({"parameters.shift": 0.033})
    result = mv.sensitivity(kinked, "peak.tip.ux", "parameters.shift")
    assert [result.value, result.gradient["parameters.shift"]] == pytest.approx(
        [3 / 0.95 - 3, 0], abs=1e-7
    )
    plain = kinked.replace({"method.steps": "plain"})
    with pytest.raises(mv.InputError, match="may move the switch on which the peak lies"):
        mv.sensitivity(plain, "peak.tip.ux", "parameters.shift")
    table = mv.sweep(plain, "parameters.shift", [0.03], of="peak.tip.ux")
    assert table["peak.tip.ux"] == pytest.approx(3 / 0.95 - 3) and np.isnan(table["dpeak.tip.ux"])
    assert "may move the switch" in caplog.text


def test_a_formula_of_results_in_each_study():
    """The stretch at the peak is 1/(1 − load/2)."""
    of = "abs(1 - 1 / peak.ratio.volume) * 2 + parameters.load^2 + 0 * integral.tip.ux"
    result, swept = (
        mv.sensitivity(pulse(), of, "parameters.load"),
        mv.sweep(pulse(), "parameters.load", [0.1], of=of),
    )
    assert [result.value, result.gradient["parameters.load"]] == pytest.approx([0.11, 1.2])
    assert [*swept[of], *swept[f"d{of}"]] == pytest.approx([0.11, 1.2])
    assert mv.converge(pulse(), of)[of]["value"] == pytest.approx(0.11)
    uncertain = pulse({"uncertain.parameters.load": {"uniform": [0.05, 0.1]}})
    runs = mv.uncertainty(uncertain, of, runs=4).runs
    assert runs[of] == pytest.approx(runs["parameters.load"] * (1 + runs["parameters.load"]))


@pytest.mark.parametrize("stops", [[], [0.545]])
def test_no_parabola_is_laid_over_the_corner_of_a_long_table(stops):
    t = np.linspace(0, 1, 201)
    changes = {"tables.g": np.column_stack([t, np.clip(10 * t - 4, 0, 1)]), "time.stops": stops}
    problem = pulse(changes | {"boundary.right.normal_traction": "load * g(t)", "time.step": 0.05})
    table = mv.sweep(problem, "parameters.load", [0.1], of="peak.force.right.x")
    assert table["peak.force.right.x"] == pytest.approx(0.1, rel=1e-9)


def test_a_sensitivity_says_that_it_takes_one_result():
    with pytest.raises(mv.InputError, match="of: it takes one result"):
        mv.sensitivity(pulse(), ["volume", "tv"], "parameters.load")


def test_a_fit_to_which_the_keys_make_no_difference_fails():
    unloaded = pulse({"parameters.load": 0})
    fit = mv.fit(unloaded, {"t": [0.2, 0.4], "tip.ux": [0.1, 0.2]}, "material.mu")
    assert not fit.converged and "do not depend on material.mu" in fit.warnings[0]


def test_standard_errors_allow_for_correlated_residuals():
    """The mean of n values of an AR(1) process has the variance (1 + ρ)/(1 − ρ) × σ²/n."""
    noise = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], np.random.default_rng(0).normal(size=5000))
    series = [np.column_stack([noise - noise.mean(), np.ones(len(noise))])]
    trial = Trial.of(np.zeros(1), 1, series[0][:, 0], series[0][:, 1:])
    for spare in (4999, None):
        estimated = estimated_noise(series, ["a"] * len(series), has_deviations=spare is None)
        errors, _ = uncertainty(trial._replace(noise=estimated.tolist()), spare)
        assert errors == pytest.approx(np.sqrt(19 / 5000), rel=0.2)


def test_a_model_that_misses_the_data_is_told():
    t = np.linspace(0, 0.8, 161)
    data = {"t": t, "tip.ux": 0.15 * np.sin(np.pi * t) + 0.005 * np.sin(15 * t)}
    assert "the model misses the data" in str(mv.fit(pulse(), data, "material.mu").warnings)


def test_files_of_one_row_share_the_noise_of_their_column():
    """One key is the mean of five forces, each in its own file, beside a long and clean record."""
    forces = np.array([1.0, -2.0, 0.5, 2.5, -2.0])
    record = np.column_stack([1e-3 * (-1) ** np.arange(400), np.zeros(400), np.ones(400)])
    series = [*(np.array([[force, 1, 0]]) for force in forces), record]
    rows, noise = np.concatenate(series), estimated_noise(series, ["force"] * 5 + ["phase"])
    trial = Trial.of(np.zeros(2), 1, rows[:, 0], rows[:, 1:])._replace(noise=noise.tolist())
    assert uncertainty(trial, 403)[0][0] == pytest.approx(forces.std(ddof=1) / np.sqrt(5))
