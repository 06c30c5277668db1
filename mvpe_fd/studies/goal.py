"""What an optimisation seeks: an objective and its constraints. It needs no Firedrake."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..case.summaries import require_derivatives
from ..errors import InputError
from ..mesh.meshed_problem import MeshedProblem

_RELATION = re.compile(r"\s*(<=|>=|==|≤|≥|<|>|=)\s*")
_SIGNS = {"<": -1, "≤": -1, ">": 1, "≥": 1, "=": 0}


class Constraint(NamedTuple):
    """A relation of two results. `sign` is that of left − right, and zero for an equation.

    It `limits_a_peak` if that stands on the left, and nothing that changes in time on the right.
    """

    text: str
    left: str
    right: str
    sign: int
    limits_a_peak: bool

    def margin(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return what must be zero or positive, or for an equation zero."""
        return (self.sign or 1) * (values[self.left] - values[self.right])

    def is_passed(self, histories: Mapping[str, np.ndarray]) -> bool:
        """Whether the column starts within the limit on its peak, and then goes well beyond it."""
        margins = self.margin(histories)[:, 0]
        return self.limits_a_peak and margins[0] >= 0 and margins.min() < -0.01 * np.ptp(margins)


class Goal:
    """The `objective` times its `sign` is to be least, under the `constraints`.

    `names` are all the results in them. Errors name the arguments as the `flags` do.
    """

    def __init__(
        self,
        meshed: MeshedProblem,
        minimise: str | None,
        maximise: str | None,
        subject_to: str | Sequence[str],
        flags: bool = False,
    ) -> None:
        if bool(minimise) == bool(maximise):
            raise InputError("Name one result, to minimise or to maximise.")
        self.objective, self.sign = str(minimise or maximise), 1 if minimise else -1
        where = ("--" if flags else "") + ("minimise" if minimise else "maximise")
        require_derivatives([self.objective], meshed, where)
        where = "--subject-to" if flags else "subject_to"
        texts = [subject_to] if isinstance(subject_to, str) else subject_to
        self.constraints = [own for text in texts for own in _parse(text, meshed, where)]
        sides = [side for own in self.constraints for side in (own.left, own.right)]
        self.names = list(dict.fromkeys([self.objective, *sides]))

    def limited(self, results: Mapping[str, Sequence[float]]) -> dict[str, float]:
        """Return the value of the result that each constraint limits, by the constraint's text."""
        return {own.text: results[own.left][0] for own in self.constraints}


def _parse(text: str, meshed: MeshedProblem, where: str) -> list[Constraint]:
    """Read "a <= b", or a chain such as "0 <= a <= b". The limit goes to the right."""
    parts = _RELATION.split(text.strip())
    if len(parts) < 3 or not all(parts):
        raise InputError(f'{where}: {text!r} must compare two results, as in "peak.volume <= 2".')
    found = []
    pairs = itertools.pairwise(require_derivatives(parts[::2], meshed, where))
    for (left, right), relation in zip(pairs, parts[1::2], strict=True):
        own = text.strip() if len(parts) == 3 else f"{left.name} {relation} {right.name}"
        sign = _SIGNS[relation[0]]
        if not left.columns and (right.columns or not left.parameters):
            left, right, sign = right, left, -sign
        is_peak = [summary.when for summary in left.summaries] == ["peak"]
        found.append(
            Constraint(
                own, left.name, right.name, sign, is_peak and bool(sign) and not right.columns
            )
        )
    return found
