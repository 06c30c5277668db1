"""Other programs' files, cells that are split, and refinement."""

import itertools

import meshio
import numpy as np
import pytest
from helpers import mvpe

import mvpe_fd as mv
from mvpe_fd.mesh.meshed_problem import MeshedProblem
from mvpe_fd.mesh.reading import read_geometry

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat([0, 1], 4)[
    :, None
] * [0, 0, 1]
CUBE_NODES = "".join(f"{n}, {x}., {y}., {z}.\n" for n, (x, y, z) in enumerate(CUBE, 1))
CUBE_XML = "".join(f'<node id="{n}">{x},{y},{z}</node>' for n, (x, y, z) in enumerate(CUBE, 1))


def read(path, text=None, encoding="utf-8", **options):
    if text is not None:
        path.write_text(text, encoding)
    return read_geometry(mv.MeshFile(path, **options))


def sizes(groups, measures):
    return {g.name or g.number: pytest.approx(measures[g.members].sum()) for g in groups}


def mixed(seed):
    """The cube [0, 3]³ of hexahedra, wedges, pyramids and collapsed hexahedra, in random order."""
    random, nodes = np.random.default_rng(seed), {}

    def number(*points):
        return [nodes.setdefault(tuple(point), len(nodes)) for point in points]

    cells = {"hexahedron": [], "wedge": [], "pyramid": []}
    for x, y, z in itertools.product(range(3), repeat=3):
        n = np.array(number(*(CUBE + [x, y, z])))
        if x == 1 and y == 0:
            cells["wedge"].append(n[[0, 1, 2, 4, 5, 6]])
            cells["hexahedron"].append(n[[0, 2, 3, 3, 4, 6, 7, 7]])
        elif x == 2:
            for face in ("0123", "4567", "0154", "1265", "2376", "3047"):
                cells["pyramid"].append([*n[[*map(int, face)]], *number((2.5, y + 0.5, z + 0.5))])
        else:
            cells["hexahedron"].append(n)
    points, order = np.array(list(nodes), dtype=float), random.permutation(len(nodes))
    points += random.uniform(-0.15, 0.15, points.shape) * (points % 3 != 0)
    blocks = [(shape, order[np.array(rows)]) for shape, rows in cells.items()]
    tags = [np.full(len(rows), 1 + (shape == "pyramid"), np.int32) for shape, rows in blocks]
    return meshio.Mesh(points[np.argsort(order)], blocks, cell_data={"tissue": tags})


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "mesh", "vol", "med"])
def test_mixed_cells_are_split_so_that_neighbours_conform(seed, suffix, tmp_path):
    mixed(seed).write(path := tmp_path / f"a.{suffix}")
    geometry = read(path)
    assert geometry.volumes.sum() == pytest.approx(27) and not geometry.remarks
    assert geometry.facet_areas.sum() == pytest.approx(54)  # a crack would add to it
    first, second = geometry.cell_groups
    assert (first.number, second.number, len(second.members)) == (1, 2, 9 * 6 * 2)


@pytest.mark.parametrize("turn", range(4))
def test_a_cell_with_a_straight_or_hollow_corner_is_split_within_itself(turn, tmp_path):
    for corner, area in (((1, 1), 2), ((0.8, 0.8), 1.6)):
        base = np.roll([[0, 0], [2, 0], corner, [0, 2]], turn, axis=0)
        flat = np.pad(base, ((0, 0), (0, 1))).astype(float)
        shapes = {"quad": flat, "hexahedron": np.vstack([flat, flat + [0, 0, 1]])}
        for shape in list(shapes)[: 2 if area == 2 else 1]:
            points = shapes[shape]
            meshio.Mesh(points, [(shape, [range(len(points))])]).write(tmp_path / "a.vtu")
            assert read(tmp_path / "a.vtu").volumes.sum() == pytest.approx(area)


