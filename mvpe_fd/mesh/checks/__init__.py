"""The checks that need both a problem and its mesh.

Every rank holds the whole mesh, so bad input fails on all ranks alike, and before Firedrake loads.
"""
