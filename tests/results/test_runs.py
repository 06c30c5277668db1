import json
import os
import signal
import subprocess
import time
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from helpers import (
    ENVIRONMENT,
    SMALL_FLAGS,
    assert_same_fields,
    command,
    history,
    mvpe,
    read_csv,
    small,
)
from PIL import Image

import mvpe_fd as mv


def run(out, *flags):
    return mvpe("run", "paper", *SMALL_FLAGS, "--out", out, *flags)


def series(folder):
    sets = ElementTree.parse(folder / "fields.pvd").iter("DataSet")
    return {float(entry.get("timestep")): folder / entry.get("file") for entry in sets}


def assert_same_run(folder, other):
    assert (folder / "history.csv").read_text() == (other / "history.csv").read_text()
    assert_same_fields(np.load(folder / "final.npz"), np.load(other / "final.npz"), 0)
    assert list(series(folder)) == read_csv(folder / "history.csv")["t"].tolist()
    assert sorted((folder / "fields").glob("step*")) == list(series(folder).values())


def test_a_run_writes_what_it_computed(tmp_path):
    probes = {"probes._$a_$, b": [1, 1], "probes.mid": [0.5, 0.5]}
    assert (
        run(tmp_path, "--animate", *(f"--set={key}={value}" for key, value in probes.items())) == 0
    )
    rows, arrays = read_csv(tmp_path / "history.csv"), np.load(tmp_path / "final.npz")
    assert all(
        np.array_equal(rows[name], values) for name, values in history(small(probes)).items()
    )
    assert arrays["strain"].shape == (72, 2, 2) and arrays["format"] == 1
    assert rows["_$a_$, b.uy"][-1] == pytest.approx(arrays["u"][-1, 1])
    assert rows["mid.p"][-1] == pytest.approx(arrays["p"][24])
    assert mv.load_case(tmp_path / "resolved.toml").tables() == small(probes).tables()
    assert Image.open(tmp_path / "animation.gif").n_frames == 4
    assert all(np.std(Image.open(tmp_path / name)) > 10 for name in ("tissue.png", "history.png"))


def test_paraview_fields_of_a_known_state(tmp_path):
    start = {
        "initial.strain": [[0.1, 0.02], [0.02, 0]],
        "initial.pressure": "3*x",
        "load.active_stress": 0.5,
    }
    mv.run(small(start), tmp_path, plots=False)
    first, last = (meshio.read(series(tmp_path)[t]) for t in (0, 0.3))
    assert first.cell_data["stress"][0][5] == pytest.approx([0.7, 0.02, 0, 0.02, 0.6, 0, 0, 0, 0])
    assert first.cell_data["darcy_flux"][0][5] == pytest.approx([-3e-6, 0, 0])
    assert last.cell_data["volume_ratio"][0].mean() == pytest.approx(
        read_csv(tmp_path / "history.csv")["volume"][-1]
    )
    assert np.array_equal(last.point_data["u"][:, :2], np.load(tmp_path / "final.npz")["u"])


def test_a_1d_run_with_pictures_and_a_restart(tmp_path):
    flags = [
        "--set=mesh.cells=[8]",
        "--set=time.step=0.1",
        "--set=boundary.right.normal_traction=-0.1",
    ]
    (tmp_path / "bar.toml").write_text(
        "[boundary.left]\nvelocity = [0]\n[boundary.right]\npressure = 0\n"
    )
    for out, end, more in (("a", 0.2, []), ("a", 0.4, ["--resume", "--animate"]), ("b", 0.4, [])):
        assert (
            mvpe(
                "run",
                tmp_path / "bar.toml",
                *flags,
                f"--set=time.end={end}",
                "--out",
                tmp_path / out,
                *more,
            )
            == 0
        )
    assert_same_run(tmp_path / "a", tmp_path / "b")
    assert np.load(tmp_path / "a/final.npz")["strain"].shape == (8, 1, 1)


def test_earlier_results_are_kept_unless_asked(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert run(tmp_path, "--no-plots") == 0
    before = (tmp_path / "history.csv").read_text()
    assert run(tmp_path, "--set=time.end=0.1") == 2
    assert (
        "--overwrite" in capsys.readouterr().err
        and (tmp_path / "history.csv").read_text() == before
    )
    assert run(tmp_path, "--set=time.end=0.1", "--overwrite", "--no-plots") == 0
    assert len(list((tmp_path / "fields").iterdir())) == 2 and (tmp_path / "notes.txt").exists()


@pytest.mark.parametrize("first_end", [0.05, 0.2, 0.25, 0.5])
def test_resuming_to_a_later_end_equals_an_unbroken_run(first_end, tmp_path):
    assert run(tmp_path / "a", "--no-plots", f"--set=time.end={first_end}") == 0
    assert run(tmp_path / "a", "--no-plots", "--set=time.end=0.5", "--resume") == 0
    assert run(tmp_path / "b", "--no-plots", "--set=time.end=0.5") == 0
    assert_same_run(tmp_path / "a", tmp_path / "b")


def test_resuming_after_a_kill(tmp_path):
    flags = [*SMALL_FLAGS, "--no-plots", "--set=time.step=0.01", "--out", tmp_path / "a"]
    arguments = command("-m", "mvpe_fd", "run", "paper", *flags, "--set=time.end=1000")
    with subprocess.Popen(arguments, env=ENVIRONMENT, start_new_session=True) as process:
        while not (tmp_path / "a/checkpoint.h5").exists():
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.1)
        os.killpg(process.pid, signal.SIGKILL)
    with (tmp_path / "a/history.csv").open("a") as file:
        file.write("9.9,0.1")  # a row cut short
    end = f"--set=time.end={len((tmp_path / 'a/history.csv').read_text().splitlines()) / 100}"
    assert mvpe("run", "paper", *flags, end, "--resume") == 0
    assert mvpe("run", "paper", *flags[:-1], tmp_path / "b", end) == 0
    assert_same_run(tmp_path / "a", tmp_path / "b")


def test_a_changed_problem_is_not_resumed(tmp_path, capsys):
    assert run(tmp_path, "--no-plots") == 0
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for setting in (
        "material.mu=0.6",
        "mesh.cells=[6, 7]",
        "time.step=0.05",
        "time.end=0.1",
        "boundary.top.pressure=1",
    ):
        assert run(tmp_path, "--resume", "--set", setting) == 2
        assert setting.split("=")[0].removesuffix(".cells") in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    (tmp_path / "checkpoint.h5").write_bytes(before[tmp_path / "checkpoint.h5"][:5000])
    assert run(tmp_path, "--resume") == 2
    assert "checkpoint.h5 is damaged" in capsys.readouterr().err
    (tmp_path / "checkpoint.h5").unlink()
    assert run(tmp_path, "--resume") == 2
    assert (tmp_path / "final.npz").read_bytes() == before[tmp_path / "final.npz"]


def test_a_failed_run_says_when_where_and_why_and_keeps_its_results(tmp_path, capsys):
    crush = [
        "--set=boundary.right.velocity=[-2.2, 0]",
        "--set=time.end=1",
        "--set=material.kappa=1e6",
    ]
    assert run(tmp_path, *crush) == 1
    message = capsys.readouterr().err
    assert all(
        text in message for text in ("Stopped at t = 0.", "worst cell started at (", "crushed")
    )
    reached = read_csv(tmp_path / "history.csv")["t"][-1]
    assert 0.1 <= reached == np.load(tmp_path / "last_good.npz")["t"] < 1 / 2.2
    assert (tmp_path / "tissue.png").exists() and not (tmp_path / "final.npz").exists()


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
