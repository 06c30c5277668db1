"""Reading XDMF, Medit, MED, Nastran and the other formats that meshio knows."""

import contextlib
import gzip
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError, shortened
from .content import Label, MeshContent, joined
from .gmsh_files import read_with_gmsh
from .safe_xml import refuse_entities

_OPEN_ENDED = (".mesh", ".su2", ".post", ".dato", ".gz", ".f3grid")
_LINEAR_IN_MED = {"P15": "PE6", "P13": "PY5"}
_BINARY_STREAMS = ("ansys", "mdpa", "ply")
_TEXT_STREAMS = ("avsucd", "medit", "nastran", "obj", "off", "permas", "su2", "tecplot")


def formats_of(path: Path) -> list[str]:
    """Return meshio's names for the formats that have this file's suffix."""
    import meshio

    endings = meshio.extension_to_filetypes
    found = [name for e in endings if path.name.lower().endswith(e) for name in endings[e]]
    return [name for name in found if name not in ("gmsh", "svg")]


def unreadable(reason: str) -> InputError:
    return InputError(
        f"meshio cannot read it ({shortened(reason, 200)}). It is truncated or damaged, or of a "
        "variant that meshio does not know. If it is whole, save it as Gmsh's .msh, Abaqus' .inp "
        "or VTU."
    )


def read_with_meshio(path: Path) -> MeshContent:
    (kind,) = formats_of(path)
    if kind in ("vtu", "xdmf"):
        with path.open("rb") as file:
            refuse_entities(file)
    with contextlib.ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        try:
            content = _read(_source(path, kind, folder, cleanup), kind)
        except KeyError as error:
            if error.args[0] not in ("wedge15", "pyramid13"):
                raise
            return _read_wedge15_and_pyramid13(path, kind, folder)
    content.is_open_ended = path.suffix.lower() in _OPEN_ENDED
    return content


def _read(source: Any, kind: str) -> MeshContent:
    import meshio

    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        try:
            with warnings.catch_warnings(action="ignore"):
                mesh = meshio.read(source, kind)
        except meshio.ReadError as error:
            raise unreadable(str(error) or f"as {kind}") from None
        except SystemExit:  # given a path, meshio prints the error and exits
            reason = printed.getvalue().partition("Error:")[0].strip()
            raise unreadable(reason or f"as {kind}") from None
        except ImportError as error:
            raise InputError(f"this format needs the package {error.name}. Install it.") from None
    content = MeshContent()
    content.add_points(np.asarray(mesh.points))
    ids = [content.add_elements(block.type, block.data) for block in mesh.cells]
    for name, parts in mesh.cell_sets.items():
        for block_ids, rows in zip(ids, parts, strict=True):
            if rows is not None and name != "gmsh:bounding_entities":
                content.groups[Label(name)].append(block_ids[np.asarray(rows, dtype=int)])
    for name, rows in mesh.point_sets.items():
        content.point_sets[name].append(np.asarray(rows, dtype=int))
    cell_data = {name: joined([*map(np.ravel, parts)]) for name, parts in mesh.cell_data.items()}
    content.add_data(cell_data, mesh.field_data)
    if kind == "med":  # a tag stands for a family: the members of some named groups
        for name, members in _families(getattr(mesh, "cell_tags", {}), cell_data.get("cell_tags")):
            content.groups[Label(name)].append(members)
        tags = mesh.point_data.get("point_tags")
        for name, members in _families(getattr(mesh, "point_tags", {}), tags):
            content.point_sets[name].append(members)
    return content


def _families(names: dict[int, list[str]], tags: Any) -> list[tuple[str, np.ndarray]]:
    return [(name, np.flatnonzero(tags == tag)) for tag in names for name in names[tag]]


