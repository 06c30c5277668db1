"""Gmsh files, with the names and overlaps of their groups, which Firedrake's reader drops."""

import contextlib
import io
import re
import tempfile
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..errors import InputError, point_text
from ..inputs.validation import MAX_CELLS
from .simplices import Geometry, Group

_SIMPLICES = {"vertex": 0, "line": 1, "triangle": 2, "tetra": 3}
_GMSH_SIMPLICES = {15: 0, 1: 1, 2: 2, 4: 3}
_LONG_NAMES = {"quad": "quadrilateral", "wedge": "prism", "tetra": "tetrahedron"}


@dataclass
class _Content:
    """Blocks of simplices by dimension, and by (dimension, group number)."""

    points: np.ndarray
    elements: dict[int, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    groups: dict[tuple[int, int], list[np.ndarray]] = field(
        default_factory=lambda: defaultdict(list)
    )
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    other_kinds: set[str] = field(default_factory=set)


def read_gmsh(path: Path) -> Geometry:
    try:
        return _geometry(_read(path))
    except InputError as error:
        raise InputError(f"mesh.file: {path}: {error}") from None


def _read(path: Path) -> _Content:
    try:
        raw = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}.") from None
    header = re.match(rb"\s*(\$MeshFormat)\s+(\d)", raw)
    if not header:
        raise InputError("not a Gmsh mesh in format 2.2 or 4.1.")
    if b"$EndNodes" not in raw or b"$EndElements" not in raw:
        raise InputError("the file is truncated, or holds no elements.")
    # A copy, because Gmsh runs the script NAME.msh.opt if it finds one beside a mesh.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "mesh.msh"
        copy.write_bytes(raw[header.start(1) :])
        try:
            content = _read_version_2(copy) if header[2] == b"2" else _read_version_4(copy)
        except InputError:
            raise
        except Exception as error:  # both readers raise anything, Gmsh a bare Exception
            reason = str(error).replace(str(copy), path.name)
            raise InputError(f"the file is damaged ({reason}).") from None
    # Both readers keep only one of several groups with the same name.
    names = raw.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
    for dim, number, name in re.findall(r'(\d+)\s+(\d+)\s+"(.*)"', names.decode(errors="replace")):
        content.names[int(dim), int(number)] = name
    return content


def _read_version_2(path: Path) -> _Content:
    # meshio keeps each element's own group. Gmsh merges groups that share an entity number,
    # which they do in files written by converters.
    import meshio

    with contextlib.redirect_stderr(io.StringIO()):
        mesh = meshio.gmsh.read(path)
    content = _Content(mesh.points)
    numbers = mesh.cell_data.get("gmsh:physical")
    for index, block in enumerate(mesh.cells):
        if block.type not in _SIMPLICES:
            shape = block.type.rstrip("0123456789")
            order = "" if shape == block.type else "second-order or higher "
            content.other_kinds.add(order + _LONG_NAMES.get(shape, shape))
            continue
        dim = _SIMPLICES[block.type]
        content.elements[dim].append(block.data)
        for number in np.setdiff1d(numbers[index], [0]) if numbers else []:
            content.groups[dim, int(number)].append(block.data[numbers[index] == number])
    return content


def _read_version_4(path: Path) -> _Content:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"format 4.1 needs the gmsh package ({error}). Install it, or save as format 2.2."
        ) from None

    in_use = gmsh.isInitialized()
    with contextlib.ExitStack() as cleanup:
        if in_use:
            cleanup.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            cleanup.callback(gmsh.finalize)
            gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.add("mvpe_fd")
        cleanup.callback(gmsh.model.remove)
        gmsh.merge(str(path))
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        order = np.argsort(tags)
        tags, content = tags[order], _Content(coordinates.reshape(-1, 3)[order])
        for dim, entity in gmsh.model.getEntities():
            kinds, _, nodes = gmsh.model.mesh.getElements(dim, entity)
            for kind, vertices in zip(kinds, nodes, strict=True):
                if kind not in _GMSH_SIMPLICES:
                    name, _, degree, *_ = gmsh.model.mesh.getElementProperties(kind)
                    prefix = "second-order or higher " if degree > 1 else ""
                    content.other_kinds.add(prefix + name.split()[0].lower())
                    continue
                block = np.searchsorted(tags, vertices).reshape(-1, dim + 1)
                content.elements[dim].append(block)
                for number in gmsh.model.getPhysicalGroupsForEntity(dim, entity):
                    content.groups[dim, abs(int(number))].append(block)
    return content


def _geometry(content: _Content) -> Geometry:
    if content.other_kinds:
        raise InputError(
            f"it has {', '.join(sorted(content.other_kinds))} elements. "
            "Only first-order lines, triangles and tetrahedra are supported."
        )
    dimension = max(content.elements, default=0)
    if dimension == 0:
        raise InputError("it holds no cells.")
    # Format 2.2 repeats a cell for each of its groups.
    listed = np.concatenate(content.elements[dimension])
    if len(listed) > MAX_CELLS:
        raise InputError(f"it has more than the limit of {MAX_CELLS:,} cells.")
    if listed.min() < 0:
        raise InputError("the file is damaged (a cell uses a node that does not exist).")
    cells = listed[np.sort(np.unique(_rows(listed), return_index=True)[1])]
    used = np.unique(cells)
    renumber = np.full(len(content.points), -1)
    renumber[used] = np.arange(len(used))
    geometry = Geometry(_flat_points(content.points[used], dimension), renumber[cells])
    longest = np.linalg.norm(geometry.edges(), axis=2).max(axis=1)
    for cell in np.flatnonzero(geometry.volumes <= 1e-13 * longest**dimension):
        raise InputError(f"the cell at {point_text(geometry.centres[cell])} has no volume.")
    for (dim, number), blocks in sorted(content.groups.items()):
        name, members = content.names.get((dim, number), ""), np.concatenate(blocks)
        if dim == dimension:
            inside = np.flatnonzero(np.isin(_rows(cells), _rows(members)))
            geometry.cell_groups.append(Group(number, name, inside))
        elif dim == dimension - 1:
            geometry.add_facet_group(number, name, renumber[members])
    return geometry


def _flat_points(points: np.ndarray, dimension: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise InputError("a node has a coordinate that is not finite.")
    spread = np.ptp(points, axis=0)
    if (spread[dimension:] > 1e-10 * spread.max()).any():
        where = "x axis" if dimension == 1 else "xy plane"
        raise InputError(
            f"its cells are {dimension}D but not parallel to the {where}. "
            "Gmsh saves only elements in physical groups: is the group of the body missing?"
        )
    return np.ascontiguousarray(points[:, :dimension], dtype=float)


def _rows(simplices: np.ndarray) -> np.ndarray:
    """One comparable value per simplex, whatever the order of its vertices."""
    rows = np.ascontiguousarray(np.sort(simplices, axis=1), dtype=np.int64)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
