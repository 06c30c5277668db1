"""Files that Netgen and Gmsh wrote, or that follow the manuals of their formats."""

import gzip
from collections import Counter
from pathlib import Path

import pytest
from helpers import mvpe, python

import mvpe_fd as mv
from mvpe_fd.mesh.reading import read_geometry

FILES = Path(__file__).parent / "files"
CORNERS = [(x, y, z) for z in (0, 1, 2) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
TOWER = "*Node\n" + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(CORNERS, 1))
TOWER += "*Element,type=C3D8,elset=all\n1,1,2,3,4,5,6,7,8\n2,5,6,7,8,9,10,11,12\n"


def groups(path, text=None):
    """The volume of each region and the area of each side, by name or else by number."""
    if text is not None:
        path.write_text(text)
    geometry, found = read_geometry(mv.MeshFile(path)), []
    for kind, sizes in (("cell", geometry.volumes), ("facet", geometry.facet_areas)):
        totals = Counter()
        for group in getattr(geometry, f"{kind}_groups"):
            totals[group.name or group.number] += sizes[group.members].sum()
        found.append({name: round(size, 9) for name, size in totals.items()})
    return found


def test_files_that_netgen_wrote(tmp_path):
    assert groups(FILES / "rectangle.vol") == [{"skin": 2}, {"base line": 2, "wall": 4}]
    sides = {"wall": 13, "seam": 0, "top": 1}
    assert groups(FILES / "two_boxes.vol.gz") == [{"skin": 1, "fat": 2}, sides]
    lines = gzip.decompress((FILES / "two_boxes.vol.gz").read_bytes()).decode().split("\n")
    del lines[lines.index("volumeelements") + 2]
    with pytest.raises(mv.InputError, match="damaged .volumeelements announces"):
        groups(tmp_path / "a.vol", "\n".join(lines))


def test_abaqus_names_that_are_cut_short(tmp_path):
    text = TOWER.replace("*Element,type", "*Elem,ty") + "*Els,els=both,gen\n1,2,1\n"
    text += "*Ns,ns=lid,g\n9,12\n*Surf,na=cap,t=no\nlid\n"
    assert groups(tmp_path / "a.inp", text) == [{"all": 2, "both": 2}, {"lid": 1, "cap": 1}]
    with pytest.raises(mv.InputError, match="in could be INSTANCE or INTERNAL"):
        groups(tmp_path / "a.inp", TOWER + "*Elset,elset=a,in\n1\n")


def test_abaqus_surfaces_of_nodes_and_of_shells(tmp_path):
    text = TOWER + "*Element,type=M3D4,elset=film\n3,9,10,11,12\n*Surface,name=ends\nfilm,\n1,S1\n"
    text += "*Nset,nset=held\n1,2,3,4\n*Nset,nset=front\n1,2,5,6,9,10\n"
    text += "*Surface,name=held,type=NODE\nfront,1.\n"
    sides = {"film": 1, "ends": 2, "nodes held": 1, "front": 2, "held": 2}
    assert groups(tmp_path / "a.inp", text)[1] == sides


def test_an_included_file_is_the_one_that_is_named(tmp_path):
    (tmp_path / "tower.inp").write_text(TOWER)
    with pytest.raises(mv.InputError, match="needs the file fine/tower.inp"):
        groups(tmp_path / "a.inp", "*Include,input=fine/tower.inp\n")
    (tmp_path / "a.inp").write_text("*Include,input=C:\\jobs\\Tower.inp\n")
    assert "stands in for it" in read_geometry(mv.MeshFile(tmp_path / "a.inp")).remarks[0]


def test_febio_materials_whose_names_are_numbers(tmp_path):
    nodes = "".join(f'<node id="{n}">{x},{y},{3 * z}</node>' for n, (x, y, z) in enumerate(CORNERS))
    text = f"""<febio_spec version="4.0">
    <Material><material id="1" name="2"/><material id="2" name="7"/></Material>
    <Mesh><Nodes>{nodes}</Nodes>
    <Elements type="hex8" name="low"><elem id="1">0,1,2,3,4,5,6,7</elem></Elements>
    <Elements type="hex8" name="up"><elem id="2">4,5,6,7,8,9,10,11</elem></Elements></Mesh>
    <MeshDomains><SolidDomain name="low" mat="2"/><SolidDomain name="up" mat="7"/></MeshDomains>
    </febio_spec>"""
    assert groups(tmp_path / "a.feb", text)[0] == {"low": 3, "2": 3, "up": 3, "7": 3}


