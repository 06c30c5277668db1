"""Richardson's extrapolation from three values, each with half the cells or steps of the last."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

_SLOWEST = 0.3  # a lower order cannot be told from a value that grows without bound


class Estimate(NamedTuple):
    """What three `values` say of the first. `correction` leads from it to their limit.

    `verdict` is "converges", "round-off", "oscillates", "diverges" or "failed". Only the first two
    have a correction.
    """

    values: Sequence[float]
    verdict: str
    order: float = math.nan
    correction: float = math.nan

    @property
    def error(self) -> float:
        return abs(self.correction)

    @property
    def spread(self) -> float:
        return max(self.values) - min(self.values)

    def as_data(self) -> dict[str, Any]:
        found = {"values": list(self.values), "order": self.order, "error": self.error}
        return found | {"verdict": self.verdict}


def extrapolate(values: Sequence[float], noise: float, is_regular: bool = True) -> Estimate:
    """Judge three values, which may each be off by `noise`.

    Steps that adapt are not `is_regular`: their error falls with the tolerance, but not evenly.
    """
    if not all(map(math.isfinite, values)):
        return Estimate(values, "failed")
    first, second = values[1] - values[0], values[2] - values[1]
    if max(abs(first), abs(second)) <= noise:
        return Estimate(values, "round-off", correction=0.0)
    if abs(second) <= noise:
        return Estimate(values, "converges", correction=first)
    ratio = second / first if first else math.inf
    if 0 < ratio < 2**-_SLOWEST:
        return Estimate(values, "converges", -math.log2(ratio), first / (1 - ratio))
    if not is_regular and -0.5 < ratio < 0:
        return Estimate(values, "converges", correction=first + second)
    return Estimate(values, "oscillates" if ratio < 0 else "diverges")


def combined(mesh: Estimate, time: Estimate) -> dict[str, Any]:
    """Return one result's entry in converge.json. The two errors may cancel, so their sizes add."""
    mesh, time = _settled(mesh, time), _settled(time, mesh)
    value = mesh.values[0]
    found = {"value": value, "extrapolated": value + mesh.correction + time.correction}
    return found | {
        "error": mesh.error + time.error,
        "mesh": mesh.as_data(),
        "time": time.as_data(),
    }


def _settled(own: Estimate, other: Estimate) -> Estimate:
    """Values that wander or drift by far less than the other error count as converged."""
    if math.isnan(own.correction) and own.spread < other.error / 10 and own.verdict != "failed":
        return Estimate(own.values, "converges", correction=own.values[2] - own.values[0])
    return own
