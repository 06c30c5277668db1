"""Cells and chemicals that move with the tissue."""
