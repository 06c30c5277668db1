"""Meshes that could be misread: parts that touch, curved cells, and cards that meshio skips."""

import meshio
import numpy as np
import pytest
from helpers import final
from mesh.test_formats import CUBE_NODES, read

import mvpe_fd as mv

SQUARES = "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,{x},0\n6,2,0\n7,2,{y}\n8,{x},{y}\n"
SQUARES += "*Element, type=CPE4\n1,1,2,3,4\n2,5,6,7,8\n*Step\n"


def test_parts_that_touch_are_joined_or_kept_apart_as_the_case_says(tmp_path):
    (tmp_path / "a.inp").write_text(SQUARES.format(x=1, y=1))

    def force(merge):
        problem = mv.Problem(
            mesh=mv.MeshFile(tmp_path / "a.inp", merge=merge, refine=1),
            material=mv.Material(young=5, poisson=0, kappa=np.inf),
            boundary={
                "fixed": mv.Boundary(where="x < 1e-9", displacement=[0, 0]),
                "pulled": mv.Boundary(where="x > 2 - 1e-9", displacement=[2e-6, 0]),
            },
            time=mv.Time(step=1, end=1),
            method=mv.Method(degree=1),
        )
        return final(problem).measures["force.pulled.x"]

    assert [force(True), force(False)] == pytest.approx([5e-6, 0], abs=1e-10)
    with pytest.raises(mv.InputError, match=r"as at \(1, 0.5\). Set mesh.merge = true"):
        force(None)


TRIANGLE = f"*Node\n{CUBE_NODES}*Element, type=%s\n1,1,2,3\n"
PART = f"*Part, name=%s\n*Node\n{CUBE_NODES}*Element, type=C3D4\n1,1,2,4,5\n*End Part\n"
BULK = "BEGIN BULK\nGRID,1,%s,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nGRID,4,,0.,0.,1.\n"
BULK += "CTETRA,1,1,1,2,3,4\n%s\nENDDATA\n"
SHELL = """<febio_spec><Mesh><Nodes><node id="1">0,0,0</node><node id="2">1,0,0</node>
<node id="3">0,1,0</node></Nodes><Elements type="tri3" name="a"><elem id="1">1,2,3</elem>
</Elements></Mesh></febio_spec>"""


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", SQUARES.format(x=1, y=0.7), "Their nodes do not match"),
        ("a.inp", SQUARES.format(x=0.2, y=0.9), "two parts overlap"),
        ("a.inp", TRIANGLE % "CPE3" + "2,1,2,4\n", "some cells overlap"),
        ("a.inp", PART % "a" + PART % "b", "no assembly to place them"),
        ("a.inp", TRIANGLE % "CPE3" + "*Element, type=U7\n2,1,3,4\n", "would leave a hole"),
        ("a.bdf", BULK % ("5", ""), "a coordinate system of its own"),
        ("a.bdf", BULK % ("", "INCLUDE 'more.bdf'"), "is not followed"),
        ("a.bdf", BULK % ("", "CTETRA*,2,1,1,2\n*,3,4"), "only 1 of its 2 cells"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(name, text, message, tmp_path):
    with pytest.raises(mv.InputError, match=message):
        read(tmp_path / name, text, merge=True)


@pytest.mark.parametrize(
    ("name", "text"),
    [*(("a.inp", TRIANGLE % kind) for kind in ("CPS3", "CAX3", "S3")), ("a.feb", SHELL)],
)
def test_elements_that_are_not_for_plane_strain_need_the_case_to_choose(name, text, tmp_path):
    with pytest.raises(mv.InputError, match="State mesh.axisymmetric"):
        read(tmp_path / name, text)
    assert read(tmp_path / name, axisymmetric=False).volumes.sum() == pytest.approx(0.5)


def tube(path, dimension=2, has_quadrilaterals=False, order=2):
    """A quarter of a tube with radii 1 and 2, on coarse curved cells."""
    import gmsh

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        line = gmsh.model.occ.addLine(*(gmsh.model.occ.addPoint(r, 0, 0) for r in (1, 2)))
        layers = {"numElements": [4], "recombine": has_quadrilaterals}
        face = gmsh.model.occ.revolve([(1, line)], 0, 0, 0, 0, 0, 1, np.pi / 2, **layers)[1]
        if dimension == 3:
            gmsh.model.occ.extrude([face], 0, 0, 1, **layers | {"numElements": [1]})
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.setTransfiniteCurve(line, 3)
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


@pytest.mark.parametrize("has_quadrilaterals", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_refinement_follows_curved_cells(dimension, has_quadrilaterals, tmp_path):
    """The volume is that of polygons with ever more sides, whose corners lie on the circles."""
    path = tube(tmp_path / "a.msh", dimension, has_quadrilaterals)
    for options, sides in (({"curved": False}, 4), ({}, 8), ({"refine": 1}, 16)):
        polygon = 1.5 * sides * np.sin(np.pi / 2 / sides)
        assert read(path, **options).volumes.sum() == pytest.approx(polygon, rel=1e-4)


@pytest.mark.parametrize("sides", [(8, 16), (16, 8), (9, 13)])
def test_a_curved_joint_whose_nodes_do_not_match_is_refused(sides, tmp_path):
    """A fan of triangles lies in a ring of quadrilaterals."""
    inner, outer = (np.exp(2j * np.pi * np.arange(count) / count) for count in sides)
    corners = np.concatenate([inner, outer, 2 * outer, [0]])
    fan, ring = np.arange(sides[0]), sides[0] + np.arange(sides[1])
    triangles = [fan, np.roll(fan, -1), np.full(sides[0], len(corners) - 1)]
    quadrilaterals = [ring, ring + sides[1], np.roll(ring, -1) + sides[1], np.roll(ring, -1)]
    cells = {"triangle": np.transpose(triangles), "quad": np.transpose(quadrilaterals)}
    points = np.column_stack([corners.real, corners.imag, 0 * corners.real])
    meshio.Mesh(points, cells).write(tmp_path / "a.vtu")
    with pytest.raises(mv.InputError, match="Their nodes do not match"):
        read(tmp_path / "a.vtu", merge=True)


def test_curved_cells_of_third_order_are_refused(tmp_path):
    with pytest.raises(mv.InputError, match="Save it at order 2"):
        read(tube(tmp_path / "a.msh", order=3))


def test_a_curved_tube_under_pressure_follows_lame(tmp_path):
    problem = mv.Problem(
        mesh=mv.MeshFile(tube(tmp_path / "a.msh"), refine=2),
        material=mv.Material(mu=1, lambda_=2, kappa=np.inf),
        boundary={
            "x": mv.Boundary(where="y < 1e-9", displacement_y=0),
            "y": mv.Boundary(where="x < 1e-9", displacement_x=0),
            "bore": mv.Boundary(where="x^2 + y^2 < 1.001", normal_traction=-1e-6),
        },
        time=mv.Time(step=1, end=1),
        probes={"bore": [1, 0]},
        method=mv.Method(degree=1),
    )
    # u = A r + B/r, with A = p/(3 × 2 (λ + μ)) and B = 4 p/(3 × 2μ)
    assert final(problem).measures["bore.ux"] == pytest.approx(1e-6 * (1 / 18 + 2 / 3), rel=0.02)
