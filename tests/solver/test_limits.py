"""A run stops when its state leaves the range of the model, and keeps its results."""

import numpy as np
import pytest
from helpers import final, mvpe, python, read_csv

import mvpe_fd as mv
from mvpe_fd.case.case_file import case_text


def bar(changes=None):
    """Its right half is soft, and is strained by a tenth in each step."""
    problem = mv.Problem(
        mesh=mv.Box([8]),
        material=mv.Material(mu=50, lambda_=0, kappa=1e6),
        parameters={"pull": 0.1},
        regions={"soft": mv.Region(where="x > 0.5", mu=0.5)},
        boundary={
            "left": mv.Boundary(velocity=[0]),
            "right": mv.Boundary(normal_traction="pull * t", pressure=0),
        },
        time=mv.Time(step=1, end=3),
    )
    return problem.replace(changes or {})


def test_a_law_that_was_not_chosen_stops_where_it_ends_and_goes_on_once_it_is(tmp_path):
    with pytest.raises(mv.SimulationError, match=r"t = 2: .* 20% at \(0\.[5-9].*neo-hookean"):
        mv.run(bar(), tmp_path, plots=False)
    assert read_csv(tmp_path / "history.csv")["t"].tolist() == [0, 1]
    assert (tmp_path / "last_good.npz").exists()
    end = mv.run(bar({"material.law": "linear"}), tmp_path, plots=False, resume=True)
    assert end.measures["volume.soft"] == pytest.approx(0.5 / (1 - 0.3), rel=1e-5)


def test_a_region_with_a_law_of_its_own_does_not_stop_it():
    assert final(bar({"regions.soft.law": "linear"})).t == 3


def test_a_large_strain_under_a_small_indenter_stops_it():
    changes = {"tools.probe.displacement": "40 * t", "time.end": 1}
    with pytest.raises(mv.SimulationError, match="the linear law is sound only up to 15%"):
        final(mv.load_case("nanoindentation", changes | {"mesh.cells": [30, 12]}))


def test_it_ends_a_whole_study(tmp_path):
    with pytest.raises(mv.SimulationError, match="parameters.pull = 0.1: Stopped at t = 2"):
        mv.sweep(bar(), "parameters.pull", [0.01, 0.1, 0.02])
    with pytest.raises(mv.SimulationError, match="Stopped at t = 2"):
        mv.sensitivity(bar(), "volume", "parameters.pull")
    with pytest.raises(mv.SimulationError, match="sound only up to 15%"):
        mv.fit(bar({"parameters.pull": 0.01}), {"t": [3], "volume": [1.2]}, "parameters.pull")

    uncertain = {"uncertain.parameters.pull": {"uniform": [0.01, 0.1]}}
    (tmp_path / "case.toml").write_text(case_text(bar(uncertain), {}))
    flags = ["uncertainty", tmp_path / "case.toml", "--of=volume", "--out", tmp_path / "out"]
    result = python("-m", "mvpe_fd", *flags, ranks=2)
    assert result.returncode == 1 and result.stderr.count("sound only up to 15%") == 1


def test_a_crushed_cell_stops_it(tmp_path, capsys):
    """The soft half remodels under a steady load, and so flows away."""
    changes = {"regions.soft.alpha": 1, "boundary.right.normal_traction": -0.05}
    (tmp_path / "case.toml").write_text(
        case_text(bar(changes | {"time.step": None, "time.end": 1e4}), {})
    )
    assert mvpe("run", tmp_path / "case.toml", "--out", tmp_path / "out", "--no-plots") == 1
    assert "the cell that started at (0." in capsys.readouterr().err
    volumes = read_csv(tmp_path / "out/history.csv")["volume.soft"]
    assert 0.01 < volumes[-1] / volumes[0] < 0.02


def test_tissue_may_shrink_further_on_purpose():
    shrinking = {"regions.soft.growth": -1, "parameters.pull": 0, "time.step": None, "time.end": 6}
    assert final(bar(shrinking)).measures["volume.soft"] == pytest.approx(
        0.5 * np.exp(-6), abs=1e-3
    )
