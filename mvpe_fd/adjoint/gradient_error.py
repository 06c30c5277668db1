"""The error that adaptive steps leave in a gradient.

Steps that resolve a result need not resolve its derivative. So they are repeated in halves, until
Richardson's estimate of the derivative's error meets the tolerance.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from ..case.sections import order_of
from ..errors import SimulationError
from ..parallel import Comm, anywhere
from ..stepping.plans import Plan, halved
from ..stepping.protocol_driver import ProtocolDriver
from .controls import Wanted, label_of

_LEAST_ERROR = 0.1  # of the tolerance: a smaller estimate may be an accident
_HALVINGS, _ROWS = 4, 1000  # it gives up once it has passed both


class Differentiated(Protocol):
    """A run along a `plan`, with the arrays of some `gradients`."""

    @property
    def plan(self) -> Plan: ...

    @property
    def gradients(self) -> Mapping[Any, np.ndarray]: ...


Run = TypeVar("Run", bound=Differentiated)


class Refined(NamedTuple, Generic[Run]):
    """The last two runs, and the `gradients` that are extrapolated from them.

    `errors` are those of the gradients that were asked to meet the tolerance.
    """

    coarser: Run
    finer: Run
    gradients: dict[Any, np.ndarray]
    errors: dict[Any, float]


def refine(
    driver: ProtocolDriver,
    first: Run,
    replay: Callable[[Plan], Run],
    norm: Callable[[Any, np.ndarray], float],
    floors: Mapping[Any, float],
    label: Callable[[Any], str],
    extrapolates: bool,
) -> Refined[Run]:
    """Halve a run's steps until its gradients meet the tolerance. Warn if they do not.

    `norm` measures the gradient under a key. None is judged as smaller than its entry in `floors`.
    If it `extrapolates`, the finer run's own gradients need not meet the tolerance.
    """
    time = driver.protocol.meshed.time
    tolerance = time.tolerance or 0.0
    unknown = dict.fromkeys(first.gradients, math.nan)
    found = Refined(first, first, dict(first.gradients), unknown)
    for halvings in itertools.count(1) if tolerance else ():
        try:
            finer = replay(halved(found.finer.plan, order_of(time)))
        except SimulationError as error:
            message = f"time.tolerance: the gradient may miss it, as shorter steps fail. {error}"
            driver.warnings("gradient", message)
            break
        changes = {
            key: (finer.gradients[key] - own) / (2 ** order_of(time) - 1)
            for key, own in found.finer.gradients.items()
        }
        gradients = {key: finer.gradients[key] + change for key, change in changes.items()}
        errors = {key: norm(key, change) for key, change in changes.items()}
        if extrapolates and halvings > 1:
            moves = {key: norm(key, own - found.gradients[key]) for key, own in gradients.items()}
            errors = {key: min(own, moves[key]) for key, own in errors.items()}
        allowed = {k: tolerance * max(norm(k, own), floors[k]) for k, own in gradients.items()}
        errors = {key: max(own, _LEAST_ERROR * allowed[key]) for key, own in errors.items()}
        found = Refined(found.finer, finer, gradients, errors)
        if not (missed := [key for key in errors if errors[key] > allowed[key]]):
            break
        if halvings >= _HALVINGS and len(finer.plan) > _ROWS:
            driver.warnings(
                f"gradient {label(missed[0])}",
                f"time.tolerance: the derivative {label(missed[0])} misses it, even with "
                f"{len(finer.plan):,} steps. Its error is about {errors[missed[0]]:.2g}.",
            )
            break
    return found


def floor_of(spread: float, size: float) -> float:
    """Return the derivative at which a key of this `size` moves a result by 10% of its range."""
    return 0.1 * spread / (size or np.inf)


def require_finite(comm: Comm, key: Wanted, derivative: np.ndarray) -> None:
    if anywhere(comm, ~np.isfinite(derivative)):
        raise SimulationError(
            f"{label_of(key)}: the derivative is not finite. An expression or a law may overflow, "
            "or take a root or a logarithm of zero."
        )
