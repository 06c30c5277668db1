"""A simulation that writes its results as it goes, and can be resumed."""
