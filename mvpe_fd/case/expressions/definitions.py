"""Named sub-expressions: the entries of [parameters] that are expressions, not numbers."""

import dataclasses
import graphlib
from collections.abc import Iterable, Mapping
from typing import Any

from ...errors import InputError
from ..quantities import INVARIANTS
from .parser import LATER_FUNCTIONS, MAX_DEPTH, MAX_LENGTH, Node, normal_name, parse


class Definitions:
    """The definitions by name: `texts` as written, and `trees` with other definitions inlined.

    Trees spell the names of `parameters`, `tables` and the terms' `values` as these do. Each name
    in `clocks` stands for its expression of t, which lets a stage have a time of its own.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        tables: Iterable[str] = (),
        values: Iterable[str] = (),
        clocks: Mapping[str, str] | None = None,
    ) -> None:
        self._tables = set(tables)
        self._clocks = {name: parse(text) for name, text in (clocks or {}).items()}
        self._spellings: dict[str, str] = {}
        for prefix, names in (("parameters.", parameters), ("tables.", tables), ("", values)):
            for name in names:
                if (other := self._spellings.setdefault(normal_name(name), name)) != name:
                    raise InputError(
                        f"{prefix}{name}: expressions cannot tell this name from {other}. "
                        "Rename one."
                    )
        self._hidden = INVARIANTS.keys() & self._spellings
        self._has_other_names = bool(LATER_FUNCTIONS & self._tables or self._hidden) or any(
            normal != name for normal, name in self._spellings.items()
        )
        self.texts = {name: text for name, text in parameters.items() if isinstance(text, str)}
        self._uses = {
            n: self.as_written(text, f"parameters.{n}").names for n, text in self.texts.items()
        }
        self.trees: dict[str, Node] = {}
        self._parsed: dict[str, Node] = {}
        try:
            order = list(graphlib.TopologicalSorter(self._uses).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"parameters.{circle[0]}: its definition is circular: {' uses '.join(circle)}."
            ) from None
        for name in order:
            if name in self.texts:
                self.trees[name] = self.parse(self.texts[name], f"parameters.{name}")

    def parse(self, text: str, key: str = "expression") -> Node:
        """Parse `text`, and inline the definitions that it uses. Errors name `key`."""
        if text not in self._parsed:
            tree = self._inlined(self.as_written(text, key))
            if self.texts and (tree.size > 10 * MAX_LENGTH or tree.depth > 2 * MAX_DEPTH):
                raise InputError(f"{key}: with its definitions written out, it is too large.")
            self._parsed[text] = tree
        return self._parsed[text]

    def as_written(self, text: str, key: str = "expression") -> Node:
        """Parse `text`, and leave the definitions in it as names."""
        tree = parse(text, key)
        return self._respelt(tree) if self._has_other_names or self._clocks else tree

    def clocks_in(self, text: str) -> set[str]:
        return self._clocks.keys() & parse(text).names

    def _respelt(self, node: Node) -> Node:
        if node.operation == "name" and node.name in self._clocks:
            return self._clocks[node.name]
        operands = tuple(map(self._respelt, node.operands))
        if node.operation in LATER_FUNCTIONS & self._tables:
            return Node("table", operands[:1], name=node.operation)
        if node.operation == "stretch_sum" and self._hidden:
            raise InputError(f"{min(self._hidden)}: stretch_sum needs this name. Rename yours.")
        return Node(node.operation, operands, node.value, self._spellings.get(node.name, node.name))

    def named_in(self, texts: Iterable[str], key: str = "expression") -> set[str]:
        """Return all names in the texts, and in the definitions that these use."""
        found: set[str] = set()
        pending = {name for text in texts for name in self.as_written(text, key).names}
        while pending:
            found |= pending
            pending = {used for name in pending for used in self._uses.get(name, ())} - found
        return found

    def _inlined(self, node: Node) -> Node:
        if self.trees.keys().isdisjoint(node.names):
            return node
        if node.operation == "name":
            return self.trees[node.name]
        return dataclasses.replace(node, operands=tuple(map(self._inlined, node.operands)))
