"""Reductions and other communication between MPI ranks. A `comm` of None means a serial run."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Comm: TypeAlias = "Intracomm"
T = TypeVar("T")
logger = logging.getLogger("mvpe_fd")


def on_root(comm: Comm | None, work: Callable[[], T]) -> T:
    """Run `work` on rank 0. All ranks get its result, or its exception, so none waits forever."""
    if comm is None or comm.size == 1:
        return work()
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = work()
        except Exception as error:
            outcome = error
    outcome = comm.bcast(outcome)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def warn(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        logger.warning(message)


def from_all(comm: Comm | None, value: T) -> list[T]:
    """Return the list of every rank's value. This is meant for a few numbers, not for fields."""
    return [value] if comm is None or comm.size == 1 else comm.allgather(value)


def anywhere(comm: Comm | None, holds: Any) -> bool:
    """Return whether any entry is true on any rank."""
    return any(from_all(comm, bool(np.asarray(holds).any())))


def largest(comm: Comm | None, values: Any) -> float:
    return float(np.array(from_all(comm, np.asarray(values).max(initial=-np.inf))).max())


def least(comm: Comm | None, values: Any) -> float:
    return -largest(comm, -np.asarray(values))


def total(comm: Comm | None, value: Any) -> Any:
    """Return the sum over the ranks of a number, or of a small array."""
    first, *others = from_all(comm, value)
    return sum(others, first)


def average(comm: Comm | None, values: np.ndarray) -> float:
    whole, count = total(comm, np.array([values.sum(), values.size]))
    return float(whole / count)


def spread(comm: Comm | None, rows: np.ndarray) -> float:
    """Return the largest range (max − min) of any column, over the rows of all ranks."""
    own = [(column.max(initial=-np.inf), -column.min(initial=np.inf)) for column in rows.T]
    return float(np.array(from_all(comm, own)).max(axis=0).sum(axis=1).max())


class Rows(NamedTuple):
    """One rank's rows of an array over the whole mesh. `ids` are their global indices."""

    ids: np.ndarray
    values: np.ndarray

    def on_all_ranks(self, comm: Comm | None) -> np.ndarray:
        return _in_order(from_all(comm, self))

    def on_first_rank(self, comm: Comm | None) -> np.ndarray | None:
        parts = comm.gather(self) if comm and comm.size > 1 else [self]
        return _in_order(parts) if parts else None


def _in_order(parts: list[Rows]) -> np.ndarray:
    first = parts[0].values
    whole = np.empty((sum(len(ids) for ids, _ in parts), *first.shape[1:]), first.dtype)
    for ids, values in parts:
        whole[ids] = values
    return whole


class WarnOnce:
    """A function that warns only once of each topic. `topics` has each one's message.

    Several may share their `topics`. `word` may change a message.
    """

    def __init__(
        self, comm: Comm, topics: dict[str, str] | None = None, word: Callable[[str], str] = str
    ) -> None:
        self._comm, self._word = comm, word
        self.topics = {} if topics is None else topics

    def silence(self, topic: str) -> None:
        self.topics.setdefault(topic, "")

    def __call__(self, topic: str, message: str) -> None:
        if topic not in self.topics:
            self.topics[topic] = self._word(message)
            warn(self._comm, self.topics[topic])
