"""A problem laid onto its mesh, and the checks that need both.

Every rank holds the same arrays, so bad input fails on all ranks alike, and before Firedrake
is imported.
"""
