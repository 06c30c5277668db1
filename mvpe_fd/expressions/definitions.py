"""Named sub-expressions: the entries of [parameters] that are expressions, not numbers."""

import dataclasses
import graphlib
from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import InputError
from .parser import MAX_DEPTH, MAX_LENGTH, Node, parse


class Definitions:
    """The definitions by name: `texts` as written, and `trees` with other definitions inlined."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.texts = {name: text for name, text in parameters.items() if isinstance(text, str)}
        self._uses = {n: parse(text, f"parameters.{n}").names for n, text in self.texts.items()}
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
            tree = self._inlined(parse(text, key))
            if self.texts and (tree.size > 10 * MAX_LENGTH or tree.depth > 2 * MAX_DEPTH):
                raise InputError(f"{key}: with its definitions written out, it is too large.")
            self._parsed[text] = tree
        return self._parsed[text]

    def named_in(self, texts: Iterable[str]) -> set[str]:
        """Return all names in the texts, and in the definitions that these use."""
        found: set[str] = set()
        pending = {name for text in texts for name in parse(text).names}
        while pending:
            found |= pending
            pending = {used for name in pending for used in self._uses.get(name, ())} - found
        return found

    def _inlined(self, node: Node) -> Node:
        if node.names.isdisjoint(self.trees):
            return node
        if node.operation == "name":
            return self.trees[node.name]
        return dataclasses.replace(node, operands=tuple(map(self._inlined, node.operands)))
