"""Reductions and other communication between MPI ranks. A `comm` of None means a serial run."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")
logger = logging.getLogger("mvpe_fd")


def on_root(comm: Any, work: Callable[[], T]) -> T:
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


def warn(comm: Any, message: str) -> None:
    if comm.rank == 0:
        logger.warning(message)


def from_all(comm: Any, value: T) -> list[T]:
    """Return the list of every rank's value. This is meant for a few numbers, not for fields."""
    return [value] if comm is None or comm.size == 1 else comm.allgather(value)


def anywhere(comm: Any, holds: Any) -> bool:
    """Return whether any entry is true on any rank."""
    return any(from_all(comm, bool(np.asarray(holds).any())))


def largest(comm: Any, values: Any) -> float:
    return float(np.array(from_all(comm, np.asarray(values).max(initial=-np.inf))).max())


def least(comm: Any, values: Any) -> float:
    return -largest(comm, -np.asarray(values))


def total(comm: Any, value: Any) -> Any:
    """Return the sum over the ranks of a number, or of a small array."""
    first, *others = from_all(comm, value)
    return sum(others, first)


def average(comm: Any, values: np.ndarray) -> float:
    whole, count = total(comm, np.array([values.sum(), values.size]))
    return float(whole / count)


def spread(comm: Any, rows: np.ndarray) -> float:
    """Return the largest range (max − min) of any column, over the rows of all ranks."""
    own = [(column.max(initial=-np.inf), -column.min(initial=np.inf)) for column in rows.T]
    return float(np.array(from_all(comm, own)).max(axis=0).sum(axis=1).max())


class Rows(NamedTuple):
    """One rank's rows of an array over the whole mesh. `ids` are their global indices."""

    ids: np.ndarray
    values: np.ndarray

    def on_all_ranks(self, comm: Any) -> np.ndarray:
        return _in_order(from_all(comm, self))

    def on_first_rank(self, comm: Any) -> np.ndarray | None:
        parts = comm.gather(self) if comm.size > 1 else [self]
        return _in_order(parts) if parts else None

    def slab(self, comm: Any, length: int) -> np.ndarray:
        """Redistribute the rows, so that rank r gets the `length` rows from r × length on."""
        if comm is None or comm.size == 1:
            return _in_order([self])
        ranks, offsets = np.divmod(self.ids, length)
        parts = [Rows(offsets[ranks == r], self.values[ranks == r]) for r in range(comm.size)]
        return _in_order(comm.alltoall(parts))


def _in_order(parts: list[Rows]) -> np.ndarray:
    first = parts[0].values
    whole = np.empty((sum(len(ids) for ids, _ in parts), *first.shape[1:]), first.dtype)
    for ids, values in parts:
        whole[ids] = values
    return whole


class WarnOnce:
    """A function that warns only once of each topic. `topics` has each one's message."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.topics: dict[str, str] = {}

    def __call__(self, topic: str, message: str) -> None:
        if topic not in self.topics:
            self.topics[topic] = message
            warn(self._comm, message)
