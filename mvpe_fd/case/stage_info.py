"""What the problem of one stage knows of its place in the protocol."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..errors import InputError, SimulationError

TRANSIENT, EQUILIBRIUM, OSCILLATION = KINDS = "transient", "equilibrium", "oscillation"
STAGE_TIME = "stage_time"
_MOMENT = re.compile(r"[, ]*\b(at|around|after|by) (about )?t = [-+.\de]*\d,?", re.IGNORECASE)


@dataclass(frozen=True)
class StageInfo:
    """Each stage is solved as a problem of its own, in a time that starts at zero.

    A problem without stages has the defaults.

    Attributes
    ----------
    name, index, kind
        Its place in the protocol, counted from 0.
    is_last : bool
        Whether no stage follows, other than oscillations.
    start, duration : float
        On the run's clock. If it takes no time, its own time only counts its increments.
    clocks : dict
        For `t` and the `stage_time` of each stage so far, an expression in its own time.
    end : str
        Its duration as an expression of parameters, if a study varies that.
    sources : dict
        For each key that a stage has set or removed: that stage's index, and the user's name for
        the key.
    changed : set
        The keys that any stage of the protocol sets.
    has_equilibria : bool
        Whether any stage of the protocol is an equilibrium.
    highest_frequency : float
        Of all oscillations of the protocol.
    """

    name: str = ""
    index: int = 0
    kind: str = TRANSIENT
    is_last: bool = True
    start: float = 0.0
    duration: float | None = None
    clocks: Mapping[str, str] = field(default_factory=dict)
    end: str = ""
    sources: Mapping[str, tuple[int, str]] = field(default_factory=dict)
    changed: frozenset[str] = frozenset()
    has_equilibria: bool = False
    highest_frequency: float = 0.0

    @property
    def takes_time(self) -> bool:
        return self.duration != 0

    def time_of_run(self, t: float) -> float:
        """Return the run's time, for a time of the stage's own."""
        return float(f"{self.start + t * self.takes_time:.15g}") if self.name else t

    def source_of(self, key: str) -> tuple[int, str]:
        """Return the entry of `sources` for a key, or for its list or table. The case's has -1."""
        whole = key
        while whole not in self.sources and "." in whole:
            whole = whole.rpartition(".")[0]
        index, name = self.sources.get(whole, (-1, whole))
        return index, name + key.removeprefix(whole)

    def is_of_the_case(self, key: str) -> bool:
        return self.source_of(key)[0] < 0

    def is_set_since(self, key: str, before: "StageInfo") -> bool:
        """Whether a stage after that one has set a key. `before` may be another problem's."""
        set_in, _ = self.source_of(key)
        return set_in > (before.index if before.index < self.index else -1)

    def changes(self, prefix: str) -> bool:
        """Whether any stage of the protocol sets a key that starts like this."""
        return any(key.startswith(prefix) for key in self.changed)

    def worded(self, message: str) -> str:
        """Name the stage in a message whose times are the stage's own."""
        if not self.name or message.startswith(f"stages.{self.name}"):
            return message
        if self.takes_time:
            message = re.sub(r"\bt = ", f"{STAGE_TIME} = ", message)
            message = message.replace("time.end", "its duration")
        else:
            message = _MOMENT.sub("", message).strip()
        return f"stages.{self.name}: {message}"

    @contextmanager
    def naming_it_in_errors(self) -> Iterator[None]:
        try:
            yield
        except (InputError, SimulationError) as error:
            error.args = (self.worded(str(error)),)
            raise
