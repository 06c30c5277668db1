"""From a problem's description of its mesh to the mesh's arrays."""

from pathlib import Path

from ..inputs.sections import Box, MeshFile
from .boxes import box_geometry
from .gmsh_file import read_gmsh
from .simplices import Geometry


def read_geometry(mesh: Box | MeshFile) -> Geometry:
    return box_geometry(mesh) if isinstance(mesh, Box) else read_gmsh(Path(mesh.file))
