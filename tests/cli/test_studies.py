"""`mvpe sweep`, `mvpe sensitivity` and `mvpe fit` as commands."""

import json

import meshio
import numpy as np
import pytest
from helpers import SMALL_FLAGS, history, mvpe, read_csv, small

import mvpe_fd as mv
from mvpe_fd.solver.stepper import Stepper


def test_sweep(tmp_path):
    flags = ["sweep", "paper", *SMALL_FLAGS, "--out", tmp_path, "--overwrite", "--over"]
    assert mvpe(*flags, "method.beta", 0, 1e-3, 2e-3) == 0
    rows = read_csv(tmp_path / "sweep.csv")
    alone = mv.sensitivity(small({"method.beta": 2e-3}), "tv", "method.beta")
    assert list(rows) == ["method.beta", "tv", "dtv"] and (tmp_path / "sweep.png").exists()
    assert (rows["tv"][2], rows["dtv"][2]) == pytest.approx(
        (alone.value, alone.gradient["method.beta"])
    )
    assert mvpe(*flags, "time.step", 0.1, 0.05) == 0
    assert np.isnan(read_csv(tmp_path / "sweep.csv")["dtv"]).all()
    assert mvpe(*flags, "load.fluid_source", "-1e-3", "-1e9") == 1
    assert np.isnan(read_csv(tmp_path / "sweep.csv")["tv"]).tolist() == [False, True]


def test_sensitivity(tmp_path, capsys):
    keys = ["material.kappa", "material.mu1", "boundary.left.velocity"]
    flags = [
        "--of",
        "strain_energy",
        "--wrt",
        *keys,
        "--map",
        "kappa",
        "--verify",
        "--out",
        tmp_path,
    ]
    assert mvpe("sensitivity", "paper", *SMALL_FLAGS, "--set=material.kappa=0.1", *flags) == 0
    stored = json.loads((tmp_path / "sensitivity.json").read_text())
    assert stored["value"] == history(small({"material.kappa": 0.1}))["strain_energy"][-1]
    assert list(stored["gradient"]) == keys and len(stored["gradient"][keys[2]]) == 2
    assert meshio.read(tmp_path / "maps.vtu").cell_data["kappa"][0].mean() == pytest.approx(
        stored["gradient"][keys[0]]
    )
    assert "Taylor test of material.mu1: order 2.0" in capsys.readouterr().out
    assert (tmp_path / "maps.png").exists() and (tmp_path / "sensitivity.png").exists()


def test_over_twice_makes_a_grid_or_a_longer_list(tmp_path):
    over = [
        "--over",
        "material.mu1",
        1,
        "--over",
        "time.step",
        0.1,
        0.15,
        "--over",
        "material.mu1",
        2,
    ]
    assert mvpe("sweep", "paper", *SMALL_FLAGS, "--out", tmp_path, *over) == 0
    rows = read_csv(tmp_path / "sweep.csv")
    assert rows["material.mu1"].tolist() == [1, 1, 2, 2]
    assert rows["time.step"].tolist() == [0.1, 0.15, 0.1, 0.15]
    alone = mv.sensitivity(small({"material.mu1": 2, "time.step": 0.15}), "tv", "material.mu1")
    assert rows["tv"][3] == pytest.approx(alone.value)
    assert rows["dtv/dmaterial.mu1"][3] == pytest.approx(alone.gradient["material.mu1"])
    assert np.isnan(rows["dtv/dtime.step"]).all()


def test_a_flag_that_takes_one_value_tells_when_it_is_repeated(tmp_path, capsys):
    assert mvpe("check", "paper", "--out", "a", "--out", "b") == 0
    assert "--out is given more than once; only the last, b, counts" in capsys.readouterr().err


class Runs:
    """Counts runs, and presses Ctrl-C in one of them."""

    def __init__(self, monkeypatch, stop_at):
        self.count, initial = 0, Stepper.initial

        def counted(*arguments):
            self.count += 1
            if self.count == stop_at:
                raise KeyboardInterrupt
            return initial(*arguments)

        monkeypatch.setattr(Stepper, "initial", counted)


def test_a_stopped_sweep_keeps_its_rows_and_runs_only_the_rest(tmp_path, monkeypatch, capsys):
    flags = ["sweep", "paper", *SMALL_FLAGS, "--no-plots", "--out", tmp_path]
    over, runs = ["--over", "material.mu1", 1, 2, 3, 4], Runs(monkeypatch, stop_at=3)
    assert mvpe(*flags, *over) == 130
    assert read_csv(tmp_path / "sweep.csv")["material.mu1"].tolist() == [1, 2]
    assert mvpe(*flags, *over, "--resume", "--set=material.mu2=3") == 2
    assert mvpe(*flags, *over[:2], 2, 3, "--resume") == 2
    complaints = capsys.readouterr().err
    assert "material.mu2 has changed" in complaints and "no longer lists" in complaints
    with (tmp_path / "sweep.journal").open("a") as file:
        file.write('{"setting": ')  # a line cut short
    assert mvpe(*flags, *over, "--resume") == 0 and runs.count == 5
    unbroken = mv.sweep(small(), "material.mu1", [1, 2, 3, 4])
    assert read_csv(tmp_path / "sweep.csv")["dtv"].tolist() == unbroken["dtv"].tolist()


def test_a_stopped_fit_to_two_files_keeps_its_best_point_and_resumes(tmp_path, monkeypatch, capsys):
    truth = history(small({"material.mu1": 0.4, "method.steps": "plain"}))
    for name, factor in (("low", 0.99), ("high", 1.01)):
        table = np.column_stack([truth["t"], factor * truth["tv"]])
        np.savetxt(tmp_path / f"{name}.csv", table, header="t tv")
    low, high = (["--data", tmp_path / f"{name}.csv"] for name in ("low", "high"))
    flags = ["fit", "paper", *SMALL_FLAGS, "--no-plots", "--for", "material.mu1", *low]
    flags += ["--set=time.estimate=false", "--set=method.steps=plain"]  # so that runs are counted

    def stored(name):
        return json.loads((tmp_path / name / "fit.json").read_text())

    assert mvpe(*flags, *high, "--out", tmp_path / "whole") == 0
    assert stored("whole")["parameters"]["material.mu1"] == pytest.approx(0.4, rel=1e-4)
    runs = Runs(monkeypatch, stop_at=3)
    assert mvpe(*flags, *high, "--out", tmp_path / "a") == 130
    best = stored("a")
    assert f"{best['parameters']['material.mu1']:.7g}" in capsys.readouterr().out.splitlines()[-1]
    assert best["runs"] == 2 and not best["converged"] and best["parameters"]["material.mu1"] < 1
    assert mvpe(*flags, "--out", tmp_path / "a", "--resume") == 2
    assert "--data has changed" in capsys.readouterr().err
    assert mvpe(*flags, *high, "--out", tmp_path / "a", "--resume") == 0
    assert stored("a") == stored("whole") and runs.count == stored("whole")["runs"] + 1
    assert mvpe(*flags, *high, "--out", tmp_path / "a", "--resume", "--max-runs=2") == 0
    assert stored("a") == stored("whole")
