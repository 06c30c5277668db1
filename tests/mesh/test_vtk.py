"""Files that VTK itself writes, and the cells and truncated files on which meshio fails."""

import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkPoints, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkImageData, vtkUnstructuredGrid
from vtkmodules.vtkIOLegacy import vtkDataSetWriter
from vtkmodules.vtkIOXML import vtkXMLDataSetWriter

import mvpe_fd as mv
from mvpe_fd.mesh.reading import read_geometry

VOXEL = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)], dtype=float)
WEDGE = VOXEL[[0, 1, 2, 4, 5, 6]]
PYRAMID = VOXEL[[0, 1, 3, 2, 4]]
WEDGE15 = np.vstack(
    [WEDGE, (WEDGE[[0, 1, 2, 3, 4, 5, 0, 1, 2]] + WEDGE[[1, 2, 0, 4, 5, 3, 3, 4, 5]]) / 2]
)
PYRAMID13 = np.vstack(
    [PYRAMID, (PYRAMID[[0, 1, 2, 3] * 2] + PYRAMID[[1, 2, 3, 0, 4, 4, 4, 4]]) / 2]
)
ENCODINGS = {
    "text.vtk": {},
    "binary.vtk": {"file_type": 2},
    "version_42.vtk": {"file_type": 2, "file_version": 42},
    "text.vtu": {"data_mode": 0},
    "base64.vtu": {"data_mode": 1},
    "raw.vtu": {"encode_appended_data": False, "compressor": None, "header_type": 64},
    "packed.vtu": {"encode_appended_data": False},
}


def read(path):
    return read_geometry(mv.MeshFile(path))


def volumes(geometry):
    return {str(g): pytest.approx(geometry.volumes[g.members].sum()) for g in geometry.cell_groups}


def named(name, values):
    array = numpy_to_vtk(np.asarray(values), deep=True)
    array.SetName(name)
    return array


def row_of_cells(kind, nodes, count):
    """Cell i lies between x = 2 i and 2 i + 1."""
    grid = vtkUnstructuredGrid(points=vtkPoints())
    for cell in range(count):
        ids = [grid.GetPoints().InsertNextPoint(point) for point in nodes + [2 * cell, 0, 0]]
        grid.InsertNextCell(kind, len(ids), ids)
    return grid


def write(data, path):
    kind = vtkDataSetWriter if path.suffix == ".vtk" else vtkXMLDataSetWriter
    writer = kind(file_name=str(path), **ENCODINGS.get(path.name, {}))
    writer.SetInputData(data)
    assert writer.Write()
    return path


@pytest.mark.parametrize("name", ENCODINGS)
def test_each_array_marks_its_own_cells(name, tmp_path):
    grid, tissues = row_of_cells(11, VOXEL, 7), ["bone", "fat", "muscle", "skin", "wound"]
    for tissue, marks in zip(tissues, np.eye(7, dtype=np.int32), strict=False):
        grid.GetCellData().AddArray(named(tissue, marks))
    remarks = vtkStringArray(name="remarks")
    remarks.SetNumberOfValues(7)
    grid.GetCellData().AddArray(remarks)
    grid.GetCellData().SetNormals(named("normals", np.ones((7, 3))))
    grid.GetPoints().GetData().GetRange(-1)  # the legacy writer stores this range as METADATA
    geometry = read(write(grid, tmp_path / name))
    x = {g.name: geometry.centres[g.members, 0].mean() for g in geometry.cell_groups}
    assert [x[f"{tissue}_1"] for tissue in tissues] == pytest.approx([0.5, 2.5, 4.5, 6.5, 8.5])
    assert [group.number for group in geometry.cell_groups] == list(range(10))


@pytest.mark.parametrize("name", ["binary.vtk", "version_42.vtk", "raw.vtu"])
@pytest.mark.parametrize(
    ("kind", "nodes", "volume"),
    [(8, VOXEL[:4], 1), (11, VOXEL, 1), (13, WEDGE, 1 / 2), (26, WEDGE15, 1 / 2)]
    + [(27, PYRAMID13, 1 / 3), (7, PYRAMID[:4], 1)],
)
def test_the_kinds_of_cells(kind, nodes, volume, name, tmp_path):
    geometry = read(write(row_of_cells(kind, nodes, 2), tmp_path / name))
    assert geometry.volumes.sum() == pytest.approx(2 * volume) and not geometry.remarks


@pytest.mark.parametrize("name", ["text.vtk", "binary.vtk", "image.vti"])
@pytest.mark.parametrize("layers", [1, 2])
def test_a_labelled_image(name, layers, tmp_path):
    image = vtkImageData(dimensions=(4, 2, layers), spacing=(0.5, 1, 1))
    image.GetCellData().SetScalars(named("label", np.array([3, 3, 200], dtype=np.uint8)))
    assert volumes(read(write(image, tmp_path / name))) == {
        "label_3 (3)": 1,
        "label_200 (200)": 0.5,
    }


