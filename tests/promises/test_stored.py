"""Runs that each format stored still resume. The folders under stored/ are never made anew."""

import json
import shutil

import numpy as np
import pytest
from helpers import STORED, assert_same_fields, final, history, mvpe, read_csv

import mvpe_fd as mv
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.model.protocol import Protocol
from mvpe_fd.results.checkpoint import load_checkpoint, read_header
from mvpe_fd.stepping.protocol_driver import ProtocolDriver


def resume(name, folder):
    """The stored problem, run on from step 2 to step 4."""
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    problem, steps = mv.load_case(folder / "resolved.toml", {"time.end": 0.4}), []
    mv.run(problem, folder, resume=True, plots=False, progress=lambda s: steps.append(s.step))
    assert steps == [3, 4]
    for column, values in read_csv(STORED / name / "history.csv").items():
        assert read_csv(folder / "history.csv")[column][:3].tolist() == values.tolist()
    assert np.isfinite(read_csv(folder / "history.csv")["force.left.x"][3:]).all()
    return problem


@pytest.mark.parametrize("name", ["format_1_beta", "format_2"])
def test_a_stored_run_goes_on_as_an_unbroken_one(name, tmp_path, caplog):
    problem = resume(name, tmp_path)
    assert "format 1" not in caplog.text
    assert read_csv(tmp_path / "history.csv")["tv"] == pytest.approx(history(problem)["tv"], 1e-9)
    assert_same_fields(np.load(tmp_path / "final.npz"), final(problem).arrays(), 1e-9)


def test_a_run_with_species_fibres_and_adaptive_steps_goes_on_as_the_release_did(tmp_path):
    shutil.copytree(STORED / "format_2_species", tmp_path, dirs_exist_ok=True)
    problem, steps = mv.load_case(tmp_path / "resolved.toml"), []
    mv.run(problem, tmp_path, resume=True, plots=False, progress=lambda s: steps.append(s.step))
    assert steps[0] == 7
    rows = read_csv(tmp_path / "history.csv")
    for name, values in read_csv(tmp_path / "unbroken_history.csv").items():
        assert rows[name][:7].tolist() == values[:7].tolist()
        if name != "newton":  # the steps that adapt are no longer the release's
            allowed = problem.time.tolerance * np.ptp(values) + 1e-9 * abs(values).max()
            assert rows[name][-1] == pytest.approx(values[-1], abs=allowed), name


def copy_without_a_format(name, folder):
    """A user's case file that states format 1 would have to state what it inherited."""
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    if (case := folder / "case.toml").exists():
        case.write_text(case.read_text().replace("format = 1", ""))


@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("format_2_tool", "resolved.toml"),
        ("format_2_defaults", "resolved.toml"),
        ("format_2_defaults", "case.toml"),
        ("case_format_2", "resolved.toml"),
        ("case_format_2", "case.toml"),
        ("weak_drain", "resolved.toml"),
    ],
)
def test_a_run_goes_on_with_the_defaults_of_its_release(name, case, tmp_path):
    copy_without_a_format(name, tmp_path)
    for end in (0.3, 0.4):
        flags = [f"--set=time.end={end}", "--out", tmp_path, "--no-plots"]
        assert mvpe("run", tmp_path / case, *flags, "--resume") == 0
    rows = read_csv(tmp_path / "history.csv")
    for column, values in read_csv(tmp_path / "unbroken_history.csv").items():
        if column != "newton":
            assert rows[column] == pytest.approx(values, rel=1e-7, abs=1e-10), column


def test_a_sweep_goes_on_with_the_defaults_of_its_release(tmp_path):
    """Its dye cannot leave."""
    copy_without_a_format("format_2_defaults", tmp_path)
    flags = ["--set=time.end=0.4", "--of=total.dye", "--out", tmp_path, "--no-plots", "--resume"]
    assert mvpe("sweep", tmp_path / "case.toml", *flags, "--over", "material.kappa", 1, 2) == 0
    assert read_csv(tmp_path / "sweep.csv")["total.dye"] == pytest.approx([1, 1])


def test_auto_of_format_1_resumes_with_a_warning_and_becomes_format_2(tmp_path, caplog):
    problem = resume("format_1", tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["format"] == 2
    mv.run(problem.replace({"time.end": 0.5}), tmp_path, resume=True, plots=False)
    assert (
        caplog.text.count("may have oscillated up to t = 0.2") == 1 == caplog.text.count("format 1")
    )


def test_the_memory_of_format_1_starts_as_the_gradient_of_its_pressure():
    protocol = Protocol(mesh_problem(mv.load_case(STORED / "format_1/resolved.toml")))
    (model,) = protocol.models
    path = STORED / "format_1/checkpoint.h5"
    state = load_checkpoint(
        path, read_header(path, 0.1), ProtocolDriver(protocol).drivers
    ).level.state
    stored = np.load(STORED / "format_1/final.npz")
    corners, p = stored["X"][stored["cells"]], stored["p"][stored["cells"], None]
    slopes = np.linalg.solve(corners[:, 1:] - corners[:, :1], p[:, 1:] - p[:, :1])[..., 0]
    assert model.domain.gather(model.spaces.function("g", state)) == pytest.approx(slopes)


def test_a_later_format_is_refused(tmp_path):
    shutil.copytree(STORED / "format_2", tmp_path, dirs_exist_ok=True)
    described = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(described | {"format": 99}))
    with pytest.raises(mv.InputError, match="has format 99"):
        mv.run(mv.load_case(tmp_path / "resolved.toml"), tmp_path, resume=True)
