"""Smoothing, cuts, units and round-off in the pictures."""

import meshio
import numpy as np
import pytest
from helpers import mvpe, small

import mvpe_fd as mv
from mvpe_fd.case.columns import ENERGY, FORCE, OUTFLOW, PRESSURE, VOLUME
from mvpe_fd.mesh.reading import read_geometry
from mvpe_fd.results.plotting.graphs import history_figure
from mvpe_fd.results.plotting.labels import Labels
from mvpe_fd.results.plotting.run_figures import _default_steps
from mvpe_fd.results.plotting.solid_drawing import around_the_peak
from mvpe_fd.results.plotting.stored_run import StoredRun
from mvpe_fd.results.round_off import RoundOff
from mvpe_fd.results.smoothing import at_corners


@pytest.mark.parametrize("cells", [[6], [8, 2], [4, 4, 4]])
def test_smoothing_keeps_a_linear_field_up_to_the_sides_and_its_jump(cells):
    box = read_geometry(mv.Box(cells, grading=[5] * len(cells)))
    labels = (box.centres[:, 0] > np.unique(box.points[:, 0])[cells[0] // 2]).astype(int)
    slope = np.arange(1, len(cells) + 1)
    found = at_corners({"X": box.points, "cells": box.cells}, labels, box.centres @ slope + labels)
    assert found == pytest.approx(box.points[box.cells] @ slope + labels[:, None], abs=1e-3)


def test_smoothed_arrays_for_paraview_and_round_times(tmp_path):
    """A uniform active stress in a region is all that the first frame holds."""
    changes = {"regions.a": {"where": "x < 0.5", "active_stress": 0.01}, "output.smooth": True}
    mv.run(small(changes | {"time.step": 0.02, "time.end": 1.14}), tmp_path)
    mesh = meshio.read(tmp_path / "fields/step_000000.vtu")
    inside = mesh.points[mesh.cells[0].data].mean(axis=1)[:, 0] < 0.5
    stress = mesh.point_data["stress.smooth"][mesh.cells[0].data, 0]
    assert stress == pytest.approx(0.01 * inside[:, None] * np.ones(3), abs=1e-12)
    assert mesh.point_data["volume_ratio.smooth"] == pytest.approx(1)
    run = StoredRun(tmp_path)
    assert 10 * run.times[_default_steps(run)[:-1]] == pytest.approx(
        (10 * run.times[_default_steps(run)[:-1]]).round()
    )
    assert mvpe("plot", tmp_path, "--no-smooth", "--fields", "von_mises") == 0


@pytest.mark.parametrize("peak", [(0.5, 0.5, 0.5), (0, 0.75, 0.25), (1, 0.5, 0.5)])
def test_a_body_is_cut_open_where_its_field_is_largest(peak):
    box = read_geometry(mv.Box([8] * 3))
    field = 1 - np.exp(-50 * ((box.points - peak) ** 2).sum(axis=1))
    kept = around_the_peak({"X": box.points, "cells": box.cells}, field)
    part = box.part(kept)
    in_sight = part.facets[part.facet_normals @ [1, -1, 1] > 0]
    assert field.argmin() in in_sight and kept.all() == (peak[0] == 1)


@pytest.mark.parametrize(
    ("stress", "length", "kind", "unit"),
    [
        ("N/cm²", "cm", FORCE, "N"),
        ("N mm^-2", "mm", ENERGY, "N·mm"),
        ("N/cm²", "cm", PRESSURE, "N/cm²"),
        ("N/m²", "mm", FORCE, "(N/m²)·mm$^{2}$"),
        ("kPa", "mm", FORCE, "mN"),
    ],
)
def test_units_are_reduced(stress, length, kind, unit):
    assert Labels(mv.Units(stress=stress, length=length), 3, {})("a", kind.unit) == f"a [{unit}]"


@pytest.mark.parametrize("strain", [0.1, 1e-7])
def test_round_off_gets_no_panel_and_a_constant_is_flat(strain):
    noise, t = np.array([0, 1, -1, 1]), np.arange(4.0)
    kinds = {"volume": VOLUME, "p": PRESSURE, "q": OUTFLOW, "W": ENERGY, "F": FORCE}
    history = {
        "t": t, "volume": 1 + strain * t, "p": 1e-12 * noise, "q": 1e-17 * noise,
        "W": 1e3 * (strain * t) ** 2, "F": 1e3 * strain * (1 + 1e-11 * noise),
    }  # fmt: skip
    left_out = RoundOff(history, kinds, {"stress": 1e3, "length": 1, "volume": 1}).columns
    assert left_out == {"p", "q"}
    _, force, _ = history_figure(history, Labels(mv.Units(), 3, kinds), left_out=left_out).axes
    assert np.ptp(force.get_ylim()) == pytest.approx(20 * strain)
