"""The optimisation methods."""