# A rectangle 3 × 1, cut along the diagonal from vertex 1 to vertex 3.
DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="4">
<vertex index="0" x="0" y="0"/><vertex index="1" x="3" y="0"/>
<vertex index="2" x="3" y="1"/><vertex index="3" x="0" y="1"/></vertices><cells size="2">
<triangle index="0" v0="0" v1="1" v2="3"/><triangle index="1" v0="1" v1="2" v2="3"/></cells>
{}</mesh></dolfin>"""


def markers(dimension, values):
    entities = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
    return f'<dolfin><mesh_function dim="{dimension}">{entities}</mesh_function></dolfin>'


@pytest.mark.parametrize(
    "tags",
    [[5, 6, 6, 0, 5], [0, 6, 5, 5, 6]],
    ids=["edges 01 03 12 13 23", "edges 13 03 01 23 12, of older releases"],
)
def test_dolfins_marker_files(tags, tmp_path):
    (tmp_path / "a_facet_region.xml").write_text(markers(1, tags))
    (tmp_path / "a_physical_region.xml").write_text(markers(2, [4, 4]))
    assert groups(tmp_path / "a.xml", DOLFIN.format("")) == [{"physical_region_4": 3}, {5: 6, 6: 2}]


def test_dolfins_markers_within_the_mesh(tmp_path):
    domains = """<domains><mesh_value_collection dim="1">
    <value cell_index="1" local_entity="2" value="8"/></mesh_value_collection></domains>"""
    assert groups(tmp_path / "a.xml", DOLFIN.format(domains)) == [{}, {8: 1}]


WRITE_WITH_GMSH = """import gmsh
gmsh.initialize()
gmsh.model.occ.addBox(0, 0, 0, 1, 2, 3)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(3, [1], 1)
gmsh.model.addPhysicalGroup(2, [1], 1)
gmsh.option.setNumber("Mesh.MeshSizeMin", 2)
gmsh.model.mesh.generate(3)
for suffix in ("mesh", "bdf", "med"):
    gmsh.write(f"a.{suffix}")
"""


def test_medit_nastran_and_med_as_gmsh_writes_them(tmp_path):
    assert python("-c", WRITE_WITH_GMSH, cwd=tmp_path).returncode == 0
    for suffix in ("mesh", "bdf", "med"):
        assert [set(kind.values()) for kind in groups(tmp_path / f"a.{suffix}")] == [{6}, {6}]


def test_xdmf(tmp_path):
    text = """<Xdmf Version="3.0"><Domain><Grid Name="a">
    <Topology TopologyType="Triangle" NumberOfElements="2">
    <DataItem Dimensions="2 3" NumberType="Int" Format="XML">0 1 3 1 2 3</DataItem></Topology>
    <Geometry GeometryType="XY"><DataItem Dimensions="4 2" Format="XML">0 0 3 0 1 1 0 1</DataItem>
    </Geometry><Attribute Name="tissue" Center="Cell">
    <DataItem Dimensions="2" NumberType="Int" Format="XML">1 2</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    assert groups(tmp_path / "a.xdmf", text)[0] == {"tissue_1": 1.5, "tissue_2": 0.5}


def test_too_many_refinements_are_refused_before_any(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("mvpe_fd.mesh.reading.refined", None)
    monkeypatch.setattr("mvpe_fd.mesh.checks.resources._memory_limit", lambda: 8e9)
    (tmp_path / "a.xml").write_text(DOLFIN.format(""))
    assert mvpe("check", "burn", f"--set=mesh.file={tmp_path}/a.xml", "--set=mesh.refine=11") == 2
    assert "mesh.refine: 8,388,608 cells need" in capsys.readouterr().err
