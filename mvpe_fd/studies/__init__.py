"""Parameter studies: sensitivities, sweeps and fits."""
