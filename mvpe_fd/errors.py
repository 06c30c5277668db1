"""The package's exceptions, and helpers that word their messages."""

import difflib
import importlib.util
from collections.abc import Iterable

NO_FIREDRAKE = (
    "mvpe_fd needs Firedrake 2026.10, which this Python does not have: "
    "docs/how-to/install.md in mvpe_fd's source tells how to install it."
)


class InputError(ValueError):
    """The problem or an input file is invalid. The `mvpe` command exits with status 2.

    Parameters
    ----------
    message : str
        What is wrong, starting with the key or the line at fault.

    Examples
    --------
    >>> try:
    ...     mv.load_case("no_such_case.toml")
    ... except mv.InputError:
    ...     print("refused")
    refused
    """


class Conflict(InputError):
    """Two `keys` that cannot hold together. A stage that sets one of them drops the other."""

    def __init__(self, message: str, keys: tuple[str, str] = ("", "")) -> None:
        super().__init__(message)
        self.keys = keys


def conflict(key: str, other_key: str, reason: str = "give only one") -> Conflict:
    return Conflict(f"{key} conflicts with {other_key}: {reason}.", (key, other_key))


class SimulationError(RuntimeError):
    """A valid problem could not be solved. The `mvpe` command exits with status 1.

    Parameters
    ----------
    message : str
        Why the simulation failed.

    Examples
    --------
    >>> issubclass(mv.SimulationError, RuntimeError)
    True
    """


class StrainTooLarge(SimulationError):
    """A run has left the range of a law that the user did not choose. It ends a whole study."""


class WriteError(OSError):
    """A result could not be stored. It is raised on all ranks. Exit status 1."""


def lacks_firedrake(error: Exception) -> bool:
    """Return whether an import, perhaps of UFL, failed because Firedrake is not installed."""
    if not isinstance(error, ModuleNotFoundError):
        return False
    return error.name == "firedrake" or importlib.util.find_spec("firedrake") is None


def unknown_name(where: str, what: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for an unknown name, with the nearest spelling and the choices."""
    choices = list(known)
    same_letters = [choice for choice in choices if choice.lower() == name.lower()]
    nearest = same_letters or difflib.get_close_matches(name.lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There are none."
    return InputError(f"{where}: unknown {what} {name!r}.{hint} {listing}")


def shortened(text: object, width: int = 100) -> str:
    """Return at most one line of a text that a message is to quote."""
    first, *others = str(text).strip().splitlines() or [""]
    return f"{first[:width]}…" if others or len(first) > width else first


def point_text(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{coordinate:.4g}" for coordinate in point) + ")"
