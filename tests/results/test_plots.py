import shutil

import numpy as np
import pytest
from helpers import STORED, mvpe, python, read_csv
from verification import creep

import mvpe_fd as mv
from mvpe_fd.case.columns import FORCE, PRESSURE
from mvpe_fd.mesh.boxes import box_geometry
from mvpe_fd.results import folder
from mvpe_fd.results.plotting.field_drawing import Painter
from mvpe_fd.results.plotting.graphs import history_figure
from mvpe_fd.results.plotting.labels import Labels
from mvpe_fd.results.plotting.panels import moments_figure

UNITS = {"units.length": "mm", "units.time": "s", "units.stress": "$MPa"}


@pytest.fixture
def figures(monkeypatch):
    """By name, in place of their files."""
    drawn = {}
    monkeypatch.setattr(folder, "write_figure", lambda path, it, *_: drawn.update({path.stem: it}))
    return drawn


def unloaded(out, **options):
    """The largest deformation is at t = 700, which is no frame."""
    changes = {"boundary.right.normal_traction": "-0.01 * (t <= 700)", "output.every": 1000}
    changes |= {"mesh.cells": [8], "time.tolerance": 0.01}
    mv.run(creep.plug(changes | UNITS), out, **options)


@pytest.mark.parametrize("fields", [True, False])
def test_the_tissue_is_shown_at_its_largest_deformation(fields, figures, tmp_path):
    unloaded(tmp_path, fields=fields)
    moments = [text.get_text() for text in figures["tissue"].legends[0].texts]
    assert "$t$ = 700 s" in moments and moments[-1] == "$t$ = 3000 s"
    assert figures["tissue"].axes[0].get_ylabel() == r"pressure $p$ [\$MPa]"
    assert figures["tissue"].axes[0].get_xlabel() == "$x$ [mm]"


def test_a_history_over_decades_has_a_logarithmic_axis_and_no_hidden_curve(figures, tmp_path):
    mv.run(creep.plug({"mesh.cells": [8]} | UNITS), tmp_path, fields=False)
    figures["history"].draw_without_rendering()
    for axes in figures["history"].axes:
        assert (axes.get_xscale(), axes.get_xlabel()) == ("log", "$t$ [s]")
        assert axes.get_legend().get_window_extent().y0 >= axes.get_window_extent().y1 - 1


def test_moments_share_their_scales_and_regions_are_outlined(figures, tmp_path):
    mv.run(mv.load_case("wound", {"mesh.cells": [8, 8], "time.step": 10}), tmp_path)
    assert figures["history"].axes[0].get_xscale() == "linear"
    assert mvpe("plot", tmp_path, "--fields", "p", "--times", 10, 180) == 0
    first, last, _ = figures["tissue"].axes
    assert first.collections[0].get_clim() == last.collections[0].get_clim()
    highest = read_csv(tmp_path / "history.csv")["p_max"][1]
    assert first.collections[0].get_clim()[1] == pytest.approx(highest, rel=1e-14, abs=0)
    assert len(first.collections[-1].get_segments()) > 4 * 8


def test_plot_takes_limits_a_window_a_region_and_another_abscissa(figures, tmp_path):
    mv.run(mv.load_case("wound", {"mesh.cells": [8, 8], "time.step": 10}), tmp_path)
    arrays, plot = mv.Results(tmp_path).arrays(20), ["plot", tmp_path, "--no-smooth", "--times", 20]
    assert (
        mvpe(*plot, "--fields", "stress_xy", "--limits", "ux", -1, 2, "--window", 2, 8, 4, 6) == 0
    )
    shear, _, motion, bar = figures["tissue"].axes
    assert (shear.get_xlim(), shear.get_ylim(), bar.get_ylim()) == ((2, 8), (4, 6), (-1, 2))
    assert set(shear.collections[0].get_array()) < set(arrays["stress"][:, 0, 1])

    assert mvpe(*plot, "--fields", "stress_1=$", "--region", "wound", "--x", "volume.wound") == 0
    inside = np.linalg.norm(arrays["X"][arrays["cells"]].mean(axis=1) - 5, axis=1) < 2
    largest = np.linalg.eigvalsh(arrays["stress"][inside]).max(axis=1)
    assert figures["tissue"].axes[1].get_ylim() == pytest.approx((largest.min(), largest.max()))
    assert figures["tissue"].axes[1].get_ylabel() == r"\$"
    area = read_csv(tmp_path / "history.csv")["volume.wound"]
    assert all(list(axes.lines[0].get_xdata()) == list(area) for axes in figures["history"].axes)


def test_columns_that_are_zero_are_drawn_only_on_request(figures, tmp_path):
    def drawn():
        return {line.get_label() for axes in figures["history"].axes for line in axes.lines}

    mv.run(creep.plug({"mesh.cells": [8], "probes.fixed": [0]}), tmp_path, fields=False)
    assert "fixed.ux" not in drawn() and "fixed.p" in drawn()
    assert mvpe("plot", tmp_path, "--columns", "fixed.ux") == 0 and drawn() == {"fixed.ux"}


