"""`converge`: its estimates against true errors, and its refusals to invent one."""

import json
import math

import numpy as np
import pytest
from helpers import final, mvpe, python, small
from verification import error_bars
from verification.column import write_unstructured
from verification.error_bars import column

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.case.problem import from_tables
from mvpe_fd.studies.richardson import combined, extrapolate
from mvpe_fd.studies.runs import Runs

CLOSED_FORMS = [pytest.param(case, id=name) for name, case in error_bars.columns()]
CLOSED_FORMS += [
    pytest.param(case, id=name, marks=pytest.mark.slow) for name, case in error_bars.others()
]


@pytest.fixture
def case(tmp_path):
    (tmp_path / "column.toml").write_text(case_text(column(), {}))
    return tmp_path / "column.toml"


@pytest.mark.parametrize("closed_form", CLOSED_FORMS)
def test_each_estimate_is_within_a_factor_of_two(closed_form):
    for kind, (estimate, true) in error_bars.estimated_and_true(closed_form).items():
        if true < 1e-5:  # as much as the small load's nonlinearity, and the reference's own steps
            assert estimate < 1e-5, kind
        else:
            assert true / 2 < estimate < 2 * true, kind


def test_the_sizes_of_the_two_errors_add_and_their_corrections_cancel():
    _, (problem, name, exact) = next(error_bars.columns())
    found = mv.converge(problem, name)[name]
    assert found["value"] == final(problem).measures[name]
    assert found["error"] == found["mesh"]["error"] + found["time"]["error"]
    assert (found["mesh"]["order"], found["time"]["order"]) == pytest.approx((2, 1), abs=0.1)
    assert abs(found["extrapolated"] - exact) < found["error"] / 10
    assert abs(found["value"] - exact) < found["error"] / 2


@pytest.mark.parametrize(
    ("values", "verdict", "error"),
    [
        ([1 + 16, 1 + 4, 1 + 1], "converges", 16),
        ([1, 1 + 1e-14, 1 - 1e-14], "round-off", 0),
        ([1, 2, 1.2], "oscillates", math.nan),
        ([1, 2, 4], "diverges", math.nan),
        (np.log([1, 2, 4]), "diverges", math.nan),
        ([1, 2, math.nan], "failed", math.nan),
    ],
)
def test_verdicts(values, verdict, error):
    found = extrapolate(values, noise=1e-12)
    assert (found.verdict, found.error) == (verdict, pytest.approx(error, nan_ok=True))
    whole = combined(found, extrapolate([values[0]] * 3, noise=1e-12))
    assert whole["error"] == pytest.approx(error, nan_ok=True)


def test_a_drift_far_below_the_other_error_counts_as_converged():
    drifting, halving = [3316.5552, 3316.5518, 3316.5488], [3316.5552, 3216.5552, 3166.5552]
    found = combined(*(extrapolate(values, noise=1e-6) for values in (drifting, halving)))
    assert found["mesh"]["verdict"] == "converges"
    assert found["error"] == pytest.approx(200, abs=0.01)


def test_the_stress_in_a_corner_gets_no_error_bar(caplog):
    problem = small({"mesh.cells": [8, 8], "material.kappa": 0.1})
    problem = problem.replace({"measures.corner.max": "von_mises"})
    found = mv.converge(problem, ["corner", "strain_energy"])
    assert found["corner"]["mesh"]["verdict"] == "diverges"
    assert math.isnan(found["corner"]["error"]) and math.isnan(found["corner"]["extrapolated"])
    assert "corner does not settle" in caplog.text and "strain_energy does" not in caplog.text


def test_a_result_that_is_exact_differs_by_round_off():
    found = mv.converge(column(), "force.left.x")["force.left.x"]
    assert found["mesh"]["verdict"] == found["time"]["verdict"] == "round-off"
    assert found["error"] == 0


