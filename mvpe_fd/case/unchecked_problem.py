"""The parts of a problem before they are checked, and ways to walk through them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..physics.boundary_condition import CONDITIONS, BoundaryCondition
from ..physics.term import TERMS, Term, names_of
from .dotted_keys import flattened
from .expressions.definitions import Definitions
from .quantities import (
    STATE_NAMES,
    STRESS_NAMES,
    components,
    entries,
    given,
    is_choice_of_beta,
    is_zero,
    takes_fields,
)
from .sections import (
    Boundary,
    Experiment,
    Initial,
    Laws,
    Load,
    Material,
    Measure,
    Method,
    Output,
    Region,
    Section,
    Stage,
    Time,
    Units,
    Value,
)
from .stage_info import STAGE_TIME, StageInfo

SECTIONS = {
    "material": Material,
    "load": Load,
    "initial": Initial,
    "time": Time,
    "method": Method,
    "output": Output,
    "units": Units,
}
NAMED_SECTIONS = {
    "regions": Region,
    "boundary": Boundary,
    "measures": Measure,
    "data": Experiment,
    "stages": Stage,
}
# Tables whose keys the user names, with their attributes. `tables` is taken by a method.
FREE_TABLES = {
    "probes": "probes",
    "parameters": "parameters",
    "tables": "curves",
    "uncertain": "uncertain",
}
FORMAT = 2  # of case files
LOAD_EXTENSION = "import its file first, or pass it to mvpe with --extension."


@dataclass(frozen=True, kw_only=True, eq=False)
class UncheckedProblem:
    """The base of `Problem`. The checks take this class, so that `Problem` can call them."""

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
    curves: Mapping[str, Any] = field(default_factory=dict)
    measures: Mapping[str, Measure] = field(default_factory=dict)
    data: Mapping[str, Experiment] = field(default_factory=dict)
    uncertain: Mapping[str, Any] = field(default_factory=dict)
    stages: Mapping[str, Stage] = field(default_factory=dict)
    stage: StageInfo = StageInfo()  # if this is the problem of one stage
    terms: Mapping[str, Mapping[str, Section]] = field(default_factory=dict)  # by table and name
    format: int = FORMAT
    inherited: tuple[str, ...] = field(default=(), init=False)  # the keys that have their defaults

    def __getattr__(self, table: str) -> Mapping[str, Any]:
        """Return the sections in the table of a term, such as `fibres`."""
        if table not in TERMS:
            raise AttributeError(f"A problem has no table {table!r}.")
        return self.terms.get(table, {})

    def stated_terms(self) -> list[Term]:
        """Return new instances of the terms whose tables it has."""
        return [term for table in self.terms for term in TERMS[table].of(self)]

    @cached_property
    def value_names(self) -> list[str]:
        """The names that its terms add to expressions, such as those of the species."""
        return list(dict.fromkeys(name for term in self.stated_terms() for name in names_of(term)))

    @cached_property
    def definitions(self) -> Definitions:
        """The entries of `parameters` that are expressions."""
        has_clock = self.stages and STAGE_TIME not in self.parameters
        clocks = {STAGE_TIME: "t"} if has_clock else self.stage.clocks
        return Definitions(self.parameters, self.curves, self.value_names, clocks)

    def quantities(self) -> Iterator[tuple[str, str, Value]]:
        """Yield (dotted key, name, value) for every coefficient, load and boundary value."""
        sections = {name: getattr(self, name) for name in ("material", "load", "initial")}
        for name in (*self.terms, "regions", "boundary"):
            sections |= {f"{name}.{group}": part for group, part in getattr(self, name).items()}
        for prefix, section in sections.items():
            yield from ((f"{prefix}.{key}", name, value) for key, name, value in entries(section))
        if not is_choice_of_beta(self.method.beta):
            yield "method.beta", "beta", self.method.beta

    def expressions(self) -> Iterator[tuple[str, str]]:
        """Yield (dotted key, text) for every expression string."""
        found = [entry for key, _, value in self.quantities() for entry in components(key, value)]
        for name, measure in self.measures.items():
            stated = given(measure).items()
            found += [(f"measures.{name}.{k}", v) for k, v in stated if k not in ("over", "torque")]
        yield from ((key, text) for key, text in found if isinstance(text, str))
        yield from self.selections()

    def used_parameters(self) -> list[str]:
        """Return the parameters that some expression string uses."""
        of_stages = [[own.duration, *(own.set or {}).values()] for own in self.stages.values()]
        of_data = [
            [*flattened(own.columns).values()]
            for own in self.data.values()
            if isinstance(own.columns, Mapping)
        ]
        texts = (text for _, text in components("", of_stages + of_data) if isinstance(text, str))
        words = {word for text in texts for word in re.findall(r"\w+", text)} & {*self.parameters}
        names = self.definitions.named_in([*words, *(text for _, text in self.expressions())])
        return [name for name in self.parameters if name in names]

    def state_names(self, value: Value) -> set[str]:
        """Return the names of the state that a value uses. A parameter hides one of its name."""
        if takes_fields(value):
            return {"the fields"}
        texts = [entry for _, entry in components("", value) if isinstance(entry, str)]
        names = {name for text in texts for name in self.definitions.parse(text).names}
        return names & self._names_of_the_state

    @cached_property
    def _names_of_the_state(self) -> set[str]:
        return {*STATE_NAMES, *self.value_names}.difference(self.parameters)

    def stress_names(self, value: Value) -> set[str]:
        """Return those of the `state_names` that need the stress."""
        used = self.state_names(value).intersection(STRESS_NAMES)
        return {name for name in used if name not in self.value_names}

    def selections(self) -> Iterator[tuple[str, str]]:
        """Yield (dotted key, text) for every `where`."""
        for name in ("regions", "boundary"):
            for group, section in getattr(self, name).items():
                if section.where is not None:
                    yield f"{name}.{group}.where", section.where
        for name, stage in self.stages.items():
            for key, text in (stage.set or {}).items():
                if key.startswith("boundary.") and key.endswith(".where"):
                    yield f"stages.{name}.set.{key}", text


def named_sections() -> dict[str, type[Section]]:
    """Return the class of the sections in each table that is written [TABLE.NAME]."""
    return NAMED_SECTIONS | {table: kind.section for table, kind in TERMS.items()}


def has_stabilisation(problem: UncheckedProblem) -> bool:
    betas = (problem.method.beta, *(region.beta for region in problem.regions.values()))
    return not all(beta is None or is_zero(beta) for beta in betas)


def has_inertia(problem: UncheckedProblem) -> bool:
    return any(name == "rho" and not is_zero(value) for _, name, value in problem.quantities())


def conditions_on(problem: UncheckedProblem, side: str) -> list[BoundaryCondition]:
    return [
        CONDITIONS[name](f"boundary.{side}.{key}", name, value)
        for key, name, value in entries(problem.boundary[side])
    ]


def has_plain_steps(problem: UncheckedProblem) -> bool:
    """Whether its steps follow their grid alone, whatever the loads do."""
    return not problem.time.tolerance and problem.method.steps == "plain"
