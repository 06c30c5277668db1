"""From a problem's description of its mesh to the mesh's arrays."""

from pathlib import Path

from ..errors import InputError
from ..inputs.sections import Box, MeshFile
from .boxes import box_geometry
from .content import geometry_of
from .gmsh_file import read_gmsh
from .simplices import Geometry


def read_geometry(mesh: Box | MeshFile) -> Geometry:
    geometry = _read(mesh)
    geometry.is_axisymmetric = bool(mesh.axisymmetric)
    return geometry


def _read(mesh: Box | MeshFile) -> Geometry:
    if isinstance(mesh, Box):
        return box_geometry(mesh)
    try:
        return geometry_of(read_gmsh(_read_bytes(Path(mesh.file))))
    except InputError as error:
        raise InputError(f"mesh.file: {mesh.file}: {error}") from None


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}.") from None
