"""The mesh as plain arrays, and the problem laid onto it.

Every rank holds the same arrays, so bad input fails on all ranks alike, and before Firedrake
is imported.
"""