JOB = f"""*Heading
 A job, 5 µm
** PARTS
*Part, name=Brick
*NODE
*Include, input=mesh\\Nodes.inp
*Element, type=C3D8RH,
  elset="soft, wet"
1, 1, 2, 3, 4,
5, 6, 7, 8
*Element, type=SPRING1
2, 1
*Nset, nset=Top, generate
5, 8, 1
*Elset, elset=_Base_S1, internal
1,
*Surface, type=ELEMENT, name=Base
_Base_S1, S1
*End Part
*Part, name=Plate
*Node
{CUBE_NODES}*Element, type=R3D4
1, 1, 2, 3, 4
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=brick
*End Instance
*Instance, name=B, part=Brick
  5., 0., 0.
  5., 0., 0., 5., 1., 0., 90.
*End Instance
*Instance, name=Plate-1, part=Plate
  0., 0., 9.
*End Instance
*Node
1, 7., 7., 7.
*Nset, nset=corner, instance=A
1, 2, 3, 4, 5
*Elset, elset=both
A."soft, wet", B.1
*Surface, name=skin
both,
*End Assembly
*Step
*Include, input=loads.inp
*End Step
"""


def test_an_abaqus_job_with_parts_instances_and_includes(tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/Nodes.inp").write_text(CUBE_NODES)
    geometry = read(tmp_path / "a.inp", JOB.replace("\n", "\r\n"), "cp1252")
    regions = {"A": 1, "B": 1, "A.soft, wet": 1, "B.soft, wet": 1, "both": 2}
    assert sizes(geometry.cell_groups, geometry.volumes) == regions
    sides = {"A.Base": 1, "B.Base": 1, "A.Top": 1, "B.Top": 1, "skin": 12, "corner": 1}
    assert sizes(geometry.facet_groups, geometry.facet_areas) == sides
    (top,) = [group for group in geometry.facet_groups if group.name == "B.Top"]
    assert geometry.facet_centres[top.members].mean(axis=0) == pytest.approx([6, 0.5, -0.5])
    assert "1 quadrilateral" in geometry.notes[1] and "9 stray nodes" in geometry.notes[2]
    assert "2 SPRING1" in geometry.remarks[0]

    def laid(side):
        held = {side: mv.Boundary(velocity_z=0)}
        time = mv.Time(step=1, end=1)
        return MeshedProblem(
            mv.Problem(mesh=mv.Box([1] * 3), boundary=held, time=time, method=mv.Method(degree=1)),
            geometry,
        )

    with pytest.raises(mv.InputError, match="boundary.CORNER: 1 nodes"):
        laid("CORNER")
    with pytest.raises(mv.InputError, match="unknown boundary facet group 'Top'"):
        laid("Top")  # two instances have one


@pytest.mark.parametrize(
    ("kind", "nodes", "normals"),
    [
        ("C3D8", "1,2,3,4,5,6,7,8", "-z +z -y +x +y -x"),
        ("C3D6", "1,2,4,5,6,8", "-z +z -y ? -x"),
        ("C3D4", "1,2,4,5", "-z -y ? -x"),
        ("C3D10MH", "1,2,4,5,3,3,3,3,3,3", "-z -y ? -x"),
        ("CPE4P", "1,2,3,4", "-y +x +y -x"),
        ("CAX3", "1,2,4", "-y ? -x"),
    ],
)
def test_the_faces_of_abaqus_elements(kind, nodes, normals, tmp_path):
    text = f"*Node\n{CUBE_NODES}*Element, type={kind}\n7,{nodes}\n"
    faces = {n: f"*Surface, name={n}\n7, S{i}\n" for i, n in enumerate(normals.split(), 1)}
    geometry = read(
        tmp_path / "a.inp", text + "".join(faces.values()), axisymmetric=False, curved=False
    )
    assert [group.name for group in geometry.facet_groups] == list(faces)
    for group in (group for group in geometry.facet_groups if group.name != "?"):
        along = geometry.facet_normals[group.members, "xyz".index(group.name[1])]
        assert along == pytest.approx(int(f"{group.name[0]}1"))


def test_nodes_in_a_local_system(tmp_path):
    text = f"*System\n1,0,0, 1,1,0\n0,0,0\n*Node\n{CUBE_NODES}*Element,type=C3D4\n1,1,2,4,5\n"
    points = [[1, 0, 0], [1, 1, 0], [0, 0, 0], [1, 0, 1]]
    assert read(tmp_path / "a.inp", text).points == pytest.approx(np.array(points))


@pytest.mark.parametrize(
    ("version", "section", "nodes"),
    [
        ("2.5", "Geometry", "".join(f'<node id="{n}"/>' for n in (5, 6, 7, 8))),
        ("3.0", "Mesh", "".join(f'<n id="{n}"/>' for n in (5, 6, 7, 8))),
        ("4.0", "Mesh", "5, 6:8"),
    ],
)
def test_febio_models(version, section, nodes, tmp_path):
    (tmp_path / "mesh.feb").write_text(
        f"""<febio_spec version="{version}"><{section}><Nodes>{CUBE_XML}</Nodes>
        <Elements type="hex8" mat="1" name="disc"><elem id="3">1,2,3,4,5,6,7,8</elem></Elements>
        <NodeSet name="top">{nodes}</NodeSet>
        <Surface name="base"><quad4 id="1">4, 3, 2, 1</quad4></Surface>
        <ElementSet name="all"><elem id="3"/></ElementSet></{section}></febio_spec>"""
    )
    material = '<Material><material id="1" name="gel"/></Material>'
    for link in ("<Include>mesh.feb</Include>", f'<{section} from="mesh.feb"/>'):
        geometry = read(tmp_path / "a.feb", f"<febio_spec>{material}{link}</febio_spec>")
        assert sizes(geometry.cell_groups, geometry.volumes) == {"disc": 1, "gel": 1, "all": 1}
        heights = {g.name: geometry.facet_centres[g.members, 2] for g in geometry.facet_groups}
        assert {name: z.tolist() for name, z in heights.items()} == {"base": [0, 0], "top": [1, 1]}


def test_a_placed_instance_in_febio(tmp_path):
    text = f"""<febio_spec version="2.5"><Geometry><Part name="P"><Nodes>{CUBE_XML}</Nodes>
    <Elements type="hex8" name="all"><elem id="1">1,2,3,4,5,6,7,8</elem></Elements></Part>
    <Instance name="I" part="P"><translate>0,0,5</translate><scale>2,1,1</scale>
    <rotate type="Euler">0,0,90</rotate></Instance></Geometry></febio_spec>"""
    geometry = read(tmp_path / "a.feb", text)
    assert geometry.centres.mean(axis=0) == pytest.approx([-0.5, 1, 5.5])
    assert sizes(geometry.cell_groups, geometry.volumes) == {"I.all": 2, "I": 2}


NEUTRAL = "4\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1\n 3 1 2 3 4\n1\n 2 1 2 3\n"
VOXEL = "# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 8 float\n"
VOXEL += "0 0 0 1 0 0 0 1 0 1 1 0 0 0 1 1 0 1 0 1 1 1 1 1\n"
VOXEL += "CELLS 1 9\n8 0 1 2 3 4 5 6 7\nCELL_TYPES 1\n11\n"


def test_netgens_neutral_format_and_voxels(tmp_path):
    geometry = read(tmp_path / "a.mesh", NEUTRAL)
    assert sizes(geometry.cell_groups, geometry.volumes) == {3: 1 / 6}
    assert sizes(geometry.facet_groups, geometry.facet_areas) == {2: 1 / 2}
    assert read(tmp_path / "a.vtk", VOXEL).volumes.sum() == pytest.approx(1)


BOMB = '<!DOCTYPE a [<!ENTITY x "1">]><febio_spec>&x;</febio_spec>'


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.obj", "v 0 0 0\nv 1 0 0\nv 0 1 1\nf 1 2 3\n", "holds only a surface"),
        ("a.vtk", "# vtk DataFile Version 3.0\n\nASCII\nDATASET POLYDATA\n", "only a surface"),
        ("a.txt", "a mesh", "unknown kind"),
        ("a.msh", 'Printf("x") > "ran";', "unknown kind"),
        ("a.geo", 'Printf("x") > "ran";', "never run"),
        *((f"a.{suffix}", BOMB, "entity 'x'") for suffix in ("feb", "vtu", "xdmf", "xml")),
        ("a.feb", "<febio_spec><Mesh>", "truncated"),
        ("a.feb", "<febio_spec><Include>a.feb</Include></febio_spec>", "includes itself"),
        ("a.mesh", NEUTRAL[:-20], "truncated"),
        ("a.vtk", VOXEL[:-40], "truncated"),
        ("a.mdpa", "Begin Nodes\n1 0 0 0\n", "truncated"),
        ("a.vtu", "<VTKFile><Piece /><Piece /></VTKFile>", "several pieces"),
        ("a.inp", "*Part, name=a\n*Node\n1,0,0\n", "line 1: *Part has no end"),
        ("a.inp", "*Node\n1,0,0\n*Element,type=CPS3\n1,1,1", "line 3: *Element is truncated"),
        ("a.inp", "*Node\n1,0,0\n*Element,type=CPS3\n1,1,2,3", "node 2, which is missing"),
        ("a.inp", "**\n*Node\n1,<width>,0\n", "line 2: *Node holds more than numbers"),
        ("a.inp", "*Ngen\n1,9\n", "*Ngen is not supported"),
        ("a.inp", "*Include, input=b.inp\n", "needs the file b.inp"),
        ("a.inp", "*Include, input=a.inp\n", "includes itself"),
    ],
)
def test_files_that_cannot_be_used_say_why(name, text, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(text)
    (tmp_path / "case.toml").write_text(f'[mesh]\nfile = "{name}"\n[time]\nstep = 1\nend = 1\n')
    assert mvpe("check", "case.toml") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "ran").exists()


