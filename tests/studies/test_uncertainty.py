"""`uncertainty`: its statistics against a closed form, and its failures, resumption and ranks."""

import csv
import json

import numpy as np
import pytest
from helpers import final, history, mvpe, python
from verification import error_bars
from verification.error_bars import UNCERTAIN, column, uncertain_column

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text
from mvpe_fd.model.model import Model
from mvpe_fd.studies.runs import Runs

QUICK = {"mesh.cells": [10], "time.step": 0.025}


@pytest.fixture
def case(tmp_path):
    (tmp_path / "column.toml").write_text(case_text(uncertain_column(QUICK), {}))
    return tmp_path / "column.toml"


@pytest.fixture
def made(monkeypatch):
    """The κ of each run that is made. One with a κ in `made.failing` fails."""
    run = Runs.__call__

    class Made(list):
        failing = (np.inf, np.inf)

    def noted(self):
        kappas.append(kappa := self.protocol.problem["material.kappa"])
        if kappas.failing[0] < kappa < kappas.failing[1]:
            raise mv.SimulationError("It diverged.")
        return run(self)

    kappas = Made()
    monkeypatch.setattr(Runs, "__call__", noted)
    return kappas


def results_in(folder):
    return json.loads((folder / "uncertainty.json").read_text())["top.ux"]


def test_the_indices_and_percentiles_of_a_column_from_one_model(monkeypatch, caplog):
    built, build = [], Model.__init__
    monkeypatch.setattr(Model, "__init__", lambda *a, **k: built.append(build(*a, **k)))
    found = mv.uncertainty(uncertain_column(), "top.ux")
    indices, percentiles = error_bars.errors_of_statistics(found.results["top.ux"])
    assert indices < 0.02 and percentiles < 0.02
    assert len(built) == 1 and "surrogate" not in caplog.text
    band = found.bands["top.ux"]
    assert band["5"][-1] == pytest.approx(np.percentile(found.runs["top.ux"], 5))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"time.step": None, "time.tolerance": 0.03},
        {"uncertain.mesh.size.0": {"uniform": [1, 2]}, "mesh.size": [1]},
    ],
    ids=["fixed", "adaptive", "size"],
)
def test_each_run_equals_that_of_its_own_problem(changes):
    problem = uncertain_column(QUICK | changes)
    runs = mv.uncertainty(problem, "top.ux", runs=12).runs
    last = problem.replace({key: runs[key][-1] for key in problem.uncertain})
    assert runs["top.ux"][-1] == pytest.approx(final(last).measures["top.ux"], rel=1e-8)


def test_it_is_seeded():
    one, again, other = (
        mv.uncertainty(uncertain_column(QUICK), "top.ux", runs=16, seed=seed).results
        for seed in (3, 3, 4)
    )
    assert one == again != other


def test_a_poor_surrogate_gives_way_to_the_runs(caplog):
    rough = {"parameters.a": 1, "uncertain.parameters.a": {"uniform": [0, 500]}}
    problem = column(rough | {"boundary.right.normal_traction": "1e-6 * sin(a)"})
    found = mv.uncertainty(problem, "top.ux", runs=16)
    assert "the surrogate is poor" in caplog.text
    percentiles = list(found.results["top.ux"]["percentiles"].values())
    assert percentiles == pytest.approx(np.percentile(found.runs["top.ux"], [5, 50, 95]))


def test_failed_runs_are_listed_and_tried_again(case, tmp_path, made, capsys):
    flags, made.failing = (
        ["uncertainty", case, "--of=top.ux", "--runs=16", "--out", tmp_path],
        (3, 5),
    )
    assert mvpe(*flags) == 1
    failed = [number for number, kappa in enumerate(made) if kappa > 3]
    assert results_in(tmp_path)["failed_runs"] == failed != []
    assert f"{len(failed)} of 16 runs failed" in capsys.readouterr().err
    with (tmp_path / "runs.csv").open() as file:
        assert [int(row["run"]) for row in csv.DictReader(file) if row["failure"]] == failed
    made.failing = (0, 0)
    assert mvpe(*flags, "--resume", "--no-plots") == 0
    assert len(made) == 16 + len(failed) and results_in(tmp_path)["failed_runs"] == []


