"""The numbers that a study takes from a run: formulas of its columns' ends, peaks and integrals."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ..errors import InputError, unknown_name
from .columns import OUTFLOW
from .expressions.parser import Node
from .history_columns import differentiable_column, response_columns
from .quantities import is_number
from .stage_info import EQUILIBRIUM, OSCILLATION

if TYPE_CHECKING:
    from ..mesh.meshed_problem import MeshedProblem

When = Literal["start", "end", "peak", "integral", "response"]
_PREFIXES = ("peak.", "integral.", "ratio.")
_SMOOTH = "+ - * / ** negate min max sqrt exp log sin cos tan asin acos atan sinh cosh tanh"
_TINY = 1e-100  # an imaginary change of an input, which gives a derivative without cancellation


class Summary(NamedTuple):
    """One number from the history of a `quantity`: a column, or a function of the `Fields`.

    With the index of a `stage`, the end is that stage's. A "response" is a column of the table of
    an oscillation, at its last frequency.
    """

    quantity: str | Callable[..., Any]
    when: When = "end"
    stage: int | None = None


class Result:
    """A result such as "volume", "peak.ratio.volume" or "integral.dose / parameters.limit".

    It is a formula of some `summaries` and some `parameters`. In place of a name, it takes the
    one `Summary` of a function. Errors name the place `where`.
    """

    def __init__(self, name: str | Summary, meshed: MeshedProblem, where: str = "of") -> None:
        self._where, self._columns, self._meshed = where, meshed.columns, meshed
        self._problem, self._inputs = meshed.problem, dict[Summary, str]()
        self._ratios: list[tuple[Summary, Summary]] = []
        self.parameters: list[str] = []
        if isinstance(name, Summary):
            self.name, self._tree = "the result", Node("name", name="value")
            self._inputs[name] = "value"
        else:
            self.name = name
            self._parse(name)

    def _parse(self, name: str) -> None:
        where = self._where
        columns = {
            **self._columns,
            **(response_columns(self._columns) if self._problem.stages else {}),
        }
        known = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
        prefixes = "|".join([*map(re.escape, _PREFIXES), r"at\.[\w-]+\."])
        names = rf"(?<![\w.])(?:((?:{prefixes})*?)({known})(?![\w.])|([^\W\d][\w.]*+)(?!\s*\())"
        tree = self._problem.definitions.parse(re.sub(names, self._renamed, name), where)
        self._tree = _without_abs(tree)
        self.parameters = sorted(self._tree.names - {*self._inputs.values()})
        if others := [own for own in self.parameters if not self._is_number(own)]:
            raise InputError(f"{where}: {name} uses {others[0]}, which is not one number.")
        if rough := {node.operation for node in _nodes(self._tree) if node.operands} - {
            *_SMOOTH.split()
        }:
            raise InputError(f"{where}: a formula of results may not use {min(rough)!r}.")

    @property
    def summaries(self) -> list[Summary]:
        return list(self._inputs)

    @property
    def columns(self) -> list[str]:
        """Those of the history that it uses, also through their oscillation."""
        names = (
            str(s.quantity).partition(".")[2] if s.when == "response" else s.quantity
            for s in self._inputs
        )
        return list({name: None for name in names if isinstance(name, str)})

    def value(self, inputs: Mapping[Summary | str, Any]) -> Any:
        """Return it for numbers, arrays or AdjFloats, by summary and by name of a parameter."""
        for ratio in self._ratios:
            require_a_ratio(ratio[0], *(np.ravel(inputs[own])[-1].real for own in ratio))
        variables = {name: inputs[own] for own, name in self._inputs.items()}
        return self._tree.evaluate(variables | {n: inputs[n] for n in self.parameters})

    def with_slopes(
        self, inputs: Mapping[Summary | str, np.ndarray], shape: tuple[int, ...]
    ) -> np.ndarray:
        """Do as `value` for arrays of a `shape`, with a value and then its derivatives in a row."""
        values = self.value({key: own[..., :1] for key, own in inputs.items()})
        found = np.empty(shape)
        found[..., :1] = values
        if shape[-1] > 1:
            moved = {k: own[..., :1] + 1j * _TINY * own[..., 1:] for k, own in inputs.items()}
            found[..., 1:] = np.imag(self.value(moved)) / _TINY
        return found

    def spread(
        self, values: Mapping[Summary | str, float], spreads: Mapping[Summary, float]
    ) -> float:
        """Return about how much it varies, if each summary varies by its spread."""
        moved = (
            self.value({**values, s: values[s] + 1j * _TINY * spreads[s]}) for s in self._inputs
        )
        return float(sum(abs(np.imag(own)) / _TINY for own in moved))

    def rough_range(
        self, histories: Mapping[Any, np.ndarray], parameters: Mapping[Any, float]
    ) -> float:
        """Return about how much it varies in a run, from the history of each quantity."""
        values: dict[Any, float] = {**parameters}
        spreads = {}
        for summary in self._inputs:
            history, end = np.nan_to_num(histories[summary.quantity]), self._meshed.time.end
            taken = {"start": history[0], "end": history[-1], "peak": history[peak_index(history)]}
            values[summary] = (taken | {"integral": history.mean() * end}).get(
                summary.when, history[-1]
            )
            size = np.ptp(history) * (end if summary.when == "integral" else 1)
            spreads[summary] = 0.0 if summary.when == "start" else size
        # By secants over a tenth of the way, as a formula's slopes vanish at its optimum.
        changes = [
            [self.value(values | {own: values[own] + side * size / 10}) for side in (-1, 1)]
            for own, size in spreads.items()
        ]
        sizes = np.nan_to_num(abs(np.reshape(changes, (-1, 2)) - self.value(values)), posinf=0)
        return 10 * float(sizes.min(axis=1).sum())

    def _renamed(self, match: re.Match[str]) -> str:
        """Return the name by which the parser is to know a result or a parameter."""
        prefixes, column, other = match.groups()
        if other:
            return self._parameter(other)
        if "peak." in prefixes and "integral." in prefixes:
            raise InputError(f"{self._where}: {match[0]} takes both a peak and an integral.")
        when: When = (
            "peak" if "peak." in prefixes else "integral" if "integral." in prefixes else "end"
        )
        taken = [
            self._summary(match[0], prefixes, column, when),
            *[Summary(column, "start")] * ("ratio." in prefixes),
        ]
        self._ratios += [(taken[0], taken[-1])] * (len(taken) - 1)
        names = [self._inputs.setdefault(own, f"_result{len(self._inputs)}") for own in taken]
        return f"({' / '.join(names)})"

    def _summary(self, text: str, prefixes: str, column: str, when: When) -> Summary:
        """Return it for the stage that the prefixes name, which must have the column."""
        where, stages, names = (
            f"{self._where}: {text}",
            self._meshed.stages,
            list(self._problem.stages),
        )
        index, named = len(stages) - 1, re.search(r"\bat\.([\w-]+)\.", prefixes)
        if named and named[1] not in names:
            raise unknown_name(where, "stage", named[1], names)
        if named and when != "end":
            raise InputError(
                f"{where}: a peak or an integral is over the whole run, and not a stage."
            )
        index = names.index(named[1]) if named else index
        if when == "integral" and column in self._columns and self._columns[column].kind == OUTFLOW:
            for own in stages:
                if own.problem.stage.kind == EQUILIBRIUM and column in own.columns:
                    raise InputError(
                        f"{where}: it would miss the fluid that leaves in the equilibrium "
                        f"stages.{own.problem.stage.name}. Use the change of the volume."
                    )
        if column not in self._columns:
            stage = stages[index]
            if not (named and stage.problem.stage.kind == OSCILLATION) or "ratio." in prefixes:
                raise InputError(f"{where}: write it as at.STAGE.{column}, for an oscillation.")
            if column not in response_columns(stage.columns):
                raise InputError(f"{where}: that stage has no such column.")
            return Summary(column, "response", index)
        while index and stages[index].problem.stage.kind == OSCILLATION:  # which has no rows
            index -= 1
        if when == "end" and column not in stages[index].columns:
            raise InputError(
                f"{where}: stages.{names[index]} has no such column. Name one that has, as in "
                f"at.STAGE.{column}."
            )
        return Summary(column, when, index if named else None)

    def _parameter(self, text: str) -> str:
        name, known = text.removeprefix("parameters."), self._problem.parameters
        if text == "pi" or (name != text and name in known):
            return name
        if name != text:
            raise unknown_name(self._where, "parameter", name, known)
        if name in known:
            raise InputError(f"{self._where}: {name!r} is no column. Write parameters.{name}.")
        name = re.sub(r"^((peak|integral|ratio|at\.[\w-]+)\.)+", "", name)
        raise unknown_name(self._where, "column", name, self._columns)

    def _is_number(self, name: str) -> bool:
        return is_number(self._problem.parameters.get(name))


def require_a_ratio(summary: Summary, value: float, start: float) -> None:
    if not abs(start) > 1e-12 * np.nan_to_num(abs(value)):
        raise InputError(
            f"ratio.{summary.quantity}: it is {start:.3g} at t = 0, so it has no ratio."
        )


def _nodes(node: Node) -> Iterator[Node]:
    yield node
    for operand in node.operands:
        yield from _nodes(operand)


def _without_abs(node: Node) -> Node:
    """Write |a| as max(a, −a), which keeps an imaginary part."""
    operands = tuple(map(_without_abs, node.operands))
    if node.operation == "abs":
        return Node("max", (*operands, Node("negate", operands)))
    return Node(node.operation, operands, node.value, node.name)


def peak_index(values: np.ndarray) -> int:
    """Return the step at which a history is farthest from its start, in either direction."""
    return 1 + int(np.nan_to_num(abs(values[1:] - np.nan_to_num(values[0]))).argmax())


def require_results(names: Sequence[str], meshed: MeshedProblem, where: str) -> list[Result]:
    return [Result(name, meshed, where) for name in names]


def require_derivatives(names: Sequence[str], meshed: MeshedProblem, where: str) -> list[Result]:
    results = require_results(names, meshed, where)
    for column in (column for result in results for column in result.columns):
        differentiable_column(meshed.columns, column, where)
    return results


def require_curves(names: Sequence[str], meshed: MeshedProblem, where: str) -> None:
    for result in require_derivatives(names, meshed, where):
        if any(own.when == "peak" or own.stage is not None for own in result.summaries):
            raise InputError(f"{where}: {result.name} is one number, and no curve in time.")