def test_a_file_that_may_be_cut_is_told_and_a_beam_is_no_obstacle(tmp_path):
    text = f"*Node\n{CUBE_NODES}*Element, type=CPE3\n1, 1, 2, 3\n*Element, type=B21\n4, 1, 2, 4\n"
    (remark,) = read(tmp_path / "a.inp", text).remarks
    assert "truncated" in remark


def test_groups_of_different_kinds_that_share_a_name_stay_apart(tmp_path):
    text = JOB.replace("elset=both", "elset=A").replace("both,", "A,").replace("=corner", "=SKIN")
    geometry = read(tmp_path / "a.inp", text.replace("*Include, input=mesh\\Nodes.inp", CUBE_NODES))
    found = sizes(geometry.cell_groups, geometry.volumes)
    found |= sizes(geometry.facet_groups, geometry.facet_areas)
    assert [found[name] for name in ("A", "instance A", "skin", "nodes SKIN")] == [2, 1, 12, 1]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_scale_and_refine_keep_the_groups(dimension, tmp_path):
    box = read_geometry(mv.Box([2] * dimension))
    shapes = ["vertex", "line", "triangle", "tetra"]
    left = box.facets[box.facet_groups[0].members]
    blocks = [(shapes[dimension], box.cells), (shapes[dimension - 1], left)]
    tags = [(box.centres[:, 0] > 0.5) * 1, np.full(len(left), 7)]
    points = np.pad(box.points, ((0, 0), (0, 3 - dimension)))
    meshio.Mesh(points, blocks, cell_data={"m": tags}).write(tmp_path / "a.vtu")
    fine = read(tmp_path / "a.vtu", scale=2, refine=2)
    same = read_geometry(mv.Box([2] * dimension, scale=2, refine=2))
    assert (len(fine.cells), len(fine.points)) == (len(same.cells), len(same.points))
    assert fine.diameter == pytest.approx(same.diameter) and fine.extent == 2
    assert fine.facet_areas.sum() == pytest.approx(same.facet_areas.sum())
    assert np.array_equal(fine.cell_groups[1].members, np.flatnonzero(fine.centres[:, 0] > 1))
    (side,) = fine.facet_groups
    assert np.array_equal(side.members, np.flatnonzero(fine.facet_centres[:, 0] == 0))
    with pytest.raises(mv.InputError, match="mesh.refine: this makes more"):
        read(tmp_path / "a.vtu", refine=30)


@pytest.mark.parametrize("case", ["indentation", "tumour"])
def test_check_lists_and_draws_the_mesh_of_a_case_that_is_wrong(case, tmp_path, capsys):
    assert mvpe("check", case, "--plot", "--out", tmp_path, "--set=boundary.rim.pressure=0") == 2
    assert "Facet groups" in capsys.readouterr().out
    unlaid = (tmp_path / "mesh.png").read_bytes()
    assert mvpe("check", case, "--plot", "--out", tmp_path) == 0
    assert (tmp_path / "mesh.png").read_bytes() != unlaid


def test_a_file_that_makes_vtk_crash_is_called_damaged(tmp_path):
    with pytest.raises(mv.InputError, match="truncated or damaged"):
        read(tmp_path / "a.vtk", VOXEL.replace("CELLS 1", "CELLSA1"))
