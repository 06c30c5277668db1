"""Gmsh files, with the names and overlaps of their groups, which Firedrake's reader drops."""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from ...errors import InputError
from .content import Label, MeshContent, damaged, joined
from .gmsh_legacy import element_type, read_version_1, read_version_2

START = re.compile(rb"(?:\xef\xbb\xbf)?\s*\$(?:MeshFormat\s+\d|NOD\s|Comments\s)")
_HEADER = re.compile(
    rb"(?:\xef\xbb\xbf)?\s*(?>\$Comments.*?\$EndComments\s*)*(\$MeshFormat\s+(\d)|\$NOD\s)", re.S
)


def read_gmsh(path: Path) -> MeshContent:
    raw = path.read_bytes()
    if not (header := _HEADER.match(raw)):  # Gmsh would run anything else as a script
        raise damaged("no $MeshFormat follows its comments")
    if b"$EndElements" not in raw and b"$ENDELM" not in raw:
        raise InputError("the file is truncated, or holds no elements.")
    raw = raw[header.start(1) :]
    if raw.count(b"\n$Elements") > 1:
        raise InputError("it holds several meshes. Merge them in Gmsh, and save them as one.")
    if header[2] is None:
        content = read_version_1(raw)
    elif header[2] == b"2":
        content = read_version_2(raw)
    else:
        _check_counts(raw)
        content, _ = read_with_gmsh(raw, ".msh")
    content.advice = "Gmsh saves only elements in physical groups: is the group of a part missing?"
    # Gmsh keeps only one of several groups with the same name.
    names = raw.partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
    text = names.decode(errors="replace")
    for dim, number, name in re.findall(r'(\d+)\s+-?(\d+)\s+"(.*)"', text):
        content.names[int(dim), int(number)] = name
    if re.search(rb"\n\$Periodic\s", raw):
        content.remarks.append("mesh.file: its periodic sides are not tied to each other.")
    return content


def _check_counts(raw: bytes) -> None:
    """Refuse a count that format 4.1 announces but cannot hold, as Gmsh would make room for it."""
    _, version, is_binary, _ = raw[:200].split(maxsplit=3)
    for name, lines_each in ((b"Nodes", 2), (b"Elements", 1)) if version == b"4.1" else ():
        section = raw.partition(b"\n$" + name)[2].partition(b"$End" + name)[0].lstrip(b" \r")[1:]
        counts = []
        with contextlib.suppress(ValueError, IndexError):  # Gmsh will tell
            if is_binary == b"1":  # those of the whole and of the first block
                counts = [int.from_bytes(section[i : i + 8], sys.byteorder) for i in (8, 44)]
            else:
                lines, position = section.splitlines(), 1
                counts.append(int(lines[0].split()[1]))
                while True:
                    counts.append(abs(int(lines[position].split()[3])))
                    position += 1 + lines_each * counts[-1]
        if max(counts, default=0) > len(section):
            raise damaged(f"it announces {max(counts):,} {name.decode().lower()}")


def read_with_gmsh(raw: bytes, suffix: str) -> tuple[MeshContent, np.ndarray]:
    """Read a file with Gmsh's library. Also return the entity number of each element."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        what, other = ("format 4.1", "format 2.2") if suffix == ".msh" else ("this file", "VTU")
        message = f"{what} needs the gmsh package ({error}). Install it, or save as {other}."
        raise InputError(message) from None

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
        # A copy, because Gmsh runs the script NAME.msh.opt if it finds one beside a mesh.
        copy = Path(cleanup.enter_context(tempfile.TemporaryDirectory())) / f"mesh{suffix}"
        copy.write_bytes(raw)
        gmsh.merge(str(copy))
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        content, entities = MeshContent(), []
        rows = content.add_nodes(tags.astype(np.int64), coordinates.reshape(-1, 3))
        for dim, entity in gmsh.model.getEntities():
            kinds, _, nodes = gmsh.model.mesh.getElements(dim, entity)
            for kind, numbers in zip(kinds, nodes, strict=True):
                shape, size = element_type(kind)
                ids = content.add_elements(shape, rows(numbers.astype(np.int64)).reshape(-1, size))
                entities.append(np.full(len(ids), entity))
                # The seam between two partitions inherits the groups of the body that it cuts.
                is_seam = gmsh.model.getParent(dim, entity)[0] > dim
                for number in () if is_seam else gmsh.model.getPhysicalGroupsForEntity(dim, entity):
                    content.groups[Label(number=abs(int(number)))].append(ids)
    return content, joined(entities)
