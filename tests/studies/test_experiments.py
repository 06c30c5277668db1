"""Fits to the [data] of a case."""

import json

import cartilage
import numpy as np
import openpyxl
import pytest
from helpers import history, mvpe, read_csv
from verification import uniform

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text


def plug(changes=None):
    moved = {"boundary.right.normal_traction": None, "parameters.depth": 0.05}
    moved |= {"boundary.right.displacement": ["-depth * ramp(t)"], "tables.ramp": [[0, 0], [10, 1]]}
    bar = uniform.bar(0, 10, 20, law="linear", mu=0.5, lambda_=1, kappa=2e-2)
    return bar.replace(moved | (changes or {}))


def record(depth, t):
    rows = history(plug({"parameters.depth": depth}))
    return np.interp(t, rows["t"], rows["force.right.x"])


def test_two_experiments_in_their_own_files_share_two_parameters(tmp_path):
    t = np.linspace(0, 25, 100_000)
    table = np.column_stack([1000 * t, 7 - record(0.05, t)])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header='"Time, ms","Fz, N"', comments="")
    book = openpyxl.Workbook()
    book.create_sheet("Data").append(["Clock", "s", "first", "second"])
    for moment, force in zip(range(21), record(0.1, range(21)), strict=True):
        book["Data"].append([f"12:00:{moment}", moment, force + 1e-4, force - 1e-4])
    book.save(tmp_path / "b.xlsx")
    start = plug({"material.kappa": 0.05, "material.mu": 1})
    (tmp_path / "case.toml").write_text(
        case_text(start, {})
        + """
[data.a]
file = "a.csv"
columns.t = {heading = "Time, ms", factor = 1e-3}
columns."force.right.x" = {heading = "Fz, N", factor = -1, offset = 7}
[data.b]
file = "b.xlsx"
set = {parameters.depth = 0.1}
columns = {t = "s", force.right.x = ["first", "second"]}
"""
    )
    keys = ["material.kappa", "material.mu"]
    assert mvpe("fit", tmp_path / "case.toml", "--for", *keys, "--out", tmp_path) == 0
    stored = json.loads((tmp_path / "fit.json").read_text())
    assert list(stored["parameters"].values()) == pytest.approx([0.02, 0.5], rel=1e-5)
    assert stored["runs"] <= 10 and "20000 row(s) after the end" in str(stored["warnings"])
    peak = abs(record(0.1, 10)) + 1e-4
    assert stored["relative_misfits"]["b: force.right.x"] == pytest.approx(1e-4 / peak, rel=1e-2)
    assert (tmp_path / "fit.png").exists()


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        ("s,F\n0,1\n1,oops\n", {}, "line 3: F = 'oops', in column 2"),
        ("s,Force\n0,1\n", {}, "unknown heading 'F'.*Choose from: s, Force"),
        ("s,F\n0,1\n", {"data.a.set.material.mu": 1}, "data.a: material.mu is fitted"),
        ("s,F\n0,1\n", {"data.a.set.parameters.dept": 1}, "Did you mean 'depth'"),
        ("s,F\n0,1\n", {"data.a.columns.force.top.x": "F"}, "unknown column 'force.top.x'"),
    ],
)
def test_a_mistake_in_the_data_is_named(text, changes, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    data = {"data.a.file": tmp_path / "a.csv", "data.a.columns.t": "s", "data.a.columns.tv": "F"}
    with pytest.raises(mv.InputError, match=message):
        mv.fit(plug(data | changes), None, "material.mu")


def test_a_force_of_the_wrong_sign_is_told():
    data = {"t": [5, 10], "force.right.x": -record(0.05, [5, 10])}
    fit = mv.fit(plug(), data, "material.mu", max_runs=1)
    assert sum("opposite signs" in note for note in fit.warnings) == 1


@pytest.mark.slow
def test_the_bundled_cartilage_finds_the_values_that_made_its_data():
    fit = mv.fit(mv.load_case("cartilage"), None, list(cartilage.TRUTH))
    assert fit.converged and not fit.warnings
    for key, true in cartilage.TRUTH.items():
        assert abs(fit.parameters[key] - true) < 3 * fit.standard_errors[key] < 0.1 * true


def test_a_sweep_of_any_columns(tmp_path):
    (tmp_path / "case.toml").write_text(case_text(plug(), {}))
    flags = ["--of", "force.right.x", "p_max", "--over", "material.kappa", 0.01, 0.02]
    assert mvpe("sweep", tmp_path / "case.toml", *flags, "--out", tmp_path) == 0
    rows, alone = read_csv(tmp_path / "sweep.csv"), mv.sensitivity(plug(), flags[1], flags[4])
    assert rows["force.right.x"][1] == pytest.approx(alone.value)
    assert rows["dforce.right.x"][1] == pytest.approx(alone.gradient["material.kappa"])
    assert rows["p_max"][1] == history(plug())["p_max"][-1] and np.isnan(rows["dp_max"]).all()


def raw_record(tmp_path, columns):
    """A record whose test starts at 3.3 s, from a load cell with a gain of 2 and a zero of 0.01."""
    t = np.linspace(0, 20, 81)
    table = np.column_stack([t, 2 * record(0.05, t - 3.3) + 0.01])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="s,N", comments="")
    numbers = {"parameters.start": 2.5, "parameters.gain": 1.5, "parameters.zero": 0}
    stated = {
        "t": {"heading": "s", "offset": "-start"},
        "force.right.x": {"heading": "N", "factor": "1 / gain", "offset": "-zero / gain"},
    }
    return plug(numbers | {"data.a": {"file": tmp_path / "a.csv", "columns": stated | columns}})


