import dataclasses
import resource
from time import sleep
from xml.etree import ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest
import ufl
from helpers import (
    SMALL_FLAGS,
    assert_same_fields,
    final,
    history,
    mvpe,
    read_csv,
    small,
)
from PIL import Image
from verification import column, creep, uniform

import mvpe_fd as mv
from mvpe_fd.cli.console import progress_bar
from mvpe_fd.compiling import compiling
from mvpe_fd.results import paraview, writer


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
    computed, state = history(small(probes)), final(small(probes))
    assert list(rows) == list(computed)
    assert all(np.array_equal(rows[name], computed[name]) for name in rows)
    assert_same_fields(arrays, state.arrays(), 0)
    frame = meshio.read(series(tmp_path)[0.3])
    assert np.array_equal(frame.point_data["p"], state.arrays()["p"])
    assert np.array_equal(frame.point_data["w"][:, :2], state.arrays()["w"])
    assert arrays["strain"].shape == (72, 2, 2) and arrays["format"] == 1
    assert rows["_$a_$, b.uy"][-1] == pytest.approx(arrays["u"][-1, 1])
    assert rows["mid.p"][-1] == pytest.approx(arrays["p"][24])
    stated = small(probes | {"time.order": 1, "method.degree": 1})
    assert mv.load_case(tmp_path / "resolved.toml").tables() == stated.tables()
    assert Image.open(tmp_path / "animation.gif").n_frames == 4
    for name, least in (("tissue.png", 0.2), ("history.png", 0.005)):  # empty axes are grey
        colours = np.array(Image.open(tmp_path / name).convert("RGB"))
        assert (np.ptp(colours, axis=2) > 30).mean() > least, name


def test_paraview_fields_of_a_known_state(tmp_path):
    start = {
        "initial.strain": [[0.1, 0.02], [0.02, 0]],
        "initial.pressure": "3*x",
        "load.active_stress": 0.5,
    }
    mv.run(small(start), tmp_path, plots=False)
    first, last = (meshio.read(series(tmp_path)[t]) for t in (0, 0.3))
    assert first.cell_data["stress"][0][5] == pytest.approx([0.7, 0.02, 0, 0.02, 0.6, 0, 0, 0, 0.6])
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


def test_a_changed_problem_is_not_resumed(tmp_path, capsys):
    assert run(tmp_path, "--no-plots") == 0
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    for setting in (
        "material.mu=0.6",
        "mesh.cells=[6, 7]",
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
    assert all(text in message for text in ("Stopped at t = 0.", "started at (", "crushed"))
    reached = read_csv(tmp_path / "history.csv")["t"][-1]
    assert 0.1 <= reached == np.load(tmp_path / "last_good.npz")["t"] < 1 / 2.2
    assert (tmp_path / "tissue.png").exists() and not (tmp_path / "final.npz").exists()


def last_stress(problem, folder):
    mv.run(problem, folder, plots=False)
    return meshio.read(series(folder)[problem.time.end]).cell_data["stress"][0]


def test_the_stress_out_of_the_plane_is_that_of_a_3d_run(tmp_path):
    changes = column.CREEPING | {"boundary.end.normal_traction": -0.1, "material.kappa": 1e12}
    changes |= {"load.active_stress": 0.03, "time.end": 0.2}
    one, two, three = (
        last_stress(column.column("structured", d, 2, changes), tmp_path / str(d))
        for d in (1, 2, 3)
    )
    assert abs(three[0, 8]) > 0.01
    assert one[0] == pytest.approx(three[0], abs=1e-8) and two[0] == pytest.approx(
        three[0], abs=1e-8
    )


@pytest.mark.parametrize(
    "law", [lambda f: f.strain + ufl.Identity(2), lambda f: f.strain + ufl.dev(f.strain)]
)
def test_a_law_for_the_plane_alone_gives_no_made_up_stress(law, tmp_path, caplog):
    problem = dataclasses.replace(small({"time.end": 0.1}), laws=mv.Laws(stress=law))
    stress = last_stress(problem, tmp_path)
    assert np.isnan(stress[:, 8]).all() and np.isfinite(stress[:, [0, 1, 3, 4]]).all()
    assert caplog.text.count("written as NaN") == 1


def test_a_second_run_into_a_folder_is_refused(tmp_path, capsys):
    def intrude(_state):
        assert run(tmp_path, "--overwrite") == run(tmp_path, "--resume") == 2

    mv.run(small(), tmp_path, plots=False, progress=intrude)
    assert capsys.readouterr().err.count("another run is writing") == 6
    assert read_csv(tmp_path / "history.csv")["t"].tolist() == [0, 0.1, 0.2, 0.3]


def coupled(out, end, start=0.0, resume=False, in_a_law=False):
    """A script that sets a Constant after each step."""
    signal = fd.Constant(start)
    problem = uniform.bar(-0.1, round(10 * end), end, kappa=1).replace({"time.step": 0.1})
    if in_a_law:
        problem = dataclasses.replace(problem, laws=mv.Laws(growth=lambda f: signal * f.strain))
    else:
        problem = problem.replace({"load.active_stress": signal})
    options = {"plots": False, "fields": False, "resume": resume}
    return mv.run(problem, out, **options, progress=lambda s: signal.assign(s.t)).measures


@pytest.mark.parametrize(
    ("in_a_law", "key"), [(False, "load.active_stress"), (True, "laws.growth")]
)
def test_a_coupled_run_resumes_only_with_its_inputs_as_they_were(in_a_law, key, tmp_path):
    coupled(tmp_path / "a", 0.4, in_a_law=in_a_law)
    with pytest.raises(mv.InputError, match=f"{key} has changed.*after t = 0.4"):
        coupled(tmp_path / "a", 0.5, resume=True, in_a_law=in_a_law)
    resumed = coupled(tmp_path / "a", 0.5, start=0.4, resume=True, in_a_law=in_a_law)
    assert resumed == coupled(tmp_path / "b", 0.5, in_a_law=in_a_law)


@pytest.mark.parametrize("name", ["checkpoint.h5", "fields/step_000005.vtu", "tissue.png"])
def test_a_file_that_cannot_be_written_costs_no_other(name, tmp_path):
    mv.run(small(), tmp_path, plots=False)
    checkpoint, blocked = (tmp_path / "checkpoint.h5").read_bytes(), tmp_path / name

    def fill_the_disk(_state):
        partial = blocked.with_name(f".partial-{blocked.name}")
        partial.unlink(missing_ok=True)
        partial.symlink_to("/dev/full")

    longer = small({"time.end": 0.5})
    with pytest.raises(OSError, match=f"cannot write {blocked}: No space"):
        mv.run(longer, tmp_path, resume=True, progress=fill_the_disk)
    assert_same_fields(np.load(tmp_path / "final.npz"), final(longer).arrays(), 0)
    assert ((tmp_path / "checkpoint.h5").read_bytes() == checkpoint) == ("h5" in name)


def test_frames_go_on_after_a_full_disk_and_the_missing_ones_are_told(tmp_path, caplog):
    def fill_the_disk(state):
        if state.step == 1:
            (tmp_path / "fields/.partial-step_000002.vtu").symlink_to("/dev/full")

    with pytest.raises(OSError, match="lacks 1 of its 5 frames, the first at t = 0.2"):
        mv.run(small({"time.end": 0.4}), tmp_path, plots=False, progress=fill_the_disk)
    caplog.clear()
    mv.run(small({"time.end": 0.5}), tmp_path, plots=False, resume=True)
    assert "lacks 1 of its 5 frames" in caplog.text
    frames = ElementTree.parse(tmp_path / "fields.pvd").iter("DataSet")
    assert [float(frame.get("timestep")) for frame in frames] == [0, 0.1, 0.3, 0.4, 0.5]


def test_the_index_of_the_frames_stays_whole_on_a_full_disk(tmp_path):
    paraview.extend_series(tmp_path, 0, np.float64(5e-5))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / "fields.pvd").stat().st_size, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write"):
            paraview.extend_series(tmp_path, 1, 1.0)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    (frame,) = ElementTree.parse(tmp_path / "fields.pvd").iter("DataSet")
    assert frame.get("timestep") == "5e-05"


