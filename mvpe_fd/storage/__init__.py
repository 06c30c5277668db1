"""From states to files and pictures."""
