"""VTK, XDMF, Medit, Netgen and the other formats that meshio reads."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from ...errors import InputError
from .cell_shapes import FACE_SHAPES, SHAPES
from .content import Label, MeshContent, by_value, damaged, joined
from .safe_xml import refuse_entities

_MOST_GROUPS = 1000  # an array with more values numbers the cells
_BRICKS = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_NO_GROUPS = ("gmsh:geometrical", "gmsh:bounding_entities", "cell_ids")
_XML = ("vtu", "xdmf", "dolfin-xml")
_OPEN_ENDED = (".mesh", ".vol", ".su2", ".post", ".dato", ".gz", ".f3grid")


def formats_of(path: Path) -> list[str]:
    import meshio

    endings = meshio.extension_to_filetypes
    found = [name for e in endings if path.name.lower().endswith(e) for name in endings[e]]
    return [name for name in found if name not in ("gmsh", "svg")]


def unreadable(reason: str) -> InputError:
    return InputError(
        f"meshio cannot read it ({reason}). It is truncated or damaged, or of a variant that "
        "meshio does not know. If it is whole, save it as Gmsh's .msh, Abaqus' .inp or VTU."
    )


def read_with_meshio(path: Path) -> MeshContent:
    (kind,) = formats_of(path)
    _refuse_misread(path, kind)
    mesh, content = _read(path, kind), MeshContent(is_open_ended=path.suffix.lower() in _OPEN_ENDED)
    content.add_points(np.asarray(mesh.points))
    ids = [content.add_elements(*_shaped(block.type, block.data)) for block in mesh.cells]
    for name, parts in mesh.cell_sets.items():
        if name not in _NO_GROUPS:
            pairs = zip(ids, parts, strict=True)
            members = [own[np.asarray(part, dtype=int)] for own, part in pairs if part is not None]
            content.groups[Label(name)] += members
    for name, rows in mesh.point_sets.items():
        content.point_sets[name].append(np.asarray(rows, dtype=int))
    for name, entry in mesh.field_data.items():
        if np.shape(entry) == (2,) and np.asarray(entry).dtype.kind in "iu":
            content.names[int(entry[1]), int(entry[0])] = name
    _add_cell_data(content, joined(ids), mesh.cell_data)
    return content


def _refuse_misread(path: Path, kind: str) -> None:
    if kind in _XML:
        refuse_entities(path)
    raw = path.read_bytes()
    if re.search(rb'DATASET\s+POLYDATA|type="PolyData"', raw[:2000]):
        raise InputError(
            "it holds only a surface, as VTK's polygonal data. Fill it with cells, or if it is "
            "flat, save it as an unstructured grid."
        )
    if kind == "vtu" and len(re.findall(rb"<Piece\s", raw)) > 1:
        raise InputError("it holds several pieces. Merge them, with ParaView's Clean to Grid.")
    if path.suffix.lower() == ".vol" and b"endmesh" not in raw:
        raise damaged("it lacks its last word, endmesh")


def _read(path: Path, kind: str) -> Any:
    import meshio

    said = io.StringIO()
    with (
        contextlib.redirect_stdout(said),
        contextlib.redirect_stderr(said),
        warnings.catch_warnings(action="ignore"),
        _mended(),
    ):
        try:
            mesh = meshio.read(path, kind)
        except SystemExit:
            reason = said.getvalue().partition("Error:")[0].strip()
            raise unreadable(reason or f"as {kind}") from None
        except ImportError as error:
            raise InputError(f"this format needs the package {error.name}. Install it.") from None
    if skipped := re.search(r"cannot\s+handle\s+\((type\s+\d+)", said.getvalue()):
        raise InputError(f"it has cells of VTK's {skipped[1]}, whose shape is unknown.")
    return mesh


@contextlib.contextmanager
def _mended() -> Iterator[None]:
    """Some of meshio's tables lack shapes that it reads, and some readers never notice the end."""
    from meshio._common import num_nodes_per_cell
    from meshio._mesh import topological_dimension
    from meshio._vtk_common import vtk_to_meshio_type
    from meshio.vtk._vtk_42 import vtk_type_to_numnodes

    sizes = vtk_type_to_numnodes.copy()
    sizes[[8, 11]] = 4, 8  # pixels and voxels
    with (
        mock.patch.dict(topological_dimension, wedge15=3, pyramid13=3, voxel=3, pixel=2),
        mock.patch.dict(num_nodes_per_cell, wedge15=15, pyramid13=13, voxel=8, pixel=4),
        mock.patch.dict(vtk_to_meshio_type, {11: "voxel"}),
        mock.patch("meshio.vtk._vtk_42.vtk_type_to_numnodes", sizes),
        mock.patch("meshio._files.open", _open, create=True),
        mock.patch("meshio.tetgen._tetgen.open", _open, create=True),
    ):
        yield


class _Finite(io.FileIO):
    _empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > 1000:
            raise EOFError("it ends too soon")
        return count


def _open(path: Any, mode: str = "r") -> Any:
    file = io.BufferedReader(_Finite(path))
    return file if "b" in mode else io.TextIOWrapper(file, "utf-8", "replace")


def _shaped(kind: str, nodes: Any) -> tuple[str, np.ndarray]:
    name = kind.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    name = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)
    if name in _BRICKS:
        return _BRICKS[name][0], nodes[:, _BRICKS[name][1]]
    if name == "polygon":
        name = FACE_SHAPES.get(nodes.shape[1], name)
    if name not in SHAPES:
        raise InputError(f"it has cells of the kind {kind}, which cannot be split.")
    return name, nodes


def _add_cell_data(
    content: MeshContent, ids: np.ndarray, data: dict[str, list[np.ndarray]]
) -> None:
    """The first array of whole numbers gives groups by number too; a format's own tags go first."""
    is_first = True
    names = [name for name in data if name not in _NO_GROUPS and not name.startswith("vtk")]
    for name in sorted(names, key=lambda n: (":" not in n, data[n][0].dtype.kind == "f")):
        values = joined([part.ravel() for part in data[name] if part.dtype.kind in "biuf"])
        if len(values) != len(ids) or not (np.isfinite(values) & (values % 1 == 0)).all():
            continue
        if len(np.unique(values)) > _MOST_GROUPS:
            content.notes.append(f"The cell data {name} have too many values to be regions.")
            continue
        for value, members in by_value(ids, values):
            number = value if is_first and 0 <= value < 2**30 else None
            is_tag = ":" in name and number is not None
            label = Label("" if is_tag else f"{name}_{value}", number)
            content.groups[label].append(members)
        is_first = False
