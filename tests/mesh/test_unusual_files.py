"""Unusual mesh files that are sound, and small ones that would unfold beyond any memory."""

import gzip

import meshio
import numpy as np
import pytest

import mvpe_fd as mv
from mvpe_fd.mesh.reading import read_geometry

NODES = "*Node\n1,0,0\n2,2,0\n3,2,1\n4,0,1\n"
SQUARE = NODES + "*Element,type=CPE4,elset=all\n1,1,2,3,4\n"
CORNERS = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0), (0, 0, 1), (2, 0, 1), (2, 1, 1), (0, 1, 1)]
GRIDS = "".join(
    f"GRID    {n:<16}{x:<8.1f}{y:<8.1f}{z:<8.1f}\n" for n, (x, y, z) in enumerate(CORNERS, 1)
)
HEXA = "CHEXA   " + "".join(f"{n:<8}" for n in (1, 1, 1, 2, 3, 4, 5, 6)) + "\n        7       8\n"
GMSH = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 4 0 0\n3 0 1 0\n$EndNodes\n"
GMSH += "$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n"


def read(folder, name, text):
    (folder / name).write_text(text)
    return read_geometry(mv.MeshFile(folder / name))


@pytest.mark.parametrize(
    ("name", "text", "sides"),
    [
        ("a.inp", SQUARE + "*Node,nset=top\n4,0,1\n3,2,1\n", ["top"]),
        ("a.inp", SQUARE + "*Nset,nset=low,\n  Generate\n1,2,1\n", ["low"]),
        ("a.inp", SQUARE + "*Elset,elset=all\nall,all,all\n" * 40, []),
        ("a.inp", SQUARE + "*Element,type=MASS\n" + "\n" * 300_000, []),
        ("a.bdf", f"BEGIN BULK\n{GRIDS}{HEXA}ENDDATA\n", []),
        ("a.msh", f"$Comments\n{'a long one ' * 500}\n$EndComments\n{GMSH}", []),
    ],
    ids=["node twice", "continued", "set of itself", "blank lines", "continued card", "comments"],
)
def test_a_sound_file(name, text, sides, tmp_path):
    geometry = read(tmp_path, name, text)
    assert geometry.volumes.sum() == pytest.approx(2)
    assert [group.name for group in geometry.facet_groups] == sides


def test_medits_first_version_keeps_its_digits(tmp_path):
    text = "MeshVersionFormatted 1\nDimension 2\nVertices\n3\n0 0 0\n0.1 0 0\n0 1 0\n"
    assert read(tmp_path, "a.mesh", text + "Triangles\n1\n1 2 3 0\nEnd\n").points[1, 0] == 0.1


def test_the_groups_of_med_have_their_names(tmp_path):
    mesh = meshio.Mesh(
        np.array(CORNERS[:4], float)[:, :2],
        [("triangle", [[0, 1, 2], [0, 2, 3]])],
        {"point_tags": np.array([1, 1, 0, 0])},
        {"cell_tags": [np.array([-1, -2])]},
    )
    mesh.cell_tags, mesh.point_tags = {-1: ["skin", "scar"], -2: ["skin"]}, {1: ["base"]}
    mesh.write(tmp_path / "a.med")
    geometry = read_geometry(mv.MeshFile(tmp_path / "a.med"))
    sizes = {g.name: len(g.members) for g in geometry.cell_groups + geometry.facet_groups}
    assert (sizes["skin"], sizes["scar"], sizes["base"]) == (2, 1, 1)


IMAGE = '<VTKFile type="ImageData"><ImageData WholeExtent="0 300 0 300 0 300"/></VTKFile>'
GRID = '<VTKFile><Piece NumberOfPoints="90000000"><DataArray/></Piece></VTKFile>'
FALSE_COUNT = (
    "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Elements\n1 1 1 1\n2 1 2 900000000\n$EndElements"
)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", SQUARE + "*Node\n4,0,3\n", "node 4 is defined twice"),
        ("a.inp", "*Include,input=a.inp\n", "includes itself"),
        ("a.feb", "<febio_spec><Include>a.feb</Include></febio_spec>", "includes itself"),
        ("a.vti", IMAGE, "162,000,000 cells, over the limit"),
        ("a.vtu", GRID, "unpacks to more than the limit"),
        ("a.msh", FALSE_COUNT, "announces 900,000,000 elements"),
    ],
    ids=range(6),
)
def test_a_file_past_the_limits(name, text, message, tmp_path):
    with pytest.raises(mv.InputError, match=message):
        read(tmp_path, name, text)


def test_includes_that_fan_out(tmp_path):
    for level in range(6):
        includes = f"<Include>{level + 1}.feb</Include>" * 20 * (level < 5)
        (tmp_path / f"{level}.feb").write_text(f"<febio_spec>{includes}</febio_spec>")
    with pytest.raises(mv.InputError, match="limit of 2,000 files"):
        read_geometry(mv.MeshFile(tmp_path / "0.feb"))


def test_a_small_file_that_unpacks_to_much(tmp_path):
    (tmp_path / "a.vol.gz").write_bytes(gzip.compress(b"\n" * 60_000_000))
    with pytest.raises(mv.InputError, match="unpacks to more than the limit of 50 MB"):
        read_geometry(mv.MeshFile(tmp_path / "a.vol.gz"))
