import struct

import firedrake as fd
import meshio
import numpy as np
import pytest
from helpers import assert_same_fields, final, mvpe, small

import mvpe_fd as mv
from mvpe_fd.mesh.boxes import box_geometry
from mvpe_fd.mesh.reading import read_geometry


def write_layers(path, dimension=2, version=4.1, binary=False, options=None, partitions=0):
    """Two layers, [0, 1] and [1, 3] in x. The face x = 3 is in two groups, one without a name."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        parts = [
            occ.addRectangle(x, 0, 0, w, 1) if dimension == 2 else occ.addBox(x, 0, 0, w, 1, 1)
            for x, w in ((0, 1), (1, 2))
        ]
        occ.fragment([(dimension, parts[0])], [(dimension, parts[1])])
        occ.synchronize()

        def face(x):
            return [
                tag
                for _, tag in gmsh.model.getEntitiesInBoundingBox(
                    x - 0.1, -1, -1, x + 0.1, 2, 2, dimension - 1
                )
            ]

        for number, name, tags in ((1, "thin: a", [1]), (2, "thick", [2]), (3, "all", [1, 2])):
            gmsh.model.addPhysicalGroup(dimension, tags, number, name)
        for number, name, x in ((1, "base", 0), (7, "end", 3), (8, "", 3), (9, "joint", 1)):
            gmsh.model.addPhysicalGroup(dimension - 1, face(x), number, name)
        settings = {"Mesh.MeshSizeMax": 0.5, "Mesh.MshFileVersion": version, "Mesh.Binary": binary}
        for name, value in (settings | (options or {})).items():
            gmsh.option.setNumber(name, value)
        gmsh.model.mesh.generate(dimension)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return mv.MeshFile(path)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "more",
    [{}, {"partitions": 3}, {"options": {"Mesh.SaveParametric": 1, "Mesh.FirstNodeTag": 7}}],
    ids=["plain", "partitioned", "parametric"],
)
def test_every_format_gives_the_same_groups(more, dimension, version, binary, tmp_path):
    geometry = read_geometry(write_layers(tmp_path / "a.msh", dimension, version, binary, **more))
    assert len(geometry.facet_groups) == 4 and not geometry.remarks
    assert geometry.volumes.sum() == pytest.approx(3)
    volumes = {str(group): geometry.volumes[group.members].sum() for group in geometry.cell_groups}
    assert volumes == pytest.approx({"thin: a (1)": 1, "thick (2)": 2, "all (3)": 3})
    base, end, twin, joint = geometry.facet_groups
    assert np.array_equal(end.members, twin.members)
    assert np.array_equal(end.members, np.flatnonzero(geometry.facet_centres[:, 0] > 2.999))
    assert (base.inside, len(joint.members)) == (0, 0) and joint.inside > 0


def test_layers_in_series_under_a_facet_that_is_in_two_groups(tmp_path):
    problem = mv.Problem(
        mesh=write_layers(tmp_path / "a.msh"),
        material=mv.Material(rho=0, young=1, poisson=0, mu1=0, mu2=0, alpha=0, kappa=1e8),
        regions={"thin: a": mv.Region(), 2: mv.Region(young=4)},
        boundary={
            "base": mv.Boundary(velocity=[0, 0]),
            "end": mv.Boundary(normal_traction=1e-7),
            8: mv.Boundary(pressure=0),
        },
        time=mv.Time(step=1, end=1),
        probes={"corner": [3, 1]},
        method=mv.Method(degree=1),
    )
    measures = final(problem).measures
    assert measures["corner.ux"] == pytest.approx(1e-7 * (1 / 1 + 2 / 4), rel=1e-6)
    assert measures["volume.thin: a"] - 1 == pytest.approx(1e-7, rel=1e-6)
    with pytest.raises(mv.InputError, match="boundary.joint.*inside the body"):
        final(problem.replace({"boundary.joint.pressure": 0}))


def test_groups_with_one_name_act_together(tmp_path, capsys):
    (tmp_path / "a.msh").write_text(
        '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n1 1 "skin"\n1 2 "skin"\n'
        "$EndPhysicalNames\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 0 0\n4 2 0 0\n$EndNodes\n"
        "$Elements\n2\n1 1 2 1 1 1 2\n2 1 2 2 2 3 4\n$EndElements\n"
    )
    case = '[mesh]\nfile = "a.msh"\nmerge = false\n[time]\nstep = 1\nend = 1\n[regions.skin]\n'
    (tmp_path / "case.toml").write_text(case)
    assert mvpe("check", tmp_path / "case.toml") == 0
    assert "skin: 2 cells" in capsys.readouterr().out


def read_bar(path, numbers=(1, 2, 3), elements=None, more="", binary=False):
    """Format 2.2: nodes at x = 0, 1 and 3, and elements as (group, first node, second node)."""
    elements = elements or [(5, *numbers[:2]), (-5, *numbers[1:])]
    nodes = [(number, x, 0.0, 0.0) for number, x in zip(numbers, (0.0, 1.0, 3.0), strict=True)]
    if binary:
        mark = struct.pack("i", 1) + b"\n"
        parts = (
            [struct.pack("=iddd", *node) for node in nodes],
            [struct.pack("8i", 1, 1, 2, 9, group, 1, *ends) for group, *ends in elements],
        )
    else:
        mark = b""
        parts = (
            [b"%d %g %g %g\n" % node for node in nodes],
            [b"9 1 2 %d 1 %d %d\n" % element for element in elements],
        )
    text = b"$MeshFormat\n2.2 %d 8\n%b$EndMeshFormat\n" % (binary, mark)
    for name, rows in zip((b"Nodes", b"Elements"), parts, strict=True):
        text += b"$%b\n%d\n%b\n$End%b\n" % (name, len(rows), b"".join(rows), name)
    path.write_bytes(text + more.encode())
    return read_geometry(mv.MeshFile(path))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("numbers", [(0, 1, 2), (40, 7, 1000)])
def test_any_node_numbers_negative_groups_and_stored_data(numbers, binary, tmp_path):
    data = '$NodeData\n1\n"p"\n1\n0\n3\n0\n1\n1\n7 0.5\n$EndNodeData\n'
    geometry = read_bar(
        tmp_path / "a.msh", numbers, more=data + data.replace("Node", "Element"), binary=binary
    )
    (group,) = geometry.cell_groups
    assert (group.number, geometry.volumes[group.members].tolist()) == (5, [1, 2])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"numbers": (1, 2, 2)}, "node 2 is defined twice"),
        ({"elements": [(1, 1, 4)]}, "uses node 4, which is missing"),
        ({"more": "$Elements\n0\n$EndElements\n"}, "several meshes"),
    ],
)
def test_nothing_in_a_file_is_guessed(fault, message, tmp_path):
    with pytest.raises(mv.InputError, match=message):
        read_bar(tmp_path / "a.msh", **fault)


def test_periodic_sides_are_reported(tmp_path):
    (remark,) = read_bar(tmp_path / "a.msh", more="$Periodic\n0\n$EndPeriodic\n").remarks
    assert "not tied" in remark


def test_groups_that_share_an_entity_stay_apart(tmp_path):
    box = box_geometry(mv.Box([2, 1]))
    tags = {"gmsh:physical": [np.array([1, 1, 2, 2])], "gmsh:geometrical": [np.ones(4)]}
    meshio.Mesh(box.points, [("triangle", box.cells)], cell_data=tags).write(
        tmp_path / "a.msh", "gmsh22"
    )
    groups = read_geometry(mv.MeshFile(tmp_path / "a.msh")).cell_groups
    assert [group.members.tolist() for group in groups] == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("version", "binary"), [(1, False), (2.2, False), (2.2, True), (4.1, True)]
)
@pytest.mark.parametrize(
    ("dimension", "options", "note"),
    [
        (2, {"Mesh.RecombineAll": 1}, "quadrilaterals"),
        (3, {"Mesh.SubdivisionAlgorithm": 2}, "hexahedra"),
        (2, {"Mesh.ElementOrder": 2}, "second-order"),
        (3, {"Mesh.ElementOrder": 2, "Mesh.SubdivisionAlgorithm": 2}, "second-order"),
    ],
)
def test_other_elements_become_simplices(dimension, options, note, version, binary, tmp_path):
    geometry = read_geometry(write_layers(tmp_path / "a.msh", dimension, version, binary, options))
    volumes = [geometry.volumes[group.members].sum() for group in geometry.cell_groups]
    assert volumes == pytest.approx([1, 2, 3]) and note in geometry.notes[0]
    assert geometry.facet_areas.sum() == pytest.approx({2: 8, 3: 14}[dimension])
    assert geometry.facet_areas[geometry.facet_groups[1].members].sum() == pytest.approx(1)
    assert not geometry.remarks


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [False, True])
def test_missing_and_damaged_files(version, binary, tmp_path, capsys):
    (tmp_path / "case.toml").write_text('[mesh]\nfile = "a.msh"\n[time]\nstep = 1\nend = 1\n')
    assert mvpe("check", tmp_path / "case.toml") == 2
    whole = write_layers(tmp_path / "a.msh", 2, version, binary).file.read_bytes()
    assert mvpe("check", tmp_path / "case.toml") == 0
    for damaged in (b"", whole[: len(whole) // 2], whole[:-20], whole[:-300] + b"\n$EndElements\n"):
        (tmp_path / "a.msh").write_bytes(damaged)
        assert mvpe("check", tmp_path / "case.toml") == 2
    assert capsys.readouterr().err.count("mesh.file") == 5


def test_a_firedrake_mesh_with_its_tags_gives_the_same_result():
    problem = small()
    numbered = {
        number: problem.boundary[side]
        for number, side in enumerate(["left", "right", "bottom", "top"], 1)
    }
    own = mv.Problem(
        mesh=fd.UnitSquareMesh(6, 6, diagonal="right"),
        load=problem.load,
        boundary=numbered,
        time=problem.time,
        method=mv.Method(degree=1),
    )
    ours, theirs = final(problem), final(own)
    assert [*theirs.measures.values()] == pytest.approx([*ours.measures.values()], rel=1e-9)
    assert abs(theirs.arrays()["p"] - ours.arrays()["p"]).max() < 1e-10
    with pytest.raises(mv.InputError, match="quadrilateral"):
        final(
            mv.Problem(
                mesh=fd.UnitSquareMesh(2, 2, quadrilateral=True),
                time=problem.time,
                method=mv.Method(degree=1),
            )
        )


def test_functions_and_laws_can_stand_for_numbers():
    mesh = mv.make_mesh(mv.Box([6, 6]))
    problem = small({"material.mu": 0.8, "material.kappa": 0.1, "material.alpha": 3})
    laws = mv.Laws(
        stress=lambda f: mv.laws.stress(f) + 0.6 * f.strain,
        growth=lambda f: 3 * f.strain,
        permeability=lambda f: f.material.kappa * fd.Identity(2) / 2,
    )
    kappa = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(0.2)
    own = mv.Problem(
        mesh=mesh,
        material=mv.Material(kappa=kappa),
        boundary=problem.boundary,
        time=problem.time,
        laws=laws,
        load=mv.Load(body_force=lambda x, t: [0, fd.exp(-t) * fd.sin(2 * fd.pi * t)]),
        method=mv.Method(beta=0),
    )
    assert_same_fields(
        final(own).arrays(), final(problem.replace({"method.beta": 0})).arrays(), 1e-9
    )
    with pytest.raises(mv.InputError, match="material.kappa: it lives on another mesh"):
        final(small({"material.kappa": kappa}))
