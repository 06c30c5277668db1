"""Runs that write their results as they go, and can be resumed from a checkpoint."""
