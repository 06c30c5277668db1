"""The refusal of XML entities, whose expansion can exhaust the memory."""

import contextlib
from io import BufferedIOBase
from typing import Any
from xml.parsers import expat

from ...errors import InputError


class _PrologueEnded(Exception):
    pass


def refuse_entities(file: BufferedIOBase) -> None:
    """Raise InputError if a file declares an entity, which it can only before its first element."""

    def refuse(name: str, *_rest: Any) -> None:
        raise InputError(f"it declares the XML entity {name!r}. Entities are not expanded.")

    def stop(*_element: Any) -> None:
        raise _PrologueEnded

    parser = expat.ParserCreate()
    parser.EntityDeclHandler, parser.StartElementHandler = refuse, stop
    with contextlib.suppress(_PrologueEnded, expat.ExpatError):
        parser.ParseFile(file)
    file.seek(0)
