"""mesh.conform, which moves vertices onto the edges of regions."""

import numpy as np
import pytest
from helpers import final

import mvpe_fd as mv
from mvpe_fd.cli.common import checked
from mvpe_fd.studies.refinements import staircases

DISC = "(x - 0.45)^2 + (y - 0.52)^2 < r^2"


def body(cells, where=DISC, changes=None):
    return mv.Problem(
        mesh=mv.Box(cells, conform=True),
        parameters={"r": 0.31},
        regions={"part": mv.Region(where=where)},
        time=mv.Time(step=0.1, end=0.1),
    ).replace(changes or {})


def volume(meshed, region="part"):
    return meshed.geometry.volumes[meshed.regions[region]].sum()


def test_a_disc_converges_at_second_order():
    errors = [volume(checked(body([n, n]))) - np.pi * 0.31**2 for n in (24, 48, 96, 192)]
    assert -np.diff(np.log2(np.abs(errors))) == pytest.approx(2, abs=0.2)


def test_a_ball_that_meets_the_sides_keeps_the_body_and_sound_cells():
    meshed = checked(body([12] * 3, "x^2 + y^2 + z^2 < 0.77^2"))
    geometry, (unmoved, _) = meshed.geometry, meshed.geometry.moved_from
    assert volume(meshed) == pytest.approx(np.pi / 6 * 0.77**3, rel=0.01)
    assert geometry.volumes.sum() == pytest.approx(1) and not geometry.remarks
    assert (geometry.volumes / unmoved.volumes).min() > 0.15 and not staircases(meshed)
    assert ((geometry.points % 1 == 0) == (unmoved.points % 1 == 0)).all()


@pytest.mark.parametrize("cells", [[4], [50, 4], [5, 3, 4]])
@pytest.mark.parametrize("thickness", [0.05, 0.125, 0.25, 0.4])
def test_a_film_has_its_thickness(cells, thickness):
    meshed = checked(body(cells, f"{'xyz'[len(cells) - 1]} > 1 - {thickness}"))
    assert volume(meshed) == pytest.approx(thickness, rel=1e-9)


@pytest.mark.parametrize(
    ("where", "exact", "tolerance"),
    [
        ("0.49 < y < 0.53", 0.04, 1e-9),
        ("0.495 < y < 0.54", 0.045, 1e-9),
        ("abs(y - 0.55) < 0.02", 0.04, 1e-9),
        ("0.23 < x < 0.67 and 0.34 < y < 0.58", 0.44 * 0.24, 1e-9),
        ("x + y < 1", 0.5, 1e-9),
        ("0.5^2 < x^2 + y^2 < 0.55^2", np.pi / 4 * (0.55**2 - 0.5**2), 0.05),
    ],
)
def test_thin_layers_and_corners(where, exact, tolerance):
    meshed = checked(body([10, 10], where))
    assert volume(meshed) == pytest.approx(exact, rel=tolerance) and not meshed.geometry.remarks


def test_sides_and_earlier_regions_keep_their_shapes():
    changes = {"regions.band.where": "x + y < 0.93", "boundary.pad.where": "y > 0.99 and x < 0.5"}
    meshed = checked(body([10, 10], "x < 0.53", changes | {"boundary.pad.pressure": 0}))
    assert meshed.geometry.facet_areas[meshed.boundaries["pad"]].sum() == pytest.approx(0.5)
    assert volume(meshed) == pytest.approx(0.53, abs=0.005)
    assert volume(meshed, "band") == pytest.approx(0.93**2 / 2, abs=0.005)


@pytest.mark.parametrize(
    "where", ["0.5 < y < 0.505 or x + y < 0.06", "(x - 0.5)^2 + (y - 0.5)^2 < 0.02"]
)
def test_a_region_that_the_mesh_cannot_follow_is_warned_of(where):
    (remark,) = checked(body([10, 10], where)).geometry.remarks
    assert "regions.part.where: even with mesh.conform, its cells have" in remark


def test_a_study_and_a_script_get_the_mesh_of_their_own_radius():
    sizes = {"mesh.cells": [24, 24], "mesh.size": [1, 1], "mesh.conform": True, "time.end": 0.1}
    problem = mv.load_case("paper", sizes | {"regions.part.where": DISC, "parameters.r": 0.31})
    earlier = checked(problem).geometry
    assert checked(problem, earlier).geometry is earlier
    other = problem.replace({"parameters.r": 0.2})
    assert np.array_equal(checked(other, earlier).geometry.points, checked(other).geometry.points)
    assert mv.make_mesh(problem).coordinates.dat.data_ro.sum() == pytest.approx(
        earlier.points.sum()
    )
    assert final(problem).measures["volume.part"] == pytest.approx(np.pi * 0.31**2, rel=0.01)
