"""Meshes as NumPy arrays, and a problem on its mesh."""