@pytest.mark.parametrize("steps", [{"time.order": 2}, {"time.tolerance": 1e-2}], ids=str)
def test_order_2_and_steps_that_adapt_resume_to_the_bit(steps, tmp_path, monkeypatch):
    problem = creep.plug({"mesh.cells": [8], "time.tolerance": None, "time.step": 200} | steps)
    mv.run(problem, tmp_path / "whole", plots=False)
    monkeypatch.setattr(writer, "_SHORTEST_PAUSE", 0)
    monkeypatch.setattr(writer, "_PAUSE_PER_COST", 0)
    for stop in (2, 5, 6, 12):

        def interrupt(state, stop=stop):
            if state.step == stop:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            mv.run(problem, tmp_path / "a", plots=False, resume=True, progress=interrupt)
    mv.run(problem, tmp_path / "a", plots=False, resume=True)
    assert_same_run(tmp_path / "a", tmp_path / "whole")


def test_a_resumed_run_may_change_its_step_order_and_tolerance(tmp_path):
    problem = creep.plug({"mesh.cells": [8], "time.tolerance": None})
    for time in (
        {"time.end": 0.3},
        {"time.end": 1.3, "time.step": 0.25, "time.order": 2},
        {"time.end": 1000, "time.tolerance": 1e-3},
        {"time.end": 1100, "time.step": 10},
    ):
        mv.run(problem.replace(time), tmp_path, plots=False, fields=False, resume=True)
    rows = read_csv(tmp_path / "history.csv")
    assert rows["t"][:8].tolist() == [0, 0.1, 0.2, 0.3, 0.55, 0.8, 1.05, 1.3]
    assert rows["t"][-11:].tolist() == list(range(1000, 1101, 10))
    exact = creep.exact(problem, rows["t"], 8)["top.ux"]
    assert abs(rows["top.ux"] - exact).max() < 3e-3 * abs(exact).max()


@pytest.mark.parametrize(
    ("changes", "frames"),
    [
        ({"output.every": 250, "time.tolerance": 0.01}, [0, 250, 500, 750, 900]),
        ({"output.every": 250}, [0, 300, 500, 800, 900]),
        ({"output.times": [130, 5000]}, [0, 130, 900]),
    ],
)
def test_the_series_is_thinned(changes, frames, tmp_path):
    fixed = {"mesh.cells": [8], "time.tolerance": None, "time.step": 100, "time.end": 900}
    state = mv.run(creep.plug(fixed | changes), tmp_path, plots=False)
    assert list(series(tmp_path)) == frames
    assert sorted((tmp_path / "fields").iterdir()) == list(series(tmp_path).values())
    assert np.array_equal(meshio.read(series(tmp_path)[900]).point_data["p"], state.arrays()["p"])


def test_the_bar_follows_the_time(tmp_path, capsys):
    assert run(tmp_path, "--no-plots", "--set=units.time=s") == 0
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert "t = 0.3 of 0.3 s" in last and "compiling" not in last


def test_a_bar_says_when_forms_compile_and_foretells_nothing_at_first(capsys):
    with progress_bar(1000) as bar:
        with compiling():
            sleep(1)
        bar.update()
        assert "compiling forms: " in capsys.readouterr().err and "left" not in str(bar)
