"""The parts of a problem as they were stated, and ways to walk through them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .expression import parse
from .schema import components, given
from .sections import (
    Boundary,
    Initial,
    Laws,
    Load,
    Material,
    Method,
    Output,
    Region,
    Time,
    Units,
    Value,
)

SECTIONS = {
    "material": Material,
    "load": Load,
    "initial": Initial,
    "time": Time,
    "method": Method,
    "output": Output,
    "units": Units,
}
NAMED_SECTIONS = {"regions": Region, "boundary": Boundary}
FREE_TABLES = ("probes", "parameters")


@dataclass(frozen=True, kw_only=True, eq=False)
class Statement:
    """A `Problem` before it has been checked."""

    mesh: Any
    time: Time
    material: Material = Material()
    load: Load = Load()
    regions: Mapping[Any, Region] = field(default_factory=dict)
    boundary: Mapping[Any, Boundary] = field(default_factory=dict)
    initial: Initial = Initial()
    method: Method = field(default_factory=Method)
    probes: Mapping[str, Sequence[float]] = field(default_factory=dict)
    parameters: Mapping[str, Value] = field(default_factory=dict)
    laws: Laws = Laws()
    output: Output = Output()
    units: Units = Units()

    def quantities(self) -> Iterator[tuple[str, str, Value]]:
        """(dotted key, name, value) of every coefficient and datum."""
        sections = {name: getattr(self, name) for name in ("material", "load", "initial")}
        for name in NAMED_SECTIONS:
            sections |= {f"{name}.{group}": part for group, part in getattr(self, name).items()}
        for prefix, section in sections.items():
            for name, value in given(section).items():
                if name != "where":
                    yield f"{prefix}.{name}", name, value

    def used_parameters(self) -> list[str]:
        """Those that some expression string names."""
        texts = [
            entry for key, _, value in self.quantities() for _, entry in components(key, value)
        ]
        texts += [text for _, text in self.selections()]
        names = {name for text in texts if isinstance(text, str) for name in parse(text).names}
        return [name for name in self.parameters if name in names]

    def selections(self) -> Iterator[tuple[str, str]]:
        """(dotted key, text) of every `where`."""
        for name in NAMED_SECTIONS:
            for group, section in getattr(self, name).items():
                if section.where is not None:
                    yield f"{name}.{group}.where", section.where
