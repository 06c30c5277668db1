"""Figures, drawn with Matplotlib. None of them needs Firedrake."""
