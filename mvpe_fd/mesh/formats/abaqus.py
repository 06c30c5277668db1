"""The mesh of an Abaqus job. meshio knows no parts, instances or surfaces."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...errors import InputError
from .abaqus_keywords import GENERATORS, Card, read_cards
from .content import Label, MeshContent, Numbering, joined

_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
_SOLIDS |= dict.fromkeys([8, 20, 27], "hexahedron")
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# Each family of elements, whose name holds the number of nodes, and its shapes by that number.
_FAMILIES = {
    r"(?:[A-Z]*C3D|Q3D|SC|CSS)(\d+)": _SOLIDS,
    r"(?:CP[SE]G?|CG?AX|[A-Z]+C2D|[A-Z]+CAX|D?S|[A-Z]*M3D|R3D)(\d+)": _SHEETS,
    r"STRI(\d)": _SHEETS,
    r"(?:T[23]D|RB?[23]D|RAX|DC1D)([23])": {2: "line", 3: "line"},
    r"(?:B|PIPE)[23]([12])": {1: "line", 2: "line"},
}
# What a family of 2D elements stands for, if not for plane strain.
_IDEALISATIONS = {
    r"[A-Z]*CG?AX": "axisymmetric",
    r"CPS": "for plane stress",
    r"CPEG": "for generalised plane strain",
    r"S\d|STRI|M3D": "shells",
}
# The families without any volume. Leaving out any other would leave a hole in the body.
_NOT_SOLID = (
    "SPRING|DASHPOT|MASS|ROTARYI|HEATCAP|CONN|JOINT|D?COUP|D?GAP|IT[ST]|SFM|D?SAX|MG?AX|F[23]D|FAX"
    "|FLINK|FRAME|ELBOW|EDGE|PSI|DRAG|IS[LP]|INTER|ASI|[BT]\\d|PIPE|RB?[23]D"
)
_NODE_SURFACE = "SURFACE OF NODES"  # a kind of set, whose names are apart from those of node sets
_LEFT_OUT = -1  # the id of an element of another kind

Placement = Callable[[np.ndarray], np.ndarray]


def read_abaqus(path: Path) -> MeshContent:
    content = MeshContent()
    cards = read_cards(path, content.remarks)
    outside, parts, instances = _blocks(cards)
    content.is_open_ended = bool(cards) and cards[-1].keyword == "ELEMENT"
    scopes = {}
    if parts and not instances:
        if len(parts) > 1:
            raise InputError("it has several parts, but no assembly to place them. Write the job.")
        instances = [[Card("INSTANCE", {"NAME": n, "PART": n}, "", "")] for n in parts]
    by_capitals = {name.upper(): part for name, part in parts.items()}
    for head, *own in instances:
        name, part = head.option("NAME"), head.option("PART")
        if part.upper() not in by_capitals:
            raise head.error(f"uses the part {part}, which is missing")
        scope = _Scope(content, f"{name}.", by_capitals[part.upper()] + own, _placement(head), {})
        taken = {card.options.get("ELSET", "").upper() for card in outside}
        label = Label(f"instance {name}" if name.upper() in taken else name)
        content.groups[label].append(scope.all_elements)
        scopes[name.upper()] = scope
    everything = [*scopes.values(), _Scope(content, "", outside, lambda points: points, scopes)]
    for scope in everything:  # only now is it known which elements are the body, and which shells
        scope.read_surfaces()
    for scope in everything:
        scope.add_sets_to_content()
    if left_out := sum((scope.left_out for scope in everything), Counter()):
        listing = ", ".join(f"{count} {kind}" for kind, count in left_out.items())
        content.remarks.append(f"mesh.file: elements of other kinds are left out: {listing}.")
    return content


def _blocks(cards: list[Card]) -> tuple[list[Card], dict[str, list[Card]], list[list[Card]]]:
    """Sort the cards into those outside any part, those of each part and those of each instance."""
    outside: list[Card] = []
    parts: dict[str, list[Card]] = {}
    instances: list[list[Card]] = []
    current, opened = outside, []
    for card in cards:
        if card.keyword in GENERATORS:
            raise card.error("is not supported. Write the nodes and elements out in full")
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            opened.append(card)
        if card.keyword == "PART":
            current = parts[card.option("NAME")] = []
        elif card.keyword == "INSTANCE":
            current = [card]
            instances.append(current)
        elif opened and card.keyword == f"END{opened[-1].keyword}":
            current, opened = outside, opened[:-1]
        else:
            current.append(card)
    if opened:
        raise opened[0].error("has no end: the file is truncated")
    return outside, parts, instances


def _placement(instance: Card) -> Placement:
    """Return the map that places an instance: a translation, then a rotation about an axis."""
    shift, turn = np.vstack([instance.table(7), np.zeros((2, 7))])[:2]
    if not turn[6]:
        return lambda points: points + shift[:3]
    from scipy.spatial.transform import Rotation

    origin, axis = turn[:3], turn[3:6] - turn[:3]
    rotation = Rotation.from_rotvec(turn[6] * axis / np.linalg.norm(axis), degrees=True)
    return lambda points: rotation.apply(points + shift[:3] - origin) + origin


def _system(card: Card) -> Placement:
    """Return the map of a *System: its origin, a point on its x axis and one in its xy plane."""
    first, second = np.vstack([card.table(6), np.zeros((2, 6))])[:2]
    origin, x, rows = first[:3], first[3:] - first[:3], card.rows()
    if not rows or not any(rows[0][3:]):
        return lambda points: points + origin
    z = np.cross(x, second[:3] - origin) if len(rows) > 1 else np.array([0, 0, 1.0])
    axes = np.array([np.cross(np.cross(z, x), z), np.cross(z, x), z])
    return lambda points: origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


class _Scope:
    """The nodes, elements and sets of one instance, or of the job outside all instances.

    Each scope has its own numbering. Sets are keyed by (kind, name in capitals), since Abaqus
    ignores case. `left_out` counts the elements that have no shape, by type.
    """

    def __init__(
        self,
        content: MeshContent,
        prefix: str,
        cards: list[Card],
        place: Placement,
        instances: dict[str, "_Scope"],
    ) -> None:
        self._content, self._prefix, self._instances = content, prefix, instances
        self.left_out: Counter[str] = Counter()
        self.numberings: dict[str, Numbering] = {}
        self.sets: dict[tuple[str, str], list[np.ndarray]] = defaultdict(list)
        self._spellings: dict[tuple[str, str], str] = {}
        self._internal_sets: set[tuple[str, str]] = set()  # sets that only serve a surface
        self.outer: set[tuple[str, str]] = set()  # surfaces of free faces only
        self._read_nodes(cards, place)
        self._read_elements([card for card in cards if card.keyword == "ELEMENT"])
        for card in cards:
            if card.keyword in ("NSET", "ELSET"):
                self._add(card.keyword, card.option(card.keyword), self._set(card))
        self._surfaces = [card for card in cards if card.keyword == "SURFACE"]

    def read_surfaces(self) -> None:
        for card in self._surfaces:
            self._surface(card)

    def add_sets_to_content(self) -> None:
        for key, parts in self.sets.items():
            name, members = self._prefix + self._spellings[key], joined(parts)
            if key[0] == "NSET" and (_NODE_SURFACE, key[1]) in self.sets:
                name = f"nodes {name}"
            if key[0] in ("NSET", _NODE_SURFACE):
                self._content.point_sets[name].append(members)
            elif key not in self._internal_sets:
                label = Label(name, is_outer=key in self.outer)
                self._content.groups[label].append(members[members != _LEFT_OUT])

    def members(self, kind: str, entry: str, card: Card) -> np.ndarray:
        """Return what an entry refers to: a number or a set's name, of this or an instance."""
        key = (kind, entry.replace('"', "").upper())
        if entry.isdecimal() and kind in self.numberings:
            return self.numberings[kind](np.array([int(entry)]), card.place)
        if key in self.sets:
            if card.keyword == "SURFACE" and kind == "ELSET" and entry.startswith("_"):
                self._internal_sets.add(key)
            return np.unique(joined(self.sets[key]))  # or a set that lists itself would double
        scope, own = self._owner(key[1])
        if scope is self:
            raise card.error(f"uses the set {entry}, which is missing")
        return scope.members(kind, own, card)

    def _owner(self, name: str) -> tuple["_Scope", str]:
        """Return the scope that a name such as BONE-1.TOP belongs to, and the name within it."""
        instance, _, rest = name.partition(".")
        return (self._instances[instance], rest) if instance in self._instances else (self, name)

    def _add(self, kind: str, name: str | None, members: np.ndarray) -> None:
        if name:
            self._spellings.setdefault((kind, name.upper()), name)
            self.sets[kind, name.upper()].append(members)

    def _read_nodes(self, cards: list[Card], place: Placement) -> None:
        blocks, system = [], _system(Card("SYSTEM", {}, "", ""))
        for card in cards:
            if card.keyword == "SYSTEM":
                system = _system(card)
            elif card.keyword == "NODE":
                if card.options.get("SYSTEM", "R").upper() != "R":
                    raise card.error("must have rectangular coordinates")
                table = card.table(4)
                blocks.append((card, table[:, 0].astype(np.int64), place(system(table[:, 1:]))))
        points = np.concatenate([np.zeros((0, 3)), *(points for *_, points in blocks)])
        rows = self._content.add_nodes(joined([numbers for _, numbers, _ in blocks]), points)
        self.numberings["NSET"] = rows
        for card, numbers, _ in blocks:
            self._add("NSET", card.options.get("NSET"), rows(numbers))

    def _read_elements(self, cards: list[Card]) -> None:
        numbers, ids = [], []
        for card in cards:
            kind = card.option("TYPE").upper()
            shape, size = _shape(kind)
            # The assembly's own elements join instances, by names such as Bone-1.7.
            if shape and not (self._instances and "." in card.data):
                if shape == "line":  # a beam may name one more node, for its orientation
                    values = card.table(size + 1).astype(np.int64).ravel()
                else:
                    values = card.integers()
                if len(values) % (size + 1):
                    raise card.error(f"is truncated: each {kind} needs {size} nodes")
                table = values.reshape(-1, size + 1)
                nodes = self.numberings["NSET"](table[:, 1:])
                numbers.append(table[:, 0])
                ends = nodes[:, [0, -1]] if shape == "line" else nodes
                ids.append(self._content.add_elements(shape, ends))
                for family, meaning in _IDEALISATIONS.items():
                    if re.match(family, kind):
                        self._content.idealisation = f"{meaning} ({kind})"
            elif not re.match(_NOT_SOLID, kind):
                raise card.error(
                    f"has the type {kind}, which is not read and would leave a hole. Give these "
                    "elements a solid type such as C3D8, within one part, or delete them"
                )
            else:
                starts = re.findall(r"^[ \t]*(\d+)", re.sub(r",[ \t]*\n", ",", card.data), re.M)
                numbers.append(np.array(starts, dtype=np.int64))
                ids.append(np.full(len(starts), _LEFT_OUT))
                self.left_out[kind] += len(starts)
            self._add("ELSET", card.options.get("ELSET"), ids[-1])
        self.numberings["ELSET"] = Numbering(joined(numbers), joined(ids), "element")
        self.all_elements = joined(ids)[joined(ids) != _LEFT_OUT]

    def _set(self, card: Card) -> np.ndarray:
        kind, scope = card.keyword, self
        if instance := card.options.get("INSTANCE"):
            if instance.upper() not in self._instances:
                raise card.error(f"uses the instance {instance}, which is missing")
            scope = self._instances[instance.upper()]
        if kind == "NSET" and "ELSET" in card.options:
            ids = scope.members("ELSET", card.option("ELSET"), card)
            blocks = self._content.blocks
            return joined([block.nodes[np.isin(block.ids, ids)].ravel() for block in blocks])
        if "GENERATE" in card.options:
            ranges = card.table(3).astype(np.int64).tolist()
            return joined([scope.numberings[kind].within(*row) for row in ranges])
        entries = [entry for row in card.rows() for entry in row if entry]
        numbers = np.array([entry for entry in entries if entry.isdecimal()], dtype=np.int64)
        named = [scope.members(kind, entry, card) for entry in entries if not entry.isdecimal()]
        return joined([scope.numberings[kind](numbers, card.place), *named])

    def _surface(self, card: Card) -> None:
        name, kind = card.option("NAME"), card.options.get("TYPE", "ELEMENT").upper()
        if card.options.get("COMBINE", "").upper() == "UNION":
            for entry in (entry for row in card.rows() for entry in row if entry):
                scope, own = self._owner(entry.replace('"', "").upper())
                part = _NODE_SURFACE if (_NODE_SURFACE, own) in scope.sets else "SURFACE"
                self._add(part, name, self.members(part, entry, card))
                if (part, own) in scope.outer:
                    self.outer.add((part, name.upper()))
        elif kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & set(card.options):
            note = f"The surface {name} is left out: only faces, nodes and unions are read."
            self._content.notes.append(note)
        elif kind == "ELEMENT" and not card.rows():  # the whole outside
            scopes = [self, *self._instances.values()]
            self._add_faces(name, "", joined([scope.all_elements for scope in scopes]))
        elif kind == "NODE":
            for entry, *_ in card.rows():
                self._add(_NODE_SURFACE, name, self.members("NSET", entry, card))
        else:
            by_face = defaultdict(list)
            for entry, face, *_ in (row + [""] for row in card.rows()):
                by_face[face.upper()].append(self.members("ELSET", entry, card))
            for face, parts in by_face.items():
                self._add_faces(name, face, joined(parts)[joined(parts) != _LEFT_OUT])

    def _add_faces(self, name: str, face: str, ids: np.ndarray) -> None:
        """Add the elements' face, such as S1, to a surface, or without one all their free faces."""
        if face and not re.fullmatch(r"[SE]\d", face):  # as SPOS: a shell is its own face
            self._add("SURFACE", name, ids)
            return
        if not face:
            self.outer.add(("SURFACE", name.upper()))
            is_shell = self._content.dimensions_of(ids) < self._content.dimension
            self._add("SURFACE", name, ids[is_shell])
            ids = ids[~is_shell]
        for faces in self._content.add_faces(ids, int(face[1]) - 1 if face else None):
            self._add("SURFACE", name, faces)


def _shape(kind: str) -> tuple[str, int]:
    """Return an element type's shape and number of nodes, or ("", 0) for springs and the like."""
    for family, shapes in _FAMILIES.items():
        if (match := re.match(family, kind)) and int(match[1]) in shapes:
            is_beam = kind.startswith(("B", "PIPE"))  # its name holds its order, not its nodes
            return shapes[int(match[1])], int(match[1]) + (1 if is_beam else 0)
    if re.match(r"[A-Z]*C3D", kind):
        raise InputError(f"it has elements of the type {kind}, whose shape is unknown.")
    return "", 0
