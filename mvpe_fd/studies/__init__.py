"""What many runs, or a taped one, tell: gradients, sweeps and fits."""
