"""Prints the version of this Python's Firedrake and its prefix, without importing it."""

import sys
from importlib import metadata, util

if util.find_spec("firedrake"):
    try:
        print(metadata.version("firedrake"), sys.prefix)
    except metadata.PackageNotFoundError:
        print("unknown", sys.prefix)
