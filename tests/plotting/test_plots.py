import shutil

import numpy as np
import pytest
from helpers import STORED, mvpe, python, read_csv
from verification import creep

import mvpe_fd as mv
from mvpe_fd.plotting import run_figures
from mvpe_fd.plotting.field_drawing import Scale
from mvpe_fd.plotting.stored_run import StoredRun
from mvpe_fd.storage import folder

UNITS = {"units.length": "mm", "units.time": "s", "units.stress": "$MPa"}


@pytest.fixture
def figures(monkeypatch):
    """By name, in place of their files."""
    drawn = {}
    monkeypatch.setattr(folder, "write_figure", lambda path, it: drawn.update({path.stem: it}))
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
    run_figures.draw_run(StoredRun(tmp_path), tmp_path, fields=["p"], times=[10, 180])
    first, last = figures["tissue"].axes
    assert first.collections[0].get_clim() == last.collections[0].get_clim()
    assert first.collections[0].get_clim()[1] == read_csv(tmp_path / "history.csv")["p_max"][1]
    assert len(first.collections[-1].get_segments()) > 4 * 8


def test_a_few_odd_cells_do_not_wash_out_a_scale():
    values = np.append(np.linspace(0, 1, 1000), [80, 100])
    assert Scale("", [values]).colours.get_clim() == pytest.approx((0, 1), abs=0.02)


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
        (["--times", 0.1], 0, "no fields are stored at t = 0.1; t = 0.2 is drawn"),
    ],
)
def test_plot_says_what_it_cannot_draw(flags, status, text, tmp_path, capsys):
    assert mvpe("plot", STORED / "format_1", "--out", tmp_path, *flags) == status
    assert text in capsys.readouterr().err
