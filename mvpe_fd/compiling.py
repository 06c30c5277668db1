"""What surrounds the compiling of forms, which can take minutes."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_RARELY = 100_000  # new objects between two collections of garbage
listeners: list[Callable[[bool], None]] = []  # each gets True at the start, and False at the end


@contextmanager
def compiling() -> Iterator[None]:
    """Tell the `listeners`, such as a progress bar, that forms are being compiled."""
    for listener in listeners:
        listener(True)
    try:
        with rare_collections():
            yield
    finally:
        for listener in listeners:
            listener(False)


def collect_garbage_rarely() -> None:
    """Collect garbage rarely, as Firedrake makes millions of objects that stay alive."""
    gc.set_threshold(_RARELY)


@contextmanager
def rare_collections() -> Iterator[None]:
    """Collect garbage rarely within a `with` block, and then restore the user's setting."""
    usual = gc.get_threshold()
    collect_garbage_rarely()
    try:
        yield
    finally:
        gc.set_threshold(*usual)
