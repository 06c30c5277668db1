"""Meshes as NumPy arrays, made as boxes or read from files. Nothing here needs Firedrake."""
