"""The mesh of an FEBio model, in the formats 2.5 to 4."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import numpy as np

from ...data.limits import Includes
from ...errors import InputError
from .content import Label, MeshContent, Numbering, damaged, joined
from .safe_xml import refuse_entities

_SHAPES = {
    "tet": "tetra", "ut": "tetra", "hex": "hexahedron", "penta": "wedge", "pyra": "pyramid",
    "tri": "triangle", "quad": "quad", "q": "quad", "line": "line", "truss": "line",
}  # fmt: skip


def read_febio(path: Path) -> MeshContent:
    sections = list(_sections(path, 0, Includes()))
    items = [item for s in sections if s.tag in ("Geometry", "Mesh") for item in s]
    materials = {m.get("id"): m.get("name") for s in sections if s.tag == "Material" for m in s}
    domains = {d.get("name"): d.get("mat") for s in sections if s.tag == "MeshDomains" for d in s}
    taken = {part.get("name") or part.get("elset") for item in items for part in item.iter()}
    for block in (block for item in items for block in item.iter("Elements")):
        # A domain gives its material by name, which may look like a number. A block gives an id.
        material = domains.get(block.get("name"))
        if not (material and material in materials.values()):
            number = material or block.get("mat")
            material = materials.get(number, number) or ""
        block.set("mat", f"material {material}" if material in taken else material)

    content = MeshContent(idealisation="shells")  # FEBio has no other 2D elements
    parts = {item.get("name"): item for item in items if item.tag == "Part"}
    _add_part(content, "", items, None)
    instances = [i for i in items if i.tag == "Instance" or i.get("type") == "instance"]
    for instance in instances or parts.values():
        part = instance.get("part", instance.get("name"))
        if part not in parts:
            raise damaged(f"an instance uses the part {part}, which is missing")
        name = instance.get("name") or part
        ids = _add_part(content, f"{name}.", list(parts[part]), instance)
        content.groups[Label(str(name))].append(ids)
    return content


def _sections(path: Path, level: int, seen: Includes) -> Iterator[Element]:
    """Yield a file's sections, with <Include> and `from` replaced by what they refer to."""

    def sections_of(name: str) -> list[Element]:
        other = path.parent / name.strip().replace("\\", "/")
        if not other.is_file():
            raise InputError(f"it needs the file {name}, which is missing.")
        return list(_sections(other, level + 1, seen))

    seen.add(path, level)
    with path.open("rb") as file:
        refuse_entities(file)
        root = parse(file).getroot()
    if root.tag != "febio_spec":
        raise InputError("not an FEBio model: it does not start with febio_spec.")
    if root.get("version", "4") < "2":
        raise InputError(f"it has FEBio's format {root.get('version')}. Save it as 2.5 or later.")
    for section in root:
        if section.tag == "Include":
            yield from sections_of(section.text or "")
        elif "from" in section.attrib and section.tag in ("Geometry", "Mesh"):
            yield from (s for s in sections_of(section.attrib["from"]) if s.tag == section.tag)
        else:
            for part in section.findall("Part[@from]"):
                found = [p for s in sections_of(part.attrib.pop("from")) for p in s.findall("Part")]
                part.extend(item for p in found if p.get("name") == part.get("name") for item in p)
            yield section


def _add_part(
    content: MeshContent, prefix: str, items: list[Element], instance: Element | None
) -> np.ndarray:
    """Add a part's nodes, elements and sets, with `prefix` before names. Return its element ids."""

    def tagged(*tags: str) -> Iterator[tuple[str, Element]]:
        for item in items:
            if item.tag in tags:
                name = item.get("name") or item.get("elset")
                yield prefix + name if name else "", item

    nodes = [node for _, block in tagged("Nodes") for node in block]
    points = _table(nodes, float) if nodes else np.zeros((0, 3))
    rows = content.add_nodes(_numbers(nodes), _placed(points, instance))
    numbers, ids = [], []
    for name, block in tagged("Elements"):
        if elements := [element for element in block if "id" in element.attrib]:
            shape = _shape(block.get("type", ""))
            numbers.append(_numbers(elements))
            ids.append(content.add_elements(shape, rows(_table(elements, np.int64))))
            for label in filter(None, (name, block.get("mat", ""))):
                content.groups[Label(label)].append(ids[-1])
    element_ids = Numbering(joined(numbers), joined(ids), "element")
    for name, block in tagged("ElementSet"):
        content.groups[Label(name)].append(_members(block, element_ids))
    for name, block in tagged("PartList"):
        for part in (block.text or "").split(","):
            own = content.groups.get(Label(prefix + part.strip()), [])
            content.groups[Label(name)].append(np.unique(joined(own)))
    for name, block in tagged("Surface", "Edge"):
        for kind in dict.fromkeys(face.tag for face in block):
            faces = rows(_table(block.findall(kind), np.int64), name)
            content.groups[Label(name)].append(content.add_elements(_shape(kind), faces, True))
    for name, block in tagged("NodeSet"):
        for child in block:
            if "id" not in child.attrib:  # it names another node set
                other = f"{prefix}{child.get('node_set') or child.text}".strip()
                content.point_sets[name].append(
                    np.unique(joined(content.point_sets.get(other, [])))
                )
        content.point_sets[name].append(_members(block, rows))
    return joined(ids)


def _shape(kind: str) -> str:
    shape = _SHAPES.get(re.split(r"\d", kind.lower())[0])
    if not shape:
        raise InputError(f"it has elements of the type {kind!r}, whose shape is unknown.")
    return shape


def _numbers(items: list[Element]) -> np.ndarray:
    return np.array([item.attrib["id"] for item in items], dtype=np.int64)


def _table(items: list[Element], kind: type) -> np.ndarray:
    lines = [(item.text or "none").replace("\n", " ").strip(", \t") for item in items]
    return np.loadtxt(lines, dtype=kind, delimiter=",", ndmin=2)


def _members(block: Element, numbering: Numbering) -> np.ndarray:
    """Return a set's members, which are its children, or text with ranges as first:last:step."""
    texts = [block.text, *(child.text for child in block if child.tag.endswith("_list"))]
    entries = ",".join(filter(None, texts)).replace(",", " ").split()
    ranges = [numbering.within(*map(int, entry.split(":"))) for entry in entries if ":" in entry]
    numbers = [entry for entry in entries if ":" not in entry]
    numbers += [child.attrib["id"] for child in block if "id" in child.attrib]
    return joined([numbering(np.array(numbers, dtype=np.int64), block.get("name", "")), *ranges])


def _placed(points: np.ndarray, instance: Element | None) -> np.ndarray:
    """Return the points after an instance's scaling, rotation and translation, in this order."""
    if instance is None or instance.tag != "Instance":
        return points
    for scale in instance.iter("scale"):
        points = points * _table([scale], float)
    for turn in instance.iter("rotate"):
        from scipy.spatial.transform import Rotation

        values, kind = _table([turn], float)[0], turn.get("type", "quaternion")
        if kind == "quaternion":
            points = Rotation.from_quat(values).apply(points)
        elif kind == "vector":
            points = Rotation.from_rotvec(values, degrees=True).apply(points)
        else:
            points = Rotation.from_euler("xyz", values, degrees=True).apply(points)
    return points + sum(_table([shift], float) for shift in instance.iter("translate"))
