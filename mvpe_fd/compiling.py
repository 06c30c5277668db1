"""Tells a display when forms are being compiled, which can take minutes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

listeners: list[Callable[[bool], None]] = []  # each gets True at the start, and False at the end


@contextmanager
def compiling() -> Iterator[None]:
    for listener in listeners:
        listener(True)
    try:
        yield
    finally:
        for listener in listeners:
            listener(False)
