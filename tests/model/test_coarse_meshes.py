"""With default settings, forces and shapes are right on the even meshes that a user draws first."""

import numpy as np
import pytest
from helpers import final, history
from verification import coarse_meshes, laboratory

import mvpe_fd as mv
from mvpe_fd.fem.domain import mesh_problem
from mvpe_fd.mesh.checks.resources import saving_of_degree_1

SLOW = ("sagging_beam", "stiffening_platen")


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * (c.__name__ in SLOW)) for c in coarse_meshes.CASES],
)
def test_the_error_is_small(case, caplog):
    limit = 0.04 if case is coarse_meshes.slanted_fibres else 0.025
    assert abs(coarse_meshes.error(case())) < limit
    assert "forces or changes of volume" not in caplog.text


def test_a_drain_costs_a_bonded_disc_no_force():
    assert (
        abs(coarse_meshes.error(coarse_meshes.bonded_disc(), {"boundary.right.pressure": 0}))
        < 0.025
    )


def test_a_fibrous_plug_over_its_whole_relaxation():
    """Its fibres are 100 times as stiff as its solid. Half a cell drains during the ramp."""
    changes = {"mesh.cells": [16, 2], "parameters.collagen": 50, "material.kappa": 2e-6}
    assert laboratory.unconfined(changes | {"time.end": 2e5}) < 0.025


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, (2, "weak")),
        ({"mesh.cells": [4]}, (1, "weak")),
        ({"method.strain": "P1"}, (1, "weak")),
        ({"method.beta": "paper"}, (1, "strong")),
        ({"method.beta": 0.1, "method.drain": "weak", "method.degree": 2}, (2, "weak")),
    ],
)
def test_the_default_method(changes, method):
    problem = mv.Problem(mesh=mv.Box([4, 4]), time=mv.Time(end=1)).replace(changes)
    assert (problem["method.degree"], problem["method.drain"]) == method


def test_a_file_of_intervals_has_degree_1(tmp_path):
    meshio = pytest.importorskip("meshio")
    line = meshio.Mesh(np.outer(np.arange(4.0), [1, 0, 0]), [("line", [[0, 1], [1, 2], [2, 3]])])
    line.write(tmp_path / "line.vtu")
    problem = mv.Problem(mesh=mv.MeshFile(tmp_path / "line.vtu"), time=mv.Time(end=1))
    assert mesh_problem(problem).problem["method.degree"] == 1


def test_a_large_mesh_is_told_what_degree_1_would_save():
    def told(cells, changes):
        problem = mv.Problem(mesh=mv.Box([cells] * 3), time=mv.Time(end=1)).replace(changes)
        return "method.degree = 1" in saving_of_degree_1(mesh_problem(problem))

    assert told(16, {}) and not told(4, {}) and not told(16, {"method.degree": 2})


@pytest.mark.parametrize(
    "changes", [{}, {"material.mu1": 3000, "material.mu2": 3000}], ids=["thin", "viscous"]
)
def test_a_platens_force_is_that_of_a_grip(changes):
    """So it does not depend on the penalty, though the tissue is far stiffer than its moduli."""
    problem, column, _ = coarse_meshes.bonded_disc()
    platen = {"shape": "plane", "tip": [0, 1], "direction": [0, -1], "touches": "top"}
    tool = {"tools.platen": platen | {"contact": "glued", "displacement": 1e-3}}
    gripped = final(problem.replace(changes)).measures[column]
    pressed = final(problem.replace(changes | tool | {"boundary.top": None})).measures
    assert pressed["force.platen"] == pytest.approx(gripped, rel=0.005)


def test_a_platen_follows_a_tissue_that_stiffens_within_one_step():
    problem, column, right = coarse_meshes.undrained_plug()
    once = problem.replace({"time.tolerance": None, "time.step": 5})
    assert history(once)[column][-1] == pytest.approx(right, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("contact", ["sliding", "roller"])
def test_a_punch_lets_go_of_the_tissue_that_slides_out(contact):
    """A slippery layer is squeezed by 30%, so a third of what lay under the punch slides out."""
    punch = {"shape": "punch", "radius": 2, "tip": [0, 0.5], "direction": [0, -1], "touches": "top"}
    problem = mv.Problem(
        mesh=mv.Box([24, 3], [4, 0.5]),
        material=mv.Material(law="neo-hookean", mu=1, lambda_=1, kappa=0),
        boundary={"left": mv.Boundary(displacement_x=0), "bottom": mv.Boundary(displacement_y=0)},
        tools={"punch": mv.Tool(**punch, displacement="0.15 * t", contact=contact)},
        time=mv.Time(step=0.05, end=1),
    )
    rows = history(problem)
    assert rows["area.punch"][-1] == pytest.approx(2, abs=0.25)
    # The layer beneath it is stretched evenly, and the free part beside it holds it back a little.
    even = 2 * (1 / 0.7**2 - 0.7**2)
    assert 1 < rows["force.punch"][-1] / even < 1.15