def test_steps_between_close_stops_are_halved_too():
    problem = column({"time.step": 1, "time.stops": np.linspace(0, 0.1, 9)[1:].tolist()})
    found, plain = (mv.converge(p, "top.ux")["top.ux"]["time"] for p in (problem, column()))
    assert found["values"] == pytest.approx(plain["values"], rel=1e-8)


def test_the_command_on_one_rank_and_on_two(case, tmp_path, capsys):
    flags = ["converge", case, "--of", "top.ux", "peak.ratio.volume", "--out"]
    assert mvpe(*flags, tmp_path / "one") == 0
    text = capsys.readouterr().out
    assert "The finest run has 40 cells" in text and "first refine the" in text
    assert (tmp_path / "one/converge.png").exists()
    assert mvpe(*flags, tmp_path / "one") == 2
    result = python("-m", "mvpe_fd", *flags, tmp_path / "two", "--no-plots", ranks=2)
    assert result.returncode == 0, result.stderr
    one, two = (json.loads((tmp_path / n / "converge.json").read_text()) for n in ("one", "two"))
    assert two["top.ux"]["error"] == pytest.approx(one["top.ux"]["error"], rel=1e-6)


def test_a_mesh_file_keeps_its_facets(tmp_path, capsys):
    write_unstructured(tmp_path / "square.msh", 2, 3)
    sides = {"left": {"where": "x < 1e-9", "velocity": [0, 0]}}
    sides |= {"right": {"where": "x > 1 - 1e-9", "pressure": 0}}
    problem = from_tables(
        small().tables() | {"mesh": {"file": str(tmp_path / "square.msh")}, "boundary": sides}
    )
    (tmp_path / "case.toml").write_text(case_text(problem, {}))
    assert mvpe("converge", tmp_path / "case.toml", "--of", "volume", "--out", tmp_path) == 0
    assert "keeps their faceted boundary" in capsys.readouterr().out
    assert (
        len(set(json.loads((tmp_path / "converge.json").read_text())["volume"]["mesh"]["values"]))
        == 3
    )


def test_a_finer_run_that_fails_leaves_the_other_results(case, tmp_path, monkeypatch):
    run = Runs.__call__

    def fail_on_the_finest(self, plan=None):
        if len(self.protocol.meshed.geometry.cells) == 40:
            raise mv.SimulationError("It diverged.")
        return run(self, plan)

    monkeypatch.setattr(Runs, "__call__", fail_on_the_finest)
    assert mvpe("converge", case, "--of", "top.ux", "--out", tmp_path) == 1
    found = json.loads((tmp_path / "converge.json").read_text())["top.ux"]
    assert found["mesh"]["verdict"] == "failed" and found["error"] is None
    assert found["time"]["verdict"] == "converges"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--of=volume", "--set=mesh.cells=[60, 60, 60]"], "cannot fit"),
        (["--of=volum"], "Did you mean 'volume'"),
    ],
)
def test_refusals_come_before_any_run(flags, message, tmp_path, capsys):
    assert mvpe("converge", "tumour", *flags, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions.soft.where": "x < 0.11"}, "regions.soft.where: its edge runs through cells"),
        ({"regions.soft.where": "x < 0.1"}, None),
        (
            {"boundary.right.normal_traction": "-1e-4 * (t < 0.0525)", "method.steps": "plain"},
            "inside a step, at t = 0.0525",
        ),
        ({"boundary.right.normal_traction": "-1e-4 * (t < 0.0525)"}, None),
    ],
)
def test_an_error_that_all_runs_may_share_is_warned_of(changes, message, caplog):
    mv.converge(column(changes), "top.ux")
    assert message in caplog.text if message else "may miss" not in caplog.text


def test_each_warning_is_given_once(caplog):
    mv.converge(
        small({"method.beta": 1e-9, "material.kappa": 1e-8, "time.end": 0.2}), "strain_energy"
    )
    keys = [record.getMessage().split()[0] for record in caplog.records]
    assert keys.count("method.beta") == 1
