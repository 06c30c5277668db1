"""Prints the version of this Python's Firedrake and its prefix, without importing it."""

import sys
from importlib import util

if util.find_spec("firedrake"):
    from importlib import metadata  # slow to import, and ./run asks each time

    try:
        print(metadata.version("firedrake"), sys.prefix)
    except metadata.PackageNotFoundError:
        print("unknown", sys.prefix)