def test_a_cell_of_unknown_shape_is_refused(tmp_path):
    with pytest.raises(mv.InputError, match="VTK's type 6, whose shape is unknown"):
        read(write(row_of_cells(6, VOXEL[:4], 1), tmp_path / "strip.vtu"))


@pytest.mark.parametrize("name", ENCODINGS)
def test_a_truncated_file_gives_an_error_and_prints_nothing(name, tmp_path, capfd):
    path, window = write(row_of_cells(11, VOXEL, 3), tmp_path / name), vtkOutputWindow.GetInstance()
    whole = path.read_bytes()
    for length in range(len(whole) // 3, len(whole) - 10, len(whole) // 4):
        path.write_bytes(whole[:length])
        with pytest.raises(mv.InputError):
            read(path)
    assert capfd.readouterr() == ("", "") and vtkOutputWindow.GetInstance() is window


@pytest.mark.parametrize("suffix", ["mdpa", "bdf", "dat", "off", "ply", "node", "ele", "msh"])
def test_meshio_does_not_hang_on_a_truncated_file(suffix, tmp_path):
    cell = ("triangle", [[0, 1, 2]]) if suffix in ("off", "ply") else ("tetra", [[0, 1, 2, 3]])
    path, options = tmp_path / f"a.{suffix}", {"file_format": "ansys"} if suffix == "msh" else {}
    meshio.Mesh(WEDGE[:4], [(cell[0], np.array(cell[1], dtype=np.int32))]).write(path, **options)
    assert len(read(path).cells) == 1
    whole = path.read_bytes()
    for length in range(1, len(whole) * 2 // 3, 11):
        path.write_bytes(whole[:length])
        with pytest.raises(mv.InputError):
            read(path)


@pytest.mark.parametrize(("suffix", "mark"), [("mesh", b"#"), ("f3grid", b"*"), ("node", b"#")])
def test_a_comment_need_not_be_utf_8(suffix, mark, tmp_path):
    meshio.Mesh(WEDGE[:4], [("tetra", [[0, 1, 2, 3]])]).write(path := tmp_path / f"a.{suffix}")
    path.write_bytes(mark + " in µm\n".encode("latin-1") + path.read_bytes())
    assert read(path).volumes.sum() == pytest.approx(1 / 6)


def test_a_vtu_file_with_two_coordinates(tmp_path):
    path = write(row_of_cells(5, VOXEL[:3], 1), tmp_path / "text.vtu")
    head, _, rest = path.read_text().partition("<Points>")
    points = '<DataArray type="Float64" NumberOfComponents="2">0 0 1 0 0 1</DataArray>'
    path.write_text(f"{head}<Points>{points}</Points>{rest.partition('</Points>')[2]}")
    assert read(path).volumes.sum() == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("nodes", "volume", "gmsh_type", "xdmf_type"),
    [(WEDGE15, 1 / 2, 18, "Wedge_15"), (PYRAMID13, 1 / 3, 19, "Pyramid_13")],
)
def test_quadratic_wedges_and_pyramids_in_other_formats(
    nodes, volume, gmsh_type, xdmf_type, tmp_path
):
    count, numbers = len(nodes), np.arange(1, len(nodes) + 1)
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.addDiscreteEntity(3, 7)
        gmsh.model.mesh.addNodes(3, 7, numbers, nodes.ravel())
        gmsh.model.mesh.addElementsByType(7, gmsh_type, [], numbers)
        gmsh.model.addPhysicalGroup(3, [7], 1, "gel")
        gmsh.write(str(tmp_path / "a.med"))
        gmsh.write(str(tmp_path / "a.bdf"))
    finally:
        gmsh.finalize()
    assert volumes(read(tmp_path / "a.med")) == {"cell_tags_-1 (1)": volume, "gel (2)": volume}
    cards = (tmp_path / "a.bdf").read_text()
    for pyramid in ("CPYRAM", "CPYRA "):
        (tmp_path / "a.bdf").write_text("BEGIN BULK\n" + cards.replace("CPYRAM", pyramid))
        assert volumes(read(tmp_path / "a.bdf")) == {"7": volume}

    points = "\n".join(" ".join(map(str, point)) for point in nodes)
    (tmp_path / "a.vol").write_text(
        f"mesh3d\ndimension\n3\nvolumeelements\n1\n7 {count} {' '.join(map(str, numbers))}\n"
        f"points\n{count}\n{points}\nendmesh\n"
    )
    assert volumes(read(tmp_path / "a.vol")) == {"7": volume}
    (tmp_path / "a.xdmf").write_text(
        f"""<Xdmf Version="3.0"><Domain><Grid><Geometry GeometryType="XYZ">
        <DataItem Dimensions="{count} 3" Format="XML">{points}</DataItem></Geometry>
        <Topology TopologyType="{xdmf_type}" NumberOfElements="1">
        <DataItem DataType="Int" Dimensions="1 {count}" Format="XML">
        {" ".join(map(str, numbers - 1))}</DataItem></Topology></Grid></Domain></Xdmf>"""
    )
    assert read(tmp_path / "a.xdmf").volumes.sum() == pytest.approx(volume)
