"""Meshes as plain arrays: boxes, and the readers of files. No Firedrake here."""