def test_more_runs_keep_the_first_and_two_ranks_give_the_same(case, tmp_path, made, capsys):
    flags = ["uncertainty", case, "--of=top.ux", "--no-plots", "--out"]
    assert mvpe(*flags, tmp_path / "one", "--runs=16") == 0
    assert mvpe(*flags, tmp_path / "one", "--runs=32", "--resume") == 0
    assert len(made) == 32
    result = python("-m", "mvpe_fd", *flags, tmp_path / "two", "--runs=32", ranks=2)
    assert result.returncode == 0, result.stderr
    one, two = results_in(tmp_path / "one"), results_in(tmp_path / "two")
    for name in ("percentiles", "total"):
        assert two[name] == pytest.approx(one[name], rel=1e-7)
    for change, named in (("--seed=1", "--seed"), ("--set=time.end=1", "time.end")):
        assert mvpe(*flags, tmp_path / "one", "--resume", change) == 2
        assert named in capsys.readouterr().err


@pytest.mark.parametrize(
    ("key", "distribution", "message"),
    [
        ("material.kappa", {"normal": [1, 0.5]}, "reach material.kappa = -"),
        ("material.mu", {"uniform": [1, 0.3]}, "uncertain.material.mu: the lower end"),
        ("material.mu", {"loguniform": [0, 1]}, "uncertain.material.mu: .*positive"),
        ("material.mu", {"normall": [1, 0.1]}, "Did you mean 'normal'"),
        ("material.mu", {"normal": [1]}, "two numbers"),
        ("material.mu", 0.3, "give one distribution"),
        ("material.kapa", {"uniform": [1, 2]}, "Did you mean 'kappa'"),
        ("parameters.idle", {"uniform": [1, 2]}, "is in no expression"),
    ],
)
def test_bad_distributions_are_refused_before_any_run(key, distribution, message, made):
    problem = column({"parameters.idle": 1, f"uncertain.{key}": distribution})
    with pytest.raises(mv.InputError, match=message):
        mv.uncertainty(problem, "top.ux")
    assert not made


def test_other_commands_ignore_the_table_and_keep_it(case, tmp_path):
    assert mv.load_case(case).uncertain == UNCERTAIN
    flags = ["run", case, "--out", tmp_path, "--no-plots", "--no-fields"]
    assert mvpe(*flags) == 0
    assert mvpe(*flags, "--resume", "--set=uncertain.material.mu={normal = [1, 9]}") == 0


def test_a_fits_covariance_carries_into_a_prediction(tmp_path, capsys):
    """The data fix only a combination of the keys well, and so must the prediction."""
    problem, keys = column({"time.order": 2}), ["material.kappa", "material.mu"]
    rows = history(problem.replace({"time.end": 0.4}))
    noise = 1e-3 * abs(rows["top.ux"]).max()
    measured = rows["top.ux"] + np.random.default_rng(0).normal(0, noise, len(rows["t"]))
    lines = [f"{t},{u}" for t, u in zip(rows["t"], measured, strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["t,top.ux", *lines]))
    (tmp_path / "case.toml").write_text(case_text(problem, {}))
    common = [tmp_path / "case.toml", "--out", tmp_path]
    data = ["--data", tmp_path / "data.csv", "--set=time.end=0.4", "--no-plots"]
    assert mvpe("fit", *common, *data, "--for", *keys) == 0
    assert mvpe("uncertainty", *common, "--of=top.ux", "--runs=16", "--from-fit", tmp_path) == 0
    assert "Sobol indices are left out" in capsys.readouterr().out

    fit, found = json.loads((tmp_path / "fit.json").read_text()), results_in(tmp_path)
    gradient = mv.sensitivity(problem.replace(fit["parameters"]), "top.ux", keys).gradient
    parts = np.array([gradient[key] * fit["standard_errors"][key] for key in keys])
    correlation = fit["correlations"][keys[0]][keys[1]]
    wanted = np.sqrt(parts @ parts + 2 * correlation * parts.prod())
    assert found["sd"] == pytest.approx(wanted, rel=0.02) and wanted < np.linalg.norm(parts) / 2
    assert "total" not in found


def test_an_edge_that_moves_by_less_than_a_cell_is_warned_of(caplog):
    layer = {"parameters.d": 0.1, "regions.soft.where": "x < d"}
    problem = column(layer | {"uncertain.parameters.d": {"uniform": [0.06, 0.14]}})
    mv.uncertainty(problem, "volume.soft", runs=4)
    assert "regions.soft.where: it selects whole cells" in caplog.text


def test_a_study_is_not_resumed_with_fewer_runs(case, tmp_path, capsys):
    command = ["uncertainty", case, "--of", "top.ux", "--out", tmp_path, "--no-plots"]
    assert mvpe(*command, "--runs", 12) == 0 and mvpe(*command, "--runs", 10, "--resume") == 2
    assert "already holds 12 runs" in capsys.readouterr().err


def test_check_warns_of_a_misspelt_uncertain_key(case, capsys):
    assert mvpe("check", case, "--set=uncertain.material.kapa={uniform = [1, 2]}") == 0
    assert "Did you mean 'kappa'?" in capsys.readouterr().out
