"""Work that one rank does for all: files and messages."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
logger = logging.getLogger("mvpe_fd")


def on_root(comm: Any, work: Callable[[], T]) -> T:
    """Run `work` on rank 0. All ranks get its result, or its exception, so none waits forever."""
    if comm.size == 1:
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


def anywhere(comm: Any, holds: Any) -> bool:
    """Whether any entry is true on any rank."""
    return any(comm.allgather(bool(np.any(holds))))


def spread(comm: Any, rows: np.ndarray) -> float:
    """The largest range of any column, over the rows of all ranks."""
    own = [rows.max(axis=0, initial=-np.inf), -rows.min(axis=0, initial=np.inf)]
    return float(np.max(comm.allgather(own), axis=0).sum(axis=0).max())


class Once:
    """Warns once of each topic. Those in `topics` have been dealt with."""

    def __init__(self, comm: Any) -> None:
        self._comm = comm
        self.topics: set[str] = set()

    def __call__(self, topic: str, message: str) -> None:
        if topic not in self.topics:
            self.topics.add(topic)
            warn(self._comm, message)
