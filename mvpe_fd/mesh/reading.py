"""Building the `Geometry` that a problem's [mesh] table describes."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..case.sections import Box, MeshFile
from ..case.settings import box_cells, check_count
from ..data.limits import require_modest_size
from ..errors import InputError
from .boxes import box_geometry
from .formats import gmsh_files, netgen, vtk_files
from .formats.abaqus import read_abaqus
from .formats.content import MeshContent, damaged
from .formats.conversion import geometry_of
from .formats.curved_cells import bent, has_curved_cells
from .formats.dolfin import read_dolfin
from .formats.febio import read_febio
from .formats.meshio_files import formats_of, read_with_meshio, unreadable
from .formats.nastran import read_nastran
from .geometry import Geometry
from .refining import refined

_BY_SUFFIX = {".inp": read_abaqus, ".feb": read_febio, ".vol": netgen.read_vol, ".xml": read_dolfin}
_BY_SUFFIX |= dict.fromkeys(vtk_files.SUFFIXES, vtk_files.read_vtk)


# Given the dimension and the number of cells that a mesh will have, it may refuse them.
SizeCheck = Callable[[int, int], None]


def read_geometry(mesh: Box | MeshFile, check_size: SizeCheck = lambda *_: None) -> Geometry:
    """Make or read the mesh. `check_size` is called before that takes long."""
    if isinstance(mesh, Box):
        check_size(len(mesh.cells), box_cells(mesh))
        geometry = box_geometry(mesh)
    else:
        geometry = _from_file(mesh, check_size)
    geometry.is_axisymmetric = bool(mesh.axisymmetric)
    return geometry.scaled(mesh.scale) if mesh.scale else geometry


def _from_file(mesh: MeshFile, check_size: SizeCheck) -> Geometry:
    with _naming(mesh):
        content = _read(Path(mesh.file), check_size)
        coarse, origins = geometry_of(content, mesh.merge)
        if content.idealisation and coarse.dimension == 2 and mesh.axisymmetric is None:
            raise InputError(
                f"its elements are {content.idealisation}. State mesh.axisymmetric: true for a "
                "body of revolution, or false for plane strain. A thin sheet needs a 3D mesh."
            )
        is_curved = mesh.curved is not False and has_curved_cells(content)
    if count := sum(len(b.nodes) for b in content.body if b.nodes.size > b.corners.size):
        reading = "Split at their mid-side nodes" if is_curved else "Read by their corners"
        coarse.notes.insert(0, f"{reading}: {count} second-order or higher cell(s).")
    geometry, levels = coarse, (mesh.refine or 0) + is_curved
    cells = len(coarse.cells) << (coarse.dimension * levels)
    check_count("mesh.refine" if mesh.refine else "mesh.curved", cells)
    check_size(coarse.dimension, cells)
    for _ in range(levels):
        geometry = refined(geometry)
    with _naming(mesh):
        return bent(geometry, coarse, content, origins) if is_curved else geometry


@contextmanager
def _naming(mesh: MeshFile) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"mesh.file: {mesh.file}: {error}") from None


def _read(path: Path, check_size: SizeCheck) -> MeshContent:
    try:
        with path.open("rb") as file:
            start = file.read(2000)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}.") from None
    require_modest_size(path)
    if path.suffix.lower() in vtk_files.SUFFIXES:
        vtk_files.check_counts(path, check_size)
    reader = _reader(path, start)
    try:
        return reader(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Gmsh raises a bare Exception, and meshio anything
        reason = re.sub(r"/[^ ]*/", "", str(error)) or type(error).__name__
        raise (unreadable if reader in (read_with_meshio, read_nastran) else damaged)(
            reason
        ) from None


def _reader(path: Path, start: bytes) -> Callable[[Path], MeshContent]:
    """Choose the reader by the first bytes, as formats share suffixes, or else by the suffix."""
    suffix = path.suffix.lower()
    if path.name.lower().endswith((".vol.gz", ".xml.gz")):
        suffix = Path(path.stem).suffix.lower()
    if not start.strip():
        raise InputError("the file is empty.")
    if gmsh_files.START.match(start):
        return gmsh_files.read_gmsh
    if suffix == ".vtu" and vtk_files.has_short_points(path):
        return read_with_meshio
    if netgen.HEADER.match(start):
        return netgen.read_neutral
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if suffix == ".vtp":
        raise InputError("it holds only a surface, as VTK's polygonal data. Fill it with cells.")
    if formats_of(path) == ["nastran"]:
        return read_nastran
    # Fluent's files share Gmsh's suffix, and start with a bracket.
    if formats_of(path) and (suffix != ".msh" or start.lstrip().startswith(b"(")):
        return read_with_meshio
    hint = " It is a script, which is never run: mesh it with Gmsh." if suffix == ".geo" else ""
    raise InputError(
        "it is of an unknown kind: not a mesh of Gmsh, Abaqus, FEBio or Netgen, nor of another "
        f"format that meshio reads.{hint}"
    )