@pytest.mark.parametrize("size", [[1, 1], [1, 10], [10, 1], [100, 1]])
@pytest.mark.parametrize("count", [1, 4])
def test_a_colour_bar_shows_the_true_range_and_suits_any_shape(size, count):
    box = box_geometry(mv.Box([20, 20], size))
    arrays = {"X": box.points, "cells": box.cells, "u": 0 * box.points}
    values = np.append(np.linspace(-20, 1, len(box.points) - 1), 100)
    painter = Painter(Labels(mv.Units(), 2, {}), [])
    figure = moments_figure(painter, [("t", arrays)] * count, {"p": [values] * count})
    figure.draw_without_rendering()
    bar = figure.axes[-1]
    assert bar.get_ylim() == (-20, 100)
    assert all(bar.get_window_extent().size / figure.dpi > [0.08, 1])


@pytest.mark.parametrize(
    ("stress", "length", "dimension", "unit"),
    [
        ("MPa", "mm", 3, "N"),
        ("kPa", "µm", 3, "nN"),
        ("Pa", "m", 2, "N·m$^{-1}$"),
        ("psi", "in", 3, "psi·in$^{2}$"),
    ],
)
def test_a_force_has_its_own_unit(stress, length, dimension, unit):
    labels = Labels(mv.Units(length=length, stress=stress), dimension, {})
    assert (labels("F", FORCE.unit), labels("p", PRESSURE.unit)) == (f"F [{unit}]", f"p [{stress}]")


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_plot_draws_format_1_without_firedrake(suffix, tmp_path):
    shutil.copytree(STORED / "format_1", tmp_path, dirs_exist_ok=True)
    script = f"""
import sys
from mvpe_fd.cli import main
assert main(["plot", ".", "--format={suffix}", "--fields", "p", "uy", "--columns", "tv"]) == 0
assert not {{"firedrake", "petsc4py", "ufl"}} & set(sys.modules)
"""
    result = python("-c", script, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for name in ("tissue", "history"):
        assert suffix in str((tmp_path / f"{name}.{suffix}").read_bytes()[:200]).lower()


@pytest.mark.parametrize(
    ("flags", "status", "text"),
    [
        (["--fields", "q"], 2, "--fields: unknown field 'q'"),
        (["--fields", "stress"], 2, "does not hold stress"),
        (["--columns", "volum"], 2, "Did you mean 'volume'?"),
        (["--x", "time"], 2, "--x: unknown column 'time'"),
        (["--limits", "p", 1, 0], 2, "--limits p: give two numbers"),
        (["--limits", "q", 0, 1], 2, "--limits: unknown field 'q'"),
        (["--window", 0, 1], 2, "--window: give XMIN XMAX YMIN YMAX"),
        (["--window", 70, 80, 0, 1], 2, "--window: it holds none"),
        (["--region", "nowhere"], 2, "--region: unknown region"),
        (["--times", 0.1], 0, "no fields are stored at t = 0.1; t = 0.2 is drawn"),
    ],
)
def test_plot_says_what_it_cannot_draw(flags, status, text, tmp_path, capsys):
    assert mvpe("plot", STORED / "format_1", "--out", tmp_path, *flags) == status
    assert text in capsys.readouterr().err


def test_columns_take_labels(figures, tmp_path):
    flags = ["--columns", "tv=$roughness", "--x", "volume=size [mm]", "--out", tmp_path]
    assert mvpe("plot", STORED / "format_1", *flags) == 0
    (axes,) = figures["history"].axes
    assert (axes.get_xlabel(), axes.lines[0].get_label()) == ("size [mm]", r"\$roughness")


def test_the_mesh_is_shown_enlarged_under_a_small_contact(figures, tmp_path):
    assert mvpe("check", "nanoindentation", "--plot", "--out", tmp_path) == 0
    whole, window = figures["mesh"].axes[:2]
    # The contact's radius is 10.
    assert whole.get_xlim()[1] > 500 and 10 < window.get_xlim()[1] < 50


def test_a_thin_3d_body_is_seen_to_stretch():
    mesh, labels = box_geometry(mv.Box([2, 1, 1], [30, 6, 1.5])), Labels(mv.Units(), 3, {})
    start = {"X": mesh.points, "cells": mesh.cells, "u": 0 * mesh.points}
    moments = [("a", start), ("b", start | {"u": mesh.points * [0.25, 0, 0]})]
    x = mesh.points[:, 0]
    first, second = moments_figure(Painter(labels, []), moments, {"x": [x, x]}).axes[:2]
    assert first.get_w_lims() == second.get_w_lims() and first.get_xlim()[1] >= 37.5
    assert len(np.unique(first.collections[0].get_facecolor(), axis=0)) > 20  # a smooth field


def test_a_loop_shows_its_direction_and_a_plain_curve_has_no_arrows():
    t = np.linspace(0, 2 * np.pi, 200)
    history, labels = (
        {"t": t, "x": np.cos(t), "y": np.sin(t), "rising": t**2},
        Labels(mv.Units(), 2, {}),
    )
    (loop,) = history_figure(history, labels, ["y"], against="x").axes
    turns = [a.xyann[0] * a.xy[1] - a.xyann[1] * a.xy[0] for a in loop.texts]
    assert len(turns) == 4 and min(turns) > 0  # anticlockwise
    assert not history_figure(history, labels, ["y"], against="rising").axes[0].texts
