"""Runs on a pyadjoint tape, and what they give: gradients, sweeps and fits."""
