"""DOLFIN's XML format, with its markers, which dolfin-convert puts in files of their own."""

import gzip
import itertools
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...data.limits import require_modest_size
from ...errors import InputError
from .cell_shapes import FACE_SHAPES
from .content import MeshContent, damaged
from .safe_xml import refuse_entities

_SHAPES = {"interval": ("line", 1), "triangle": ("triangle", 2), "tetrahedron": ("tetra", 3)}
_MARKERS = ("mesh_value_collection", "mesh_function", "meshfunction")


def read_dolfin(path: Path) -> MeshContent:
    mesh = _root(path).find("mesh")
    if mesh is None:
        raise InputError("it holds no mesh of DOLFIN's. For markers, name their mesh's file.")
    if (kind := mesh.attrib["celltype"]) not in _SHAPES:
        raise InputError(f"it has cells of the kind {kind}, which are not read from this format.")
    shape, dimension = _SHAPES[kind]
    vertices = _in_order(mesh.findall("vertices/vertex"))
    points = np.array([[vertex.get(axis, 0) for axis in "xyz"] for vertex in vertices], float)
    corners = [f"v{corner}" for corner in range(dimension + 1)]
    elements = _in_order(mesh.findall(f"cells/{kind}"))
    cells = np.array([[cell.attrib[corner] for corner in corners] for cell in elements], int)

    content, cell_data = MeshContent(), {}
    content.add_points(points)
    content.add_elements(shape, cells)
    sides = []
    for name, markers in _marker_sets(path, mesh):
        if int(markers.attrib["dim"]) == dimension:
            cell_data[name] = np.zeros(len(cells))
            for entry in markers:
                cell = int(entry.get("cell_index") or entry.attrib["index"])
                cell_data[name][cell] = float(entry.attrib["value"])
        elif int(markers.attrib["dim"]) == dimension - 1:
            sides.append((name, markers))
    content.add_data(cell_data, {})
    for name, markers in sides[:1]:
        faces, tags = _marked_faces(name, markers, cells)
        content.add_tags(content.add_elements(FACE_SHAPES[dimension], faces, True), tags)
    content.notes += [f"The facet markers {name} are left out." for name, _ in sides[1:]]
    return content


def _root(path: Path) -> ElementTree.Element:
    require_modest_size(path)
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        refuse_entities(file)
        return ElementTree.parse(file).getroot()


def _in_order(entries: list[ElementTree.Element]) -> list[ElementTree.Element]:
    by_index = {int(entry.attrib["index"]): entry for entry in entries}
    if missing := set(range(len(entries))) - set(by_index):
        raise damaged(f"{entries[0].tag} {min(missing)} is missing")
    return [by_index[index] for index in range(len(entries))]


def _marker_sets(
    path: Path, mesh: ElementTree.Element
) -> Iterator[tuple[str, ElementTree.Element]]:
    """Yield the sets of markers by name: the mesh's own, and those in files MESH_NAME.xml."""
    for markers in mesh.findall("domains/mesh_value_collection"):
        yield "domains", markers
    prefix = path.name.rpartition(".xml")[0] + "_"
    for other in sorted(path.parent.iterdir()):
        if other.name.startswith(prefix) and other.name.endswith((".xml", ".xml.gz")):
            name, root = other.name.removeprefix(prefix).rpartition(".xml")[0], _root(other)
            # Another mesh has such a name too, and its own markers have a longer one.
            is_of_another_mesh = any(
                other.with_name(f"{prefix}{name[:end]}.xml").exists()
                for end, letter in enumerate(name)
                if letter == "_"
            )
            found = [markers for tag in _MARKERS for markers in root.iter(tag)]
            if found and root.find("mesh") is None and not is_of_another_mesh:
                yield name, found[0]


def _marked_faces(
    name: str, markers: ElementTree.Element, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the tag of each facet that has a tag other than 0."""
    size = cells.shape[1]
    # DOLFIN sorts a cell's vertices. Facet k is opposite vertex k, but in 1D it is vertex k.
    local = list(itertools.combinations(range(size), size - 1))[:: -1 if size > 2 else 1]
    of_cells = np.sort(cells, axis=1)[:, local]

    def column(attribute: str) -> np.ndarray:
        values = np.array([entry.attrib[attribute] for entry in markers], float)
        return np.where(values < 2**31 - 1, values, 0).astype(np.int64)  # DOLFIN's "unset" is huge

    tags = column("value")
    if markers.tag == "mesh_value_collection":
        faces = of_cells[column("cell_index"), column("local_entity")]
        return faces[tags > 0], tags[tags > 0]

    facets, first_use, users = np.unique(
        of_cells.reshape(-1, size - 1), axis=0, return_index=True, return_counts=True
    )
    if len(tags) != len(facets):
        raise InputError(f"its file {name} marks {len(tags)} facets, but it has {len(facets)}.")
    # The file does not list the facets. DOLFIN sorts them by their vertices, but older releases
    # numbered them as they met them. The wrong order scatters the tags over the inside.
    marked = column("index")[tags > 0]
    readings = [marked, np.argsort(first_use)[marked]]
    chosen = max(readings, key=lambda rows: (users[rows] == 1).sum())
    return facets[chosen], tags[tags > 0]