def _read_wedge15_and_pyramid13(path: Path, kind: str, folder: Path) -> MeshContent:
    """Read a file with 15-node wedges or 13-node pyramids, which meshio's Mesh does not know.

    Only their corners matter, so meshio gets a copy that calls them linear, or Gmsh reads them.
    """
    raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    if kind == "xdmf":
        root = ElementTree.fromstring(re.sub(rb"(Wedge|Pyramid)_1[35]", rb"\1", raw))
        for item in root.iterfind(".//DataItem[@Format='HDF']"):
            item.text = f"{path.resolve().parent}/{(item.text or '').strip()}"
        ElementTree.ElementTree(root).write(folder / path.name)
        return _read(folder / path.name, kind)
    if kind == "med":
        (folder / path.name).write_bytes(raw)
        _relabel_med(folder / path.name)
        return _read(folder / path.name, kind)
    if kind != "nastran":
        raise InputError("it has 15-node wedges or 13-node pyramids. Save it as VTU or as .msh.")
    # Gmsh makes an entity of each property. It would skip pyramids that are spelt CPYRA.
    content, entities = read_with_gmsh(re.sub(rb"\nCPYRA[M_ ]?", b"\nCPYRAM", raw), ".bdf")
    content.groups.clear()
    content.add_data({"nastran:ref": entities}, {})
    return content


def _relabel_med(path: Path) -> None:
    """Give those cells the names of linear ones, and keep the order in which they are read."""
    import h5py

    with h5py.File(path, "r+") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            if re.search(r"/MAI\.P1[35]$", name):  # a field's values on them
                file.move(name, name[:-3] + _LINEAR_IN_MED[name[-3:]])
        for name in [name for name in names if name.endswith("/MAI")]:
            file.move(name, "cells")
            ordered = file.create_group(name, track_order=True)
            for kind in list(file["cells"]):
                ordered[_LINEAR_IN_MED.get(kind, kind)] = file["cells"][kind]
            del file["cells"]


def _source(path: Path, kind: str, folder: Path, cleanup: contextlib.ExitStack) -> Any:
    """Return a file or path on which meshio neither hangs nor fails at a comment in Latin-1."""
    if kind == "nastran" or (kind == "medit" and path.suffix.lower() == ".mesh"):
        raw, path = path.read_bytes(), folder / path.name
        # meshio reads Medit's version 1 in single precision, whatever digits it has.
        raw = re.sub(rb"(MeshVersionFormatted\s+)[01]\b", rb"\g<1>2", raw, count=1)
        path.write_bytes(_plain_nastran(raw) if kind == "nastran" else raw)
    if kind in _BINARY_STREAMS + _TEXT_STREAMS and path.suffix.lower() not in (".meshb", ".gz"):
        file = cleanup.enter_context(io.BufferedReader(_EndCheckedFile(path)))
        if kind in _BINARY_STREAMS:
            return file
        return cleanup.enter_context(io.TextIOWrapper(file, "utf-8", "replace"))
    if kind == "tetgen" or (kind == "flac3d" and b"\0" not in path.read_bytes()[:8]):
        # These readers take only a path, so they get a copy in UTF-8.
        for suffix in (".node", ".ele") if kind == "tetgen" else (path.suffix,):
            text = path.with_suffix(suffix).read_text("utf-8", "replace")
            if not re.search(r"^[ \t]*[^#\s]", text, re.M):
                raise EOFError("it ends too soon")
            (folder / path.with_suffix(suffix).name).write_text(text, "utf-8")
        return folder / path.name
    return path


def _plain_nastran(raw: bytes) -> bytes:
    """Add what meshio needs: the start of the bulk data, and a mark on each continued line."""
    if not re.search(rb"^[ \t]*BEGIN BULK", raw, re.M):  # a mesh on its own, as Gmsh writes it
        raw = b"BEGIN BULK\n" + raw
    lines = raw.splitlines()
    for index, line in enumerate(lines):
        if index and re.match(rb" {8} {0,7}\d", line):
            lines[index - 1 : index + 1] = lines[index - 1][:72].ljust(72) + b"+", b"+" + line[1:]
    return b"\n".join(lines) + b"\n"


class _EndCheckedFile(io.FileIO):
    """A file that raises EOFError where meshio would keep reading past its end forever."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._empty_reads = 0 if count else self._empty_reads + 1
        if self._empty_reads > 1000:
            raise EOFError("it ends too soon")
        return count