@pytest.mark.parametrize("of_the_model", [{}, {"material.kappa": 0.02}])
def test_a_start_a_gain_and_a_baseline_are_fitted(tmp_path, of_the_model):
    truth = {"parameters.start": 3.3, "parameters.gain": 2, "parameters.zero": 0.01} | of_the_model
    problem = raw_record(tmp_path, {}).replace(dict.fromkeys(of_the_model, 0.03))
    fit = mv.fit(problem, None, list(truth))
    assert fit.converged and fit.parameters == pytest.approx(truth, rel=1e-5) and fit.runs < 15


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"offset": "-strat"}, "offset: unknown parameter 'strat'. Did you mean 'start'"),
        ({"offset": "2 * t"}, "offset: unknown parameter 't'"),
        ({"factor": "zero"}, "factor: it is zero"),
        ({"factor": "1 / zero"}, "factor: must be a finite number"),
    ],
)
def test_a_mistake_in_a_conversion(tmp_path, entry, message):
    with pytest.raises(mv.InputError, match=f"data.a.columns.t.{message}"):
        mv.fit(raw_record(tmp_path, {"t": {"heading": "s"} | entry}), None, ["material.mu"])


def test_a_point_of_contact_is_fitted_against_a_displacement_that_falls(tmp_path):
    problem = plug({"time.end": 10, "time.step": 1, "material.kappa": 1e6})
    rows, recorded = history(problem), np.linspace(0, -0.06, 31)
    force = np.interp(-recorded - 0.013, -rows["tip.ux"], rows["force.right.x"])
    table = np.column_stack([recorded, force])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="mm,N", comments="")
    columns = {"tip.ux": {"heading": "mm", "offset": "gap"}, "force.right.x": "N"}
    data = {"file": tmp_path / "a.csv", "against": "tip.ux", "columns": columns}
    start = {"parameters.gap": 0.02, "material.mu": 0.8}
    fit = mv.fit(problem.replace(start | {"data.a": data}), None, list(start))
    assert list(fit.parameters.values()) == pytest.approx([0.013, 0.5], rel=1e-4)
