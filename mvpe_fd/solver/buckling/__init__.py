"""Finds whether a state is stable, and leaves it for a stable one if it is not."""
